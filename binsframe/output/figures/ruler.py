"""Values of x as positions along a figure's axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from binsframe.errors import BinsError
from binsframe.output.stored import clock_times, instants
from binsframe.output.wording import signed
from binsframe.sample.numbers import Axis, to_float

ZONELESS = Axis("x", pl.Datetime("us"))
_SECONDS_A_DAY = 86_400
_DAYS_WITH_HOURS = 60  # over a longer span, dates are shown without the hour


def looks_like_year(value: float) -> bool:
    """Years read badly with a thousands separator."""
    return 1000 <= value <= 2500


@dataclass(frozen=True)
class Ruler:
    """Dates count in days. A zone's clock runs back when summer time ends, so the axis keeps its first offset."""

    axis: Axis
    offset: float | None = None  # in days ahead of UTC; None if x has no zone
    clock_name: str = ""  # the offset in words, if a reader could see that the zone's own clock departs from it

    @classmethod
    def of(cls, x: pl.Series) -> Ruler:
        clock, zoned = clock_times(x), instants(x)
        if zoned is None or zoned.null_count() == len(zoned):
            return cls(Axis("x", clock.dtype))
        days = to_float(zoned, "x").drop_nulls().to_numpy()
        seconds = np.round((to_float(clock, "x").drop_nulls().to_numpy() - days) * _SECONDS_A_DAY)
        first = int(seconds[days.argmin()])
        name = f"UTC{'−' if first < 0 else '+'}{abs(first) // 3600:02}:{abs(first) // 60 % 60:02}"
        departs = np.ptp(seconds) > 0 and np.ptp(days) <= _DAYS_WITH_HOURS
        axis = Axis("x", x.dtype) if x.dtype == pl.Datetime else ZONELESS
        return cls(axis, first / _SECONDS_A_DAY, name if departs else "")

    @property
    def is_date(self) -> bool:
        return self.axis.is_date

    @property
    def _zone(self) -> str | None:
        return getattr(self.axis.dtype, "time_zone", None)

    def column(self, values: pl.Series, what: str) -> pl.Series:
        clock, zoned = clock_times(values), instants(values)
        if zoned is None and self._zone is not None and clock.dtype == pl.Datetime:
            zoned = clock.dt.replace_time_zone(self._zone, ambiguous="earliest", non_existent="null")
        if zoned is None or self.offset is None:
            return to_float(clock, what)
        return to_float(zoned, what) + self.offset

    def position(self, value: Any, what: str) -> float:
        """A time without a zone is in x's zone."""
        days = float(self.axis.floats([value], what)[0])
        moment = pd.Timestamp(value.strip()) if isinstance(value, str) else value
        is_instant = self._zone is not None or getattr(moment, "tzinfo", None) is not None
        return days + (self.offset or 0) if is_instant else days

    def positions(self, given: Sequence[Any] | None, what: str, *, log: bool) -> list[float]:
        """Those that the axis can show."""
        found = [self.position(value, what) for value in given or ()]
        if not np.isfinite(found).all():
            raise BinsError(f"{what} must hold finite numbers.")
        return [value for value in found if value > 0 or not log]

    def ticks(self, given: Sequence[Any] | None, what: str, *, log: bool) -> list[float]:
        """A tick without a zone is on the axis's own clock, so that its label reads as it was given."""
        return Ruler(ZONELESS if self.is_date else self.axis, self.offset).positions(given, what, log=log)

    def readable(self, positions: pl.Series, span: float, digits: int = 5) -> pl.Series:
        """Positions as text, precise enough to tell apart values that are `span` wide in all."""
        if self.is_date:
            hours = " %H:%M" if span > 0.05 else " %H:%M:%S%.3f"
            layout = "%Y-%m-%d" if span > _DAYS_WITH_HOURS else "%Y-%m-%d" + hours
            return ZONELESS.series(positions.to_numpy()).dt.strftime(layout)
        decimals = int(np.clip(digits - 1 - np.floor(np.log10(span)), 0, 300)) if span > 0 else 6
        return (positions.round(decimals) + 0.0).cast(pl.String).str.strip_suffix(".0")

    def in_words(self, position: float, span: float) -> str:
        text: str = self.readable(pl.Series([position]), span, digits=3).item()
        if self.is_date:
            return text
        return signed(text if looks_like_year(position) else f"{float(text):,.{12 if abs(position) < 1e12 else 4}g}")


NUMBERS = Ruler(Axis("estimate", pl.Float64()))
