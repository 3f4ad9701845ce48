"""The variances that take arguments of their own."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import polars as pl

from binsframe.errors import BinsError
from binsframe.request import values


@dataclass(frozen=True, eq=False)
class NeweyWest:
    """Errors that allow for correlation within each period of `time`, and across periods up to `lags` apart.

    The periods are the column's distinct values, in order. With T of them, `lags` is by default 1.3√T.

    >>> weeks = df.with_columns(week=pl.int_range(pl.len()) // 5)
    >>> weeks.bins.fit("y", "x", vcov=binsframe.NeweyWest("week"), poly=1).glance()["vcov"][0]
    'Newey–West, 18 lags'
    """

    time: str | pl.Expr | Hashable
    lags: int | None = None

    def __post_init__(self) -> None:
        if self.time is None:
            raise BinsError("NeweyWest needs the column of dates or periods, as in NeweyWest('date').")
        object.__setattr__(self, "lags", values.optional_integer("NeweyWest(lags)", self.lags, 0))
