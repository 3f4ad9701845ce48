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


@dataclass(frozen=True)
class Panel:
    title: str | None
    x: Scale
    y: Scale
    marks: list[Mark]  # from back to front
    margin: list[Mark]  # of the histogram above, if there is one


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
