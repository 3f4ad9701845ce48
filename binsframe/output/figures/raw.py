"""A sample of the raw points, to draw behind the dots."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.errors import BinsError, BinsWarning, Notes
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import Curves
from binsframe.output.figures.titles import is_residualised
from binsframe.output.wording import is_index
from binsframe.sample.labels import labels_as_text
from binsframe.sample.numbers import to_float
from binsframe.sample.order.distinct import uniform_hash
from binsframe.sample.roles import resolve_one
from binsframe.sources.frame import ROW_NUMBER, Frame
from binsframe.sources.inputs import as_frame
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Column, Projection


def _lowest_draws(size: int, seed: int, batch: pl.DataFrame) -> list[pl.DataFrame]:
    draws = uniform_hash(batch[ROW_NUMBER].cast(pl.Int64).to_numpy(), seed)
    return [batch.with_columns(draw=draws).drop_nulls("x").bottom_k(size, by="draw")]


def _grouping(frame: Frame, labels: dict[str, Hashable], names: list[str]) -> dict[str, Column]:
    """The grouping columns and terms that the data can give."""
    found = {}
    for name in names:
        given = name if name in labels else name.removesuffix("_by")
        with suppress(BinsError):
            found[given] = replace(resolve_one(frame, "by", labels.get(given, given)), is_label=True)
    return found


def _sampled(curves: Curves, style: Style, outcomes: list[str]) -> pl.DataFrame:
    """A seeded sample of the data: x, each outcome, and `series` if the grouping columns are there."""
    frame, terms = as_frame(style.data, "data"), curves.distinct("term_column")
    if len(terms) != 1 or not outcomes:
        raise BinsError("data= needs a curve frame whose `term` names one x, and whose `outcome` is filled in.")
    if curves.distinct("level"):
        raise BinsError("data= draws raw points along a numeric x, and x holds the levels of text. Remove it.")
    labels = {str(label): label for label in (*filter(None, frame.index_labels), *frame.labels)}
    groups = _grouping(frame, labels, curves.group_columns)
    names = {"x": terms[0]} | {f"y{i}": name for i, name in enumerate(outcomes)}
    columns = {alias: resolve_one(frame, "data", labels.get(name, name)) for alias, name in names.items()}
    columns |= {f"by{i}": column for i, column in enumerate(groups.values())}
    with closing(frame):
        source = frame.open(Projection(columns), Progress(False), numbered=True)[0]
        drawn = source.reduce("sampling", partial(_lowest_draws, style.sample, style.seed))
    rows = pl.concat(drawn).sort("draw").head(style.sample)
    parts = [pl.lit(f"{name} = ") + pl.lit(labels_as_text(rows[f"by{i}"])) for i, name in enumerate(groups)]
    return rows.select(
        *(to_float(rows[f"y{i}"], f"data: {name!r}").alias(f"y{i}") for i, name in enumerate(outcomes)),
        x=curves.ruler.column(rows["x"], f"data: {terms[0]!r}"),
        series=pl.concat_str(parts, separator=", ") if parts else pl.lit(None, pl.String),
    )


def _warn_of_other_units(rows: pl.DataFrame, sample: pl.DataFrame, outcomes: list[str], offset: str) -> None:
    """An expression keeps its column's name, so the data's column may not be what was fitted."""
    pairs = [("x", rows["x"], rows["term_column"][0])]
    pairs += [(f"y{i}", rows.filter(outcome_column=name)["estimate"], name) for i, name in enumerate(outcomes)]
    notes = Notes()
    if offset:
        notes.add(BinsWarning, "units", f"data: the curve allows for {offset!r}, and the raw points do not.")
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


def _on_the_scale_of_the_data(curves: Curves) -> pl.DataFrame:
    rows = curves.rows.filter(pl.col("layer") != "slope", ~is_residualised())
    if rows.is_empty():
        raise BinsError("data= draws raw points, which are not on the scale of residualised dots. Remove it.")
    has_index = any(is_index(*kind) for kind in rows.select("model", "scale").unique().rows())
    if curves.is_relative or (rows["deriv"] > 0).any() or has_index:
        raise BinsError("data= draws raw points, which are not on the scale of a difference, a derivative or an index.")
    return rows


def raw_points(curves: Curves, style: Style) -> pl.DataFrame:
    """The sampled points of each panel, in view or not."""
    rows, outcomes = _on_the_scale_of_the_data(curves), curves.distinct("outcome_column")
    sample, parts = _sampled(curves, style, outcomes), []
    _warn_of_other_units(rows, sample, outcomes, curves.background.exposure or curves.background.offset)
    matched = sample["series"].is_in(rows["series"].drop_nulls().implode()).any()
    owner = ["panel", "series"] if matched else ["panel"]
    for index, outcome in enumerate(outcomes):
        owners = rows.filter(outcome_column=outcome).group_by(owner, maintain_order=True)
        # A point takes a series' colour only if it belongs to that series alone.
        keys = owners.agg(key=pl.when(pl.col("key").n_unique() == 1).then(pl.col("key").first()))
        points = sample.select("x", "series", estimate=f"y{index}")
        joined = points.join(keys, on="series", maintain_order="left") if matched else points.join(keys, how="cross")
        parts.append(joined.select("panel", "key", "x", "estimate", layer=pl.lit("raw")))
    return pl.concat(parts).filter(pl.col("x").is_finite(), pl.col("estimate").is_finite())
