"""From a frame and options to a scene, and on to one of the renderers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from binsframe.errors import BinsError
from binsframe.output import deferred
from binsframe.output.figures.background import Background
from binsframe.output.figures.compose import compose
from binsframe.output.figures.heatmap import compose as heatmap
from binsframe.output.figures.heatmap.reading import is_surface, read_cells
from binsframe.output.figures.looks import Theme
from binsframe.output.figures.options import CHART_KEYWORDS, Style, parse_style
from binsframe.output.figures.reading import read_curves
from binsframe.output.figures.scene import Scene
from binsframe.output.optional import require
from binsframe.sources.frame import Frame


def _scene(frame: Frame, background: Background, style: Style, theme: Callable[[int, bool], Theme]) -> Scene:
    """`theme` takes the number of series, and whether there are facets."""
    if is_surface(frame):
        cells = read_cells(frame, style)
        style = replace(style, facet="panel") if len(cells.panels) > 1 else style
        return heatmap.compose(cells, style, theme(1, style.facet is not None))
    curves = read_curves(frame, style, background)
    for name in ("ranks", "excluding", "color_range", "annotate"):
        if getattr(style, name) is not CHART_KEYWORDS[name]:
            raise BinsError(f"{name} applies to the heat map of a surface, and this frame holds a curve. Remove it.")
    if curves.distinct("panel") != [""]:
        style = replace(style, facet="panel")
    if style.slope is None and "specification" in curves.rows.columns:
        style = replace(style, slope=curves.layer("slope")["estimate"].is_not_null().any())
    return compose(curves, style, theme(curves.rows["key"].n_unique(), style.facet is not None))


def chart(frame: Frame, background: Background, options: Mapping[str, Any]) -> deferred.Chart:
    from binsframe.output.figures.vega import layout, theme  # Altair is slow to import

    style, settings = parse_style("chart", options), theme.active_settings()
    return layout.render(_scene(frame, background, style, lambda series, _: settings.theme(series)), settings)


def plot(frame: Frame, background: Background, ax: Any, options: Mapping[str, Any]) -> Any:
    require("matplotlib", "matplotlib", "plot")
    from binsframe.output.figures.mpl import layout, theme

    style, axes = parse_style("plot", options), layout.given_axes(ax)
    if axes:
        style = replace(style, width=None, height=None)  # the user's axes keep their size
    scene = _scene(frame, background, style, lambda _, has_facets: theme.active_theme(axes, has_facets=has_facets))
    return layout.render(scene, axes)
