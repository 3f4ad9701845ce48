"""The points at which curves are reported, and over which suprema run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binsframe.core.arrays import Array


@dataclass(frozen=True)
class Points:
    """Points, each with the bin it is reported in, and an `anchor` x that says which piece to evaluate.

    The two differ at a knot, which a discontinuous curve reaches from either side.
    """

    x: Array
    bin: Array
    anchor: Array

    def __len__(self) -> int:
        return len(self.x)

    def where(self, keep: Array | slice) -> Points:
        return Points(self.x[keep], self.bin[keep], self.anchor[keep])

    def joined(self, other: Points) -> Points:
        """Both sets, sorted by bin and x, without repeats."""
        x, bins = np.concatenate([self.x, other.x]), np.concatenate([self.bin, other.bin])
        both = Points(x, bins, np.concatenate([self.anchor, other.anchor]))
        return both.where(np.lexsort((x, bins))).unique()

    def unique(self) -> Points:
        is_fresh = (self.x[1:] != self.x[:-1]) | (self.bin[1:] != self.bin[:-1])
        return self if is_fresh.all() else self.where(np.append(True, is_fresh))


def loose_points(x: Array, bins: Array | None = None) -> Points:
    """Points that belong to whichever bin a row with that x would."""
    return Points(x, np.zeros(len(x), dtype=np.int64) if bins is None else bins, x)


def bin_grid(left: Array, right: Array, points: int, *, lefts: bool = False, rights: bool = False) -> Points:
    """`points` evenly spaced inside each bin, and its edges as asked. A bin of no width has one point."""
    steps = np.arange(1 - lefts, points + 1 + rights)
    x = left[:, None] + steps * ((right - left) / (points + 1))[:, None]
    if rights:
        x[:, -1] = right
    bins = np.arange(len(left)).repeat(len(steps))
    return Points(x.ravel(), bins, (left + (right - left) / 2).repeat(len(steps))).unique()


def supremum_grid(edges: Array, points: int) -> Points:
    """The grid of each bin, and the inner knots, each from the bin on its left."""
    grid = bin_grid(edges[:-1], edges[1:], points, rights=True)
    return grid if edges[-2] == edges[-1] else grid.where(slice(-1))
