"""The keywords of `chart`, checked."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypedDict

from binsframe import limits
from binsframe.errors import BinsError, UnknownOptionError, suggestion
from binsframe.request import values
from binsframe.request.options import Position


class ChartOptions(TypedDict, total=False):
    by: Hashable | Sequence[Hashable] | None
    facet: Hashable | Sequence[Hashable] | None
    facet_columns: int | None
    title: str | None
    x_title: str | None
    y_title: str | None
    legend_title: str | None
    colors: str | Sequence[str] | Mapping[str, str] | None
    shapes: str | Sequence[str] | Mapping[str, str] | None
    dashes: Sequence[Sequence[float]] | Mapping[str, Sequence[float]] | None
    dot_size: float | Literal["count"] | None
    log_x: bool
    log_y: bool
    x_range: tuple[Position | None, Position | None] | None
    y_range: tuple[float | None, float | None] | None
    width: int | None
    height: int | None
    slope: bool
    poly_limits: bool
    histogram: bool
    data: Any
    sample: int
    seed: int


@dataclass(frozen=True)
class Style:
    by: Any = None
    facet: Any = None
    facet_columns: int | None = None
    title: str | None = None
    x_title: str | None = None
    y_title: str | None = None
    legend_title: str | None = None
    colors: Any = None
    shapes: Any = None
    dashes: Any = None
    dot_size: Any = None
    log_x: bool = False
    log_y: bool = False
    x_range: Any = None
    y_range: Any = None
    width: int | None = None
    height: int | None = None
    slope: bool = False
    poly_limits: bool = False
    histogram: bool = False
    data: Any = field(default=None, repr=False)
    sample: int = 1000
    seed: int = 0


CHART_KEYWORDS: dict[str, Any] = {option.name: option.default for option in fields(Style)}


def parse_style(options: Mapping[str, Any]) -> Style:
    for name in options.keys() - CHART_KEYWORDS.keys():
        raise UnknownOptionError(f"chart has no option {name!r}.{suggestion(name, CHART_KEYWORDS)}")
    given = {**CHART_KEYWORDS, **options}
    for name in ("title", "x_title", "y_title", "legend_title"):
        if not isinstance(given[name], str | None):
            raise BinsError(f"{name} must be text, not {values.shown(given[name])}.")
    for name in ("log_x", "log_y", "slope", "poly_limits", "histogram"):
        given[name] = values.flag(name, given[name])
    for name in ("width", "height", "facet_columns"):
        given[name] = values.optional_integer(name, given[name], 1)
    for name in ("x_range", "y_range"):
        if given[name] is not None and len(values.several(given[name])) != 2:
            raise BinsError(f"{name} must be a pair (low, high). Use None for an open end.")
    given["sample"] = values.integer("sample", given["sample"], 1, limits.MAX_RAW_POINTS)
    given["seed"] = values.integer("seed", given["seed"], 0)
    if isinstance(given["dot_size"], str):
        values.choice("dot_size", given["dot_size"], ("count",), "an area in pixels")
    elif given["dot_size"] is not None:
        given["dot_size"] = values.positive("dot_size", given["dot_size"])
    style = Style(**given)
    if style.data is None and (style.sample, style.seed) != (Style.sample, Style.seed):
        raise BinsError("sample and seed choose raw points to draw: pass the rows as data=, or remove them.")
    if style.facet_columns is not None and style.facet is None:
        raise BinsError("facet_columns arranges panels: add facet=, or remove it.")
    return style
