"""Panels, titles and the caption, on the user's axes or in a new figure."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from binsframe.errors import BinsError
from binsframe.output.figures.mpl import marks, words
from binsframe.output.figures.mpl.axes import scaled
from binsframe.output.figures.mpl.legend import add_legend, hides_marks
from binsframe.output.figures.mpl.shades import add_colour_bars
from binsframe.output.figures.mpl.text import plain
from binsframe.output.figures.mpl.theme import PIXELS_AN_INCH, points, sets_figure_size
from binsframe.output.figures.mpl.units import check_units
from binsframe.output.figures.options import FIT_FIRST
from binsframe.output.figures.scene import Panel, Scene
from binsframe.output.wording import counted
from binsframe.request.values import shown

_MARGIN_FOOT, _MARGIN_HEIGHT = 1.015, 0.15  # of the histogram, in heights of the plot
_AROUND_A_PANEL = 0.7  # inches, for its ticks and titles
_COLOUR_BAR = 1.0  # inches, likewise


def given_axes(ax: Any) -> list[Axes]:
    axes = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if ax is not None and not (axes and all(isinstance(each, Axes) for each in axes)):
        hint = f" {FIT_FIRST.format('plot')}" if isinstance(ax, str) else ""
        raise BinsError(f"ax must be a matplotlib Axes, or one for each facet, not {shown(ax)}.{hint}")
    return axes


def _figure_size(scene: Scene, rows: int, columns: int) -> tuple[float, float] | None:
    """None leaves it to rcParams."""
    looks, legend = scene.looks, scene.legend
    if scene.columns is None and sets_figure_size() and not looks.given_sides:
        return None
    width = columns * (looks.width / PIXELS_AN_INCH + _AROUND_A_PANEL)
    height = rows * (_top(scene.panels[0]) * looks.height / PIXELS_AN_INCH + _AROUND_A_PANEL)
    for row in range(rows):
        height += max(panel.x.overhang for panel in scene.panels[row * columns :][:columns]) / PIXELS_AN_INCH
    if legend is not None and legend.side in ("left", "right"):
        width += legend.columns * (max(map(len, looks.keys)) + 10) * looks.letter_width / PIXELS_AN_INCH
    if (shades := scene.panels[0].shades) is not None and shades.side in ("left", "right"):
        width += _COLOUR_BAR * (1 if scene.shares_shades else columns)
    lines = len(words.caption_lines(scene, columns * looks.width)) + bool(scene.title) + bool(scene.subtitle)
    return width, height + lines * looks.line_height / PIXELS_AN_INCH


def _new_axes(scene: Scene) -> list[Axes]:
    from matplotlib import pyplot  # only a new figure needs pyplot, which chooses a backend

    count, columns = len(scene.panels), scene.columns or 1
    rows = math.ceil(count / columns)
    # Only the constrained layout makes room for a colour bar that several panels share.
    has_shared_bar = count > 1 and scene.panels[0].shades is not None
    layout = "tight" if mpl.rcParams["figure.autolayout"] and not has_shared_bar else "constrained"
    figure = pyplot.figure(figsize=_figure_size(scene, rows, columns), layout=layout)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _top(panel: Panel) -> float:
    return _MARGIN_FOOT + _MARGIN_HEIGHT if panel.margin else 1.0


def _draw_panel(ax: Axes, panel: Panel, scene: Scene) -> None:
    with scaled(ax, panel):
        marks.draw(ax, panel.marks, panel, scene.looks)
        if panel.margin:
            margin = ax.inset_axes((0, _MARGIN_FOOT, 1, _MARGIN_HEIGHT), sharex=ax)
            margin.set_axis_off()
            marks.draw(margin, panel.margin, panel, scene.looks)
            for bar in margin.patches:
                bar.sticky_edges.x[:] = []
            margin.autoscale_view(scalex=False)


def _legend_axes(axes: list[Axes], scene: Scene, side: str | None) -> Axes:
    """The axes on that side of the grid."""
    columns = scene.columns or 1
    return axes[{"right": columns - 1, "bottom": (len(axes) - 1) // columns * columns}.get(side or "right", 0)]


def _add_words(axes: list[Axes], scene: Scene, *, owns_figure: bool) -> None:
    legend, figure, gap = scene.legend, axes[0].figure, 0.0
    if legend is not None:
        add_legend(_legend_axes(axes, scene, legend.side), legend, scene.looks, _top(scene.panels[0]))
        if legend.side is None and hides_marks(axes[0]):
            add_legend(axes[0], replace(legend, side="right"), scene.looks, _top(scene.panels[0]))
        rows = math.ceil(len(scene.looks.keys) / legend.columns) + bool(legend.title) + len(legend.counts)
        gap = (1.5 * rows + 0.5) * points(mpl.rcParams["legend.fontsize"]) if legend.side == "top" else 0
    for ax, panel in zip(axes, scene.panels, strict=True):
        if scene.columns is None:
            words.add_titles(ax, scene.title, scene.subtitle, _top(panel), gap)
        else:
            # A panel's name goes under any title of the user's.
            title, subtitle = (None, panel.title) if words.titles_of(ax) else (panel.title, None)
            words.add_titles(ax, title, subtitle, _top(panel), gap)
    if scene.columns is not None and (scene.title or scene.subtitle):
        words.add_figure_titles(figure, scene.title, scene.subtitle)
    if scene.caption and scene.columns is not None and owns_figure:
        text = "\n".join(words.caption_lines(scene, scene.columns * scene.looks.width))
        plain(figure.supxlabel(text, x=0.01, ha="left", fontsize=words.CAPTION_SIZE, gid="caption"))
    else:
        words.add_caption(_legend_axes(axes, scene, "bottom"), scene)


def render(scene: Scene, given: list[Axes]) -> Any:
    count = len(scene.panels)
    if given and (len(given) < count or (scene.columns is None and len(given) > 1)):
        raise BinsError(f"ax has {len(given)} axes for {counted(count, 'panel')}. Give one for each panel.")
    for shape in scene.looks.shapes:
        marks.marker(shape)  # a refusal should leave no figure half drawn
    for ax, panel in zip(given, scene.panels, strict=False):
        check_units(ax.xaxis, panel.x)
        check_units(ax.yaxis, panel.y)
    if not given and scene.legend is not None and scene.legend.side is None:
        scene = replace(scene, legend=replace(scene.legend, side="right"))  # a new figure makes room for it
    axes = given[:count] or _new_axes(scene)
    for ax, panel in zip(axes, scene.panels, strict=True):
        _draw_panel(ax, panel, scene)
    add_colour_bars(axes, scene)
    _add_words(axes, scene, owns_figure=not given)
    return axes[0] if scene.columns is None else np.array(axes, dtype=object)
