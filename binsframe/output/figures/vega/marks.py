"""Each kind of mark as an Altair layer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import altair as alt

from binsframe.output.figures.scene import FLAG_FILL, SPECK_AREA, TICK_LENGTH, Kind, Mark
from binsframe.output.figures.vega.channels import Channels
from binsframe.output.figures.vega.records import on_axis

Layer: TypeAlias = Any  # an Altair chart, whose builder methods are not typed to return one
_CROSS = "M-1.1,-.2H-.2V-1.1H.2V-.2H1.1V.2H.2V1.1H-.2V.2H-1.1Z"  # Vega's own is so stout that it reads as a square

# The stretch of each scheme, from 0 to 1, on which black text reads better than white.
_LIGHT = {
    "viridis": (0.44, 1),
    "cividis": (0.48, 1),
    "magma": (0.56, 1),
    "inferno": (0.56, 1),
    "plasma": (0.49, 1),
    "blues": (0, 0.74),
    "greens": (0, 0.81),
    "greys": (0, 0.59),
    "oranges": (0, 0.81),
    "purples": (0, 0.67),
    "reds": (0, 0.67),
    "redblue": (0.14, 0.89),
    "purpleorange": (0.16, 0.93),
    "purplegreen": (0.15, 0.91),
    "brownbluegreen": (0.11, 0.88),
}


def _base(mark: Mark, kind: str, **properties: Any) -> Layer:
    if mark.rows["shift"].is_not_null().any():
        properties["xOffset"] = alt.ExprRef("datum.shift || 0")
    # Vega-Lite writes the axis titles into an expression for each mark's aria label, without escaping them fully.
    definition: dict[str, Any] = {"type": kind, "clip": True, "aria": False, "opacity": mark.opacity} | properties
    rows = alt.Chart(mark=alt.MarkDef(**definition)).transform_filter(f"datum.layer === '{mark.name}'")
    return rows.transform_calculate(unlisted="datum.key")


def _ribbon(mark: Mark, to: Channels) -> Layer:
    colour = to.colour(mark, is_filled=True)
    return _base(mark, "area").encode(to.x, to.y("conf_low"), y2="conf_high", detail="piece:N", **colour)


def _line(mark: Mark, to: Channels) -> Layer:
    layer = _base(mark, "line", strokeWidth=mark.width)
    layer = layer.encode(tooltip=to.tooltip(mark)) if mark.tips else layer
    return layer.encode(to.x, to.y("estimate"), strokeDash=to.dash(mark), detail="piece:N", **to.colour(mark))


def _interval(mark: Mark, to: Channels) -> Layer:
    layer = _base(mark, "rule", strokeWidth=mark.width)
    layer.mark.x2Offset = layer.mark.xOffset
    return layer.encode(to.x, to.y("conf_low"), y2="conf_high", tooltip=to.tooltip(mark), **to.colour(mark))


def _tick(mark: Mark, to: Channels) -> Layer:
    layer = _base(mark, "tick", orient="horizontal", thickness=mark.width, size=TICK_LENGTH)
    return layer.encode(to.x, to.y("estimate"), **to.colour(mark, is_filled=True))


def _dot(mark: Mark, to: Channels) -> Layer:
    layer = _base(mark, "point", filled=not mark.hollow, strokeWidth=mark.width)
    looks = {"shape": to.shape(), "size": to.area(), **to.colour(mark)}
    return layer.encode(to.x, to.y("estimate"), tooltip=to.tooltip(mark), **looks)


def _speck(mark: Mark, to: Channels) -> Layer:
    return _base(mark, "circle", size=SPECK_AREA).encode(to.x, to.y("estimate"), **to.colour(mark, is_filled=True))


def _rule(mark: Mark, to: Channels) -> Layer:
    place = to.x if mark.kind == "vline" else to.y("estimate")
    return _base(mark, "rule", strokeWidth=mark.width).encode(place, strokeDash=to.dash(mark), **to.colour(mark))


def _upright(layer: Layer, mark: Mark, to: Channels, **channels: Any) -> Layer:
    height = alt.Y("density", type="quantitative", axis=None, stack=None)
    return layer.encode(to.bare_x, height, y2=alt.datum(0), tooltip=to.tooltip(mark), **channels)


def _bar(mark: Mark, to: Channels) -> Layer:
    return _upright(_base(mark, "rect"), mark, to, x2="x_end", **to.colour(mark, is_filled=True))


def _spike(mark: Mark, to: Channels) -> Layer:
    return _upright(_base(mark, "rule", strokeWidth=mark.width), mark, to, **to.colour(mark))


def _text(mark: Mark, to: Channels) -> Layer:
    x, dx = ("width", -8) if mark.align == "right" else (0, 8)
    dy = alt.ExprRef(f"datum.line * {to.scene.looks.line_height} + 6")
    layer = _base(mark, "text", align=mark.align, baseline="top", dx=dx, dy=dy, clip=False)
    return layer.encode(x=alt.value(x), y=alt.value(0), text="text:N", **to.colour(mark, is_filled=True))


def _cell(mark: Mark, to: Channels) -> Layer:
    # Half a pixel of overlap closes the seams that smoothing leaves between neighbours.
    layer = _base(mark, "rect", x2Offset=0.5, y2Offset=-0.5)
    return layer.encode(to.x, to.y("y"), to.shade(), x2="x_end", y2="y_end", tooltip=to.tooltip(mark))


def _flag(mark: Mark, to: Channels) -> Layer:
    shape = {"shape": _CROSS, "angle": 45} if mark.kind == "cross" else {}
    layer = _base(mark, "point", fill=FLAG_FILL, stroke=mark.colour, strokeWidth=mark.width, **shape)
    return layer.encode(to.x, to.y("estimate"), size=to.area())


def _number(mark: Mark, to: Channels) -> Layer:
    def text(**looks: Any) -> Layer:
        layer = _base(mark, "text", angle=alt.ExprRef("-datum.angle"), fontSize=to.scene.looks.font_size, **looks)
        return layer.encode(to.x, to.y("y"), text="text:N")

    shades = to.panel.shades
    assert shades is not None
    scheme = shades.scheme
    if (name := to.settings.ramp.get("scheme") if scheme is None else scheme.vega) is None:
        # A theme's colours are known only to the browser, so the text gets a rim.
        return alt.layer(text(stroke="white", strokeWidth=2.5, strokeJoin="round"), text(fill="black"))
    start, end = shades.span[:: -1 if scheme is not None and scheme.is_reversed else 1]
    share = f"clamp((datum.estimate - ({start})) / ({end - start}), 0, 1)"
    return text(fill=alt.ExprRef(f"inrange({share}, {list(_LIGHT[name])}) ? 'black' : 'white'"))


_DRAW: dict[Kind, Callable[[Mark, Channels], Layer]] = {
    "ribbon": _ribbon,
    "line": _line,
    "interval": _interval,
    "tick": _tick,
    "dot": _dot,
    "speck": _speck,
    "hline": _rule,
    "vline": _rule,
    "bar": _bar,
    "spike": _spike,
    "text": _text,
    "cell": _cell,
    "flag": _flag,
    "cross": _flag,
    "number": _number,
}


def layers(marks: list[Mark], to: Channels) -> list[Layer]:
    return [_DRAW[mark.kind](mark, to) for mark in marks]


def span(to: Channels) -> Layer:
    """An unseen stroke from corner to corner. A fixed domain would keep a user's own layers from widening the axes."""
    x, y = ([on_axis(end, scale) for end in scale.span] for scale in (to.panel.x, to.panel.y))
    corners = alt.Chart(alt.sequence(0, 2, as_="end")).transform_calculate(
        x=f"{x}[datum.end]", estimate=f"{y}[datum.end]"
    )
    return corners.mark_trail(opacity=0, clip=True, aria=False).encode(to.x, to.y("estimate"))
