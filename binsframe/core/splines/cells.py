"""The occupied cells of a grid in two variables, laid in a row so that they can be fitted as constant bins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines.grids import Points, loose_points
from binsframe.core.splines.partition import Partition


@dataclass(frozen=True, kw_only=True)
class Cells(Partition):
    """Cell k is the bin from k to k + 1. Only its neighbours differ from a partition's."""

    axes: tuple[Partition, Partition]
    places: Array  # 2 × cell: its bin on each axis
    means: Array  # 2 × cell
    noun: ClassVar[str] = "cell"

    @classmethod
    def of(cls, axes: tuple[Partition, Partition], places: Array, count: Array, means: Array) -> Cells:
        edges, ones = np.arange(len(count) + 1.0), np.ones(len(count), dtype=np.int64)
        names = np.array(
            [f"({a}, {b})" for a, b in zip(axes[0].number[places[0]], axes[1].number[places[1]], strict=True)]
        )
        no_cutoffs = np.zeros(len(count) - 1, dtype=bool)
        return cls(
            edges, no_cutoffs, count, ones, ones, names, edges[:-1], edges[1:], axes=axes, places=places, means=means
        )

    @property
    def points(self) -> Points:
        return loose_points(self.centre, np.arange(len(self)))

    def shifted(self, first: int, second: int) -> Array:
        """For each cell, the one that many bins further along each axis, or −1."""
        padded = np.full((len(self.axes[0]) + 2, len(self.axes[1]) + 2), -1)
        padded[self.places[0] + 1, self.places[1] + 1] = np.arange(len(self))
        return np.asarray(padded[self.places[0] + 1 + first, self.places[1] + 1 + second])

    def neighbours(self, reach: int) -> Array:
        """With any reach, the cell and the up to eight around it."""
        steps = (-1, 0, 1) if reach else (0,)
        return np.column_stack([self.shifted(first, second) for first in steps for second in steps])
