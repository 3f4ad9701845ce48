"""Warn when the rows that share an x, or nearby times, share a shock, which an unclustered variance leaves out."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from binsframe.core.arrays import Array, divide, starts_of
from binsframe.errors import InferenceWarning, warn
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import frequencies, over
from binsframe.fitting.losses.base import Terms
from binsframe.groups import PerGroup
from binsframe.sample.factors import GROUP, spread
from binsframe.sample.order.distinct import is_sampled
from binsframe.sample.profile import Summary
from binsframe.sources.source import Later
from binsframe.sources.totals import Table, tabulate

_LEAST_RATIO = 2.5  # of the variance clustered on x to the robust one
_FEWEST_VALUES = 10
_MOST_VALUES = 20_000  # of all groups; more are sampled
_MEDIAN_OF_A_SQUARED_NORMAL = 0.455
_STRETCHES, _FAR_APART, _FEWEST_TIMES = 16, 4, 40


def _by_value(rates: Array, time: Summary | None, terms: Terms, batch: pl.DataFrame) -> Table:
    if (rates < 1).any() and time is None:
        batch = batch.filter(is_sampled(batch, "x", rates))
    elif (rates < 1).any() and time is not None:  # times are taken in stretches, so that they keep their neighbours
        place = (batch["x"].to_numpy() - spread(batch, time.low)) / spread(batch, time.scale)
        batch = batch.filter(place * _STRETCHES % 1 < spread(batch, rates))
    score, frequency = terms(batch).score, frequencies(batch)
    rows = batch.with_columns(
        pl.Series("score", score),
        pl.Series("square", over(score**2, frequency)),
        pl.Series("count", np.ones(batch.height) if frequency is None else frequency),
    )
    keys = (GROUP, "bin", "x") if GROUP in batch.columns else ("bin", "x")
    return tabulate(rows, keys, {name: pl.col(name) for name in ("score", "square", "count")})


def _variance_ratio(values: pl.DataFrame) -> float:
    """Clustered on x over robust, or 1 unless that is clearly large and due to shocks."""
    if values.height < _FEWEST_VALUES:
        return 1.0
    x, score, square, count = (values[name].to_numpy() for name in ("x", "score", "square", "count"))
    ratio = float(divide(score @ score, square.sum()))
    # A curve that the spline misses inflates that ratio too. But it is smooth, so it cancels from the fourth
    # divided differences of the values' mean scores, while shocks do not.
    bins = np.unique(values["bin"].to_numpy(), return_inverse=True)[1]
    mean, variance = score / count, (np.bincount(bins, square) / np.bincount(bins, count))[bins] / count
    runs = sliding_window_view(np.arange(len(x)), 5)
    gaps = (x[runs][:, :, None] - x[runs][:, None, :]) / np.ptp(x[runs], axis=1)[:, None, None]
    weight = 1 / (gaps + np.eye(5)).prod(axis=2)
    difference, expected = (weight * mean[runs]).sum(axis=1), (weight**2 * variance[runs]).sum(axis=1)
    roughness = np.median(divide(difference**2, expected)) / _MEDIAN_OF_A_SQUARED_NORMAL
    # The allowance is for the sampling error of that median.
    is_clear = ratio > _LEAST_RATIO and roughness > 2 * (1 + 6 / np.sqrt(len(x)))
    return ratio if is_clear else 1.0


def _is_serial(values: pl.DataFrame) -> bool:
    """Whether the mean scores of neighbouring times are plainly more alike than those further apart.

    Second differences cancel a smooth curve that the fit misses.
    """
    if values.height < _FEWEST_TIMES:
        return False
    mean = (values["score"] / values["count"]).to_numpy()
    near, far = (np.abs(mean[2 * lag :] - 2 * mean[lag:-lag] + mean[: -2 * lag]).mean() for lag in (1, _FAR_APART))
    return bool(far > near * (1.1 + 3 / np.sqrt(len(mean))))


def scores_by_value(binned: Binned, terms: Terms, over_time: bool) -> Later[Table] | None:
    """The scores of each value of x, from the next pass. None with clusters, few ties, or bins that are values."""
    sample = binned.sample
    are_values = all(own.values is not None or own.distinct.max() == 1 for own in binned.partitions)
    if sample.clusters or are_values or binned.doses:  # a shock to all arms leaves an effect alone
        return None
    rows_a_value = sample.order.rows_a_value()
    if rows_a_value.max() < 2 and not over_time:
        return None
    rates = np.minimum(max(_MOST_VALUES / sample.n_groups, 500) * rows_a_value / sample.sizes.rows, 1.0)
    time = sample.summary(binned.x) if over_time else None
    return binned.source.later("summing scores", partial(_by_value, rates, time, terms))


def warn_of_shared_shocks(by_value: Table, groups: PerGroup[int], name: str, over_time: bool) -> None:
    table, n_groups = by_value.sorted(), len(groups.labels)
    starts = starts_of(np.bincount(table[GROUP], minlength=n_groups) if n_groups > 1 else [table.height])

    def check(group: int) -> None:
        values = table[starts[group] : starts[group + 1]]
        if over_time and _is_serial(values):
            text = (
                f"The residuals are correlated over {name!r}, so the limits are too narrow and the p-values too small. "
                f"Pass vcov=NeweyWest({name!r}), or vcov='robust' if those movements are part of the curve."
            )
            warn(InferenceWarning, "serial", text)
        elif (ratio := _variance_ratio(values)) > 1:
            text = (
                f"Rows with the same {name!r} seem to share a shock: clustered on it, the standard errors would be "
                f"about {np.sqrt(ratio):.1f} times as large. "
                f"Pass cluster={name!r}, unless those shocks are part of the curve."
            )
            warn(InferenceWarning, "shared shocks", text)

    groups.map(check)
