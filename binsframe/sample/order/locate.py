"""Which interval each row falls in, with each group's own breaks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.sample.factors import GROUP


def _count_below(values: Array, column: pl.Expr) -> pl.Expr:
    return pl.lit(pl.Series(values)).search_sorted(column, side="left")


@dataclass(frozen=True)
class Locator:
    """Numbers the intervals (break, next break] across groups: a group with m breaks owns m + 1.

    With groups, a value is first ranked among the breaks of all. Group and rank then make one whole number, which
    rises through all the intervals, and so a second search finds the row's own.
    """

    breaks: Array
    keys: Array | None  # that number for the break that closes each interval

    @classmethod
    def of(cls, breaks: list[Array]) -> Locator:
        if len(breaks) == 1:
            return cls(breaks[0].astype(float), None)
        distinct = np.unique(np.concatenate(breaks)).astype(float)
        ranks = (distinct.searchsorted(np.append(own, np.inf)) for own in breaks)
        return cls(distinct, np.concatenate([group * (len(distinct) + 1) + own for group, own in enumerate(ranks)]))

    def interval(self, column: str) -> pl.Expr:
        """The column has no missing value."""
        rank = (
            _count_below(self.breaks, pl.col(column)) if len(self.breaks) else pl.repeat(0, pl.len(), dtype=pl.UInt32)
        )
        if self.keys is None:
            return rank
        return _count_below(self.keys, pl.col(GROUP).cast(pl.Int64) * (len(self.breaks) + 1) + rank)
