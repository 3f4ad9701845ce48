"""Panels, each with its histogram if it has one, arranged as one chart."""

from __future__ import annotations

import math
from typing import Any, Self, TypeAlias

import altair as alt

from binsframe.output.figures.captions import wrapped
from binsframe.output.figures.scene import Panel, Scene
from binsframe.output.figures.vega import marks
from binsframe.output.figures.vega.channels import Channels
from binsframe.output.figures.vega.records import as_lines, as_records, inert
from binsframe.output.figures.vega.theme import Settings

_ONE_LEGEND: dict[str, Any] = dict.fromkeys(("color", "shape", "strokeDash", "size"), "shared")
_CAPTION_SIZE, _CAPTION_LETTER, _LINE_HEIGHT = 10, 4.8, 13
_MARGIN_HEIGHT = 50
_BAR_DEPTH = 64  # of a colour bar under the plot, with its title and labels


def _take_size(properties: dict[str, Any]) -> dict[str, Any]:
    return {side: properties.pop(side) for side in ("width", "height") if side in properties}


class WithHistogram(alt.VConcatChart):
    """A plot under its histogram. Altair cannot layer on stacked charts or size them, so both go to the plot."""

    def __add__(self, other: Any) -> Any:
        chart = self.copy(deep=False)
        margin, plot = self.vconcat
        chart.vconcat = [margin]
        return alt.VConcatChart.__iand__(chart, plot + other)  # which moves any parameters of `other` to the top

    def __and__(self, other: Any) -> Any:
        """Set another chart under this one, where Altair would make it a third part."""
        return alt.vconcat(self, other)

    __iand__ = __and__

    def properties(self, **kwargs: Any) -> Self:
        size, (margin, plot) = _take_size(kwargs), self.vconcat
        chart = super().properties(**kwargs)
        chart.vconcat = [margin.properties(**size | {"height": _MARGIN_HEIGHT}), plot.properties(**size)]
        return chart


class Panels(alt.ConcatChart):
    """Facets. A layer or a size goes to each of them, and not to the caption, which is a plain chart."""

    def __add__(self, other: Any) -> Any:
        chart = self.copy(deep=False)
        chart.concat = []
        for part in self.concat:
            chart = alt.ConcatChart.__ior__(chart, part if isinstance(part, alt.Chart) else part + other)
        return chart

    def properties(self, **kwargs: Any) -> Self:
        size = _take_size(kwargs)
        chart = super().properties(**kwargs)
        chart.concat = [part if isinstance(part, alt.Chart) else part.properties(**size) for part in self.concat]
        return chart

    def __or__(self, other: Any) -> Any:
        """Set another chart beside the facets, where Altair would make it one of them."""
        return alt.hconcat(self, other)

    __ior__ = __or__


Chart: TypeAlias = alt.LayerChart | Panels | WithHistogram


def _caption(scene: Scene, width: float, y: Any, dy: float) -> Any:
    lines = as_lines(wrapped(scene.caption, width / _CAPTION_LETTER))
    looks: dict[str, Any] = {"fontSize": _CAPTION_SIZE, "lineHeight": _LINE_HEIGHT, "color": "#666666"}
    text = alt.Chart(alt.sequence(0, 1)).mark_text(align="left", baseline="top", dy=dy, text=lines, **looks)
    return text.encode(x=alt.value(0), y=alt.value(y))


def _depth_under(panel: Panel, scene: Scene, settings: Settings) -> float:
    """How far the x axis, and a legend under it, reach below the plot."""
    depth = 24 + panel.x.overhang + settings.font_size("label") + (settings.font_size("title") + 2) * len(panel.x.title)
    legend = scene.legend
    if panel.shades is not None and panel.shades.side == "bottom" and not panel.margin:
        return depth + _BAR_DEPTH
    if legend is None or legend.side != "bottom" or panel.margin:
        return depth
    rows = math.ceil(len(scene.looks.keys) / legend.columns) + bool(legend.title or legend.counts)
    return depth + 18 + 16 * rows


def _size(scene: Scene, settings: Settings, side: str, *, is_alone: bool) -> Any:
    """A theme's top-level size, which may be "container", reaches only a chart of one plot."""
    is_themed = is_alone and side not in scene.looks.given_sides and settings.size(side) is not None
    return alt.Undefined if is_themed else getattr(scene.looks, side)


def _panel(panel: Panel, scene: Scene, settings: Settings) -> Any:
    to, is_alone = Channels(scene, panel, settings), scene.columns is None and not panel.margin
    width, height = (_size(scene, settings, side, is_alone=is_alone) for side in ("width", "height"))
    layers = [marks.span(to), *marks.layers(panel.marks, to)]
    if scene.caption and scene.columns is None:
        layers.append(_caption(scene, scene.looks.width, "height", _depth_under(panel, scene, settings)))
    chart: Any = alt.LayerChart(layer=layers, width=width, height=height)
    top = chart
    if panel.margin:
        view = alt.ViewBackground(stroke=None)
        top = alt.LayerChart(layer=marks.layers(panel.margin, to), width=width, height=_MARGIN_HEIGHT, view=view)
    if panel.title is not None:
        top.title = alt.Title(inert(panel.title), anchor="middle", frame="group", fontSize=12)
    if panel.margin:
        chart = WithHistogram(vconcat=[top, chart], spacing=4).resolve_scale(x="shared", **_ONE_LEGEND)
    # Inline records pass Altair's row limit by. They are set after construction, which would validate each one.
    chart.data = alt.InlineData(values=[])
    chart.data.values = as_records(panel)
    return chart


def _grid(panels: list[Any], scene: Scene, columns: int) -> Any:
    grid = Panels(concat=panels, columns=columns).resolve_scale(**_ONE_LEGEND)
    if not scene.shares_shades:
        grid = grid.resolve_scale(fill="independent")
    if not scene.caption:
        return grid
    caption = _caption(scene, scene.looks.width * columns, 0, 0)
    caption = caption.properties(width=1, height=1, view=alt.ViewBackground(stroke=None))
    return Panels(concat=[grid, caption], columns=1, spacing=12).resolve_scale(**_ONE_LEGEND)


def render(scene: Scene, settings: Settings) -> Chart:
    panels = [_panel(panel, scene, settings) for panel in scene.panels]
    chart: Chart = panels[0] if scene.columns is None else _grid(panels, scene, scene.columns)
    chart.description = inert(scene.description)
    title, options = as_lines((scene.title or "").splitlines()), {}
    if scene.subtitle:
        options["subtitle"] = as_lines(scene.subtitle.splitlines())
    if not isinstance(chart, alt.LayerChart):
        options["anchor"] = "middle"
    if scene.subtitle and not title:
        title, options["fontSize"] = " ", 1  # Vega-Lite drops a subtitle whose title is empty
    if title:
        chart.title = alt.Title(title, **options) if options else title
    return chart
