"""A panel's Altair layers. They draw from one data set with fixed field names, so no user's text is a field."""

from __future__ import annotations

from typing import Any, TypeAlias

import altair as alt
import numpy as np
import polars as pl

from binsframe.output.figures.axes import LINE_HEIGHT, Axes, wrapped
from binsframe.output.figures.records import inert

Layer: TypeAlias = Any  # an Altair chart, whose builder methods are not typed to return one

_GREY = "#777777"
_TIPS = {"bin": "Bin", "range": "Range", "n": "Rows", "x_text": "x", "estimate_text": "Estimate"}
# Vega-Lite writes the axis titles into an expression for each mark's aria label, without escaping them fully.
_MARK: dict[str, Any] = {"clip": True, "aria": False}


def _rows_of(layer: str, condition: str = "") -> alt.Chart:
    chart: alt.Chart = alt.Chart().transform_filter(f"datum.layer === '{layer}'{condition}")
    return chart


class Marks:
    """`everything` is the rows of all panels, which share the legend and the size of a dot."""

    def __init__(self, axes: Axes, everything: pl.DataFrame) -> None:
        self._axes = axes
        self._everything = everything
        self._looks = axes.looks
        self._style = axes.style
        self._present, self._several = set(axes.rows["layer"]), len(axes.looks.keys) > 1
        self._x, self._estimate, self._low = axes.x(), axes.y("estimate"), axes.y("conf_low")
        self._legend = alt.Legend(
            title=wrapped(self._style.legend_title, "", 200),
            symbolLimit=0,
            labelLimit=0,
            symbolOpacity=1,
            # Where there are dots their shapes are the key, and a dashed outline would only blur them.
            symbolStrokeWidth=0 if everything["layer"].is_in(["dots", "ci"]).any() else alt.Undefined,
            columns=-(-len(self._looks.keys) // 24),
        )
        self._colour = self._channel(alt.Color, self._looks.colours)
        if self._looks.colours is None and not self._several and not self._looks.themed_marks:
            # Left alone, a theme's rules and text would not match its dots.
            self._colour = alt.Color("key", type="nominal", legend=None)

    def _channel(self, kind: Any, looks: list[Any] | None) -> Any:
        if not self._several:
            return alt.Undefined if looks is None else alt.value(looks[0])
        scale = alt.Scale(domain=list(map(inert, self._looks.keys)), range=alt.Undefined if looks is None else looks)
        return kind("key", type="nominal", scale=scale, legend=self._legend)

    def _tooltip(self, tips: dict[str, str]) -> list[alt.Tooltip]:
        tips = ({"key": "Series"} if self._several else {}) | tips
        return [alt.Tooltip(field, type="nominal", title=title) for field, title in tips.items()]

    def _ribbon(self, layer: str, opacity: float) -> Layer:
        mark = _rows_of(layer).mark_area(opacity=opacity, **_MARK)
        return mark.encode(self._x, self._low, y2="conf_high", color=self._colour, detail="piece:N")

    def _curve(self, layer: str) -> Layer:
        # Beside a spline, the polynomial is the lighter line.
        second = layer == "poly" and "line" in self._present
        dash = alt.value([5, 3]) if second and not self._several else self._channel(alt.StrokeDash, self._looks.dashes)
        mark = _rows_of(layer).mark_line(strokeWidth=1 if second else 1.8, **_MARK)
        return mark.encode(self._x, self._estimate, color=self._colour, strokeDash=dash, detail="piece:N")

    def _intervals(self) -> Layer:
        mark = _rows_of("ci", " && isValid(datum.conf_low + datum.conf_high)").mark_rule(strokeWidth=1.2, **_MARK)
        tips = self._tooltip(_TIPS | {"limits_text": "Interval"})
        return mark.encode(self._x, self._low, y2="conf_high", color=self._colour, tooltip=tips)

    def _dots(self, layer: str) -> Layer:
        dots, size = self._everything.filter(pl.col("layer") == layer), self._style.dot_size
        if size == "count":
            scale = alt.Scale(domain=[0, float(dots["n"].fill_null(1).to_numpy().max())], range=[0, 260])
            area: Any = alt.Size("n", type="quantitative", scale=scale, legend=alt.Legend(title="Rows", tickCount=3))
        else:
            crowd = dots.group_by("panel").len()["len"].to_numpy().max()
            area = alt.value(size or float(np.clip(round(330 / np.sqrt(crowd)), 12, 55)))
        mark = _rows_of(layer).mark_point(filled=True, opacity=1, **_MARK)
        looks = {"color": self._colour, "shape": self._channel(alt.Shape, self._looks.shapes), "size": area}
        return mark.encode(self._x, self._estimate, tooltip=self._tooltip(_TIPS), **looks)

    def _raw(self) -> Layer:
        owned = self._several and not self._everything.filter(pl.col("layer") == "raw")["key"].has_nulls()
        mark = _rows_of("raw").mark_circle(size=10, opacity=0.22, **_MARK)
        return mark.encode(self._x, self._estimate, color=self._colour if owned else alt.value(_GREY))

    def _notes(self) -> Layer:
        right = self._axes.notes_corner()[0]
        mark = _rows_of("note").mark_text(
            align="right" if right else "left",
            baseline="top",
            dx=-8 if right else 8,
            dy=alt.ExprRef(expr=f"datum.line * {LINE_HEIGHT} + 6"),
            aria=False,
        )
        colour = self._colour if self._several or self._looks.colours is None else alt.Undefined
        return mark.encode(x=alt.value("width" if right else 0), y=alt.value(0), text="text:N", color=colour)

    def plot(self) -> list[Layer]:
        """From back to front."""
        present, opacity = self._present, 0.2 if len(self._looks.keys) <= 3 else 0.12
        layers = (
            ("raw", self._raw),
            ("band", lambda: self._ribbon("band", opacity)),
            ("poly" if self._style.poly_limits else "", lambda: self._ribbon("poly", opacity * 0.7)),
            ("zero", lambda: _rows_of("zero").mark_rule(color=_GREY, **_MARK).encode(self._estimate)),
            ("cutoff", lambda: _rows_of("cutoff").mark_rule(color=_GREY, strokeDash=[4, 3], **_MARK).encode(self._x)),
            ("poly", lambda: self._curve("poly")),
            ("line", lambda: self._curve("line")),
            # A band with nothing drawn in it shows its own estimate, whose dash tells the series apart.
            ("" if present & {"dots", "ci", "line", "poly"} else "band", lambda: self._curve("band")),
            ("ci", self._intervals),
            ("dots", lambda: self._dots("dots")) if "dots" in present else ("ci", lambda: self._dots("ci")),
            ("note", self._notes),
        )
        # A panel with nothing in view still shows its axes.
        empty = _rows_of("none").mark_point(**_MARK).encode(self._x, self._estimate)
        return [make() for name, make in layers if name in present] or [empty]

    def margin(self) -> list[Layer]:
        x = self._axes.x(labelled=False)
        height = alt.Y("density", type="quantitative", axis=None, stack=None)
        tips = self._tooltip({name: _TIPS[name] for name in ("bin", "range", "n")})
        shared = {"y2": alt.datum(0), "color": self._colour, "tooltip": tips}
        bars = _rows_of("bar").mark_rect(opacity=0.45, **_MARK).encode(x, height, x2="x_end", **shared)
        return [bars, _rows_of("spike").mark_rule(strokeWidth=3, **_MARK).encode(x, height, **shared)]
