"""The words under a figure: what its marks are, and what it leaves out."""

from __future__ import annotations

import textwrap

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import listing
from binsframe.output import wording
from binsframe.output.figures.looks import Looks, ramp
from binsframe.output.figures.marks import FEW_ROWS, Marks
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import HEIGHTS, Curves
from binsframe.output.figures.ruler import NUMBERS, Ruler
from binsframe.output.figures.scales import values_of
from binsframe.output.figures.scene import Panel
from binsframe.output.figures.window import View, reach

_MOST_REACHES = 4  # that a caption lists


def wrapped(paragraphs: list[str], letters: float) -> list[str]:
    """A caption's lines, for a renderer that has room for this many letters in each."""
    lines = (line for paragraph in paragraphs for line in paragraph.splitlines())
    return [part for line in lines for part in textwrap.wrap(line, max(int(letters), 20), break_on_hyphens=False)]


def with_level(rows: pl.DataFrame, what: str) -> str:
    levels = " and ".join(map(wording.percent, rows["conf_level"].drop_nulls().unique().sort()))
    return f"{levels} {what}".strip()


def _fit_name(layer: str, rows: pl.DataFrame) -> str:
    kinds = rows.select("degree", "smoothness").unique()
    degree, smoothness = kinds.row(0)
    if kinds.height > 1 or degree is None:
        return "polynomial fit" if layer == "poly" else "spline"
    order = wording.order_name(int(degree))
    if layer == "poly":
        models = rows["model"].fill_null("mean").unique()
        if degree == 0 and all(map(wording.treatment_of, models)):
            return "overall effect" if rows["segment"].n_unique() == 1 else "overall effect in each segment"
        losses = map(wording.loss_of, models)
        has_link = all(wording.is_index(loss, "link") and not loss.endswith("identity") for loss in losses)
        return f"{order} fit of the index" if has_link else f"{order} fit"
    return f"{order} spline" if smoothness else f"{order} fit in each bin"


def _thin_key(looks: Looks) -> str:
    """In place of a legend."""
    ends = (
        f", from {looks.keys[0]} (dark) to {looks.keys[-1]} (light)" if looks.colours == ramp(len(looks.keys)) else ""
    )
    return f"Thin lines: {len(looks.keys):,} series{ends}."


def key(marks: Marks) -> str:
    """Name each mark but the dots."""
    rows, parts = marks.everything, []
    parts += [f"{stroke.words}: {_fit_name(stroke.layer, stroke.of(rows))}." for stroke in marks.strokes]
    if marks.is_all_thin:
        parts.append(_thin_key(marks.looks))
    if marks.dots["is_small"].any():
        parts.append(f"Small dots: fewer than {FEW_ROWS} rows.")
    if (intervals := rows.filter(layer="ci").drop_nulls("conf_low")).height:
        centres = ", with a tick at their own estimate" if marks.centres.height else ""
        parts.append(f"Bars: {with_level(intervals, 'pointwise intervals')}{centres}.")
    if (band := rows.filter(layer="band")).height:
        parts.append(f"Shading: {with_level(band, 'uniform band')}.")
    if (limits := rows.filter(layer="poly").drop_nulls("conf_low")).height:
        shading = "Lighter shading" if band.height else "Shading"
        parts.append(f"{shading}: {with_level(limits, 'pointwise limits of the polynomial')}.")
    if intervals["shift"].is_not_null().any():
        parts.append("Series are set slightly apart.")
    return " ".join(parts)


def methods(curves: Curves) -> list[str]:
    """What a `Fit` adds: the fit that gives its printed jumps, and an unusual variance."""
    parts, jumps = [], curves.jumps
    if jumps.height:
        layer = "poly" if jumps["smoothness"].has_nulls() else "line"
        is_drawn = jumps.join(curves.layer(layer), on=["degree", "smoothness"], how="anti", nulls_equal=True).is_empty()
        fit = _fit_name(layer, jumps)
        parts.append(f"Jumps are those of the {fit}." if is_drawn else f"Jumps are those of a {fit} that is not drawn.")
    if curves.background.variance:
        parts.append(f"Standard errors: {curves.background.variance}.")
    return parts


def cropped(name: str, values: Array, shown: tuple[float, float], ruler: Ruler, *, log: bool) -> list[str]:
    """The stretches of a variable that lie beyond its axis."""
    (low, high), least, most, parts = shown, values.min(), values.max(), []
    ends = [("below", low, "down", least, least < low), ("above", high, "up", most, most > high)]
    for side, end, direction, last, is_cropped in ends:
        span = min(high - low, abs(end)) if log else high - low
        edge, last = ruler.in_words(end, span), ruler.in_words(last, span)
        if is_cropped and edge != last:
            parts.append(f"{name} {side} {edge} ({direction} to {last})")
    return parts


def not_shown(parts: list[str]) -> str:
    return f"Not shown: {'; '.join(parts)}." if parts else ""


def _cropped_x(curves: Curves, view: View, style: Style) -> list[str]:
    parts: list[str] = []
    names = []
    rows = view.bounded(curves.rows.filter(~pl.col("absent") & pl.col("x").is_not_null()))
    for (low, high), own in rows.group_by("low", "high", maintain_order=True):
        terms = own["term"].drop_nulls().unique()
        name = terms[0] if len(terms) == 1 else "x"
        if ends := cropped(name, reach(own, style), (low, high), curves.ruler, log=view.log_x):
            parts += ends
            names.append(name)
    return parts if len(parts) <= _MOST_REACHES else [f"the far ends of {listing(dict.fromkeys(names), 12)}"]


def _unlabelled(rows: pl.DataFrame, panels: dict[str, Panel]) -> list[str]:
    counts = ((rows.filter(panel=name)["level"].drop_nulls().n_unique(), own.x) for name, own in panels.items())
    is_thinned = any(count > len(x.labels) for count, x in counts if x.labels and "ticks" not in x.given)
    return ["the labels of some levels, which need a greater width"] if is_thinned else []


def _cropped_y(rows: pl.DataFrame, panels: dict[str, Panel]) -> list[str]:
    parts = []
    for name, panel in panels.items():
        heights = values_of(
            rows.filter(pl.col("layer").is_in(["line", "ci", "band", "poly", "thin"]), panel=name), HEIGHTS
        )
        low, high = panel.y.span
        for side, end, is_cropped in (("below", low, heights < low), ("above", high, heights > high)):
            if end in panel.y.ends and is_cropped.any():
                span = end if panel.y.kind == "log" else high - low
                parts.append(f"lines and limits {side} y = {NUMBERS.in_words(end, span)}")
    return list(dict.fromkeys(parts))


def _cut_limits(rows: pl.DataFrame, panels: dict[str, Panel]) -> list[str]:
    """How far the limits run that the axis makes no room for."""
    reaches = []
    for name, panel in panels.items():
        limits, (low, high) = values_of(rows.filter(panel=name), ["conf_low", "conf_high"]), panel.y.span
        span = 0 if panel.y.kind == "log" else high - low
        if panel.y.is_cut[0] and (limits < low).any():
            reaches.append(f"down to {NUMBERS.in_words(limits.min(), max(low - limits.min(), span))}")
        if panel.y.is_cut[1] and (limits > high).any():
            reaches.append(f"up to {NUMBERS.in_words(limits.max(), max(limits.max() - high, span))}")
    extent = f" ({', '.join(reaches)})" if len(reaches) <= _MOST_REACHES else ""
    return [f"the ends of the widest limits, which are cut off{extent}"] if reaches else []


def _without_limits(curves: Curves) -> list[str]:
    place = ["panel", "key", "bin"]
    unknown = curves.layer("dots").filter(pl.col("estimate").is_null())
    lacking = curves.layer("ci", "band").drop_nulls("bin").filter((pl.col("conf_low") + pl.col("conf_high")).is_null())
    count = lacking.join(unknown, on=place, how="anti").n_unique(place)
    return [f"limits that cannot be estimated, in {wording.counted(count, 'bin')}"] if count else []


def _past_the_band(curves: Curves) -> list[str]:
    """A band stops where the rows give out, and that of a difference where either group's do."""
    series = ["panel", "key"]
    ends = curves.layer("band").group_by(series).agg(first=pl.min("x"), last=pl.max("x"))
    dots = curves.layer("dots").drop_nulls("estimate").select(*series, "x").join(ends, on=series)
    count = dots.filter(~pl.col("x").is_between("first", "last")).height
    return [f"a band at {wording.counted(count, 'outer dot')}, past the end of its range"] if count else []


def _hidden(noun: str, points: pl.DataFrame, view: View, panels: dict[str, Panel]) -> list[str]:
    inside, shown = view.inside(points), 0
    for name, panel in panels.items():
        low, high = panel.y.ends
        heights = inside.filter(panel=name)["estimate"]
        shown += int(heights.is_between(-np.inf if low is None else low, np.inf if high is None else high).sum())
    return [f"{points.height - shown:,} of {wording.counted(points.height, noun)}"] if shown < points.height else []


def omissions(curves: Curves, marks: Marks, raw: pl.DataFrame, view: View, panels: dict[str, Panel]) -> str:
    dots = curves.layer("dots").drop_nulls("x")
    parts = _cropped_x(curves, view, marks.style) + _cropped_y(marks.everything, panels)
    parts += _unlabelled(marks.everything, panels)
    if marks.everything.filter(layer="thin").height and curves.layer("ci", "band").height:
        parts.append("the limits of the thin lines")
    parts += _cut_limits(marks.everything, panels) + _without_limits(curves) + _past_the_band(curves)
    parts += _hidden("dot", dots.drop_nulls("estimate"), view, panels) + _hidden("raw point", raw, view, panels)
    if empty := dots.filter(pl.col("estimate").is_null()).n_unique(["panel", "key", "bin"]):
        parts.append(f"{wording.counted(empty, 'bin')} without an estimate")
    if withheld := curves.background.withheld:
        parts.append(f"{wording.counted(withheld, 'group')} withheld for having too few rows")
    return not_shown(parts)
