"""Which interval each row falls in, with each group's own breaks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, in_blocks, starts_of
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

    breaks: Array  # each group's in turn, ending on infinity: so an interval has the number of the break that closes it
    starts: Array

    @classmethod
    def of(cls, breaks: list[Array]) -> Locator:
        last = np.full(1, np.inf)
        joined = np.concatenate([part for own in breaks for part in (own, last)])
        return cls(joined, starts_of([len(own) + 1 for own in breaks]))

    @cached_property
    def _is_one_rising_run(self) -> bool:
        return len(self.starts) == 2 and bool((self.breaks[1:] > self.breaks[:-1]).all())

    @cached_property
    def _lookup(self) -> _Lookup | None:
        return _Lookup.of(self.breaks[:-1])

    @cached_property
    def _steps(self) -> list[int]:
        return [1 << power for power in reversed(range(int(np.diff(self.starts).max() - 1).bit_length()))]

    def _bisected(self, values: Array, groups: Array) -> list[Array]:
        """All rows take each step of the search together, each among its own group's breaks."""
        groups = groups.astype(np.intp)
        found, ends = self.starts.take(groups), self.starts[1:].take(groups) - 1
        for step in self._steps[:-1]:
            found += step * (values > self.breaks.take(np.minimum(found + (step - 1), ends)))
        return [(found + (values > self.breaks.take(found))).astype(np.uint32)]

    def interval(self, batch: pl.DataFrame, column: str) -> pl.Expr:
        """The column has no missing value."""
        if not self._is_one_rising_run:
            groups = batch[GROUP].to_numpy() if GROUP in batch.columns else np.zeros(batch.height, dtype=np.uint8)
            return pl.lit(pl.Series(in_blocks(self._bisected, batch[column].to_numpy(), groups)[0]))
        if batch.height < limits.FEWEST_QUERY_ROWS:
            return pl.lit(pl.Series(self.breaks.searchsorted(batch[column].to_numpy()).astype(np.uint32)))
        if self._lookup is not None:
            return pl.lit(pl.Series(in_blocks(self._lookup.breaks_below, batch[column].to_numpy())[0]))
        return _breaks_below(pl.col(column), self.breaks[:-1])
