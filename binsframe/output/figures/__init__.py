"""Charts, drawn from a curve frame alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import polars as pl

from binsframe.output.figures import extras, window
from binsframe.output.figures.options import CHART_KEYWORDS, ChartOptions, parse_style
from binsframe.output.figures.table import read_table
from binsframe.sources.frame import Frame

if TYPE_CHECKING:
    import altair as alt

Chart: TypeAlias = "alt.LayerChart | alt.ConcatChart | alt.VConcatChart"

__all__ = ["CHART_KEYWORDS", "Chart", "ChartOptions", "draw"]


def draw(frame: Frame, options: Mapping[str, Any]) -> Chart:
    from binsframe.output.figures.layout import build  # Altair is slow to import

    style = parse_style(options)
    table = read_table(frame, style)
    view = window.choose_view(table, style)
    parts = [window.visible_rows(table, view), extras.guides(table, view)]
    if style.slope:
        parts.append(extras.slope_notes(table))
    if style.histogram:
        parts.append(extras.histogram(table, view))
    if style.data is not None:
        parts.append(extras.raw_points(table, view, style))
    chart: Chart = build(table, pl.concat(parts, how="diagonal_relaxed"), view, style)
    return chart
