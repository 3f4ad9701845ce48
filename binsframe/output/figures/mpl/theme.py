"""What the user's rcParams and axes set."""

from __future__ import annotations

import re
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.colors import CSS4_COLORS, is_color_like, to_hex
from matplotlib.font_manager import FontProperties
from PIL import ImageColor

from binsframe.errors import BinsError, suggestion
from binsframe.output.figures.looks import COLOURS, Corner, Theme
from binsframe.request.values import shown

PIXELS_AN_INCH = 96
POINTS_A_PIXEL = 72 / PIXELS_AN_INCH
SERIES_KEY = "binsframe_series"  # an attribute of one artist of each series
_AXES_SHARE = 0.75  # of a figure's width and height
_CSS_ALPHA = re.compile(r"(rgb|hsl)a?\(([^,]+,[^,]+,[^,]+),\s*([\d.]+)(%?)\s*\)")


def points(size: Any) -> float:
    """A font size, which may be a name such as "small"."""
    return float(FontProperties(size=size).get_size_in_points())


def relative(name: Any) -> float:
    """A size in rcParams as a multiple of matplotlib's default, so that a style sheet scales ours."""
    return float(mpl.rcParams[name] / mpl.rcParamsDefault[name])


def _from_css(value: str) -> str:
    """Pillow reads CSS's functions, but would count their alpha to 255."""
    found = _CSS_ALPHA.fullmatch(value.strip().lower())
    parts = [part / 255 for part in ImageColor.getrgb(value if found is None else f"{found[1]}({found[2]})")]
    if found is not None:
        parts.append(min(float(found[3]) / (100 if found[4] else 1), 1))
    return to_hex(parts, keep_alpha=True)  # type: ignore[arg-type]


def _read_colour(option: str, value: Any) -> str:
    if is_color_like(value):
        return value if isinstance(value, str) else to_hex(value, keep_alpha=True)
    try:
        return _from_css(str(value))
    except ValueError:
        advice = suggestion(value, CSS4_COLORS)
        raise BinsError(f"{option}: {shown(value)} is not a colour, such as 'navy' or '#0072B2'.{advice}") from None


def _colours() -> list[str]:
    own, default = (params["axes.prop_cycle"].by_key().get("color") for params in (mpl.rcParams, mpl.rcParamsDefault))
    return list(COLOURS) if not own or own == default else [to_hex(colour, keep_alpha=True) for colour in own]


def sets_figure_size() -> bool:
    return list(mpl.rcParams["figure.figsize"]) != list(mpl.rcParamsDefault["figure.figsize"])


def size_of(ax: Axes) -> tuple[float, float]:
    """In the scene's pixels."""
    scale = PIXELS_AN_INCH / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def printed_corners(ax: Axes) -> list[Corner]:
    notes = [text for text in ax.texts if text.get_gid() == "note"]
    return ["right" if note.get_horizontalalignment() == "right" else "left" for note in notes]


def _earlier_series(axes: list[Axes]) -> list[str]:
    """A series with a name counts once."""
    found = ([getattr(each, SERIES_KEY) for each in ax.get_children() if hasattr(each, SERIES_KEY)] for ax in axes)
    keys: list[str] = max(found, key=len, default=[])
    return [key for index, key in enumerate(keys) if not key or key not in keys[:index]]


def active_theme(axes: list[Axes], *, has_facets: bool) -> Theme:
    width = height = None
    if axes:
        width, height = size_of(axes[0])
    elif not has_facets and sets_figure_size():
        width, height = (inches * PIXELS_AN_INCH * _AXES_SHARE for inches in mpl.rcParams["figure.figsize"])
    font_size, printed = points("small") / POINTS_A_PIXEL, printed_corners(axes[0]) if axes else []
    return Theme(_colours(), _read_colour, width, height, font_size, _earlier_series(axes), printed)
