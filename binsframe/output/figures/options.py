"""The keywords of `chart` and `plot`, checked."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypedDict, get_args

from binsframe import limits
from binsframe.errors import BinsError, UnknownOptionError
from binsframe.request import values
from binsframe.request.options import KEYWORDS, Position
from binsframe.request.spellings import figure_hint

Side = Literal["left", "right", "top", "bottom"]
Free = Literal["x", "y", "both"]
Colour = str | Sequence[float] | tuple[Any, float]

FIT_FIRST = "It shows a result, so estimate one first: df.bins.reg(y, x).bins.{}()."


class ChartOptions(TypedDict, total=False):
    by: Hashable | Sequence[Hashable] | None
    facet: Hashable | Sequence[Hashable] | None
    facet_columns: int | None
    title: str | None
    subtitle: str | None
    note: str | None
    x_title: str | None
    y_title: str | None
    legend_title: str | None
    legend: bool | Side
    colors: Colour | Iterable[Colour] | Mapping[str, Colour] | None
    line_colors: Colour | Iterable[Colour] | Mapping[str, Colour] | None
    shapes: str | Sequence[str] | Mapping[str, str] | None
    dashes: Sequence[Sequence[float]] | Mapping[str, Sequence[float]] | None
    dot_size: float | Literal["count"] | None
    hollow: bool
    connect: bool
    log_x: bool
    log_y: bool
    x_range: tuple[Position | str | None, Position | str | None] | None
    y_range: tuple[float | None, float | None] | None
    x_ticks: Iterable[Position | str] | None
    y_ticks: Iterable[float] | None
    x_format: str | None
    y_format: str | None
    hlines: float | Iterable[float] | None
    vlines: Position | str | Iterable[Position | str] | None
    diagonal: bool
    bin_edges: bool
    width: int | None
    height: int | None
    slope: bool | Literal["full"]
    jump: bool
    poly_limits: bool
    histogram: bool
    data: Any
    sample: int
    seed: int
    ranks: bool
    excluding: float | None
    labels: Mapping[str, str] | None
    color_range: tuple[float | None, float | None] | None
    annotate: bool
    free: Free | None
    highlight: Hashable | Iterable[Hashable] | None


@dataclass(frozen=True)
class Style:
    by: Any = None
    facet: Any = None
    facet_columns: int | None = None
    title: str | None = None
    subtitle: str | None = None
    note: str | None = None
    x_title: str | None = None
    y_title: str | None = None
    legend_title: str | None = None
    legend: bool | Side = True
    colors: Any = None
    line_colors: Any = None
    shapes: Any = None
    dashes: Any = None
    dot_size: Any = None
    hollow: bool = False
    connect: bool = False
    log_x: bool = False
    log_y: bool = False
    x_range: Any = None
    y_range: Any = None
    x_ticks: Any = None
    y_ticks: Any = None
    x_format: str | None = None
    y_format: str | None = None
    hlines: Any = None
    vlines: Any = None
    diagonal: bool = False
    bin_edges: bool = False
    width: int | None = None
    height: int | None = None
    slope: bool | Literal["full"] | None = False  # None if it was not passed, which leaves it to the frame
    jump: bool = False
    poly_limits: bool = False
    histogram: bool = False
    data: Any = field(default=None, repr=False)
    sample: int = 1000
    seed: int = 0
    ranks: bool = False
    excluding: float | None = None
    labels: Mapping[str, str] | None = None
    color_range: Any = None
    annotate: bool = False
    free: Free | None = None
    highlight: Any = None

    def frees(self, axis: str) -> bool:
        return self.free in (axis, "both")


CHART_KEYWORDS: dict[str, Any] = {option.name: option.default for option in fields(Style)}


def _refuse_unknown(method: str, options: Mapping[str, Any]) -> None:
    for name in options:
        if name == "ax":
            raise UnknownOptionError("chart has no option 'ax'. To draw with matplotlib, call plot(ax=...).")
        if name in ("y", "x"):
            raise UnknownOptionError(f"{method} has no option {name!r}. {FIT_FIRST.format(method)}")
        if name not in CHART_KEYWORDS:
            hint = figure_hint(name, CHART_KEYWORDS, KEYWORDS["reg"])
            raise UnknownOptionError(f"{method} has no option {name!r}.{hint}")


def _flag_or_choice(name: str, value: object, allowed: tuple[str, ...]) -> bool | str:
    return bool(value) if values.is_flag(value) else values.choice(name, value, allowed, "True or False")


def _labels(given: Any) -> dict[str, str] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(each, str) for pair in given.items() for each in pair):
        raise BinsError(
            f"labels must map a series' label to text, as in {{'g = a': 'Treated'}}, not {values.shown(given)}."
        )
    return dict(given)


def parse_style(method: str, options: Mapping[str, Any]) -> Style:
    """An option with nothing to act on is accepted, so that one plotting function can serve many frames."""
    _refuse_unknown(method, options)
    given = {**CHART_KEYWORDS, **options}
    for name in ("title", "subtitle", "note", "x_title", "y_title", "legend_title", "x_format", "y_format"):
        if not isinstance(given[name], str | None):
            raise BinsError(f"{name} must be text, not {values.shown(given[name])}.")
    for name in [name for name, default in CHART_KEYWORDS.items() if default is False and name != "slope"]:
        given[name] = values.flag(name, given[name])
    given["slope"] = _flag_or_choice("slope", given["slope"], ("full",)) if "slope" in options else None
    given["legend"] = _flag_or_choice("legend", given["legend"], get_args(Side))
    for name in ("x_ticks", "y_ticks", "hlines", "vlines", "x_range", "y_range", "color_range", "highlight"):
        given[name] = None if given[name] is None else values.several(given[name])
    for name in ("width", "height", "facet_columns"):
        given[name] = values.optional_integer(name, given[name], 1)
    for name in ("x_range", "y_range", "color_range"):
        if given[name] is not None and len(given[name]) != 2:
            raise BinsError(f"{name} must be a pair (low, high). Use None for an open end.")
    if given["free"] is not None:
        values.choice("free", given["free"], get_args(Free), "None")
    given["labels"] = _labels(given["labels"])
    given["sample"] = values.integer("sample", given["sample"], 1, limits.MAX_RAW_POINTS)
    given["seed"] = values.integer("seed", given["seed"], 0)
    if given["excluding"] is not None:
        given["excluding"] = values.number("excluding", given["excluding"])
    if isinstance(given["dot_size"], str):
        values.choice("dot_size", given["dot_size"], ("count",), "an area in pixels")
    elif given["dot_size"] is not None:
        given["dot_size"] = values.positive("dot_size", given["dot_size"])
    return Style(**given)
