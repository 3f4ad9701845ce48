"""How many digits a table's numbers get. Each outcome and each x has its own, as a frame may stack several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.output import wording
from binsframe.output.figures.ruler import looks_like_year
from binsframe.sample.numbers import to_float

Format: TypeAlias = Callable[[Any], str]

_SECOND = 1 / 86_400  # in days


def _unit(sizes: Array) -> float:
    """The typical size, or less if the smallest would then lose its first digit."""
    return float(min(np.median(sizes), 10 * sizes.min())) if len(sizes) else np.inf


def _numbers(rows: pl.DataFrame, *names: str) -> Array:
    values = pl.concat([to_float(rows[name], name) for name in names]).to_numpy()
    return np.asarray(values[np.isfinite(values)])


def _steps(values: Array) -> Array:
    """Between neighbouring values, but for those that differ by a rounding error."""
    steps = np.diff(np.unique(values))
    return np.asarray(steps[steps > 1e-13 * np.abs(values).max(initial=0)])


def _height_unit(rows: pl.DataFrame) -> float:
    estimates, errors = _numbers(rows, "estimate"), _numbers(rows, "std_error")
    noise = 1e-13 * np.abs(estimates).max(initial=0)
    if len(errors := errors[errors > noise]):
        return _unit(errors)
    steps, sizes = _steps(estimates), np.abs(estimates[np.abs(estimates) > noise])
    return float(min(np.median(steps), 10 * sizes.min())) if len(steps) else np.inf


def _for_each_row(rows: pl.DataFrame, units: Sequence[str], choose: Callable[[pl.DataFrame], Format]) -> list[Format]:
    """One format for all rows that agree in `units`."""
    keys = rows.select(name for name in units if name in rows.columns)
    formats = {key: choose(own) for key, own in rows.partition_by(keys.columns, as_dict=True).items()}
    return [formats[key] for key in keys.rows()]


def height_formats(rows: pl.DataFrame, series: Sequence[str]) -> list[Format]:
    """For estimates and limits. Series in the same units line up, with the digits of the one that needs most."""

    def choose(own: pl.DataFrame) -> Format:
        unit = min(map(_height_unit, [own, *own.partition_by(series)]))
        return partial(wording.rounded, unit=unit)

    units = ["outcome", "model", "scale", "deriv", "slope_term"]
    slope_term = pl.when(pl.col("deriv") > 0).then("term") if "deriv" in rows.columns else pl.lit("")
    return _for_each_row(rows.with_columns(slope_term=slope_term), units, choose)


def _as_year(unit: float, year: float) -> str:
    return wording.rounded(year, unit).replace(",", "")


def x_formats(rows: pl.DataFrame, term: str, names: Sequence[str], series: Sequence[str]) -> list[Format]:
    """For the columns `names` of one variable: enough digits to tell neighbouring bins apart."""

    def choose(own: pl.DataFrame) -> Format:
        parts, values = own.partition_by(series), _numbers(own, *names)
        unit = min(_unit(_steps(_numbers(part, name))) for part in parts for name in names)
        unit = unit if np.isfinite(unit) else _unit(_steps(values))
        if own[names[0]].dtype.is_temporal():
            layout = "%Y-%m-%d" + ("" if unit >= 2 else " %H:%M:%S" if unit >= 10 * _SECOND else " %H:%M:%S.%f")
            return lambda moment: moment.strftime(layout)
        if "x" in names and len(means := _numbers(own, "x")) and means.min() > 0:
            unit = min(unit, 10 * means.min())  # the first dot of a skewed x lies far nearer to 0 than to the next
        unit = 10 if (values == values.round()).all() else unit
        return partial(_as_year, unit) if all(map(looks_like_year, values)) else partial(wording.rounded, unit=unit)

    return _for_each_row(rows, [term], choose)
