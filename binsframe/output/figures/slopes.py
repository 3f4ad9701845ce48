"""Printed slopes and jumps: in a corner of their panel if they fit, and otherwise in the caption."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from binsframe.errors import BinsError
from binsframe.output import wording
from binsframe.output.figures.looks import Corner, Looks
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import HEIGHTS, Curves
from binsframe.output.figures.scales import values_of

_MOST_IN_A_PANEL = 4


Printed = list[tuple[wording.Row, str, str]]  # each number's row, name and value


def _slopes(curves: Curves, *, full: bool) -> Printed:
    rows = curves.layer("slope").drop_nulls("estimate").to_dicts()
    if not rows:
        raise BinsError("slope prints the frame's slope rows, and it has none. Pass poly=1 to reg or diff.")
    segments, per_day = int(max(curves.distinct("segment"), default=1)), curves.ruler.is_date
    return [
        (row, wording.slope_name(row, segments, per_day=per_day), wording.slope_value(row, full=full)) for row in rows
    ]


def _jumps(curves: Curves) -> Printed:
    jumps, span = curves.jumps.drop_nulls("estimate"), float(np.ptp(values_of(curves.rows, ["x"])))
    if jumps.is_empty():
        raise BinsError("jump prints the fit's jumps, and all are null. A jump needs rows on both sides of its cutoff.")
    has_degrees = jumps.select((pl.len() > 1).over("panel", "key", "x").any()).item()

    def name(row: wording.Row) -> str:
        cutoff = curves.ruler.in_words(row["x"], span) if jumps["x"].n_unique() > 1 else ""
        return wording.jump_name(row, cutoff, with_degree=has_degrees)

    return [(row, name(row), wording.with_error(row["estimate"], row["std_error"])) for row in jumps.to_dicts()]


def place_slopes(curves: Curves, looks: Looks, style: Style) -> tuple[pl.DataFrame, str]:
    """The rows of text for the panels, and a paragraph for the caption. One of the two is empty."""
    found = (_jumps(curves) if style.jump else []) + (
        _slopes(curves, full=style.slope == "full") if style.slope else []
    )
    found = [each for each in found if each[0]["key"] in looks.keys] or found  # of highlighted series only
    texts = [f"{wording.joined(name, row['key'])}: {value}" for row, name, value in found]
    notes = pl.DataFrame({name: [row[name] for row, _, _ in found] for name in ("panel", "key")})
    notes = notes.with_columns(layer=pl.lit("note"), text=pl.Series(texts), line=pl.int_range(pl.len()).over("panel"))
    # Digits and stops are narrower than letters.
    is_narrow = 0.9 * max(map(len, texts)) * looks.letter_width <= looks.width
    if is_narrow and (notes["line"] < _MOST_IN_A_PANEL).all():
        return notes, ""
    items = [f"{wording.joined(name, row['panel'], row['key'])}: {value}" for row, name, value in found]
    across = max(int(looks.width / (0.95 * looks.letter_width * max(map(len, items)))), 1)
    return notes.clear(), "\n".join("; ".join(items[start : start + across]) for start in range(0, len(items), across))


def free_corner(rows: pl.DataFrame, looks: Looks, printed: Sequence[Corner], *, log_x: bool) -> tuple[Corner, float]:
    """The upper corner with more room, and by what share of its span the y axis must grow to clear the slopes.

    They go under any that are `printed` already.
    """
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
    needed = min((notes["line"].to_numpy().max() + 1 + len(printed)) * looks.line_height / looks.height, 0.6)
    corner = printed[0] if printed else "right" if right < left else "left"
    return corner, max(float((left if corner == "left" else right) / (1 - needed) - 1), 0.0)
