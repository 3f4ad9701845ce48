"""The heights that set the y axis: the estimates and the limits, less any limits that would flatten the rest."""

from __future__ import annotations

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.output.figures.reading import HEIGHTS

_BULK = 0.75  # the share of a series' bins whose limits are usual
_FEWEST_ROWS = 5  # of a bin that counts towards the bulk
_MOST_STRETCH = 5.0  # no limit is huge unless the axis would be this many times as long as the bulk needs
_NEAR = 0.75  # nor is one within this share of the bulk's span
# What shading may add to the axis, as a multiple of what the estimates need with their bars, or else with its body.
_ROOM_BESIDE_BARS, _ROOM = 1.15, 0.5

_SERIES = ("panel", "key")
_LIMITS = ("conf_low", "conf_high")


def _numbers(rows: pl.DataFrame, *names: str) -> Array:
    return pl.concat([rows[name] for name in names]).drop_nulls().to_numpy()


def _range(*parts: Array) -> Array:
    values = np.concatenate(parts)
    return np.array([values.min(), values.max()])


def _without_huge_limits(estimates: Array, rows: pl.DataFrame) -> Array:
    bins = rows.drop_nulls("conf_high").group_by(*_SERIES, "layer", "power", "bin")
    limits = bins.agg(low=pl.min("conf_low"), high=pl.max("conf_high"), is_thin=pl.min("n") < _FEWEST_ROWS)
    is_thin = pl.col("is_thin").fill_null(False)
    layers = limits.filter(~is_thin | is_thin.all()).group_by(*_SERIES, "layer", "power")
    usual = layers.agg(pl.col("low").quantile(1 - _BULK, "higher"), pl.col("high").quantile(_BULK, "lower"))
    bulk = _range(estimates, _numbers(usual, "low", "high"))
    ends, span = np.append(bulk, _numbers(limits, "low", "high")), np.ptp(bulk)
    if 0 < _MOST_STRETCH * span < np.ptp(ends):
        ends = ends[(bulk[0] - _NEAR * span <= ends) & (ends <= bulk[1] + _NEAR * span)]
    return _range(ends)


def uncut_range(rows: pl.DataFrame, *, log: bool) -> tuple[float, float]:
    """The lowest and highest height to make room for. An end is infinite if nothing is cut there."""
    heights, layer = pl.col(*HEIGHTS), pl.col("layer")
    if log:
        rows = rows.with_columns(pl.when(heights > 0).then(heights.log()).name.keep())
    # Beside dots, the estimate of a band or an interval is only the middle of its limits.
    is_middle = layer.is_in(["band", "ci"]) & (layer == "dots").any().over(_SERIES)
    estimates = _numbers(rows.filter(~is_middle), "estimate")
    if not len(estimates):
        return -np.inf, np.inf
    # A band flares past the outer dots, where few rows hold it.
    dots = pl.col("x").filter(layer.is_in(["dots", "ci"]))
    is_outer = ~pl.col("x").is_between(dots.min(), dots.max()).over(_SERIES)
    is_flare = ((layer == "band") & (pl.col("degree") > 0) & is_outer).fill_null(False)
    shown, whole = _without_huge_limits(estimates, rows.filter(~is_flare)), _range(estimates, _numbers(rows, *_LIMITS))
    bars = _numbers(rows.filter(layer="ci"), *_LIMITS)
    core = _range(estimates, bars.clip(*shown)) if len(bars) else shown
    room = (_ROOM_BESIDE_BARS if len(bars) else _ROOM) * np.ptp(core)
    if not 0 < room < np.ptp(whole) - np.ptp(core):
        return -np.inf, np.inf
    # Each side has half of the room, and what the other does not need.
    most = max(room / 2, room - np.abs(shown - core).min())
    low, high = shown.clip(core[0] - most, core[1] + most)
    ends = np.exp([low, high]) if log else (low, high)
    return float(ends[0]) if low > whole[0] else -np.inf, float(ends[1]) if high < whole[1] else np.inf
