"""The scene's times as the numbers that stand for them on the user's axis."""

from __future__ import annotations

import datetime as dt
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.output.figures.ruler import ZONELESS
from binsframe.output.figures.scene import Scale

_dates: Any = dates  # most of this module is not typed
_EPOCH = dt.datetime(1970, 1, 1)


def sharing(axis: Any) -> list[Any]:
    """This axis, and those that share their limits and ticks with it."""
    siblings = getattr(axis.axes, f"get_shared_{axis.axis_name}_axes")().get_siblings(axis.axes)
    return [getattr(ax, f"{axis.axis_name}axis") for ax in siblings]


def _period(axis: Any) -> Any:
    """pandas counts a regular time series' axis in its periods, and notes their length on it."""
    return next((each.freq for each in sharing(axis) if getattr(each, "freq", None) is not None), None)


def has_units(axis: Any) -> bool:
    return _period(axis) is not None or any(each.have_units() for each in sharing(axis))


def check_units(axis: Any, scale: Scale) -> None:
    if scale.kind != "time" or _period(axis) is not None or not axis.have_units():
        return
    try:
        counts_days = axis.convert_units(_EPOCH) == _dates.date2num(_EPOCH)
    except (TypeError, ValueError):
        counts_days = False
    if not counts_days:
        raise BinsError(f"The {axis.axis_name} axis of ax holds other units than dates. Draw on other axes.")


def zone_of(scale: Scale) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(seconds=round((scale.offset or 0) * 86_400)))


def _starts(ordinals: Any, period: Any) -> Any:
    return pd.PeriodIndex.from_ordinals(ordinals, freq=period).start_time


def _in_periods(days: Array, period: Any) -> Array:
    """pandas' own converter would move each time back to the start of its period, and turn a curve into stairs."""
    known = pd.DatetimeIndex(ZONELESS.series(days).drop_nulls().to_numpy())
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of business days, which pandas plots in
        own = known.to_period(period).asi8
        ordinals = np.unique([own - 1, own, own + 1])
        starts = (_starts(ordinals, period) - _EPOCH) / pd.Timedelta(days=1)
    return np.interp(days, starts, ordinals) if len(own) else days


def on_axis(positions: Any, axis: Any, scale: Scale) -> Array:
    """matplotlib puts a zoned time at its instant, and pandas' periods put it at the time on its clock."""
    values = np.asarray(positions, dtype=float)
    if scale.kind != "time":
        return values
    if (period := _period(axis)) is not None:
        return _in_periods(values, period)
    return np.asarray(values - (scale.offset or 0) + _dates.date2num(_EPOCH))


def moment_at(tick: float, axis: Any, scale: Scale) -> Any:
    """On the axis's own clock."""
    if (period := _period(axis)) is None:
        return _dates.num2date(tick, axis.units if isinstance(axis.units, dt.tzinfo) else zone_of(scale))
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return _starts([int(np.floor(tick + 1e-6))], period)[0]
