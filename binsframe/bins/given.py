"""Bins that follow from what x is: the periods of a calendar, and the levels of text."""

from __future__ import annotations

import datetime as dt
import string
from dataclasses import replace

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.errors import BinningWarning, BinsError, warn
from binsframe.request.options import ALL_DEFAULTS
from binsframe.request.records import Binning, Request
from binsframe.sample.sample import Sample

_MOST_DAYS = {"ms": 1 / 864e5, "s": 1 / 86400, "m": 1 / 1440, "h": 1 / 24, "d": 1, "w": 7, "mo": 31, "q": 92, "y": 366}
_FEWEST_KNOTS = 4  # with fewer, the mean of a skewed x often lies beyond its own knots
_FIRST_DAY, _LAST_DAY = ((own - dt.date(1970, 1, 1)).days for own in (dt.date.min, dt.date.max))


def _period_edges(sample: Sample, every: str) -> tuple[dt.datetime, ...]:
    x, summary = sample.roles.x, sample.summary(sample.roles.x)
    if not x.axis.is_date:
        raise BinsError(f"spacing={every!r} gives calendar bins, and {x.what} holds no dates. Parse it, or give knots.")
    unit, low, high = every.lstrip(string.digits), summary.low.min(), summary.high.max()
    days = int(every.removesuffix(unit)) * _MOST_DAYS[unit]
    if low - days < _FIRST_DAY or high + days > _LAST_DAY:
        raise BinsError(
            f"spacing={every!r}: the periods of {x.axis.name!r} would leave the years 1 to 9999. "
            "Filter out dates that stand for missing, or use shorter periods."
        )
    limits.check_limit(
        int((high - low) / days), limits.MAX_BINS, f"The number of periods of {every}", "Use longer ones."
    )
    # Periods follow the column's clock, across its changes, and moments without a zone are taken to be on it.
    ends, zone = x.axis.series(np.array([low, high])), getattr(x.dtype, "time_zone", None)
    if zone and x.axis.offset is not None:
        ends = ends.dt.convert_time_zone("UTC").dt.replace_time_zone(None) + x.axis.offset
    elif days > _MOST_DAYS["h"]:
        ends = ends.dt.replace_time_zone(None)
    first, last = ends.dt.truncate(every).dt.offset_by(pl.Series(["0d", every]))
    return tuple(pl.datetime_range(first, last, every, eager=True))


def _refuse_distances(request: Request, what: str, is_one_of_many: bool) -> None:
    """Among several x, what steers the bins of the others is no concern of this one."""
    binning, layers = request.binning, request.layers
    given = {
        "poly": layers.polys,
        "line": any(layer.name == "line" for layer in layers.splines),
        "deriv": request.deriv,
        "degree": any(binning.degrees + binning.smoothnesses) or any(any(own.given or ()) for own in layers.splines),
        "dots_at": layers.dots_grid,
        "sim_grid": not isinstance(request.inference.sim_grid, int),
        "cutoffs": binning.cutoffs,
        "min_bin_size": binning.min_bin_size,
        "residualize": request.residualize,
    }
    if not is_one_of_many:
        given |= {"nbins": binning.nbins not in (None, "distinct"), "trim": any(request.trim)}
        given |= {"spacing": (binning.knots is not None and not binning.levels) or binning.spacing != "quantile"}
        given |= {
            name: getattr(binning, name) != ALL_DEFAULTS[name] for name in ("selector", "pilot_nbins", "subsample")
        }
    if name := next((name for name, is_given in given.items() if is_given), None):
        raise BinsError(f"{name} needs distances along x, and {what} is text, with a dot for each level. Remove it.")


def _warn_of_another_scale(sample: Sample, binning: Binning) -> None:
    """Under the same name, rows beyond the knots have drifted. Under another, they may be logs against levels."""
    axis, knots, source = sample.roles.x.axis, binning.knots or (), binning.inherited_from
    if not source or source == axis.name or not _FEWEST_KNOTS <= len(knots) < sample.count.sum():
        return
    points = axis.floats(knots, "spacing")
    mean = np.average(sample.summary(sample.roles.x).mean, weights=sample.sizes.mass)
    if not points.min() <= mean <= points.max():
        text = (
            f"spacing has the knots of {source!r}, from {axis.show(points.min())} to {axis.show(points.max())}, and "
            f"the mean of {axis.name!r} is {axis.show(mean)}. They are used as they are: put both on one scale."
        )
        warn(BinningWarning, "scale", text)


def for_its_x(request: Request, sample: Sample, *, is_one_of_many: bool) -> Request:
    x, binning = sample.roles.x, request.binning
    if x.levels:
        _refuse_distances(request, x.what, is_one_of_many)
        knots = tuple(np.arange(1, len(x.levels)) + 0.5)
        return replace(
            request, binnings=(replace(binning, nbins="distinct", knots=knots, spacing="quantile", calendar=None),)
        )
    if binning.levels:
        raise BinsError(f"spacing has the levels of a text x, and {x.what} is not read as text here. Remove spacing.")
    _warn_of_another_scale(sample, binning)
    if binning.calendar:
        return replace(request, binnings=(replace(binning, knots=_period_edges(sample, binning.calendar)),))
    return request
