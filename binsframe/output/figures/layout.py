"""Panels, each with its histogram if asked, arranged as one chart."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import altair as alt
import polars as pl

from binsframe.errors import BinsError
from binsframe.output.figures import titles
from binsframe.output.figures.axes import Axes
from binsframe.output.figures.looks import Looks, choose_looks
from binsframe.output.figures.marks import Marks
from binsframe.output.figures.options import Style
from binsframe.output.figures.records import as_records, inert
from binsframe.output.figures.table import Table
from binsframe.output.figures.window import View

_ONE_LEGEND: dict[str, Any] = dict.fromkeys(("color", "shape", "strokeDash", "size"), "shared")


def _refuse_idle_options(style: Style, layers: set[str], looks: Looks) -> None:
    dots, lines = layers & {"dots", "ci"}, layers & {"line", "poly"}
    for name, is_idle, lacks in (
        ("poly_limits", "poly" not in layers, "no polynomial; pass poly= to reg"),
        ("legend_title", len(looks.keys) == 1, "one series, and so no legend"),
        ("dashes", dots and not lines, "no line"),
        ("shapes", not dots, "no dots"),
        ("dot_size", not dots, "no dots"),
    ):
        if is_idle and getattr(style, name) is not getattr(Style, name):
            raise BinsError(f"{name} would have no effect: the frame has {lacks}.")


def _peers(table: Table, rows: pl.DataFrame, units: list[str]) -> dict[str, pl.DataFrame]:
    """For each panel, the rows of all panels in the same units."""
    drawn = table.rows.filter(pl.col("layer") != "slope").partition_by("panel", as_dict=True)
    kinds = {str(key[0]): frozenset(own.select(units).unique().rows()) for key, own in drawn.items()}
    shared = {
        kind: rows.filter(pl.col("panel").is_in([panel for panel, own in kinds.items() if own == kind]))
        for kind in set(kinds.values())
    }
    return {panel: shared[kind] for panel, kind in kinds.items()}


def _panel(axes: Axes, everything: pl.DataFrame) -> Any:
    marks, looks = Marks(axes, everything), axes.looks
    width, height = looks.width or alt.Undefined, looks.height or alt.Undefined
    chart: Any = alt.LayerChart(layer=marks.plot(), width=width, height=height)
    if axes.style.histogram:
        margin = alt.LayerChart(layer=marks.margin(), width=width, height=50, view=alt.ViewBackground(stroke=None))
        chart = alt.vconcat(margin, chart, spacing=4).resolve_scale(x="shared", **_ONE_LEGEND)
    # Inline records pass Altair's row limit by. They are set after construction, which would validate each one.
    chart.data = alt.InlineData(values=[])
    chart.data.values = as_records(axes.rows, axes.table.axis, axes.view)
    return chart


def build(table: Table, rows: pl.DataFrame, view: View, style: Style) -> Any:
    looks = choose_looks(table.distinct("key"), style)
    _refuse_idle_options(style, set(table.rows["layer"]), looks)
    if not style.poly_limits:
        rows = rows.with_columns(pl.when(pl.col("layer") != "poly").then(pl.col("conf_low", "conf_high")).name.keep())
    x_peers = _peers(table, rows, ["term"])
    y_peers = _peers(table, rows, ["outcome", "deriv", "scale"])
    panels = []
    for name in x_peers:
        own = replace(table, rows=table.rows.filter(panel=name))
        panels.append(
            _panel(Axes(own, rows.filter(panel=name), x_peers[name], y_peers[name], view, style, looks), rows)
        )
    chart = panels[0]
    if style.facet is not None:
        for name, panel in zip(x_peers, panels, strict=True):
            panel.title = alt.Title(inert(name), anchor="middle", frame="group", fontSize=12)
        columns = style.facet_columns or (len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels))))
        chart = alt.ConcatChart(concat=panels, columns=columns).resolve_scale(**_ONE_LEGEND)
    chart.description = inert(f"Binned scatter plot of {titles.y_title(table)} against {titles.x_title(table)}")
    if style.title is not None:
        is_single = isinstance(chart, alt.LayerChart)
        chart.title = inert(style.title) if is_single else alt.Title(inert(style.title), anchor="middle")
    return chart
