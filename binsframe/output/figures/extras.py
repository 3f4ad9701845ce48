"""Rows that a chart adds to the curve frame's own: guide lines, slopes, a histogram, raw points."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import polars as pl

from binsframe.errors import BinsError, BinsWarning, Notes
from binsframe.output.figures.options import Style
from binsframe.output.figures.table import Table
from binsframe.output.figures.window import View
from binsframe.sample.labels import labels_as_text
from binsframe.sample.numbers import to_float
from binsframe.sample.order.distinct import uniform_hash
from binsframe.sample.roles import resolve_one
from binsframe.sources.frame import ROW_NUMBER, Projection
from binsframe.sources.inputs import as_frame
from binsframe.sources.progress import Progress


def guides(table: Table, view: View) -> pl.DataFrame:
    """The cutoffs, and for a difference the zero line."""
    series = ("panel", "key", "layer")
    segments = table.rows.group_by(*series, "segment").agg(pl.col("bin_left").min(), pl.col("bin_right").max())
    following = segments.sort(*series, "segment").with_columns(x=pl.col("bin_left").shift(-1).over(series))
    cutoffs = following.filter(pl.col("x") == pl.col("bin_right")).select("panel", "x", layer=pl.lit("cutoff"))
    rows = view.inside(cutoffs.unique().sort("panel", "x"))
    if not table.is_difference or view.log_y:
        return rows
    return pl.concat([rows, view.ranges.select("panel", layer=pl.lit("zero"), estimate=0.0)], how="diagonal")


def _with_error(estimate: float, std_error: float | None) -> str:
    """To the second digit of the standard error."""
    if not std_error:
        return f"{estimate:.4g}".replace("-", "−")
    decimals = max(1 - math.floor(math.log10(std_error)), 0)
    text = f"{estimate:,.{decimals}f} (s.e. {std_error:,.{decimals}f})".replace("-", "−")
    return text if decimals <= 7 else f"{estimate:.3g} (s.e. {std_error:.2g})"


def slope_notes(table: Table) -> pl.DataFrame:
    slopes = table.layer("slope").drop_nulls("estimate")
    if slopes.is_empty():
        raise BinsError("slope=True prints the frame's slope rows, and it has none. Pass poly=1 to reg or diff.")
    last, texts = max(table.distinct("segment"), default=1), []
    for row in slopes.iter_rows(named=True):
        side = (
            ""
            if last == 1
            else (f", {('left', 'right')[int(row['segment']) - 1]}" if last == 2 else f" {row['segment']:.0f}")
        )
        name = "Index slope" if row["scale"] == "link" and row["model"] != "mean" else "Slope"
        name += " per day" if table.axis.is_date else ""
        texts.append(
            f"{name}{side}{', ' + row['key'] if row['key'] else ''}: {_with_error(row['estimate'], row['std_error'])}"
        )
    return slopes.select(
        "panel", "key", layer=pl.lit("note"), text=pl.Series(texts), line=pl.int_range(pl.len()).over("panel")
    )


def histogram(table: Table, view: View) -> pl.DataFrame:
    """Bars whose areas are the bins' shares of the rows. A heap in a bin of no width is a spike."""
    for layer in ("dots", "ci", "line", "band", "poly"):
        if not (bins := table.layer(layer).drop_nulls(["n", "bin"])).is_empty():
            break
    series = ("panel", "key")
    bins = bins.unique([*series, "bin"], maintain_order=True).with_columns(
        share=pl.col("n") / pl.col("n").sum().over(series)
    )
    left, right = pl.col("bin_left"), pl.col("bin_right")
    width = (right / pl.when(left > 0).then(left).otherwise("low")).log() if view.log_x else right - left
    bars = view.bounded(bins.drop_nulls(["bin_left", "bin_right"])).filter(
        (right >= pl.col("low")) & (left <= pl.col("high"))
    )
    if bars.is_empty():
        raise BinsError("histogram=True needs the bins' n, bin_left and bin_right, and the frame has none in view.")
    bars = bars.with_columns(density=pl.when(width > 0).then(pl.col("share") / width))
    # Several models of one sample would draw the same bars again.
    bars = bars.unique(["panel", "series", "bin_left", "bin_right", "n"], keep="first", maintain_order=True)
    return bars.select(
        *series,
        "bin",
        "n",
        "bin_left",
        "bin_right",
        layer=pl.when(pl.col("density").is_null()).then(pl.lit("spike")).otherwise(pl.lit("bar")),
        x=pl.max_horizontal(left, "low"),
        x_end=pl.min_horizontal(right, "high"),
        density=pl.col("density").fill_null(pl.col("density").max()).fill_null(1.0),
    )


def _lowest_draws(size: int, seed: int, batch: pl.DataFrame) -> list[pl.DataFrame]:
    draws = uniform_hash(batch[ROW_NUMBER].cast(pl.Int64).to_numpy(), seed)
    return [batch.with_columns(draw=draws).drop_nulls("x").bottom_k(size, by="draw")]


def _sampled(table: Table, style: Style, outcomes: list[str]) -> pl.DataFrame:
    """A seeded sample of the data: x, each outcome, and `series` if the grouping columns are there."""
    frame, terms = as_frame(style.data, "data"), table.distinct("term")
    if len(terms) != 1 or not outcomes:
        raise BinsError("data= needs a curve frame whose `term` names one x, and whose `outcome` is filled in.")
    labels = {str(label): label for label in frame.labels}
    groups = [name if name in labels else name.removesuffix("_by") for name in table.group_columns]
    groups = [name for name in groups if name in labels]
    names = (
        {"x": terms[0]}
        | {f"y{i}": name for i, name in enumerate(outcomes)}
        | {f"by{i}": name for i, name in enumerate(groups)}
    )
    selection = Projection({alias: resolve_one(frame, "data", labels.get(name, name)) for alias, name in names.items()})
    source = frame.open(selection, Progress(False), numbered=True)[0]
    rows = (
        pl.concat(source.reduce("sampling", partial(_lowest_draws, style.sample, style.seed)))
        .sort("draw")
        .head(style.sample)
    )
    x = rows["x"].dt.replace_time_zone(None) if rows["x"].dtype == pl.Datetime else rows["x"]
    parts = [pl.lit(f"{name} = ") + pl.lit(labels_as_text(rows[f"by{i}"])) for i, name in enumerate(groups)]
    return rows.select(
        *(to_float(rows[f"y{i}"], f"data: {name!r}").alias(f"y{i}") for i, name in enumerate(outcomes)),
        x=to_float(x, f"data: {terms[0]!r}"),
        series=pl.concat_str(parts, separator=", ") if parts else pl.lit(None, pl.String),
    )


def _warn_of_other_units(curves: pl.DataFrame, sample: pl.DataFrame, outcomes: list[str]) -> None:
    """An expression keeps its column's name, so the data's column may not be what was fitted."""
    pairs = [("x", curves["x"], curves["term"][0])]
    pairs += [(f"y{i}", curves.filter(outcome=name)["estimate"], name) for i, name in enumerate(outcomes)]
    notes = Notes()
    for alias, fitted, name in pairs:
        raw, fitted = sample[alias].drop_nans().drop_nulls().to_numpy(), fitted.drop_nulls()
        if len(raw) < 20 or not len(fitted):
            continue
        low, high = np.quantile(raw, [0.25, 0.75] if alias == "x" else [0.01, 0.99])
        if fitted.to_numpy().max() < low or fitted.to_numpy().min() > high:
            text = (
                f"data: {name!r} lies far from the curve's values. If an expression was fitted, apply it to data too."
            )
            notes.add(BinsWarning, "units", text)
    notes.warn()


def raw_points(table: Table, view: View, style: Style) -> pl.DataFrame:
    curves = table.rows.filter(pl.col("layer") != "slope")
    if (
        table.is_difference
        or (curves["deriv"] > 0).any()
        or ((curves["scale"] == "link") & (curves["model"] != "mean")).any()
    ):
        raise BinsError("data= draws raw points, which are not on the scale of a difference, a derivative or an index.")
    outcomes = table.distinct("outcome")
    sample, parts = _sampled(table, style, outcomes), []
    _warn_of_other_units(curves, sample, outcomes)
    matched = sample["series"].is_in(curves["series"].drop_nulls().implode()).any()
    for index, outcome in enumerate(outcomes):
        owners = curves.filter(pl.col("outcome") == outcome).group_by(
            "panel", *(["series"] if matched else []), maintain_order=True
        )
        # A point takes a series' colour only if it belongs to that series alone.
        keys = owners.agg(key=pl.when(pl.col("key").n_unique() == 1).then(pl.col("key").first()))
        points = sample.select("x", "series", estimate=f"y{index}")
        joined = points.join(keys, on="series", maintain_order="left") if matched else points.join(keys, how="cross")
        parts.append(joined.select("panel", "key", "x", "estimate", layer=pl.lit("raw")))
    points = view.inside(pl.concat(parts)).filter(pl.col("estimate").is_finite())
    return points.filter(pl.col("estimate") > 0) if view.log_y else points
