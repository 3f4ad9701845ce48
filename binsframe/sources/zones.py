"""Fixed offsets from UTC that are not whole hours, for which polars has no zone."""

from __future__ import annotations

import datetime as dt
from contextlib import suppress
from typing import Literal

import polars as pl

from binsframe.errors import BinsError
from binsframe.sources.expressions import nodes_of

# The places that keep such an offset all year, by its minutes.
_ZONES = {
    -570: "Pacific/Marquesas",
    270: "Asia/Kabul",
    330: "Asia/Kolkata",
    345: "Asia/Kathmandu",
    390: "Asia/Yangon",
    570: "Australia/Darwin",
}
_REMEDY = "Convert the column to UTC or to a named zone first, as with dt.tz_convert."


def odd_offset(zone: dt.tzinfo | None) -> dt.timedelta | None:
    """The offset of a zone that is one of these."""
    offset = None if zone is None else zone.utcoffset(None)
    return offset if offset and offset % dt.timedelta(hours=1) else None


def stand_in_zone(offset: dt.timedelta) -> str:
    """The zone that polars holds such a column in. The instants are the same in any."""
    return _ZONES.get(offset // dt.timedelta(minutes=1), "UTC")


def on_own_clock(column: pl.Series, offset: dt.timedelta | None) -> pl.Series:
    """A result's times for a figure or a table. With no zone to stand in, they are text, as in a CSV file."""
    if offset is None or stand_in_zone(offset) != "UTC" or getattr(column.dtype, "time_zone", None) is None:
        return column
    clock = (column.dt.replace_time_zone(None) + offset).dt.to_string("%Y-%m-%d %H:%M:%S%.6f")
    return (clock + str(dt.timezone(offset)).removeprefix("UTC")).alias(column.name)


def _lacks_zone(name: str, offset: dt.timedelta) -> str:
    return f"{name!r} is at {dt.timezone(offset)}, for which polars has no zone"


def with_true_clock(name: str, offset: dt.timedelta, column: pl.Series) -> pl.Series:
    """A stand-in zone has not always kept its offset: Kathmandu took +05:45 in 1986."""
    if (column.dt.base_utc_offset() + column.dt.dst_offset() != offset).any():
        raise BinsError(f"{_lacks_zone(name, offset)} at such early dates, so no expression can read it. {_REMEDY}")
    return column


def _without_zone(values: pl.Series) -> pl.Series:
    return values.dt.replace_time_zone(None) if values.dtype == pl.Datetime else values


def check_reads_clock(expression: pl.Expr, name: str, offset: dt.timedelta, unit: Literal["ms", "us", "ns"]) -> None:
    """Such a column is shown to an expression as the time on its clock, which is wrong if it needs the instant.

    Each part of the expression is tried on both, at an offset for which polars does have a zone.
    """
    clock = pl.Series(name, [dt.datetime(2001, 1, 1, 1)]).dt.cast_time_unit(unit)
    frames = clock.to_frame(), clock.dt.replace_time_zone("Etc/GMT-11").to_frame()
    for node in (node for node in nodes_of(expression) if set(node.meta.root_names()) == {name}):
        with suppress(pl.exceptions.PolarsError):  # it can only mean the clock
            by_clock, by_instant = (_without_zone(frame.select(node).to_series()) for frame in frames)
            if not by_clock.equals(by_instant):
                raise BinsError(f"{_lacks_zone(name, offset)}, so an expression can read only its clock. {_REMEDY}")
