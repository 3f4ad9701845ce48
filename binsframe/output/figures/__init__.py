"""Figures, drawn from a curve frame alone.

`compose` decides what is drawn, as a `Scene`. `vega` translates a scene for Altair, and `mpl` for matplotlib.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from binsframe.output.figures.compose import compose
from binsframe.output.figures.options import CHART_KEYWORDS, ChartOptions, parse_style
from binsframe.output.figures.reading import Labels, read_curves
from binsframe.output.optional import require
from binsframe.sources.frame import Frame

if TYPE_CHECKING:
    import altair as alt

    from binsframe.output.figures.vega.layout import Panels, WithHistogram

Chart: TypeAlias = "alt.LayerChart | Panels | WithHistogram"

__all__ = ["CHART_KEYWORDS", "Chart", "ChartOptions", "Labels", "chart", "plot"]


def chart(frame: Frame, labels: Labels, options: Mapping[str, Any]) -> Chart:
    from binsframe.output.figures.vega import layout, theme  # Altair is slow to import

    style = parse_style("chart", options)
    curves, settings = read_curves(frame, style, labels), theme.active_settings()
    drawn: Chart = layout.render(compose(curves, style, settings.theme(curves.rows["key"].n_unique())), settings)
    return drawn


def plot(frame: Frame, labels: Labels, ax: Any, options: Mapping[str, Any]) -> Any:
    require("matplotlib", "matplotlib", "plot")
    from binsframe.output.figures.mpl import layout, theme

    style = parse_style("plot", options)
    curves, axes = read_curves(frame, style, labels), layout.given_axes(ax)
    if axes:
        style = replace(style, width=None, height=None)  # the user's axes keep their size
    scene = compose(curves, style, theme.active_theme(axes, has_facets=style.facet is not None))
    return layout.render(scene, axes)
