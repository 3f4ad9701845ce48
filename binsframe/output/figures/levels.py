"""A text x: where its levels lie, and how their labels fit under the axis."""

from __future__ import annotations

import math
import textwrap
from dataclasses import replace

import polars as pl

from binsframe.output.figures.looks import Looks
from binsframe.output.figures.scene import Scale

_HALF_WIDTH = 0.3  # of a band or a line at a level, which is 1 from the next
_MOST_LINES, _MOST_LETTERS = 3, 30  # of a label that lies flat, and of one that is turned


def at_levels(rows: pl.DataFrame) -> pl.DataFrame:
    """Place each level by its label, since stacked results may lack different ones. Nothing lies between levels."""
    level, series = pl.col("level"), ["panel", "key", "term", "level"]
    is_point, is_text = pl.col("layer").is_in(["dots", "ci"]), level.is_not_null().any().over("term")
    is_one_bin = (pl.col("bin").n_unique().over(series) == 1) & (~is_point | (pl.col("x") % 1 == 0))
    if not rows.select(level.is_not_null().any() & (is_one_bin | level.is_null()).all()).item():
        return rows.with_columns(level=pl.lit(None, pl.String))  # any such column is the user's own
    # pandas reads a level such as "None" back from CSV as missing.
    named = rows.filter(is_text).with_columns(level.fill_null(pl.format("level {}", pl.col("bin").cast(pl.Int64))))
    named = named.unique([*series, "layer"], keep="first", maintain_order=True)
    named = named.with_columns(x=pl.col("x").max().over("term", "level"))
    x = pl.struct("x", "level").rank("dense").over("term").cast(pl.Float64)
    named = named.with_columns(x=x, bin_left=x - 0.5, bin_right=x + 0.5)
    sides = [named.filter(~is_point).with_columns(pl.col("x") + step) for step in (-_HALF_WIDTH, _HALF_WIDTH)]
    return pl.concat([rows.filter(~is_text), named.filter(is_point), *sides]).sort("order", maintain_order=True)


def _shortened(labels: list[str]) -> list[str]:
    """Long labels lose their middles, unless only those tell them apart."""
    half = _MOST_LETTERS // 2
    short = [each if len(each) <= _MOST_LETTERS else f"{each[: half - 1]}…{each[-half:]}" for each in labels]
    return short if len(set(short)) == len(set(labels)) else labels


def labelled(scale: Scale, rows: pl.DataFrame, looks: Looks) -> Scale:
    """The labels lie flat if they can, and are else turned. If even then they would touch, some are left out."""
    named = rows.drop_nulls("level").select(x=pl.col("bin_left") + 0.5, level="level").unique("x").sort("x")
    ticks, texts = named["x"].to_list(), [" ".join(label.split()) for label in named["level"]]
    room = looks.width / (scale.span[1] - scale.span[0])
    letters = max(int(room / looks.letter_width) - 1, 1)
    flat = [textwrap.wrap(text, letters, break_long_words=False) or [""] for text in texts]
    if all(len(lines) <= _MOST_LINES and max(map(len, lines)) <= letters for lines in flat):
        overhang = (max(map(len, flat), default=1) - 1) * looks.line_height
        return replace(scale, ticks=ticks, labels=list(map("\n".join, flat)), angle=0, overhang=overhang)
    step, angle = math.ceil(looks.font_size / room), 45 if room >= 2 * looks.font_size else 90
    labels = _shortened(texts[::step])
    overhang = max(map(len, labels)) * looks.letter_width * math.sin(math.radians(angle))
    return replace(scale, ticks=ticks[::step], labels=labels, angle=angle, overhang=overhang)
