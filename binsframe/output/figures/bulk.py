"""The heights that set the y axis: the estimates and the limits, less a few limits that would flatten the rest."""

from __future__ import annotations

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.output.figures.reading import HEIGHTS

_BULK = 0.75  # the share of a series' bins whose limits always show
_FEWEST_ROWS = 5  # of a bin that counts towards the bulk
_MOST_STRETCH = 5.0  # nothing is cut unless the axis would be this many times as long as the bulk needs
_NEAR = 0.75  # once some limits are cut, those within this share of the bulk's span still show whole


def _numbers(rows: pl.DataFrame, *names: str) -> Array:
    return pl.concat([rows[name] for name in names]).drop_nulls().to_numpy()


def uncut_range(rows: pl.DataFrame, *, log: bool) -> tuple[float, float]:
    """The lowest and highest height to make room for. An end is infinite if nothing is cut there."""
    heights, series = pl.col(*HEIGHTS), ["panel", "key"]
    if log:
        rows = rows.with_columns(pl.when(heights > 0).then(heights.log()).name.keep())
    # Beside dots, the estimate of a band or an interval is only the middle of its limits.
    is_middle = pl.col("layer").is_in(["band", "ci"]) & (pl.col("layer") == "dots").any().over(series)
    bins = rows.drop_nulls("conf_high").group_by(*series, "layer", "power", "bin")
    limits = bins.agg(low=pl.min("conf_low"), high=pl.max("conf_high"), is_thin=pl.min("n") < _FEWEST_ROWS)
    if limits.is_empty():
        return -np.inf, np.inf
    is_thin = pl.col("is_thin").fill_null(False)
    layers = limits.filter(~is_thin | is_thin.all()).group_by(*series, "layer", "power")
    usual = layers.agg(pl.col("low").quantile(1 - _BULK, "higher"), pl.col("high").quantile(_BULK, "lower"))
    bulk = np.append(_numbers(rows.filter(~is_middle), "estimate"), _numbers(usual, "low", "high"))
    ends, span = np.append(bulk, _numbers(limits, "low", "high")), np.ptp(bulk)
    if not 0 < _MOST_STRETCH * span < np.ptp(ends):
        return -np.inf, np.inf
    near = ends[(bulk.min() - _NEAR * span <= ends) & (ends <= bulk.max() + _NEAR * span)]
    low, high = np.exp([near.min(), near.max()]) if log else (near.min(), near.max())
    return float(low) if near.min() > ends.min() else -np.inf, float(high) if near.max() < ends.max() else np.inf
