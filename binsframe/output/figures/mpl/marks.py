"""Each kind of mark as matplotlib artists. Each artist's gid is its mark's name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.transforms import ScaledTranslation, Transform

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.output.figures.looks import Looks
from binsframe.output.figures.mpl.shades import colour_scale, inks_over
from binsframe.output.figures.mpl.text import plain
from binsframe.output.figures.mpl.theme import PIXELS_AN_INCH, POINTS_A_PIXEL, SERIES_KEY, printed_corners, relative
from binsframe.output.figures.mpl.units import on_axis
from binsframe.output.figures.scene import FLAG_FILL, SPECK_AREA, TICK_LENGTH, Kind, Mark, Panel, Shades

_MARKERS = {
    "circle": "o",
    "triangle-up": "^",
    "square": "s",
    "diamond": "D",
    "triangle-down": "v",
    "cross": "P",
    "triangle-left": "<",
    "triangle-right": ">",
    "triangle": "^",
    "arrow": "^",
    "wedge": "d",
    "stroke": "_",
}


def marker(shape: str) -> str:
    if shape not in _MARKERS:
        raise BinsError(f"shapes: only chart draws an SVG path. For plot, use one of {', '.join(_MARKERS)}.")
    return _MARKERS[shape]


def marker_area(pixels: Any) -> Any:
    return pixels * (POINTS_A_PIXEL * relative("lines.markersize")) ** 2


def line_width(pixels: float) -> float:
    return pixels * POINTS_A_PIXEL * relative("lines.linewidth")


def line_style(dash: Sequence[float], pixels: float) -> Any:
    """matplotlib counts dashes in widths of the line, and wants them in pairs."""
    lengths = [*dash, *dash] if len(dash) % 2 else dash
    return (0, tuple(length / pixels for length in lengths)) if any(lengths[1::2]) else "solid"


@dataclass(frozen=True)
class _Series:
    """The part of a mark that belongs to one series."""

    ax: Axes
    mark: Mark
    rows: pl.DataFrame
    looks: Looks
    shades: Shades | None
    earlier_notes: int  # the lines that other plots on these axes have printed

    def __getitem__(self, column: str) -> Array:
        return self.rows[column].to_numpy()

    def look(self, looks: Sequence[Any]) -> Any:
        return looks[self.looks.keys.index(self.rows["key"][0])]

    @property
    def colour(self) -> str:
        assert self.looks.colours is not None
        return self.mark.colour or self.look(self.looks.colours)

    @property
    def transform(self) -> Transform:
        if not (shift := self.rows["shift"][0]):
            return self.ax.transData
        return self.ax.transData + ScaledTranslation(shift / PIXELS_AN_INCH, 0, self.ax.figure.dpi_scale_trans)

    @property
    def ink(self) -> dict[str, Any]:
        """An alpha would replace the colour's own, so it includes it."""
        alpha = None if self.mark.opacity == 1 else self.mark.opacity * to_rgba(self.colour)[3]
        return {"color": self.colour, "alpha": alpha}

    @property
    def pen(self) -> dict[str, Any]:
        dash = self.look(self.looks.dashes) if self.mark.dash is None else self.mark.dash
        return self.ink | {"linewidth": line_width(self.mark.width), "linestyle": line_style(dash, self.mark.width)}


def _ribbon(own: _Series) -> list[Any]:
    pieces = own.rows.partition_by("piece")
    limits = (piece.select("x", "conf_low", "conf_high").to_numpy().T for piece in pieces)
    return [own.ax.fill_between(x, low, high, linewidth=0, **own.ink) for x, low, high in limits]


def _line(own: _Series) -> list[Any]:
    points = (piece.select("x", "estimate").to_numpy().T for piece in own.rows.partition_by("piece"))
    return [own.ax.plot(x, y, marker="", transform=own.transform, **own.pen)[0] for x, y in points]


def _uprights(own: _Series, low: Array, high: Array) -> list[Any]:
    ends = np.stack([np.column_stack([own["x"], low]), np.column_stack([own["x"], high])], axis=1)
    return [own.ax.add_collection(LineCollection(list(ends), transform=own.transform, **own.pen))]


def _interval(own: _Series) -> list[Any]:
    return _uprights(own, own["conf_low"], own["conf_high"])


def _spike(own: _Series) -> list[Any]:
    return _uprights(own, np.zeros(own.rows.height), own["density"])


def _markers(own: _Series, symbol: str, area: Any, **looks: Any) -> list[Any]:
    x, y = own["x"], own["estimate"]
    return [own.ax.scatter(x, y, s=marker_area(area), marker=symbol, transform=own.transform, **looks)]


def _tick(own: _Series) -> list[Any]:
    return _markers(own, "_", TICK_LENGTH**2, linewidths=line_width(own.mark.width), **own.ink)


def _dot(own: _Series) -> list[Any]:
    symbol = marker(own.look(own.looks.shapes))
    outline = line_width(own.mark.width) if own.mark.hollow or symbol == "_" else 0
    hollow = {"facecolors": "none", "edgecolors": own.colour, "alpha": own.ink["alpha"]}
    fill = hollow if own.mark.hollow and symbol != "_" else own.ink
    return _markers(own, symbol, own["area"], linewidths=outline, **fill)


def _speck(own: _Series) -> list[Any]:
    return _markers(own, "o", SPECK_AREA, linewidths=0, **own.ink)


def _hline(own: _Series) -> list[Any]:
    return [own.ax.axhline(y, marker="", **own.pen) for y in own["estimate"]]


def _vline(own: _Series) -> list[Any]:
    return [own.ax.axvline(x, marker="", **own.pen) for x in own["x"]]


def _bar(own: _Series) -> list[Any]:
    bars = own.ax.bar(own["x"], own["density"], own["x_end"] - own["x"], align="edge", linewidth=0, **own.ink)
    return list(bars)


def _text(own: _Series) -> list[Any]:
    corner, dx = ((1, 1), -6) if own.mark.align == "right" else ((0, 1), 6)
    looks: dict[str, Any] = own.ink | {
        "ha": own.mark.align,
        "va": "top",
        "fontsize": "small",
        "textcoords": "offset points",
    }
    lines = own["line"] + own.earlier_notes
    heights = -(lines * own.looks.line_height + 6) * POINTS_A_PIXEL
    texts = zip(own.rows["text"], heights, strict=True)
    return [plain(own.ax.annotate(text, corner, (dx, dy), "axes fraction", **looks)) for text, dy in texts]


def _cell(own: _Series) -> list[Any]:
    assert own.shades is not None
    corners = [("x", "y"), ("x_end", "y"), ("x_end", "y_end"), ("x", "y_end")]
    outlines = np.stack([own.rows.select(corner).to_numpy() for corner in corners], axis=1)
    scale = colour_scale(own.shades)
    # An outline in the cell's own colour closes the seams that smoothing leaves between neighbours.
    cells = PolyCollection(list(outlines), cmap=scale.cmap, norm=scale.norm, edgecolors="face", linewidths=0.3)
    cells.set_array(own["estimate"])
    return [own.ax.add_collection(cells)]


def _flag(own: _Series) -> list[Any]:
    symbol, outline = "X" if own.mark.kind == "cross" else "o", line_width(own.mark.width)
    return _markers(own, symbol, own["area"], facecolors=FLAG_FILL, edgecolors=own.colour, linewidths=outline)


def _number(own: _Series) -> list[Any]:
    assert own.shades is not None
    looks: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": "small", "rotation_mode": "anchor"}
    cells = zip(own.rows.select("x", "y", "text", "angle").rows(), inks_over(own["estimate"], own.shades), strict=True)
    return [
        plain(own.ax.text(x, y, text, rotation=angle, color=ink, clip_on=True, in_layout=False, **looks))
        for (x, y, text, angle), ink in cells
    ]


_DRAW: dict[Kind, Callable[[_Series], list[Any]]] = {
    "ribbon": _ribbon,
    "line": _line,
    "interval": _interval,
    "tick": _tick,
    "dot": _dot,
    "speck": _speck,
    "hline": _hline,
    "vline": _vline,
    "bar": _bar,
    "spike": _spike,
    "text": _text,
    "cell": _cell,
    "flag": _flag,
    "cross": _flag,
    "number": _number,
}


def draw(ax: Axes, marks: list[Mark], panel: Panel, looks: Looks) -> None:
    foremost, notes = {}, len(printed_corners(ax))
    for depth, mark in enumerate(marks):
        rows = mark.rows.with_columns(
            pl.Series(name, on_axis(mark.rows[name], ax.xaxis if scale is panel.x else ax.yaxis, scale))
            for name, scale in panel.positions(mark).items()
        )
        for series in rows.partition_by("key"):
            for artist in _DRAW[mark.kind](_Series(ax, mark, series, looks, panel.shades, notes)):
                # Above the grid, and under any line that the user adds.
                artist.set(gid=mark.name, zorder=1.6 + depth / 1000)
                if mark.kind in ("dot", "line") and (key := series["key"][0]) is not None:
                    foremost[key] = artist
    # For a legend of the user's own making, and for later plots.
    for key, artist in foremost.items():
        artist.set_label(key.replace("$", r"\$"))
        setattr(artist, SERIES_KEY, key)
