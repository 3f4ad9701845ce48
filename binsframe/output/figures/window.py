"""The part of the plane that a figure shows, and the rows that fall in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import CURVES, HEIGHTS, Curves
from binsframe.output.figures.ruler import NUMBERS, Ruler
from binsframe.request import values

_LONGEST_TAIL = 0.5  # how far a curve may run past the dots, as a share of their span
_TRIMMED_TAIL = 0.08  # how much of a longer one is shown


@dataclass(frozen=True)
class View:
    """The range of x in each panel, and the ends of the axes that the user fixed."""

    ranges: pl.DataFrame  # panel, low, high
    x_ends: tuple[float | None, float | None]
    y_ends: tuple[float | None, float | None]
    log_x: bool
    log_y: bool

    def bounded(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.join(self.ranges, on="panel", maintain_order="left")

    def inside(self, rows: pl.DataFrame) -> pl.DataFrame:
        return self.bounded(rows).filter(pl.col("x").is_between("low", "high")).drop("low", "high")


def given_ends(name: str, given: object, ruler: Ruler, log: bool) -> tuple[float | None, float | None]:
    ends = (None if end is None else ruler.position(end, name) for end in values.several(given) or (None, None))
    low, high = (end if end is None or np.isfinite(end) else None for end in ends)
    if low is not None and high is not None and not low < high:
        raise BinsError(f"{name} must run from low to high, not {given!r}.")
    if log and any(end is not None and end <= 0 for end in (low, high)):
        raise BinsError(f"{name} must be positive on a log axis, not {given!r}.")
    return low, high


def reach(rows: pl.DataFrame, style: Style) -> Array:
    """The x that there is to show. Raw points and a histogram fill the outer bins to their edges."""
    names = ["x", "bin_left", "bin_right"] if style.histogram or style.data is not None else ["x"]
    return pl.concat([rows[name] for name in names]).drop_nulls().to_numpy()


def trimmed_range(x: Array, core: Array, kept: Array, tail: float) -> tuple[float, float]:
    """The range of x. One that runs far past the `core` stops a `tail` of its span beyond it, or at what is `kept`."""
    # With few bins, the outer ones rightly reach far past their dots.
    span = np.ptp(core) or np.inf
    allowed = max(_LONGEST_TAIL, 2.5 / len(np.unique(core))) * span
    low = x.min() if core.min() - x.min() <= allowed else core.min() - tail * span
    high = x.max() if x.max() - core.max() <= allowed else core.max() + tail * span
    return max(kept.min(initial=low), x.min()), min(kept.max(initial=high), x.max())


def _natural_range(rows: pl.DataFrame, style: Style, marked: list[float]) -> tuple[float, float]:
    """All of x, less any thin tail that would squeeze the dots together. `marked` places are kept in view."""
    x, log = reach(rows, style), style.log_x
    core = rows.filter(pl.col("layer").is_in(["dots", "ci"]))["x"].drop_nulls().to_numpy()
    if not len(core):
        knots = rows["bin_right"].drop_nulls().unique().sort().to_numpy()[:-1]
        core = knots if len(knots) > 3 else x
    x, core, kept = (np.log(each[each > 0]) if log else each for each in (x, core, np.array(marked)))
    if not len(x) or not len(core):
        return np.nan, np.nan
    low, high = (x.min(), x.max()) if style.diagonal else trimmed_range(x, core, kept, _TRIMMED_TAIL)
    return (float(np.exp(low) * (1 - 1e-12)), float(np.exp(high) * (1 + 1e-12))) if log else (float(low), float(high))


def choose_view(curves: Curves, style: Style) -> View:
    if style.log_x and curves.ruler.is_date:
        raise BinsError("log_x does not apply to dates. Remove it.")
    if style.diagonal and curves.ruler.is_date:
        raise BinsError("diagonal draws y = x, and x holds dates. Remove it.")
    for name in ("log_x", "diagonal"):
        if getattr(style, name) and curves.distinct("level"):
            raise BinsError(f"{name} needs distances along x, and x holds the levels of text. Remove it.")
    x_ends = given_ends("x_range", style.x_range, curves.ruler, style.log_x)
    y_ends = given_ends("y_range", style.y_range, NUMBERS, style.log_y)
    dots = curves.layer("dots") if curves.layer("dots").height else None
    for name, column, wanted, ends in (("log_x", "x", style.log_x, x_ends), ("log_y", "estimate", style.log_y, y_ends)):
        shown = curves.rows[column] if dots is None else dots[column]
        hidden = not (shown > 0).any() or (dots is not None and ends[0] is None and (shown <= 0).any())
        if wanted and hidden:
            raise BinsError(
                f"{name} needs positive values, and {column} goes down to {shown.min()!r}. "
                f"Filter those rows out, or give a positive {name[-1]}_range."
            )
    marked = curves.ruler.positions(style.vlines, "vlines", log=style.log_x)
    marked += curves.ruler.ticks(style.x_ticks, "x_ticks", log=style.log_x)
    # Panels share the axis unless they plot different columns.
    ranges = []
    for (panel,), rows in curves.rows.group_by("panel", maintain_order=True):
        sharing = curves.rows.filter(pl.col("term").is_in(rows["term"].implode(), nulls_equal=True))
        natural = _natural_range(rows if style.frees("x") else sharing, style, marked)
        ranges.append((panel, *(own if end is None else end for own, end in zip(natural, x_ends, strict=True))))
    schema = {"panel": pl.String, "low": pl.Float64, "high": pl.Float64}
    return View(pl.DataFrame(ranges, schema=schema, orient="row"), x_ends, y_ends, style.log_x, style.log_y)


def _crossings(lines: pl.DataFrame, end: str) -> pl.DataFrame:
    """A row where each piece crosses an end of the range, so that it is drawn right up to it."""
    following = {name: pl.col(name).shift(-1) for name in ("x", "piece", *HEIGHTS)}
    crosses = (following["piece"] == pl.col("piece")) & (pl.col("x") < pl.col(end)) & (pl.col(end) < following["x"])
    share = (pl.col(end) - pl.col("x")) / (following["x"] - pl.col("x"))
    heights = [pl.col(name) + share * (following[name] - pl.col(name)) for name in HEIGHTS]
    return lines.with_columns(*heights, x=pl.col(end), crosses=crosses).filter("crosses").drop("crosses")


def visible_rows(curves: Curves, view: View) -> pl.DataFrame:
    rows = curves.rows.filter(~pl.col("absent") & pl.col("x").is_not_null())
    lines = view.bounded(rows.filter(pl.col("layer").is_in(CURVES)))
    ends = [_crossings(lines, end).drop("low", "high") for end in ("low", "high")]
    visible = pl.concat([view.inside(rows), *ends]).sort("piece", "x", maintain_order=True)
    if visible.is_empty():
        raise BinsError("x_range holds no point of the curve frame. Widen it.")
    return visible
