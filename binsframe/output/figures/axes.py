"""A panel's x and y encodings."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.output.figures import titles
from binsframe.output.figures.looks import HEIGHT, WIDTH, Looks
from binsframe.output.figures.options import Style
from binsframe.output.figures.records import inert, log_floor, on_axis
from binsframe.output.figures.table import Table
from binsframe.output.figures.window import View

LINE_HEIGHT = 15
_PADDING = 10
_PIXELS_A_LETTER = 6.2


def wrapped(given: str | None, default: str, pixels: int) -> Any:
    """A title of the user's stands as it is; one of ours is broken to fit."""
    if given is not None:
        return inert(given) or None
    width = max(int(pixels / _PIXELS_A_LETTER), 10)
    lines = textwrap.wrap(inert(default), width, break_long_words=False, break_on_hyphens=False)
    return lines if len(lines) > 1 else inert(default)


def _heights(rows: pl.DataFrame) -> Array:
    return pl.concat([rows[name] for name in ("estimate", "conf_low", "conf_high")]).drop_nulls().to_numpy()


@dataclass(frozen=True)
class Axes:
    """`x_peers` and `y_peers` are the rows of all panels that share each axis, this one included."""

    table: Table
    rows: pl.DataFrame
    x_peers: pl.DataFrame
    y_peers: pl.DataFrame
    view: View
    style: Style
    looks: Looks

    def _scale(self, ends: tuple[Any, Any], values: Array, kind: str) -> alt.Scale:
        options: dict[str, Any] = {"type": kind, "padding": _PADDING if ends == (None, None) else 0}
        options |= {"linear": {"zero": False, "nice": False}, "log": {"nice": False}}.get(kind, {})
        if self.style.facet is not None and len(values):
            # Only panels need a fixed domain, which would keep a user's own layers from widening it.
            natural = (values.min(), values.max())
            options["domain"] = [float(own if end is None else end) for end, own in zip(ends, natural, strict=True)]
        else:
            options |= {
                name: end for name, end in zip(("domainMin", "domainMax"), ends, strict=True) if end is not None
            }
        return alt.Scale(**options)

    def _axis(self, title: Any, **options: Any) -> alt.Axis:
        return alt.Axis(title=title, grid=alt.Undefined if self.looks.themed_axes else False, **options)

    def x(self, *, labelled: bool = True) -> alt.X:
        axis, width, log = self.table.axis, self.looks.width or WIDTH, self.view.log_x
        x = pl.concat([self.x_peers[name] for name in ("x", "x_end") if name in self.x_peers.columns]).drop_nulls()
        low, high = (None if end is None else on_axis(end, axis) for end in self.view.x_ends)
        scale = self._scale(
            (low, high), on_axis(x.to_numpy(), axis), "utc" if axis.is_date else "log" if log else "linear"
        )
        options: dict[str, Any] = {"labelFlush": False, "labelOverlap": True, "labelSeparation": 6}
        if not log:
            options["tickCount"] = max(width // 65, 2)
        if not axis.is_date and x.is_between(1000, 2500).all():
            options["format"] = "~f"  # years read badly with a thousands separator
        title = wrapped(self.style.x_title, titles.x_title(self.table), width)
        kind: Any = "temporal" if axis.is_date else "quantitative"
        return alt.X("x", type=kind, scale=scale, axis=self._axis(title, **options) if labelled else None)

    def y(self, field: str) -> alt.Y:
        (low, high), heights, log = self.view.y_ends, _heights(self.y_peers), self.view.log_y
        if len(heights) and not ((low is None or heights.max() > low) and (high is None or heights.min() < high)):
            raise BinsError("y_range holds no point of the curve frame. Widen it.")
        if log and low is None and (heights < log_floor(self.y_peers)).any():
            low = log_floor(self.y_peers) / 1.1
        heights = heights[heights > 0] if log else heights
        if high is None and (headroom := self.notes_corner()[1]) > 0:
            top, foot = np.log([heights.max(), low or heights.min()]) if log else (heights.max(), heights.min())
            high = float((np.exp if log else np.asarray)(top + (top - foot) * headroom))
        scale = self._scale((low, high), heights, "log" if log else "linear")
        if self.view.y_ends == (None, None):
            scale.padding = _PADDING
        title = wrapped(self.style.y_title, titles.y_title(self.table), self.looks.height or HEIGHT)
        return alt.Y(field, type="quantitative", scale=scale, axis=self._axis(title))

    def notes_corner(self) -> tuple[bool, float]:
        """Whether printed slopes go top right, and by what share of its span the y axis must grow to clear them."""
        drawn = self.y_peers.drop_nulls(["x", "estimate"]).filter(pl.col("layer") != "raw")
        if "line" not in self.y_peers.columns or drawn.is_empty():
            return False, 0.0
        x, tops = drawn["x"].to_numpy(), drawn["conf_high"].fill_null(drawn["estimate"]).to_numpy()
        heights = _heights(self.y_peers)
        letters = self.y_peers["text"].str.len_chars().drop_nulls().to_numpy()
        reach = min((letters.max(initial=0) * _PIXELS_A_LETTER + _PADDING) / (self.looks.width or WIDTH), 1)
        across = (x - x.min()) / (np.ptp(x) or 1)
        left, right = (
            (tops[side].max() - heights.min()) / (np.ptp(heights) or 1)
            for side in (across <= reach, across >= 1 - reach)
        )
        lines = self.y_peers["line"].drop_nulls().to_numpy().max(initial=-1) + 1
        needed = min(lines * LINE_HEIGHT / (self.looks.height or HEIGHT), 0.6)
        return bool(right < left), max(float(min(left, right) / (1 - needed) - 1), 0.0)
