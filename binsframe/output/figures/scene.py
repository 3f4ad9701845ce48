"""A figure with everything decided. The renderers only translate it.

Lengths are in pixels, at 96 an inch, and dates in days since 1970. To add a kind of mark, name it in `Kind` and
give each renderer's `marks.py` a function that draws it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from binsframe.output.figures.looks import Looks
from binsframe.output.figures.options import Side

GREY = "#777777"
FLAG_FILL = "#ffffff"  # within a dark outline, it shows on any cell
SPECK_AREA = 10
TICK_LENGTH = 7

# With the columns that each reads, besides the series' `key`.
Kind = Literal[
    "ribbon",  # piece, x, conf_low, conf_high
    "line",  # piece, x, estimate
    "interval",  # x, conf_low, conf_high
    "tick",  # x, estimate
    "dot",  # x, estimate, area
    "speck",  # x, estimate
    "hline",  # estimate
    "vline",  # x
    "bar",  # x, x_end, density
    "spike",  # x, density
    "text",  # text, line
    "cell",  # x, x_end, y, y_end, and the estimate that colours it
    "flag",  # x, estimate, area
    "cross",  # the same
    "number",  # x, y, text, angle, and the estimate that colours the cell under it
]


@dataclass(frozen=True)
class Mark:
    """Rows that are drawn in one way. A column `shift` moves each series sideways, by that many pixels."""

    kind: Kind
    name: str  # unique in its panel
    rows: pl.DataFrame
    colour: str | None = None  # None for the series' own
    opacity: float = 1.0
    width: float = 1.0
    dash: Sequence[float] | None = (1, 0)  # None for the series' own
    hollow: bool = False
    align: Literal["left", "right"] = "left"
    tips: dict[str, str] = field(default_factory=dict)  # columns of text to show on hovering, and their titles


@dataclass(frozen=True)
class Scale:
    """An axis. It covers `span`, and whatever the user draws later, except where one of its `ends` is fixed."""

    kind: Literal["linear", "log", "time"]
    title: list[str]
    span: tuple[float, float]
    ends: tuple[float | None, float | None]
    ticks: list[float] | None  # None leaves these two to the renderer
    format: str | None
    room: float  # the share of the axis that a tick's label needs
    given: frozenset[str]  # which of "title", "ticks" and "format" an option set
    labels: list[str] | None = None  # of the ticks, if they are not their positions
    angle: int | None = None  # of the labels, in degrees, if they were fitted to the axis and must all show
    overhang: float = 0  # how much deeper than one line they then are
    is_whole: bool = False  # whether ticks belong at whole numbers only
    is_tight: bool = False  # whether the axis stops at the span, with no margin
    is_cut: tuple[bool, bool] = (False, False)  # at each end, whether marks run past the span and must not widen it
    offset: float | None = None  # how many days the positions of zoned times are ahead of UTC


@dataclass(frozen=True)
class Scheme:
    """A colour scheme, by each renderer's name for it."""

    vega: str
    matplotlib: str
    is_reversed: bool


@dataclass(frozen=True)
class Shades:
    """The colour scale of a heat map."""

    title: str
    span: tuple[float, float]
    scheme: Scheme | None  # None leaves it to the user's theme, or else is viridis
    side: Side | None  # of the colour bar; None if there is none
    overflows: tuple[bool, bool]  # at each end, whether cells lie beyond the span and take the end's colour


@dataclass(frozen=True)
class Panel:
    title: str | None
    x: Scale
    y: Scale
    marks: list[Mark]  # from back to front
    margin: list[Mark]  # of the histogram above, if there is one
    shades: Shades | None = None

    def positions(self, mark: Mark) -> dict[str, Scale]:
        """The columns of a mark that may hold dates, each with its axis."""
        heights = ("y", "y_end") if mark.kind in ("cell", "number") else ("estimate",)
        scales = dict.fromkeys(("x", "x_end"), self.x) | dict.fromkeys(heights, self.y)
        return {name: scale for name, scale in scales.items() if name in mark.rows.columns}


@dataclass(frozen=True)
class Legend:
    title: str | None
    side: Side | None  # None leaves it to the renderer
    columns: int
    with_dots: set[str]  # the keys that have a marker
    with_line: set[str]
    dashed: bool  # whether dashes tell the series apart
    hollow: bool
    counts: dict[int, float]  # if the dots' areas show their rows: some counts, with their areas


@dataclass(frozen=True)
class Scene:
    panels: list[Panel]
    columns: int | None  # None if there are no facets
    looks: Looks
    legend: Legend | None
    title: str | None
    subtitle: str | None
    caption: list[str]  # paragraphs
    description: str

    @property
    def shares_shades(self) -> bool:
        """Whether one colour bar serves all panels. Otherwise each has its own."""
        return len({panel.shades for panel in self.panels}) == 1
