"""Infinite dates, which DuckDB and PostgreSQL have, and hand over as the largest integer that the type can hold."""

from __future__ import annotations

import polars as pl

from binsframe.errors import BinsError

INFINITE_DAYS = 2**31 - 1
TICKS_A_DAY = {"ms": 86_400_000, "us": 86_400_000_000, "ns": 86_400_000_000_000}


def infinite_dates(column: pl.Series) -> pl.Series | None:
    """Which rows hold one, or None if none does."""
    if column.dtype not in (pl.Date, pl.Datetime):
        return None
    day = TICKS_A_DAY[column.dtype.time_unit] if isinstance(column.dtype, pl.Datetime) else 1
    ticks, most = column.to_physical(), min(INFINITE_DAYS * day, 2**63 - 1)
    is_infinite = (ticks >= most) | (ticks <= -most)
    return is_infinite if is_infinite.any() else None


def finite_dates(what: str, column: pl.Series) -> pl.Series:
    if infinite_dates(column) is not None:
        raise BinsError(f"{what} has infinite dates. Filter those rows, or make them null.")
    return column
