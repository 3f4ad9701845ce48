"""A panel's marks as the plain records of one data set, with fixed field names, so that no user's text is a field."""

from __future__ import annotations

import re
from typing import Any

import polars as pl

from binsframe.output.figures.scene import Mark, Panel, Scale

_MILLISECONDS_A_DAY = 86_400_000
_ENDS_A_SCRIPT = re.compile(r"<(?=/?script|!--)", re.IGNORECASE)
# Its parser takes these texts for names, even in quotes: "if", and what every JavaScript object inherits.
_WORDS_OF_VEGA = re.compile(
    r"if|constructor|to(Locale)?String|valueOf|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|__[a-zA-Z]+__"
)
_PLACES = ("x", "x_end", "y", "y_end", "estimate", "conf_low", "conf_high", "density")
_KEPT = ("key", "piece", *_PLACES, "text", "line", "shift", "area", "angle")


def inert(text: str) -> str:
    """Altair pastes a chart into a page's script as it is. An invisible joiner stops text from closing it."""
    if _WORDS_OF_VEGA.fullmatch(text):
        return f"{text} "  # Vega trims it
    return _ENDS_A_SCRIPT.sub("<\u2060", text)


def as_lines(lines: list[str]) -> Any:
    return [inert(line) for line in lines] if len(lines) > 1 else inert("".join(lines))


def on_axis(x: Any, scale: Scale) -> Any:
    """Vega counts time in milliseconds."""
    return x * _MILLISECONDS_A_DAY if scale.kind == "time" else x


def _records(mark: Mark, panel: Panel) -> list[dict[str, Any]]:
    rows = mark.rows.select(name for name in (*_KEPT, *mark.tips) if name in mark.rows.columns)
    rows = rows.with_columns(on_axis(pl.col(name), scale) for name, scale in panel.positions(mark).items())
    for name in rows.select(pl.col(pl.String)).columns:
        rows = rows.with_columns(pl.col(name).replace({text: inert(text) for text in rows[name].drop_nulls().unique()}))
    filled = [column.name for column in rows if column.null_count() < len(column)]
    return rows.select(pl.lit(mark.name).alias("layer"), *filled).to_dicts()


def as_records(panel: Panel) -> list[dict[str, Any]]:
    return [record for mark in panel.marks + panel.margin for record in _records(mark, panel)]
