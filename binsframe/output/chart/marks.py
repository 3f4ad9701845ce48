"""The Altair layers. All draw from one data set with fixed field names, so no user's text is ever a field."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from binsframe.errors import BinsError
from binsframe.output.chart import titles
from binsframe.output.chart.looks import HEIGHT, choose_looks
from binsframe.output.chart.options import Style
from binsframe.output.chart.records import as_records, inert, log_floor, on_axis
from binsframe.output.chart.table import Table
from binsframe.output.chart.window import View

_GREY = "#777777"
_PIXELS_A_LETTER = 6.2
_TIPS = {"bin": "Bin", "range": "Range", "n": "Rows", "x_text": "x", "estimate_text": "Estimate"}


def _title(given: str | None, default: str, pixels: int) -> Any:
    if given is not None:
        return inert(given) or None
    lines = textwrap.wrap(
        inert(default), int(pixels / _PIXELS_A_LETTER), break_long_words=False, break_on_hyphens=False
    )
    return lines if len(lines) > 1 else inert(default)


class _Marks:
    def __init__(self, table: Table, rows: pl.DataFrame, view: View, style: Style) -> None:
        self._table, self._rows, self._view, self._style = table, rows, view, style
        self.present = set(rows["layer"])
        keys = table.distinct("key")
        self.looks, self._keys, self._several = choose_looks(keys, style), list(map(inert, keys)), len(keys) > 1
        self._grid: Any = alt.Undefined if self.looks.themed_axes else False
        self._legend = alt.Legend(
            title=_title(style.legend_title, "", 200),
            symbolLimit=0,
            labelLimit=320,
            symbolOpacity=1,
            # Where there are dots their shapes are the key, and a dashed outline would only blur them.
            symbolStrokeWidth=0 if self.present & {"dots", "ci"} else alt.Undefined,
            columns=-(-len(keys) // 24),
        )

    def _x_scale(self) -> alt.Scale:
        view, axis = self._view, self._table.axis
        ends = {
            name: on_axis(end, axis)
            for name, end in zip(("domainMin", "domainMax"), view.x_ends, strict=True)
            if end is not None
        }
        padding: dict[str, Any] = {} if ends else {"padding": 10}
        if axis.is_date:
            return alt.Scale(type="utc", **ends, **padding)
        return alt.Scale(
            type="log" if view.log_x else "linear",
            zero=alt.Undefined if view.log_x else False,
            nice=False,
            **ends,
            **padding,
        )

    def x(self, *, labelled: bool = True) -> alt.X:
        title = _title(self._style.x_title, titles.x_title(self._table), self.looks.width or 480)
        x = self._rows["x"].drop_nulls()
        # Years read badly with a thousands separator.
        plain: dict[str, Any] = (
            {"format": "~f"} if not self._table.axis.is_date and x.is_between(1000, 2500).all() else {}
        )
        ticks: dict[str, Any] = {} if self._view.log_x else {"tickCount": (self.looks.width or 480) // 65}
        axis = (
            alt.Axis(
                title=title, labelFlush=False, labelOverlap=True, labelSeparation=6, grid=self._grid, **plain, **ticks
            )
            if labelled
            else None
        )
        return alt.X(
            "x", type="temporal" if self._table.axis.is_date else "quantitative", scale=self._x_scale(), axis=axis
        )

    def y(self, field: str) -> alt.Y:
        low, high = self._view.y_ends
        rows = self._rows
        if self._view.log_y and low is None and ((rows["conf_low"] < log_floor(rows)) | (rows["estimate"] <= 0)).any():
            low = log_floor(rows) / 1.1
        ends: dict[str, Any] = {name: end for name, end in (("domainMin", low), ("domainMax", high)) if end is not None}
        ends |= {"type": "log"} if self._view.log_y else {"zero": False}
        scale = alt.Scale(nice=False, padding=10 if low is None and high is None else 0, **ends)
        title = _title(self._style.y_title, titles.y_title(self._table), self.looks.height or HEIGHT)
        return alt.Y(field, type="quantitative", scale=scale, axis=alt.Axis(title=title, grid=self._grid))

    def _channel(self, kind: Any, looks: list[Any] | None) -> Any:
        if not self._several:
            return alt.Undefined if looks is None else alt.value(looks[0])
        scale = alt.Scale(domain=self._keys, range=alt.Undefined if looks is None else looks)
        return kind("key", type="nominal", scale=scale, legend=self._legend)

    @property
    def _colour(self) -> Any:
        return self._channel(alt.Color, self.looks.colours)

    def _tooltip(self, tips: dict[str, str]) -> list[alt.Tooltip]:
        tips = ({"key": "Series"} if self._several else {}) | tips
        return [alt.Tooltip(field, type="nominal", title=title) for field, title in tips.items()]

    @staticmethod
    def _of(*layers: str, condition: str = "true") -> alt.Chart:
        named = " || ".join(f"datum.layer === '{layer}'" for layer in layers)
        chart: alt.Chart = alt.Chart().transform_filter(named if condition == "true" else f"({named}) && {condition}")
        return chart

    # aria=False throughout: Vega-Lite writes axis titles into an expression for it, without escaping them fully.
    def ribbon(self, layer: str, opacity: float) -> alt.Chart:
        mark = self._of(layer).mark_area(opacity=opacity, clip=True, aria=False)
        return mark.encode(self.x(), self.y("conf_low"), y2="conf_high", color=self._colour, detail="piece:N")

    def curve(self, layer: str) -> alt.Chart:
        # Beside a spline, the polynomial is the lighter line.
        second = layer == "poly" and "line" in self.present
        mark = self._of(layer).mark_line(strokeWidth=1 if second else 1.8, clip=True, aria=False)
        dash = self._channel(alt.StrokeDash, self.looks.dashes)
        if second and not self._several:
            dash = alt.value([5, 3])
        return mark.encode(self.x(), self.y("estimate"), color=self._colour, strokeDash=dash, detail="piece:N")

    def intervals(self) -> alt.Chart:
        mark = self._of("ci", condition="isValid(datum.conf_low + datum.conf_high)").mark_rule(
            strokeWidth=1.2, clip=True, aria=False
        )
        tips = self._tooltip(_TIPS | {"limits_text": "Interval"})
        return mark.encode(self.x(), self.y("conf_low"), y2="conf_high", color=self._colour, tooltip=tips)

    def dots(self, layer: str) -> alt.Chart:
        size = self._style.dot_size
        if size == "count":
            most = self._rows.filter(pl.col("layer") == layer)["n"].max()
            scale = alt.Scale(domain=[0, most], range=[0, 260]) if isinstance(most, float) else alt.Undefined
            area: Any = alt.Size("n", type="quantitative", scale=scale, legend=alt.Legend(title="Rows", tickCount=3))
        else:
            crowd = self._rows.filter(pl.col("layer") == layer).group_by("panel").len()["len"].to_numpy().max()
            area = alt.value(size or float(np.clip(round(330 / np.sqrt(crowd)), 12, 55)))
        mark = self._of(layer).mark_point(filled=True, opacity=1, clip=True, aria=False)
        shape = self._channel(alt.Shape, self.looks.shapes)
        return mark.encode(
            self.x(), self.y("estimate"), color=self._colour, shape=shape, size=area, tooltip=self._tooltip(_TIPS)
        )

    def raw(self) -> alt.Chart:
        mark = self._of("raw").mark_circle(size=10, opacity=0.22, clip=True, aria=False)
        owned = self._several and not self._rows.filter(pl.col("layer") == "raw")["key"].has_nulls()
        return mark.encode(self.x(), self.y("estimate"), color=self._colour if owned else alt.value(_GREY))

    def cutoffs(self) -> alt.Chart:
        return self._of("cutoff").mark_rule(color=_GREY, strokeDash=[4, 3], aria=False).encode(self.x())

    def zero(self) -> alt.Chart:
        return self._of("zero").mark_rule(color=_GREY, clip=True, aria=False).encode(self.y("estimate"))

    def notes(self) -> alt.Chart:
        """In the corner that the curves leave most room in."""
        drawn = self._rows.filter(
            pl.col("estimate").is_not_null() & pl.col("x").is_not_null() & (pl.col("layer") != "raw")
        )
        x = drawn["x"].to_numpy()
        tops, feet = (drawn[name].fill_null(drawn["estimate"]).to_numpy() for name in ("conf_high", "conf_low"))
        share = (x - x.min()) / (np.ptp(x) or 1)
        room = {
            (right, low): (feet[side].min() - feet.min() if low else tops.max() - tops[side].max())
            if side.any()
            else np.inf
            for low in (False, True)
            for right, side in ((False, share < 0.45), (True, share > 0.55))
        }
        right, low = max(room, key=lambda corner: room[corner])
        last = self._rows["line"].drop_nulls().to_numpy().max()
        mark = self._of("note").mark_text(
            align="right" if right else "left",
            baseline="bottom" if low else "top",
            dx=-8 if right else 8,
            dy=alt.ExprRef(expr=f"(datum.line - {last}) * 15 - 8" if low else "datum.line * 15 + 8"),
            aria=False,
        )
        colour = self._colour if self._several else alt.Undefined
        return mark.encode(
            x=alt.value("width" if right else 0), y=alt.value("height" if low else 0), text="text:N", color=colour
        )

    def plot(self) -> list[alt.Chart]:
        """From back to front."""
        opacity = 0.2 if len(self._keys) <= 3 else 0.12
        layers = (
            ("raw", self.raw),
            ("band", lambda: self.ribbon("band", opacity)),
            ("poly" if self._style.poly_limits else "", lambda: self.ribbon("poly", opacity * 0.7)),
            ("zero", self.zero),
            ("cutoff", self.cutoffs),
            ("poly", lambda: self.curve("poly")),
            ("line", lambda: self.curve("line")),
            # A band with nothing drawn in it shows its own estimate, whose dash tells the series apart.
            ("" if self.present & {"dots", "ci", "line", "poly"} else "band", lambda: self.curve("band")),
            ("ci", self.intervals),
            ("dots", lambda: self.dots("dots")) if "dots" in self.present else ("ci", lambda: self.dots("ci")),
            ("note", self.notes),
        )
        return [make() for name, make in layers if name in self.present]

    def margin(self) -> list[alt.Chart]:
        height = alt.Y("density", type="quantitative", axis=None, stack=None)
        shared = {
            "color": self._colour,
            "tooltip": self._tooltip({name: _TIPS[name] for name in ("bin", "range", "n")}),
        }
        bars = self._of("bar").mark_rect(opacity=0.45, clip=True, aria=False)
        spikes = self._of("spike").mark_rule(strokeWidth=2, clip=True, aria=False)
        x = self.x(labelled=False)
        return [
            bars.encode(x, height, x2="x_end", y2=alt.datum(0), **shared),
            spikes.encode(x, height, y2=alt.datum(0), **shared),
        ]


def _free_scales(table: Table) -> dict[str, str]:
    """Panels of different columns or estimands have different units, and get their own axes."""
    drawn = table.rows.filter(pl.col("layer") != "slope")
    units = {"x": ["term"], "y": ["outcome", "deriv", "scale"]}
    panels = drawn.partition_by("panel")
    return {
        axis: "independent"
        for axis, names in units.items()
        if len({frozenset(panel.select(names).unique().rows()) for panel in panels}) > 1
    }


def _faceted(chart: Any, table: Table, style: Style, *, headed: bool) -> Any:
    if style.facet is None:
        return chart
    panels = list(map(inert, table.distinct("panel")))
    header = alt.Header(labels=headed, labelFontSize=12, labelFontWeight="bold")
    in_one_row = style.histogram or len(panels) <= 3
    columns = style.facet_columns or (len(panels) if in_one_row else math.ceil(math.sqrt(len(panels))))
    chart = chart.facet(alt.Facet("panel", type="nominal", sort=panels, title=None, header=header), columns=columns)
    return chart.resolve_scale(**free) if (free := _free_scales(table)) else chart


def build(table: Table, rows: pl.DataFrame, view: View, style: Style) -> Any:
    if not style.poly_limits:
        rows = rows.with_columns(pl.when(pl.col("layer") != "poly").then(pl.col("conf_low", "conf_high")).name.keep())
    elif "poly" not in rows["layer"]:
        raise BinsError("poly_limits=True draws the polynomial's limits, and the frame has none. Pass poly= to reg.")
    marks = _Marks(table, rows, view, style)
    width, height = (size or alt.Undefined for size in (marks.looks.width, marks.looks.height))
    plot: Any = alt.LayerChart(layer=marks.plot(), width=width, height=height)
    # Inline records pass Altair's row limit by. They are set after construction, which would validate each one.
    plot.data = alt.InlineData(values=[])
    plot.data.values = as_records(rows, table.axis, view)
    chart = _faceted(plot, table, style, headed=not style.histogram)
    if style.histogram:
        margin: Any = alt.LayerChart(layer=marks.margin(), width=width, height=50, view=alt.ViewBackground(stroke=None))
        margin.data = plot.data
        shared = dict.fromkeys(("color", "shape", "strokeDash"), "shared") | {"x": "shared"} | _free_scales(table)
        chart = alt.vconcat(_faceted(margin, table, style, headed=True), chart, spacing=4).resolve_scale(**shared)
    description = inert(f"Binned scatter plot of {titles.y_title(table)} against {titles.x_title(table)}")
    chart.description = description
    if style.title is not None:
        is_single = isinstance(chart, alt.LayerChart)
        chart.title = inert(style.title) if is_single else alt.Title(inert(style.title), anchor="middle")
    return chart
