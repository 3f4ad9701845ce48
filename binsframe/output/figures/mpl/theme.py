"""What the user's rcParams and axes set."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.colors import CSS4_COLORS, is_color_like, to_hex
from matplotlib.font_manager import FontProperties
from PIL import ImageColor

from binsframe.errors import BinsError, suggestion
from binsframe.output.figures.looks import COLOURS, Theme

PIXELS_AN_INCH = 96
POINTS_A_PIXEL = 72 / PIXELS_AN_INCH
_AXES_SHARE = 0.75  # of a figure's width and height


def points(size: Any) -> float:
    """A font size, which may be a name such as "small"."""
    return float(FontProperties(size=size).get_size_in_points())


def relative(name: Any) -> float:
    """A size in rcParams as a multiple of matplotlib's default, so that a style sheet scales ours."""
    return float(mpl.rcParams[name] / mpl.rcParamsDefault[name])


def _read_colour(option: str, value: str) -> str:
    if is_color_like(value):
        return value
    try:
        return to_hex([part / 255 for part in ImageColor.getrgb(value)], keep_alpha=True)  # type: ignore[arg-type]
    except ValueError:
        advice = suggestion(value, CSS4_COLORS)
        raise BinsError(f"{option}: {value!r} is not a colour, such as 'navy' or '#0072B2'.{advice}") from None


def _colours() -> list[str]:
    own, default = (params["axes.prop_cycle"].by_key().get("color") for params in (mpl.rcParams, mpl.rcParamsDefault))
    return list(COLOURS) if not own or own == default else [to_hex(colour, keep_alpha=True) for colour in own]


def sets_figure_size() -> bool:
    return list(mpl.rcParams["figure.figsize"]) != list(mpl.rcParamsDefault["figure.figsize"])


def size_of(ax: Axes) -> tuple[float, float]:
    """In the scene's pixels."""
    scale = PIXELS_AN_INCH / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def active_theme(axes: list[Axes], *, has_facets: bool) -> Theme:
    width = height = None
    if axes:
        width, height = size_of(axes[0])
    elif not has_facets and sets_figure_size():
        width, height = (inches * PIXELS_AN_INCH * _AXES_SHARE for inches in mpl.rcParams["figure.figsize"])
    return Theme(_colours(), _read_colour, width, height, points("small") / POINTS_A_PIXEL)
