"""The marks of one panel of a heat map."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.output import wording
from binsframe.output.figures.heatmap.reading import DIGITS, Cells
from binsframe.output.figures.heatmap.sides import Side
from binsframe.output.figures.looks import Looks
from binsframe.output.figures.marks import range_text, span_of
from binsframe.output.figures.options import Style
from binsframe.output.figures.ruler import NUMBERS
from binsframe.output.figures.scene import GREY, Mark

_TIPS = {
    "range1": "x1",
    "range2": "x2",
    "n": "Rows",
    "estimate_text": "Estimate",
    "conf_text": "Interval",
    "band_text": "Simultaneous limits",
}
_INK = "#000000"  # grey would be lost among the cells
_CORNER = 0.17  # how far into a cell a mark in its corner lies
FEW_ROWS = 10


def _with_tips(cells: Cells) -> pl.DataFrame:
    rows, tips = cells.rows, {}
    for axis, digit in DIGITS.items():
        edges = range_text(cells.along(axis).rows, cells.rulers[axis], span_of(rows[f"x{digit}"]))
        tips[f"range{digit}"] = (rows[f"term{digit}"] + ": ").fill_null("") + edges
    span = span_of(rows["estimate"])
    for prefix in ("conf", "band"):
        low, high = (NUMBERS.readable(rows[f"{prefix}_{end}"], span) for end in ("low", "high"))
        tips[f"{prefix}_text"] = low + " to " + high
    return rows.with_columns(pl.col("n").cast(pl.Int64), estimate_text=NUMBERS.readable(rows["estimate"], span), **tips)


def placed(cells: Cells, x: Side, y: Side) -> pl.DataFrame:
    """The cells that are in view and have an estimate, with their corners and their shares of each axis."""
    rows = _with_tips(cells).filter(pl.col("estimate").is_finite())
    across = x.in_view().select(bin1="bin", x="start", x_end="end", x_share="share")
    up = y.in_view().select(bin2="bin", y="start", y_end="end", y_share="share")
    return rows.join(across, on="bin1", maintain_order="left").join(up, on="bin2", maintain_order="left")


def with_numbers(drawn: pl.DataFrame, looks: Looks) -> pl.DataFrame:
    """Each estimate as `text`, to the digits that its colours' range calls for, and the `angle` at which it fits."""
    parts = []
    for peers in drawn.partition_by("outcome", "scale"):
        unit = span_of(peers["estimate"]) / 4
        parts.append(peers.with_columns(text=pl.Series([wording.rounded(each, unit) for each in peers["estimate"]])))
    width, height = pl.col("x_share") * looks.width, pl.col("y_share") * looks.height
    length = pl.col("text").str.len_chars() * looks.letter_width
    lies, stands = (length <= width) & (looks.font_size <= height), (length <= height) & (looks.font_size <= width)
    # A colour bar may yet take some of the width, so a number that barely fits across stands upright if it can.
    stands &= 1.5 * length > width
    return pl.concat(parts).with_columns(angle=pl.when(stands & (height > width)).then(90).when(lies).then(0))


def is_thin() -> pl.Expr:
    return pl.col("n") < FEW_ROWS


def excludes(value: float) -> pl.Expr:
    return (pl.col("band_low") > value) | (pl.col("band_high") < value)


def _within(name: str, side: Side, share: float) -> pl.Expr:
    """The place that is this share of the way across each cell."""
    start, end = pl.col(name), pl.col(f"{name}_end")
    return start * (end / start) ** share if side.scale.kind == "log" else start + share * (end - start)


def _flags(rows: pl.DataFrame, x: Side, y: Side, looks: Looks, share: float, *, growth: float = 1) -> pl.DataFrame:
    cell = min(looks.width / max(x.bins.height, 1), looks.height / max(y.bins.height, 1))
    area = growth * float(np.clip((cell / 3) ** 2, 6, 30))
    return rows.select(x=_within("x", x, share), estimate=_within("y", y, share)).with_columns(area=area)


def _on_cells(rows: pl.DataFrame, x: Side, y: Side, style: Style, looks: Looks) -> list[Mark]:
    """The middle of a cell goes to its number, or else to its dot, and the other marks move to its corners."""
    is_taken = style.annotate or style.excluding is not None
    crosses = _flags(rows.filter(is_thin()), x, y, looks, _CORNER if is_taken else 0.5, growth=3)
    marks = [Mark("cross", "few rows", crosses, colour=_INK, width=0.7)]
    if style.excluding is not None:
        dots = _flags(rows.filter(excludes(style.excluding)), x, y, looks, 1 - _CORNER if style.annotate else 0.5)
        marks.append(Mark("flag", "excluding", dots, colour=_INK, width=0.7))
    if style.annotate:
        middles = {"x": _within("x", x, 0.5), "y": _within("y", y, 0.5)}
        marks.append(Mark("number", "numbers", rows.drop_nulls("angle").select("estimate", "text", "angle", **middles)))
    return marks


def _rules(name: str, across: Array, up: Array, width: float) -> list[Mark]:
    return [
        Mark("vline", f"v{name}", pl.DataFrame({"x": across}).drop_nans(), colour=_INK, width=width),
        Mark("hline", f"h{name}", pl.DataFrame({"estimate": up}).drop_nans(), colour=_INK, width=width),
    ]


def _knots(side: Side) -> Array:
    edges = np.unique(side.bins.select("start", "end").to_numpy())[1:-1]
    return np.asarray(edges[(side.scale.span[0] < edges) & (edges < side.scale.span[1])])


def _diagonal(x: Side, y: Side) -> Mark:
    # The line bends on ranks, and with one log axis.
    edges = np.unique(pl.concat([side.bins.select("left", "right") for side in (x, y)]).to_numpy())
    values = np.unique(np.linspace(edges[:-1], edges[1:], 10))
    values = values[values > 0] if "log" in (x.scale.kind, y.scale.kind) else values
    rows = pl.DataFrame({"x": x.place(values), "estimate": y.place(values)}).drop_nans()
    return Mark("line", "diagonal", rows.with_columns(piece=0), colour=_INK)


def _of_one_series(marks: list[Mark]) -> list[Mark]:
    columns = {"key": pl.lit(""), "shift": pl.lit(None, pl.Float64)}
    return [replace(mark, rows=mark.rows.with_columns(**columns)) for mark in marks if mark.rows.height]


def plot(rows: pl.DataFrame, x: Side, y: Side, style: Style, looks: Looks) -> list[Mark]:
    """From back to front."""
    tips = {name: title for name, title in _TIPS.items() if rows[name].is_not_null().any()}
    marks = [Mark("cell", "cells", rows, tips=tips)]
    if style.bin_edges:
        marks += _rules("knot", _knots(x), _knots(y), 0.4)
    marks += _rules("line", x.place(np.array(x.lines)), y.place(np.array(y.lines)), 1.0)
    if style.diagonal:
        marks.append(_diagonal(x, y))
    return _of_one_series(marks + _on_cells(rows, x, y, style, looks))


def margin(x: Side) -> list[Mark]:
    """A histogram of x1. A heap's bar is no taller than the tallest of the others."""
    width = (pl.col("end") / pl.col("start")).log() if x.scale.kind == "log" else pl.col("end") - pl.col("start")
    density = pl.col("n") / pl.col("n").sum() / width
    bins = x.bins.with_columns(density=density.clip(upper_bound=density.filter(~pl.col("is_heap")).max()))
    bars = replace(x, bins=bins).in_view().select("density", pl.col("n").cast(pl.Int64), x="start", x_end="end")
    return _of_one_series([Mark("bar", "bar", bars.drop_nans(), colour=GREY, opacity=0.6, tips={"n": "Rows"})])
