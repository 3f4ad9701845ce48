"""How series are told apart, and what is left to the user's Altair theme."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt

from binsframe.errors import BinsError, listing, suggestion
from binsframe.output.figures.options import Style
from binsframe.request import values

# Okabe and Ito's palette, less its yellow, which is faint on white. With eight shapes, 56 series differ.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SHAPES = ("circle", "triangle-up", "square", "diamond", "triangle-down", "cross", "triangle-left", "triangle-right")
DASHES = ([1, 0], [6, 3], [2, 2], [8, 3, 2, 3], [12, 4], [6, 2, 2, 2, 2, 2])
WIDTH, HEIGHT, FACET_WIDTH, FACET_HEIGHT = 480, 320, 280, 220


@dataclass(frozen=True)
class Looks:
    """An entry for each key, then spare ones. None leaves the colours, or the size, to the theme."""

    keys: list[str]
    colours: list[str] | None
    shapes: list[str]
    dashes: list[list[float]]
    width: int | None
    height: int | None
    themed_axes: bool
    themed_marks: bool


def _name(option: str, value: object) -> str:
    if not isinstance(value, str):
        raise BinsError(f"{option} must hold names, not {values.shown(value)}.")
    if option == "shapes" and not value.startswith(("M", "m")):
        values.choice(option, value, (*SHAPES, "triangle", "arrow", "wedge", "stroke"), "an SVG path")
    if option == "colors" and not value.startswith(("#", "rgb", "hsl")):
        names = alt.ColorName.resolve_references()["enum"]
        if value.lower() not in names:
            raise BinsError(
                f"colors: {value!r} is not a CSS colour, such as 'navy' or '#0072B2'.{suggestion(value, names)}"
            )
    if "<" in value:
        raise BinsError(f"{option}: {value!r} is not valid.")
    return value


def _dash(option: str, value: object) -> list[float]:
    if not values.is_several(value):
        raise BinsError(f"{option} must hold a list of lengths for each series, as in [[1, 0], [6, 3]].")
    return [values.number(option, length) for length in values.several(value)]


def _for_keys(
    option: str, given: Any, keys: list[str], defaults: Sequence[Any], check: Callable[[str, Any], Any]
) -> list[Any]:
    chosen = list(itertools.islice(itertools.cycle(defaults), len(keys)))
    if isinstance(given, Mapping):
        for key, value in given.items():
            if key not in keys:
                advice = suggestion(key, keys) or f" The legend has {listing(map(repr, keys))}."
                raise BinsError(f"{option}: no series is labelled {key!r}.{advice}")
            chosen[keys.index(key)] = check(option, value)
    elif given is not None:
        items = [check(option, value) for value in values.several(given)]
        if len(items) != 1 and len(items) < len(keys):
            raise BinsError(f"{option} has {len(items)} values for {len(keys)} series. Give one, or one for each.")
        chosen = list(itertools.islice(itertools.cycle(items), len(keys)))
    # Charts set side by side share the first one's scale, and the others' series then take the spare entries.
    return chosen + [spare for spare in defaults if spare not in chosen]


def choose_looks(keys: list[str], style: Style) -> Looks:
    active = alt.theme.get()
    theme: Any = active() if active is not None else {}
    config = theme.get("config", {})
    is_vega_theme = "theme" in theme.get("usermeta", {}).get("embedOptions", {})
    themed_marks = any({"color", "fill"} & set(config.get(mark, ())) for mark in ("mark", "point"))
    has_colours = is_vega_theme or "category" in config.get("range", {}) or (len(keys) == 1 and themed_marks)
    view = config.get("view", {})
    has_size = {view.get(name, 300) for name in ("continuousWidth", "continuousHeight", "width", "height")} != {300}
    width, height = (WIDTH, HEIGHT) if style.facet is None else (FACET_WIDTH, FACET_HEIGHT)
    return Looks(
        keys=keys,
        themed_marks=themed_marks,
        colours=None
        if has_colours and style.colors is None
        else _for_keys("colors", style.colors, keys, COLOURS, _name),
        shapes=_for_keys("shapes", style.shapes, keys, SHAPES, _name),
        dashes=_for_keys("dashes", style.dashes, keys, DASHES, _dash),
        width=style.width or (None if has_size else width),
        height=style.height or (None if has_size else height),
        themed_axes=is_vega_theme or any(name.startswith("axis") for name in config),
    )
