"""What is known of a column's order: its values in sorted buckets, and an even grid to count them on."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from binsframe.core.arrays import CACHED_ROWS, Array

MOST_CELLS = 1 << 16


@dataclass(frozen=True)
class Buckets:
    """Disjoint ranges of values, none empty. The first and last ends are the least and greatest value."""

    low: Array
    high: Array
    rows: Array
    mass: Array

    @cached_property
    def cumulative(self) -> Array:
        if self.mass.strides == (0,):  # every bucket has the same mass, as when no value repeats
            return np.arange(1.0, len(self.mass) + 1) * float(self.mass[:1].sum())
        return np.cumsum(self.mass, dtype=float)

    @cached_property
    def open(self) -> Array:
        """The buckets that may hold more than one value."""
        return np.flatnonzero(self.low != self.high) if self.low is not self.high else np.zeros(0, dtype=int)

    def open_among(self, indices: Array) -> Array:
        is_named = np.zeros(len(self.low), dtype=bool)
        is_named[indices] = True
        return np.asarray(self.open[is_named[self.open]])

    def part(self, index: slice | Array) -> Buckets:
        low = self.low[index]
        return Buckets(low, low if self.high is self.low else self.high[index], self.rows[index], self.mass[index])

    def replaced(self, chosen: Array, finer: Buckets) -> Buckets:
        if len(chosen) in (0, len(self.low)):
            return finer if len(chosen) else self
        rest = self.part(np.delete(np.arange(len(self.low)), chosen))
        places = np.searchsorted(rest.low, finer.low)
        fields = ("low", "high", "rows", "mass")
        return Buckets(*(np.insert(getattr(rest, name), places, getattr(finer, name)) for name in fields))

    def passing(self, targets: Array, slack: float) -> tuple[Array, Array]:
        """The buckets where the cumulative mass reaches each target, and where it passes it."""
        last, margin = len(self.low) - 1, slack * self.cumulative[-1]
        reach = self.cumulative.searchsorted(targets - margin)
        return np.minimum(reach, last), np.minimum(self.cumulative.searchsorted(targets + margin, "right"), last)

    def bounds(self, breaks: Array) -> Array:
        """The first bucket of each interval between the breaks, followed by the number of buckets."""
        bounds = np.zeros(len(breaks) + 2, dtype=np.intp)
        bounds[1:-1], bounds[-1] = self.upto(breaks), len(self.low)
        return bounds

    def upto(self, breaks: Array) -> Array:
        """How many buckets lie wholly at or below each break."""
        return self.high.searchsorted(breaks, "right")


@dataclass(frozen=True)
class Grid:
    """Even cells, each a power of two wide, so that a value's cell is exact and costs one multiplication."""

    scale: float
    first: float
    size: int

    @classmethod
    def over(cls, low: float, high: float, cells: int) -> Grid:
        """About that many cells, or fewer where floats are too coarse for them."""
        span = max(high - low, max(abs(low), abs(high), 1e-200) * cells * 2.0**-48)
        return cls.of_scale(low, high, 2.0 ** math.ceil(math.log2(cells / span)))

    @classmethod
    def of_scale(cls, low: float, high: float, scale: float) -> Grid:
        first = math.floor(low * scale)
        return cls(scale, float(first), math.floor(high * scale) - first + 1)

    @property
    def lefts(self) -> Array:
        return (np.arange(self.size) + self.first) / self.scale

    def cells(self, values: Array) -> Array:
        if self.first == 0:  # no value is negative, so truncating rounds down
            return np.asarray((values * self.scale).astype(np.intp))
        scaled = np.floor(values * self.scale)
        scaled -= self.first
        return np.asarray(scaled.astype(np.intp))

    def _in_blocks(self, values: Array, block: int = CACHED_ROWS) -> Iterator[Array]:
        return (self.cells(values[start : start + block]) for start in range(0, len(values) or 1, block))

    def count(self, values: Array) -> Array:
        blocks = self._in_blocks(values, max(CACHED_ROWS, 2 * self.size))
        return np.asarray(sum(np.bincount(cells, minlength=self.size) for cells in blocks))

    def overlapping(self, buckets: Buckets) -> Array:
        """Which cells meet any of the buckets."""
        opens, closes = (
            np.bincount(cells, minlength=self.size + 1)
            for cells in (self.cells(buckets.low), self.cells(buckets.high) + 1)
        )
        return np.asarray(np.cumsum(opens - closes)[:-1] > 0)

    def positions_in(self, marked: Array, values: Array) -> Array:
        """Where the values that lie in marked cells are."""
        found = (np.flatnonzero(marked.take(cells)) for cells in self._in_blocks(values))
        return np.concatenate([own + index * CACHED_ROWS for index, own in enumerate(found)])


@dataclass(frozen=True)
class CellCounts:
    """The rows in each cell. Batches may choose their own grids, since a coarser one holds whole cells of a finer."""

    grid: Grid
    counts: Array

    def __add__(self, other: CellCounts) -> CellCounts:
        if self.grid == other.grid:
            return CellCounts(self.grid, self.counts + other.counts)
        lefts = np.concatenate([self.grid.lefts, other.grid.lefts])
        low, high = lefts.min(), lefts.max()
        scale = min(self.grid.scale, other.grid.scale, Grid.over(low, high, MOST_CELLS).scale)
        grid = Grid.of_scale(low, high, scale)
        counts = np.bincount(grid.cells(lefts), np.concatenate([self.counts, other.counts]), grid.size)
        return CellCounts(grid, counts.astype(np.int64))

    def buckets(self, whole: Buckets) -> Buckets:
        grid, filled = self.grid, np.flatnonzero(self.counts)
        low = (filled + grid.first) / grid.scale
        high = np.nextafter((filled + grid.first + 1) / grid.scale, -np.inf)
        low[0], high[-1] = whole.low[0], whole.high[-1]
        return Buckets(low, high, self.counts[filled], self.counts[filled])


def count_cells(column: str, grid: Grid | None, batch: pl.DataFrame) -> CellCounts | None:
    """Without a grid, the batch takes one over its own range."""
    values = batch[column].to_numpy()
    if grid is None:
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        if not -1e200 < low <= high < 1e200:
            return None  # there are no rows, or values that are about to be refused
        grid = Grid.over(low, high, MOST_CELLS)
    return CellCounts(grid, grid.count(values))
