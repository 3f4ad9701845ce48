"""A chart's rows as the plain records of its one data set, with their tooltips written out."""

from __future__ import annotations

import math
import re
from typing import Any

import polars as pl

from binsframe.output.figures.window import View
from binsframe.sample.numbers import Axis

_MILLISECONDS_A_DAY = 86_400_000
_ENDS_A_SCRIPT = re.compile(r"<(?=/?script|!--)", re.IGNORECASE)
_KEPT = ("layer", "key", "piece", "x", "x_end", "estimate", "conf_low", "conf_high", "density", "text", "line")


def inert(text: str) -> str:
    """Altair pastes a chart into a page's script as it is. An invisible joiner stops text from closing it."""
    return _ENDS_A_SCRIPT.sub("<\u2060", text)


def on_axis(x: Any, axis: Axis) -> Any:
    """Vega counts time in milliseconds."""
    return x * _MILLISECONDS_A_DAY if axis.is_date else x


def _readable(values: pl.Series, span: float, axis: Axis | None = None) -> pl.Series:
    """Numbers or dates as text, with enough digits to tell apart values that are `span` wide in all."""
    if axis is not None and axis.is_date:
        layout = "%Y-%m-%d" if span > 60 else ("%Y-%m-%d %H:%M" if span > 0.05 else "%Y-%m-%d %H:%M:%S%.3f")
        return Axis("x", pl.Datetime("us")).series(values.to_numpy()).dt.strftime(layout)
    decimals = min(max(4 - math.floor(math.log10(span)), 0), 300) if span > 0 else 6
    return (values.round(decimals) + 0.0).cast(pl.String).str.strip_suffix(".0")


def _span(values: pl.Series) -> float:
    numbers = values.drop_nulls().to_numpy()
    return float(numbers.max() - numbers.min() or abs(numbers[0])) if len(numbers) else 0.0


def as_records(rows: pl.DataFrame, axis: Axis, view: View) -> list[dict[str, Any]]:
    has_tip = pl.col("layer").is_in(["dots", "ci", "bar", "spike"])
    x_span, y_span = _span(rows["x"]), _span(rows.filter(pl.col("layer") != "raw")["estimate"])
    left, right, x = (_readable(rows[name], x_span, axis) for name in ("bin_left", "bin_right", "x"))
    estimate, low, high = (_readable(rows[name], y_span) for name in ("estimate", "conf_low", "conf_high"))
    tips = {
        "bin": pl.col("bin").cast(pl.Int64),
        "n": pl.col("n").cast(pl.Int64),
        "range": pl.lit(left.fill_null("lowest") + " to " + right.fill_null("highest")),
        "x_text": pl.lit(x),
        "estimate_text": pl.lit(estimate),
        "limits_text": pl.lit(low + " to " + high),
    }
    rows = rows.with_columns(pl.when(has_tip).then(tip).alias(name) for name, tip in tips.items())
    if view.log_y:
        # A limit at or below zero lies infinitely far down a log axis, and is drawn to its foot.
        rows = rows.with_columns(pl.col("estimate", "conf_low", "conf_high").clip(log_floor(rows) / 1e3))
    rows = rows.with_columns(on_axis(pl.col(name), axis) for name in ("x", "x_end") if name in rows.columns)
    for name in {"key", "text"} & set(rows.columns):
        rows = rows.with_columns(pl.col(name).replace({text: inert(text) for text in rows[name].drop_nulls().unique()}))
    records = rows.select(name for name in (*_KEPT, *tips) if name in rows.columns).to_dicts()
    return [{name: value for name, value in record.items() if value is not None} for record in records]


def log_floor(rows: pl.DataFrame) -> float:
    """The foot of a log axis: the lowest positive height, but not far under the lowest dot."""
    dots = rows.filter(pl.col("layer") == "dots", pl.col("estimate") > 0)
    estimates = (dots if dots.height else rows.filter(pl.col("estimate") > 0))["estimate"].to_numpy()
    lowest = float(estimates.min()) if len(estimates) else 1.0
    heights = pl.concat([rows["estimate"], rows["conf_low"]])
    return max(float(heights.filter(heights > 0).to_numpy().min(initial=lowest)), lowest / 4)
