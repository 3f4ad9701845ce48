"""Which series are drawn in full. The others, if there are many or `highlight` names some, are each a thin line."""

from __future__ import annotations

import polars as pl

from binsframe.output.figures.looks import COLOURS
from binsframe.output.figures.naming import unknown_label
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import Curves
from binsframe.sources.text import as_text

OTHERS = "Other series"
_OUTLINES = ("line", "poly", "dots", "ci", "band")  # the first of these that a series has stands for it


def _named(wanted: object, curves: Curves) -> list[str]:
    """A series goes by its label, by a part of that between commas, or by a group's bare value."""
    text, keys = as_text(wanted), curves.names.keys
    for start in (", ", " = "):
        if found := [key for label, key in keys.items() if f"{start}{text}, " in f", {label}, "]:
            return found
    raise unknown_label("highlight", wanted, curves.distinct("key"))


def thin_series(curves: Curves, style: Style) -> list[str]:
    """To ask for a legend on some side is to ask for every series in full."""
    keys = curves.distinct("key")
    if style.highlight and len(keys) > 1:
        named = {key for wanted in style.highlight for key in _named(wanted, curves)}
        return [key for key in keys if key not in named]
    return keys if len(keys) > len(COLOURS) and isinstance(style.legend, bool) else []


def thinned(rows: pl.DataFrame, thin: list[str], *, as_others: bool) -> pl.DataFrame:
    """The rows, with one of the layer "thin" in place of each thin series' own."""
    key, series = pl.col("key"), ("panel", "key")
    is_thin, is_own = key.is_in(thin).fill_null(False), pl.col("layer").is_in(_OUTLINES)
    rank = pl.col("layer").replace_strict(_OUTLINES, range(len(_OUTLINES)), default=None)
    lines = rows.filter(is_thin, rank == rank.min().over(series)).drop("conf_low", "conf_high")
    lines = lines.with_columns(layer=pl.lit("thin"), name=key, piece=pl.struct(*series, "power", "segment").rle_id())
    rows = pl.concat([rows.filter(~(is_thin & is_own)), lines], how="diagonal_relaxed")
    return rows.with_columns(key=pl.when(is_thin).then(pl.lit(OTHERS)).otherwise(key)) if as_others else rows
