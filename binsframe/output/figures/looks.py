"""How series are told apart, and what is left to the user's theme or style sheet."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from binsframe.errors import BinsError
from binsframe.output.figures.naming import Names, unknown_label
from binsframe.output.figures.options import Style
from binsframe.request import values

Corner = Literal["left", "right"]

# Okabe and Ito's palette, less its yellow, which is faint on white, and then four of Tol's muted colours.
COLOURS: tuple[str, ...] = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLOURS += ("#882255", "#999933", "#332288", "#44AA99")
_RAMP = ((68, 1, 84), (65, 68, 135), (42, 120, 142), (34, 168, 132), (122, 209, 81), (189, 200, 38))  # about viridis
_FEWEST_ORDERED = 4  # series that take colours along the ramp
SHAPES = ("circle", "triangle-up", "square", "diamond", "triangle-down", "cross", "triangle-left", "triangle-right")
DASHES = ([1, 0], [6, 3], [2, 2], [8, 3, 2, 3], [12, 4], [6, 2, 2, 2, 2, 2])
_SIZE, _FACET_SIZE = (480, 320), (280, 220)
_LEVEL_WIDTH = 1.15  # the least room for a level of a text x, in font sizes


@dataclass(frozen=True)
class Theme:
    """What a renderer tells the scene of the user's settings. Lengths are in pixels, at 96 an inch."""

    colours: Sequence[str] | None  # None if the renderer's theme will pick them
    read_colour: Callable[[str, Any], str]  # checks an option's colour, and spells it for the renderer
    width: float | None  # of a panel; None if the user has set none
    height: float | None
    font_size: float  # of text inside a panel
    earlier: Sequence[str] = ()  # the keys of the series that are already on the axes
    printed: Sequence[Corner] = ()  # and the corner of each line of text there


@dataclass(frozen=True)
class Looks:
    """The lists have an entry for each key, then spare ones."""

    keys: list[str]
    colours: list[str] | None
    line_colours: dict[str, str]  # where they differ from the series' colour
    shapes: list[str]
    dashes: list[list[float]]
    width: float
    height: float
    given_sides: set[str]  # which of these two an option set
    font_size: float

    @property
    def line_height(self) -> float:
        return round(1.36 * self.font_size)

    @property
    def letter_width(self) -> float:
        return 0.56 * self.font_size

    def with_key(self, key: str, colour: str) -> Looks:
        """One more series, which is a plain line."""
        count, colours = len(self.keys), itertools.cycle(self.colours or COLOURS)
        lists: dict[str, Any] = {
            "shapes": [*self.shapes[:count], SHAPES[0]],
            "dashes": [*self.dashes[:count], DASHES[0]],
        }
        return replace(self, keys=[*self.keys, key], colours=[*itertools.islice(colours, count), colour], **lists)


def _name(option: str, value: object) -> str:
    if not isinstance(value, str):
        raise BinsError(f"{option} must hold names, not {values.shown(value)}.")
    if "<" in value:
        raise BinsError(f"{option}: {value!r} is not valid.")
    return value


def _is_one_colour(value: Any) -> bool:
    """Red, green and blue, or a colour and its alpha, as against a list of colours."""
    parts = values.several(value) if isinstance(value, Sequence | np.ndarray) and values.is_several(value) else ()
    return bool(parts) and values.is_number(parts[-1])


def _colour(option: str, value: Any, theme: Theme) -> str:
    if not _is_one_colour(value):
        return theme.read_colour(option, _name(option, value))
    if not all(map(values.is_number, value)):
        return theme.read_colour(option, tuple(value))
    if len(value) not in (3, 4) or not all(0 <= part <= 1 for part in value):
        raise BinsError(f"{option}: give red, green, blue and any alpha from 0 to 1, not {values.shown(value)}.")
    return "#" + "".join(f"{round(255 * float(part)):02x}" for part in value)


def _shape(option: str, value: object) -> str:
    name = _name(option, value)
    if name.startswith(("M", "m")):
        return name
    return values.choice(option, name, (*SHAPES, "triangle", "arrow", "wedge", "stroke"), "an SVG path")


def _dash(option: str, value: object) -> list[float]:
    if not values.is_several(value):
        raise BinsError(f"{option} must hold a list of lengths for each series, as in [[1, 0], [6, 3]].")
    return [values.number(option, length) for length in values.several(value)]


def _by_key(option: str, given: Any, keys: list[str], names: Names, check: Callable[[str, Any], Any]) -> dict[str, Any]:
    """A mapping may name series that this frame lacks, but one that names none of several is a mistake."""
    if isinstance(given, Mapping):
        if given and len(keys) > 1 and not any(label in given for label in names.keys):
            raise unknown_label(option, next(iter(given)), keys)
        return {names.keys[label]: check(option, value) for label, value in given.items() if label in names.keys}
    items = [check(option, value) for value in values.several(given)]
    if given is not None and len(items) != 1 and len(items) < len(keys):
        raise BinsError(f"{option} has {len(items)} values for {len(keys)} series. Give one, or one for each.")
    return dict(zip(keys, itertools.cycle(items), strict=False))


def _filled(given: dict[str, Any], keys: list[str], defaults: Sequence[Any]) -> list[Any]:
    chosen = [given.get(key, default) for key, default in zip(keys, itertools.cycle(defaults), strict=False)]
    # Charts set side by side share the first one's scale, and the others' series then take the spare entries.
    return chosen + [spare for spare in defaults if spare not in chosen]


def ramp(count: int) -> list[str]:
    channels = (np.interp(np.linspace(0, len(_RAMP) - 1, count), range(len(_RAMP)), own) for own in np.transpose(_RAMP))
    return ["#" + "".join(f"{round(part):02x}" for part in colour) for colour in zip(*channels, strict=True)]


def with_palette(theme: Theme, keys: list[str], *, is_ordered: bool, is_thin: bool) -> Theme:
    """The theme with these series' colours first. A palette of the user's stands, unless the series are too many."""
    if is_ordered and len(keys) >= _FEWEST_ORDERED and (is_thin or tuple(theme.colours or ()) == COLOURS):
        return replace(theme, colours=ramp(len(keys)))
    if not is_thin and not theme.earlier:
        return theme
    # The palette goes on from where earlier plots left it, and a series that they named keeps its colour.
    palette, fresh = theme.colours or COLOURS, itertools.count(len(theme.earlier), 0 if is_thin else 1)
    places = [theme.earlier.index(key) if key and key in theme.earlier else next(fresh) for key in keys]
    return replace(theme, colours=[palette[place % len(palette)] for place in places])


def choose_looks(
    keys: list[str], names: Names, style: Style, theme: Theme, *, has_dots: bool, levels: int = 0
) -> Looks:
    def read_colours(option: str, given: Any) -> dict[str, str]:
        return _by_key(option, [given] if _is_one_colour(given) else given, keys, names, partial(_colour, theme=theme))

    colours, line_colours = read_colours("colors", style.colors), read_colours("line_colors", style.line_colors)
    if not has_dots:
        # The lines then stand for the series in the legend.
        colours, line_colours = colours | line_colours, {}
    width, height = _SIZE if style.facet is None else _FACET_SIZE
    needed = round(levels * _LEVEL_WIDTH * theme.font_size)
    width = max(width, needed if style.facet is None else min(needed, _SIZE[0]))
    return Looks(
        keys=keys,
        colours=_filled(colours, keys, theme.colours or COLOURS) if colours or theme.colours else None,
        line_colours=line_colours,
        shapes=_filled(_by_key("shapes", style.shapes, keys, names, _shape), keys, SHAPES),
        dashes=_filled(_by_key("dashes", style.dashes, keys, names, _dash), keys, DASHES),
        width=style.width or theme.width or width,
        height=style.height or theme.height or height,
        given_sides={side for side in ("width", "height") if getattr(style, side)},
        font_size=theme.font_size,
    )
