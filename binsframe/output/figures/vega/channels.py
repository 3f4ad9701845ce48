"""A scene's axes and legend as Altair encodings."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import altair as alt

from binsframe.output.figures.scene import Mark, Panel, Scale, Scene
from binsframe.output.figures.vega.records import as_lines, inert, on_axis
from binsframe.output.figures.vega.theme import Settings

_PADDING = 10
_X_TICK_GAP, _Y_TICK_GAP = 65, 40  # pixels


def _type(scale: Scale) -> Any:
    return "temporal" if scale.kind == "time" else "quantitative"


def _scale(scale: Scale) -> alt.Scale:
    kinds: dict[str, dict[str, Any]] = {
        "linear": {"type": "linear", "zero": False, "nice": False},
        "log": {"type": "log", "nice": False},
        "time": {"type": "utc"},
    }
    ends = zip(("domainMin", "domainMax"), scale.span, scale.ends, scale.is_cut, strict=True)
    fixed = {name: on_axis(at, scale) for name, at, end, is_cut in ends if scale.is_tight or is_cut or end is not None}
    is_padded = scale.ends == (None, None) and not scale.is_tight
    return alt.Scale(padding=_PADDING if is_padded else 0, **kinds[scale.kind], **fixed)


def _whole_ticks(scale: Scale, count: int) -> dict[str, Any]:
    """Older releases of Vega let half steps past `tickMinStep`, unless no more ticks are asked for than units."""
    low, high = scale.span
    if high - low < 1:
        return {"values": [math.ceil(low)], "format": ",d"}
    return {"tickCount": min(count, int(high - low)), "tickMinStep": 1}


def _axis(scale: Scale, settings: Settings, **options: Any) -> alt.Axis:
    if scale.ticks is not None:
        options |= {"values": [on_axis(tick, scale) for tick in scale.ticks], "tickCount": alt.Undefined}
    if scale.format is not None:
        # Python's "g" drops trailing zeros, and Vega's does so when asked.
        options["format"] = inert(scale.format) if scale.kind == "time" else scale.format.replace("g", "~g")
    if scale.labels:
        labels = [as_lines(label.split("\n")) for label in scale.labels]
        options["labelExpr"] = f"{json.dumps(labels)}[indexof({scale.ticks}, datum.value)]"
    if scale.angle is not None:
        options |= {"labelAngle": -scale.angle, "labelOverlap": False, "labelLimit": 0}
    grid = alt.Undefined if settings.styles_axes else False
    return alt.Axis(title=as_lines(scale.title) or None, grid=grid, **options)


@dataclass(frozen=True)
class Channels:
    scene: Scene
    panel: Panel
    settings: Settings

    @cached_property
    def x(self) -> alt.X:
        scale = self.panel.x
        # Asked for two ticks, Vega may give one, which shows no scale.
        count = max(int(min(self.scene.looks.width / _X_TICK_GAP, 1 / scale.room)), 3 if scale.room < 0.45 else 2)
        ticks = _whole_ticks(scale, count) if scale.is_whole else {"tickCount": count}
        axis = _axis(scale, self.settings, labelFlush=False, labelOverlap=True, labelSeparation=6, **ticks)
        return alt.X("x", type=_type(scale), scale=_scale(scale), axis=axis)

    @cached_property
    def bare_x(self) -> alt.X:
        return alt.X("x", type=self.x["type"], scale=self.x["scale"], axis=None)

    def y(self, field: str) -> alt.Y:
        scale = self.panel.y
        ticks = _whole_ticks(scale, math.ceil(self.scene.looks.height / _Y_TICK_GAP)) if scale.is_whole else {}
        axis = _axis(scale, self.settings, labelOverlap=True, **ticks)
        return alt.Y(field, type=_type(scale), scale=_scale(scale), axis=axis)

    @property
    def _several(self) -> bool:
        return len(self.scene.looks.keys) > 1

    @cached_property
    def _legend(self) -> alt.Legend | None:
        if (legend := self.scene.legend) is None:
            return None
        # A filled marker needs no outline, which the series' dashes would only blur.
        filled = set() if legend.hollow else legend.with_dots
        lines = [inert(key) for key in self.scene.looks.keys if key not in filled]
        return alt.Legend(
            title=inert(legend.title or "") or None,
            orient=legend.side or alt.Undefined,
            columns=legend.columns,
            symbolLimit=0,
            labelLimit=0,
            symbolOpacity=1,
            symbolType=alt.Undefined if legend.with_dots else "stroke",
            symbolSize=alt.Undefined if legend.with_dots else 400,
            symbolStrokeWidth=alt.ExprRef(f"indexof({json.dumps(lines)}, datum.value) < 0 ? 0 : 1.5") if lines else 0,
        )

    def _by_series(self, channel: Any, looks: list[Any] | None, *, listed: bool = True) -> Any:
        if not self._several:
            return alt.Undefined if looks is None else alt.value(looks[0])
        domain = [inert(key) for key in self.scene.looks.keys]
        entries = alt.Undefined if looks is None else looks
        if listed:
            return channel("key", type="nominal", scale=alt.Scale(domain=domain, range=entries), legend=self._legend)
        # Vega-Lite merges legends of one field or one domain, and would then hide the listed ones too.
        return channel("unlisted", type="nominal", scale=alt.Scale(domain=[*domain, None], range=entries), legend=None)

    def colour(self, mark: Mark, *, is_filled: bool = False) -> dict[str, Any]:
        colours, legend = self.scene.looks.colours, self.scene.legend
        if mark.colour is not None:
            return {"color": alt.value(mark.colour)}
        if colours is None and not self._several and not self.settings.colours_marks:
            # Left alone, a theme's rules and text would not match its dots.
            return {"color": alt.Color("key", type="nominal", legend=None)}
        if is_filled and legend is not None and legend.hollow:
            # Any filled mark on the colour channel would fill the legend's markers.
            return {"fill": self._by_series(alt.Fill, colours, listed=False)}
        return {"color": self._by_series(alt.Color, colours)}

    def shade(self) -> alt.Fill:
        shades, looks = self.panel.shades, self.scene.looks
        assert shades is not None
        scheme, legend = shades.scheme, None
        colours = self.settings.ramp if scheme is None else {"scheme": scheme.vega, "reverse": scheme.is_reversed}
        if shades.side is not None:
            is_upright = shades.side in ("left", "right")
            legend = alt.Legend(
                type="gradient",
                title=inert(shades.title) or None,
                titleOrient=shades.side if is_upright else "top",
                titleAnchor="middle",
                titleLimit=0,
                orient=shades.side,
                gradientLength=looks.height if is_upright else looks.width,
            )
        scale = alt.Scale(domain=list(shades.span), nice=False, zero=False, clamp=True, **colours)
        return alt.Fill("estimate", type="quantitative", scale=scale, legend=legend)

    def dash(self, mark: Mark) -> Any:
        if mark.dash is not None:
            return alt.value(list(mark.dash))
        legend = self.scene.legend
        outlines = legend is not None and legend.hollow and bool(legend.with_dots)
        return self._by_series(alt.StrokeDash, self.scene.looks.dashes, listed=not outlines)

    def shape(self) -> Any:
        looks, legend = self.scene.looks, self.scene.legend
        shapes = list(looks.shapes)
        for index, key in enumerate(looks.keys):
            if legend is not None and key not in legend.with_dots:
                shapes[index] = "M-1.8,0H1.8"  # a stretch of line
        return self._by_series(alt.Shape, shapes)

    def area(self) -> alt.Size:
        legend = self.scene.legend
        if legend is None or not legend.counts:
            return alt.Size("area", type="quantitative", scale=None)
        count, area = max(legend.counts.items())
        key = alt.Legend(title="Rows", values=list(legend.counts), orient=legend.side or alt.Undefined)
        return alt.Size("n", type="quantitative", scale=alt.Scale(domain=[0, count], range=[0, area]), legend=key)

    def tooltip(self, mark: Mark) -> list[alt.Tooltip]:
        tips = ({"key": "Series"} if self._several else {}) | mark.tips
        return [alt.Tooltip(field, type="nominal", title=title) for field, title in tips.items()]
