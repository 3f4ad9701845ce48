"""The occupied cells of a grid in two variables, laid in a row so that they can be fitted as constant bins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines.partition import Partition


@dataclass(frozen=True, kw_only=True)
class Cells(Partition):
    """Cell k is the bin from k to k + 1. Only its neighbours differ from a partition's."""

    axes: tuple[Partition, Partition]
    places: Array  # 2 × cell: its bin on each axis
    means: Array  # 2 × cell
    noun: ClassVar[str] = "cell"
    can_stack: ClassVar[bool] = False  # its neighbours do not lie in a row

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

    @cached_property
    def _grid(self) -> Array:
        """The cell at each place, or −1, within a border of −1."""
        padded = np.full((len(self.axes[0]) + 2, len(self.axes[1]) + 2), -1)
        padded[self.places[0] + 1, self.places[1] + 1] = np.arange(len(self))
        return padded

    def _moved(self, cells: Array, steps: Array) -> Array:
        """Cell × step, where a step is a column of two numbers of bins."""
        places = self.places[:, cells, None] + 1 + steps[:, None, :]
        return np.asarray(self._grid[tuple(np.clip(places, 0, np.array(self._grid.shape)[:, None, None] - 1))])

    def shifted(self, first: int, second: int) -> Array:
        """For each cell, the one that many bins further along each axis, or −1."""
        return self._moved(np.arange(len(self)), np.array([[first], [second]]))[:, 0]

    def neighbours(self, reach: int) -> Array:
        """With any reach, the cell and the up to eight around it."""
        return self._moved(np.arange(len(self)), _square(min(reach, 1)))

    def beyond(self, bins: Array, reach: int, step: int) -> Array | None:
        if (distance := min(reach, 1) + step) >= max(map(len, self.axes)):
            return None
        along, across = np.arange(-distance, distance), np.full(2 * distance, distance)
        return self._moved(bins, np.hstack([(along, across), (across, -along), (-along, -across), (-across, along)]))


def _square(distance: int) -> Array:
    return np.indices((2 * distance + 1,) * 2).reshape(2, -1) - distance
