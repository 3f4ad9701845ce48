"""Rows that a figure adds to the curve frame's own: reference lines and a histogram."""

from __future__ import annotations

import numpy as np
import polars as pl

from binsframe.errors import BinsError
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import Curves
from binsframe.output.figures.ruler import NUMBERS
from binsframe.output.figures.scene import GREY, Mark, Scale
from binsframe.output.figures.window import View

_SERIES = ("panel", "key")


def _bins(curves: Curves) -> pl.DataFrame:
    """A row for each bin of each series, from the first layer that the series has."""
    rank = pl.col("layer").replace_strict(["dots", "ci", "line", "band", "poly"], range(5), default=None)
    rows = curves.rows.drop_nulls(["n", "bin"]).filter(rank == rank.min().over(_SERIES))
    is_mean = (pl.len().over(*_SERIES, "bin") == 1) & pl.col("layer").is_in(["dots", "ci"])
    return rows.with_columns(mean=pl.when(is_mean).then("x")).unique([*_SERIES, "bin"], maintain_order=True)


def _cutoffs(curves: Curves) -> pl.DataFrame:
    series = (*_SERIES, "layer")
    segments = curves.rows.group_by(*series, "segment").agg(pl.col("bin_left").min(), pl.col("bin_right").max())
    following = segments.sort(*series, "segment").with_columns(x=pl.col("bin_left").shift(-1).over(series))
    cutoffs = following.filter(pl.col("x") == pl.col("bin_right")).select("panel", "x", layer=pl.lit("cutoff"))
    return cutoffs.unique().sort("panel", "x")


def _knots(curves: Curves) -> pl.DataFrame:
    """A knot has a key only if some series in its panel lack it."""
    inner = _bins(curves).filter(pl.col("bin") < pl.col("bin").max().over(_SERIES))
    knots = inner.select(*_SERIES, x="bin_right", layer=pl.lit("knot")).drop_nulls("x")
    is_shared = pl.col("key").n_unique().over("panel", "x") == pl.col("key").n_unique().over("panel")
    return knots.with_columns(key=pl.when(~is_shared).then("key")).unique(maintain_order=True)


def diagonal(x: Scale, y: Scale) -> Mark:
    low, high = max(x.span[0], y.span[0]), min(x.span[1], y.span[1])
    # With one log axis the line bends.
    values = np.linspace(low, high, 2) if x.kind == y.kind else np.geomspace(low, max(low, high), 200)
    rows = pl.DataFrame({"x": values, "estimate": values})
    unowned = {"key": pl.lit(None, pl.String), "shift": pl.lit(None, pl.Float64), "piece": pl.lit(0)}
    return Mark("line", "diagonal", rows.with_columns(**unowned), colour=GREY)


def _in_every_panel(view: View, layer: str, column: str, values: list[float]) -> pl.DataFrame:
    rows = pl.DataFrame({column: values}, schema={column: pl.Float64})
    return view.ranges.select("panel", layer=pl.lit(layer)).join(rows, how="cross")


def reference_lines(curves: Curves, view: View, style: Style) -> list[pl.DataFrame]:
    parts = [
        view.inside(_cutoffs(curves)),
        _in_every_panel(view, "hline", "estimate", NUMBERS.positions(style.hlines, "hlines", log=view.log_y)),
        _in_every_panel(view, "vline", "x", curves.ruler.positions(style.vlines, "vlines", log=view.log_x)),
    ]
    if curves.is_relative and not view.log_y:
        parts.append(_in_every_panel(view, "zero", "estimate", [0.0]))
    if style.bin_edges:
        parts.append(view.inside(_knots(curves)))
    return parts


def _with_bar_ends(bins: pl.DataFrame, view: View) -> pl.DataFrame:
    """An outer bin that holds one value ends at that value, so its bar is mirrored to match the inner ones."""
    left, right, mean = pl.col("bin_left"), pl.col("bin_right"), pl.col("mean")
    tolerance = 1e-6 * (right - left)
    mirrors_left = (left == left.min().over(_SERIES)) & (mean - left <= tolerance)
    mirrors_right = (right == right.max().over(_SERIES)) & (right - mean <= tolerance)
    below, above = (left * left / right, right * right / left) if view.log_x else (2 * left - right, 2 * right - left)
    start, end = pl.when(mirrors_left).then(below).otherwise(left), pl.when(mirrors_right).then(above).otherwise(right)
    if view.log_x:
        start = pl.when(start > 0).then(start).otherwise("low")
    bins = bins.with_columns(start=start, end=end)
    return bins.with_columns(
        x=pl.when(left >= pl.col("low")).then("start").otherwise("low"),
        x_end=pl.when(right <= pl.col("high")).then("end").otherwise("high"),
    )


def histogram(curves: Curves, view: View) -> pl.DataFrame:
    """Bars whose areas are the bins' shares of the rows. A heap in a bin of no width is a spike."""
    bins = _bins(curves).with_columns(share=pl.col("n") / pl.col("n").sum().over(_SERIES))
    bars = _with_bar_ends(view.bounded(bins.drop_nulls(["bin_left", "bin_right"])), view)
    bars = bars.filter(pl.col("bin_right") >= pl.col("low"), pl.col("bin_left") <= pl.col("high"))
    if bars.is_empty():
        raise BinsError("histogram=True needs the bins' n, bin_left and bin_right, and the frame has none in view.")
    width = (pl.col("end") / pl.col("start")).log() if view.log_x else pl.col("end") - pl.col("start")
    bars = bars.with_columns(density=pl.when(width > 0).then(pl.col("share") / width))
    # Several models of one sample would draw the same bars again.
    bars = bars.unique(["panel", "series", "bin_left", "bin_right", "n"], keep="first", maintain_order=True)
    return bars.select(
        *_SERIES,
        *("bin", "n", "bin_left", "bin_right", "x", "x_end", "term", "level"),
        layer=pl.when(pl.col("density").is_null()).then(pl.lit("spike")).otherwise(pl.lit("bar")),
        density=pl.col("density").fill_null(pl.col("density").max()).fill_null(1.0),
    )
