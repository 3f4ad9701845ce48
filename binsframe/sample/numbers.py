"""Columns and values of any type as float64, and x's values back in its own type."""

from __future__ import annotations

import datetime as dt
import decimal
import re
import string
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError, listing, suggestion
from binsframe.request.values import is_flag, is_number, shown
from binsframe.sources.infinities import TICKS_A_DAY, infinite_dates
from binsframe.sources.text import LABELS_REMEDY, as_strings

Moments = TypeVar("Moments", pd.Timestamp, pd.DatetimeIndex)

STATA_MISSING = (".", *(f".{letter}" for letter in string.ascii_lowercase))
MISSING_SPELLINGS = ("", *STATA_MISSING, "na", "n/a", "#n/a", "#na", "<na>", "nan", "nat", "null", "none")
_ISO_DATE = re.compile(r"\d{4}(-\d\d)?|(\d{4}-\d\d-\d\d|\d{8})([T ]\d.*)?")


def is_text(dtype: pl.DataType) -> bool:
    return dtype in (pl.String, pl.Categorical, pl.Enum, pl.Binary)


def spells_missing(text: pl.Series) -> pl.Series:
    return text.str.strip_chars().str.to_lowercase().is_in(list(MISSING_SPELLINGS))


def from_iso(value: Any) -> Any:
    """ISO text as the moment at which it starts. Other spellings, such as 01/02/2020, are ambiguous and stay text."""
    if isinstance(value, str) and _ISO_DATE.fullmatch(value.strip()):
        with suppress(ValueError):
            return pd.Timestamp(value.strip())
    return value


def _days(ticks: pl.Series, unit: str) -> pl.Series:
    # Whole days and the remainder are converted apart, since nanoseconds overflow a float's digits.
    day = TICKS_A_DAY[unit]
    return (ticks // day).cast(pl.Float64) + pl.Series((ticks % day).to_numpy() / day)


def to_float(column: pl.Series, what: str) -> pl.Series:
    """Missing values become null or NaN. Dates and times count in days."""
    dtype = column.dtype
    if dtype.is_numeric() or dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Float64)
    if (is_infinite := infinite_dates(column)) is not None:
        finite = to_float(pl.select(pl.when(~is_infinite).then(column)).to_series(), what)
        return finite.fill_null(column.to_physical().cast(pl.Float64) * np.inf)
    if dtype == pl.Date:
        return column.to_physical().cast(pl.Float64)
    if isinstance(dtype, pl.Datetime | pl.Duration) or dtype == pl.Time:
        return _days(column.to_physical(), getattr(dtype, "time_unit", "ns"))
    if not is_text(dtype):
        raise BinsError(f"{what} has type {dtype}, and needs to hold numbers. Cast it, or use another column.")
    return _parsed(column, what)


def _parsed(column: pl.Series, what: str) -> pl.Series:
    text = as_strings(column).str.strip_chars()
    parsed = text.cast(pl.Float64, strict=False)
    if parsed.null_count() > text.null_count():
        parsed = parsed.fill_null(text.str.to_lowercase().replace_strict({"true": 1.0, "false": 0.0}, default=None))
    failed = text.filter(parsed.is_null()).drop_nulls().unique(maintain_order=True)
    is_missing = spells_missing(failed)
    if column.dtype == pl.Enum:
        is_missing &= failed.str.to_lowercase() != "none"  # as a value label, it usually stands for 0
    if len(failed := failed.filter(~is_missing)):
        found = listing(map(repr, failed.head(4)), 4)
        remedy = _remedy(failed[0], text.filter(parsed.is_not_null()).head(1))
        if column.dtype == pl.Enum:
            remedy = f"If these are value labels from Stata or SPSS, {LABELS_REMEDY}. {remedy}"
        raise BinsError(f"{what} holds text that is not a plain number, such as {found}. {remedy}")
    return parsed


def _remedy(text: str, numbers: pl.Series) -> str:
    example = pl.Series([text])
    if example.str.contains(r"^\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}").item():
        if len(numbers):
            return f"It mixes dates with numbers, such as {numbers[0]}. Make each of them a date, or missing."
        return "If these are dates, parse them first, with str.to_date or pd.to_datetime."
    if example.str.contains(r"^[-+]?[\d.]*\d,\d+$").item():
        return (
            "If the comma is a decimal mark, read the file with decimal_comma=True (polars) or decimal=',' "
            "(pandas). If it separates thousands, remove it and cast the column."
        )
    if example.str.contains(r"\d").item():
        return "Remove currency signs, percent signs, units and separators, then cast the column."
    return "Recode the text as numbers or as missing values. Only reg, fit and screen take a text x, of a few levels."


@dataclass(frozen=True)
class Axis:
    """Converts between a column's own values and the floats that stand for them."""

    name: str
    dtype: pl.DataType
    offset: dt.timedelta | None = None  # from UTC, if polars has no zone for the column's own
    levels: tuple[str, ...] = ()  # of text, at positions 1, 2 and so on

    @property
    def is_date(self) -> bool:
        return self.dtype in (pl.Date, pl.Datetime)

    @property
    def resolution(self) -> float:
        """The gap between the type's neighbouring values, or 0 for floats and text."""
        if isinstance(self.dtype, pl.Datetime | pl.Duration):
            return 1 / TICKS_A_DAY[self.dtype.time_unit]
        return float(self.dtype.is_integer())

    @property
    def _zone(self) -> str | None:
        return getattr(self.dtype, "time_zone", None)

    def moment(self, value: Any, what: str) -> pd.Timestamp:
        value = value.start_time if isinstance(value, pd.Period) else from_iso(value)
        if not isinstance(value, dt.date | np.datetime64) or pd.isna(value):
            raise BinsError(
                f"{what}: {self.name!r} holds dates, so give dates or text such as '2020-01-31', not {shown(value)}."
            )
        return self._in_its_zone(pd.Timestamp(value))

    def _in_its_zone(self, moment: Moments) -> Moments:
        """A moment without a zone, or an index of them, is in the column's."""
        zone = self._zone if self.offset is None else dt.timezone(self.offset)
        if moment.tzinfo is None and zone is not None:
            moment = moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        # An expression on a column with such an offset gives the time on its clock.
        return moment.tz_convert(zone).tz_localize(None) if zone is not None and self._zone is None else moment

    def _one(self, value: Any, what: str) -> float:
        if self.levels and isinstance(value, str):
            if value not in self.levels:
                raise BinsError(f"{what}: {self.name!r} has no level {value!r}.{suggestion(value, self.levels)}")
            return self.levels.index(value) + 1.0
        if self.levels and isinstance(value, int | np.integer) and str(value) in self.levels:
            raise BinsError(f"{what}: {value} could be a position or a level of {self.name!r}. Write '{value}'.")
        if self.is_date:
            moment = self.moment(value, what)
            ticks = moment.as_unit("us") if moment.unit == "s" else moment
            return float(_days(pl.Series([int(ticks.asm8.view("i8"))]), ticks.unit).item())
        if self.dtype == pl.Duration and isinstance(value, dt.timedelta | np.timedelta64):
            return float(_days(pl.Series([pd.Timedelta(value).value]), "ns").item())
        if self.dtype == pl.Time and isinstance(value, dt.time):
            return float(to_float(pl.Series([value]), what).item())
        if not (is_number(value) or is_flag(value) or isinstance(value, decimal.Decimal)) or np.isnan(float(value)):
            raise BinsError(f"{what} must hold numbers in the units of {self.name!r}, not {shown(value)}.")
        return float(value)

    def floats(self, values: Iterable[Any], what: str) -> Array:
        return np.array([self._one(value, what) for value in values], dtype=float)

    def floats_of(self, column: pl.Series, what: str) -> Array:
        """The same of a whole column, which holds dates if the axis does."""
        if self.is_date and getattr(column.dtype, "time_zone", None) is None and (self._zone or self.offset):
            moments = self._in_its_zone(pd.DatetimeIndex(column.cast(pl.Datetime("us")).to_numpy()))
            column = pl.Series(moments.to_numpy("datetime64[us]"))
        return to_float(column, what).to_numpy()

    def series(self, values: Array) -> pl.Series:
        """Floats as they are reported: NaN as null, and dates as Datetime."""
        column = pl.Series(values, dtype=pl.Float64, nan_to_null=True)
        if not self.is_date:
            return column
        days = column.floor()
        day = TICKS_A_DAY["us"]
        ticks = days.cast(pl.Int64) * day + ((column - days) * day).round().cast(pl.Int64)
        return ticks.cast(pl.Datetime("us", self._zone))

    def in_own_type(self, value: float) -> pl.Series:
        """A float as the column would hold it, or in a wider type if it could not."""
        wide = self.series(np.array([value]))
        if self.dtype in (pl.Duration, pl.Time):
            ticks = round(value * TICKS_A_DAY[getattr(self.dtype, "time_unit", "ns")])
            return pl.Series([ticks]).cast(self.dtype)
        if is_text(self.dtype):
            return as_strings(wide)
        own = wide.cast(self.dtype, strict=False)
        return own if self.dtype.is_float() or own.cast(wide.dtype).equals(wide) else wide

    def show(self, value: float) -> str:
        if value in range(1, len(self.levels) + 1):
            return self.levels[int(value) - 1]
        return str(self.series(np.array([value])).item()) if self.is_date else f"{value:.10g}"
