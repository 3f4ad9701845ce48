"""Which interval each row falls in, with each group's own breaks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.sample.factors import GROUP


def _breaks_below(column: pl.Expr, breaks: Array) -> pl.Expr:
    """How many of the strictly rising breaks lie below the value."""
    if not len(breaks):
        return pl.repeat(0, pl.len(), dtype=pl.UInt32)
    # bin_intervals is the faster, but experimental, absent from polars 1, and given a Python list.
    if hasattr(column, "bin_intervals") and len(breaks) < 5000:
        return column.bin_intervals(breaks.tolist(), labels=False, right_closed=True)
    return pl.lit(pl.Series(breaks)).search_sorted(column, side="left")


@dataclass(frozen=True)
class Locator:
    """Numbers the intervals (break, next break] across groups: a group with m breaks owns m + 1."""

    values: Array  # every group's breaks, without repeats
    keys: Array | None  # each break as (group, rank among the values), in one rising number

    @classmethod
    def of(cls, breaks: list[Array]) -> Locator:
        values = np.unique(np.concatenate(breaks))
        if len(breaks) == 1 and len(values) == len(breaks[0]):
            return cls(values, None)
        stride = len(values) + 1
        keys = [
            group * stride + np.append(np.searchsorted(values, own), stride - 1) for group, own in enumerate(breaks)
        ]
        return cls(values, np.concatenate(keys))

    def interval(self, batch: pl.DataFrame, column: str) -> pl.Expr:
        # Two searches serve any number of groups: first among all breaks, then among the group's own.
        rank = _breaks_below(pl.col(column), self.values)
        if self.keys is None:
            return rank
        key = rank.cast(pl.Int64)
        if GROUP in batch.columns:
            key += pl.col(GROUP).cast(pl.Int64) * (len(self.values) + 1)
        return pl.lit(pl.Series(self.keys)).search_sorted(key, side="left")
