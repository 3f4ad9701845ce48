"""Which interval each row falls in, with each group's own breaks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, in_blocks
from binsframe.sample.factors import GROUP
from binsframe.sample.order.buckets import MOST_CELLS

_FEWEST_BREAKS = 8


def _breaks_below(column: pl.Expr, breaks: Array) -> pl.Expr:
    """How many of the strictly rising breaks lie below the value."""
    if not len(breaks):
        return pl.repeat(0, pl.len(), dtype=pl.UInt32)
    # bin_intervals is the faster, but experimental, absent from polars 1, and given a Python list.
    if hasattr(column, "bin_intervals") and len(breaks) < 5000:
        return column.bin_intervals(breaks.tolist(), labels=False, right_closed=True)
    return pl.lit(pl.Series(breaks)).search_sorted(column, side="left")


@dataclass(frozen=True)
class _Lookup:
    """Even cells so fine that none holds two breaks. A value's cell and one comparison then replace a search."""

    low: float
    scale: float
    below: Array  # how many breaks lie in earlier cells
    next_break: Array

    @classmethod
    def of(cls, breaks: Array) -> _Lookup | None:
        if len(breaks) < _FEWEST_BREAKS:
            return None
        with np.errstate(all="ignore"):
            scale = 1.5 / np.diff(breaks).min()
            cells = np.floor((breaks - breaks[0]) * scale)
        if not (cells[-1] < MOST_CELLS and np.diff(cells).min() > 0):
            return None
        below = np.searchsorted(cells, np.arange(cells[-1] + 1))
        return cls(float(breaks[0]), float(scale), below.astype(np.uint32), breaks[below])

    def breaks_below(self, values: Array) -> list[Array]:
        # Rounding never takes a larger value to an earlier cell, so this is exact.
        scaled = values.clip(self.low, self.next_break[-1])
        scaled -= self.low
        scaled *= self.scale
        cells = scaled.astype(np.intp)
        return [self.below.take(cells) + (values > self.next_break.take(cells))]


@dataclass(frozen=True)
class Locator:
    """Numbers the intervals (break, next break] across groups: a group with m breaks owns m + 1."""

    values: Array  # every group's breaks, without repeats
    keys: Array | None  # each break as (group, rank among the values), in one rising number

    @classmethod
    def of(cls, breaks: list[Array]) -> Locator:
        values, ranks = np.unique(np.concatenate(breaks), return_inverse=True)
        if len(breaks) == 1 and len(values) == len(breaks[0]):
            return cls(values, None)
        sizes = np.array([len(own) for own in breaks])
        ranks = np.insert(ranks, sizes.cumsum(), len(values))  # so that every group ends on a break above all
        return cls(values, ranks + np.repeat(np.arange(len(breaks)) * (len(values) + 1), sizes + 1))

    @cached_property
    def _lookup(self) -> _Lookup | None:
        return _Lookup.of(self.values)

    def interval(self, batch: pl.DataFrame, column: str) -> pl.Expr:
        """The column has no missing value."""
        # Two searches serve any number of groups: first among all breaks, then among the group's own.
        if batch.height >= limits.FEWEST_QUERY_ROWS and self._lookup is not None:
            rank = pl.lit(pl.Series(in_blocks(self._lookup.breaks_below, batch[column].to_numpy())[0]))
        else:
            rank = _breaks_below(pl.col(column), self.values)
        if self.keys is None:
            return rank
        key = rank.cast(pl.Int64)
        if GROUP in batch.columns:
            key += pl.col(GROUP).cast(pl.Int64) * (len(self.values) + 1)
        return pl.lit(pl.Series(self.keys)).search_sorted(key, side="left")
