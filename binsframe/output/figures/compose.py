"""From a curve frame and its options to a scene."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from binsframe.output.figures import captions, guides, scales, titles
from binsframe.output.figures.emphasis import OTHERS, thin_series, thinned
from binsframe.output.figures.looks import Corner, Looks, Theme, choose_looks, with_palette
from binsframe.output.figures.marks import Marks, with_shifts, with_tips
from binsframe.output.figures.options import Side, Style
from binsframe.output.figures.raw import raw_points
from binsframe.output.figures.reading import HEIGHTS, Curves
from binsframe.output.figures.scene import GREY, Legend, Mark, Panel, Scale, Scene
from binsframe.output.figures.slopes import free_corner, place_slopes
from binsframe.output.figures.window import View, choose_view, visible_rows

_MOST_KEYS_INSIDE = 4
_MOST_KEYS_A_COLUMN = 24


def grid_columns(panels: int, style: Style) -> int:
    return min(style.facet_columns or (panels if panels <= 3 else math.ceil(math.sqrt(panels))), panels)


def _looks(curves: Curves, thin: list[str], style: Style, theme: Theme) -> Looks:
    """Beside highlighted series, the thin ones share a last key."""
    keys = curves.distinct("key")
    named = [key for key in keys if key not in thin]
    theme = with_palette(theme, named or keys, is_ordered=curves.is_ordered and not style.highlight, is_thin=not named)
    has_dots = bool(named) and curves.layer("dots", "ci").height > 0
    levels = round(curves.rows.drop_nulls("level")["x"].to_numpy().max(initial=0))
    looks = choose_looks(named or keys, curves.names, style, theme, has_dots=has_dots, levels=levels)
    return looks.with_key(OTHERS, GREY) if named and thin else looks


def _rows(curves: Curves, view: View, style: Style, added: list[pl.DataFrame]) -> pl.DataFrame:
    """Everything that is drawn, in all panels."""
    parts = [visible_rows(curves, view), *guides.reference_lines(curves, view, style), *added]
    if style.histogram:
        parts.append(guides.histogram(curves, view))
    rows = pl.concat(parts, how="diagonal_relaxed")
    if not style.poly_limits:
        rows = rows.with_columns(pl.when(pl.col("layer") != "poly").then(pl.col("conf_low", "conf_high")).name.keep())
    return rows


def _peers(curves: Curves, rows: pl.DataFrame, units: list[str]) -> dict[str, pl.DataFrame]:
    """For each panel, the rows of all panels in the same units."""
    drawn = curves.rows.filter(pl.col("layer") != "slope").partition_by("panel", as_dict=True)
    kinds = {str(key[0]): frozenset(own.select(units).unique().rows()) for key, own in drawn.items()}
    shared = {
        kind: rows.filter(pl.col("panel").is_in([panel for panel, own in kinds.items() if own == kind]))
        for kind in set(kinds.values())
    }
    return {panel: shared[kind] for panel, kind in kinds.items()}


def _above_zero(mark: Mark, y: Scale) -> Mark:
    """A limit at or below zero lies infinitely far down a log axis, and is drawn past its foot."""
    heights = pl.col([name for name in HEIGHTS if name in mark.rows.columns])
    return replace(mark, rows=mark.rows.with_columns(heights.clip(y.span[0] / 1e3)))


def _panels(curves: Curves, marks: Marks, view: View, printed: Sequence[Corner]) -> dict[str, Panel]:
    style, looks, panels = marks.style, marks.looks, {}
    x_peers = _peers(curves, marks.everything, ["panel"] if style.frees("x") else ["term"])
    y_peers = _peers(curves, marks.everything, ["panel"] if style.frees("y") else ["outcome", "deriv", "scale"])
    for name in x_peers:
        own = replace(curves, rows=curves.rows.filter(panel=name))
        corner, headroom = free_corner(y_peers[name], looks, printed, log_x=view.log_x)
        sharing = replace(curves, rows=curves.rows.filter(pl.col("panel").is_in(x_peers[name]["panel"].implode())))
        x = scales.x_scale(x_peers[name], sharing, view, style, looks, titles.x_title(own))
        y = scales.y_scale(y_peers[name], view, style, looks, titles.y_title(own), headroom)
        if style.diagonal:
            x, y = scales.with_same_range(x, y)
        drawn = marks.plot(name, corner, [guides.diagonal(x, y)] if style.diagonal else [])
        drawn = [_above_zero(mark, y) if view.log_y else mark for mark in drawn]
        panels[name] = Panel(None if style.facet is None else name, x, y, drawn, marks.margin(name))
    return panels


def _legend(marks: Marks, title: str | None) -> Legend | None:
    style, keys = marks.style, marks.looks.keys
    if style.legend is False or (len(keys) == 1 and not marks.counts()) or marks.is_all_thin:
        return None
    side: Side | None = None if isinstance(style.legend, bool) else style.legend
    if side is None and (
        len(keys) > _MOST_KEYS_INSIDE or style.facet is not None or style.slope or style.jump or marks.counts()
    ):
        side = "right"
    if side in ("top", "bottom"):
        entry = (max(map(len, keys)) + 6) * marks.looks.letter_width
        columns = min(max(int(marks.looks.width / entry), 1), len(keys))
    else:
        columns = math.ceil(len(keys) / _MOST_KEYS_A_COLUMN)
    lines = marks.everything.filter(pl.col("layer").is_in(["line", "poly", "thin"]))
    return Legend(
        title=title if style.legend_title is None else style.legend_title or None,
        side=side,
        columns=columns,
        with_dots=set(marks.dots["key"]),
        with_line={*lines["key"], *marks.bare_bands["key"]},
        dashed=not marks.strokes or marks.strokes[0].dash is None,
        hollow=style.hollow,
        counts=marks.counts(),
    )


def compose(curves: Curves, style: Style, theme: Theme) -> Scene:
    view = choose_view(curves, style)
    thin = thin_series(curves, style)
    looks = _looks(curves, thin, style, theme)
    if thin and curves.layer("line", "poly").is_empty():
        style = replace(style, connect=True)  # as the thin series' dots are
    raw = curves.rows.clear() if style.data is None else raw_points(curves, style)
    notes, slopes = place_slopes(curves, looks, style) if style.slope or style.jump else (raw.clear(), "")
    rows = thinned(
        _rows(curves, view, style, [view.inside(raw), notes]), thin, as_others=looks.keys != curves.distinct("key")
    )
    marks = Marks(with_tips(with_shifts(rows, looks.width, log_x=view.log_x), curves.ruler), looks, style)
    panels = _panels(curves, marks, view, theme.printed)
    key = "" if style.legend is False else captions.key(marks)
    key = " ".join(filter(None, [key, *captions.methods(curves)]))
    explanation = [] if style.note == "" else [key, captions.omissions(curves, marks, raw, view, panels)]
    return Scene(
        panels=list(panels.values()),
        columns=None if style.facet is None else grid_columns(len(panels), style),
        looks=looks,
        legend=_legend(marks, curves.names.title),
        title=style.title,
        subtitle=style.subtitle,
        caption=[paragraph for paragraph in (slopes, *explanation, style.note) if paragraph],
        description=f"Binned scatter plot of {titles.y_title(curves)} against {titles.x_title(curves)}",
    )
