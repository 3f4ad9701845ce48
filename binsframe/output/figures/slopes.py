"""Printed slopes: in a corner of their panel if they fit, and otherwise in the caption."""

from __future__ import annotations

from typing import Literal

import numpy as np
import polars as pl

from binsframe.errors import BinsError
from binsframe.output import wording
from binsframe.output.figures.looks import Looks
from binsframe.output.figures.reading import HEIGHTS, Curves
from binsframe.output.figures.scales import values_of

_MOST_IN_A_PANEL = 4


def place_slopes(curves: Curves, looks: Looks, *, full: bool) -> tuple[pl.DataFrame, str]:
    """The rows of text for the panels, and a paragraph for the caption. One of the two is empty."""
    slopes = curves.layer("slope").drop_nulls("estimate")
    if slopes.is_empty():
        raise BinsError("slope prints the frame's slope rows, and it has none. Pass poly=1 to reg or diff.")
    segments, rows = int(max(curves.distinct("segment"), default=1)), slopes.to_dicts()
    names = [wording.slope_name(row, segments, per_day=curves.ruler.is_date) for row in rows]
    found = list(zip(rows, names, (wording.slope_value(row, full=full) for row in rows), strict=True))
    texts = [f"{wording.joined(name, row['key'])}: {value}" for row, name, value in found]
    line = pl.int_range(pl.len()).over("panel")
    notes = slopes.select("panel", "key", layer=pl.lit("note"), text=pl.Series(texts), line=line)
    # Digits and stops are narrower than letters.
    is_narrow = 0.9 * max(map(len, texts)) * looks.letter_width <= looks.width
    if is_narrow and (notes["line"] < _MOST_IN_A_PANEL).all():
        return notes, ""
    items = [f"{wording.joined(name, row['panel'], row['key'])}: {value}" for row, name, value in found]
    across = max(int(looks.width / (0.95 * looks.letter_width * max(map(len, items)))), 1)
    return notes.clear(), "\n".join("; ".join(items[start : start + across]) for start in range(0, len(items), across))


def free_corner(rows: pl.DataFrame, looks: Looks, *, log_x: bool) -> tuple[Literal["left", "right"], float]:
    """The upper corner with more room, and by what share of its span the y axis must grow to clear the slopes."""
    notes, drawn = rows.filter(layer="note"), rows.drop_nulls(["x", "estimate"]).filter(pl.col("layer") != "raw")
    if notes.is_empty() or drawn.is_empty():
        return "left", 0.0
    x, tops = drawn["x"].to_numpy(), drawn["conf_high"].fill_null(drawn["estimate"]).to_numpy()
    x, heights = np.log(x) if log_x else x, values_of(rows, HEIGHTS)
    reach = min((notes["text"].str.len_chars().to_numpy().max() + 2) * looks.letter_width / looks.width, 1)
    across = (x - x.min()) / (np.ptp(x) or 1)
    left, right = (
        (tops[side].max(initial=heights.min()) - heights.min()) / (np.ptp(heights) or 1)
        for side in (across <= reach, across >= 1 - reach)
    )
    needed = min((notes["line"].to_numpy().max() + 1) * looks.line_height / looks.height, 0.6)
    return "right" if right < left else "left", max(float(min(left, right) / (1 - needed) - 1), 0.0)
