"""Bins that follow from what x is: the periods of a calendar, and the levels of text."""

from __future__ import annotations

import datetime as dt
from dataclasses import replace

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.errors import BinsError
from binsframe.request.options import ALL_DEFAULTS
from binsframe.request.records import Request
from binsframe.sample.sample import Sample


def _period_edges(sample: Sample, every: str) -> tuple[dt.datetime, ...]:
    x, summary = sample.roles.x, sample.summary(sample.roles.x)
    if not x.axis.is_date:
        raise BinsError(f"spacing={every!r} gives calendar bins, and {x.what} holds no dates. Parse it, or give knots.")
    ends = x.axis.series(np.array([summary.low.min(), summary.high.max()]))
    if x.axis.offset is not None and getattr(
        ends.dtype, "time_zone", None
    ):  # moments without a zone are taken to be on the column's clock
        ends = ends.dt.convert_time_zone("UTC").dt.replace_time_zone(None) + x.axis.offset
    first, last = ends.dt.truncate(every).dt.offset_by(pl.Series(["0d", every]))
    step = ends.dt.truncate(every).dt.offset_by(every)[0] - first
    limits.check_limit(
        round((last - first) / step), limits.MAX_BINS, f"The number of periods of {every}", "Use longer ones."
    )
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
        given |= {"spacing": binning.knots is not None or binning.spacing != "quantile"}
        given |= {
            name: getattr(binning, name) != ALL_DEFAULTS[name] for name in ("selector", "pilot_nbins", "subsample")
        }
    if name := next((name for name, is_given in given.items() if is_given), None):
        raise BinsError(f"{name} needs distances along x, and {what} is text, with a dot for each level. Remove it.")


def for_its_x(request: Request, sample: Sample, *, is_one_of_many: bool) -> Request:
    x, binning = sample.roles.x, request.binning
    if x.levels:
        _refuse_distances(request, x.what, is_one_of_many)
        knots = tuple(np.arange(1, len(x.levels)) + 0.5)
        return replace(
            request, binnings=(replace(binning, nbins="distinct", knots=knots, spacing="quantile", calendar=None),)
        )
    if binning.calendar:
        return replace(request, binnings=(replace(binning, knots=_period_edges(sample, binning.calendar)),))
    return request
