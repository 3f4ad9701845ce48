"""A panel's axes: what they span, their ticks and their labels."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.output.figures.looks import Looks
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import HEIGHTS
from binsframe.output.figures.ruler import NUMBERS, Ruler, looks_like_year
from binsframe.output.figures.scene import Scale
from binsframe.output.figures.window import View

Ends = tuple[float | None, float | None]

# The formats that Python and Vega read alike.
_FORMAT = re.compile(r"(?P<sign>\+?)(?P<currency>\$?)(?P<comma>,?)(?P<digits>\.\d\d?[feg%]|d|)")
_PLAIN = ".12g"
_MARGIN = 0.03


def format_number(value: float, spec: str) -> str:
    parts = _FORMAT.fullmatch(spec)
    assert parts is not None
    text = format(value, f"{parts['sign']}z{parts['comma']}{parts['digits']}")
    return re.sub(r"(?=\d)", parts["currency"], text, count=1)


def checked_format(option: str, spec: str, ruler: Ruler) -> str:
    if ruler.is_date:
        if not re.search(r"%-?[a-zA-Z]", spec):
            raise BinsError(f"{option}: {option[0]} holds dates, so give a format like '%Y' or '%d %b', not {spec!r}.")
        return spec
    if (parts := _FORMAT.fullmatch(spec)) is None:
        raise BinsError(f"{option} must be a number format such as '.2f', ',.0f', '$,.0f' or '.0%', not {spec!r}.")
    digits = {"": _PLAIN, "d": ".0f"}.get(parts["digits"], parts["digits"])
    return parts["sign"] + parts["currency"] + parts["comma"] + digits


def round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on that is at least this."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * multiple for multiple in (1, 2, 5, 10) if power * multiple >= least)


def _log_ticks(low: float, high: float, share: float) -> list[float]:
    """The fullest regular pattern that gives each label its `share` of the axis.

    It runs on past the data, in case the user widens the axis.
    """
    decades = math.log10(high / low)
    if decades < 0.9:
        step = round_step(high * (1 - 10 ** (-share * decades)) or high / 10)
        return [float(f"{step * count:.12g}") for count in range(max(int(low / step), 1), int(high / step) + 2)]
    needed = share * decades
    multiples = next((each for each in ((1, 2, 5), (1, 3)) if math.log10(each[1]) >= needed), (1,))
    powers = range(math.floor(math.log10(low)) - 2, math.ceil(math.log10(high)) + 3)
    kept = [power for power in powers if power % math.ceil(needed) == 0]
    return [float(f"{multiple}e{power}") for power in kept for multiple in multiples]


def _span(values: Array, ends: Ends, log: bool, headroom: float) -> tuple[float, float]:
    values = values[values > 0] if log else values
    values = np.append(values, [end for end in ends if end is not None]) if len(values) or any(ends) else np.ones(1)
    natural = [own if end is None else end for own, end in zip((values.min(), values.max()), ends, strict=True)]
    low, high = np.log(natural) if log else natural
    # Renderers pad only an axis that is free at both ends.
    margin = 0 if ends == (None, None) else _MARGIN * (high - low)
    low, high = low - margin, high + margin + headroom * (high - low)
    low, high = np.exp([low, high]) if log else (low, high)
    return float(low if ends[0] is None else ends[0]), float(high if ends[1] is None else ends[1])


def _label_share(name: str, span: tuple[float, float], looks: Looks) -> float:
    """How much of the axis a tick's label needs."""
    if name == "y":
        return 1.8 * looks.line_height / looks.height
    letters = max(len(f"{float(f'{end:.1g}'):,.12g}") for end in span)
    return 1.2 * (max(letters, 4) + 1) * looks.letter_width / looks.width


def _format(name: str, style: Style, ruler: Ruler, span: tuple[float, float], *, has_ticks: bool) -> str | None:
    if (spec := getattr(style, f"{name}_format")) is not None:
        return checked_format(f"{name}_format", spec, ruler)
    if ruler.is_date:
        return None
    if ruler is not NUMBERS and all(map(looks_like_year, span)):
        return _PLAIN
    return "," + _PLAIN if has_ticks else None


def scale(
    name: str, style: Style, ruler: Ruler, looks: Looks, values: Array, ends: Ends, title: str, headroom: float = 0
) -> Scale:
    log, given = getattr(style, f"log_{name}"), getattr(style, f"{name}_ticks")
    ticks = None if given is None else ruler.ticks(given, f"{name}_ticks", log=log)
    span = _span(np.append(values, ticks or []), ends, log, headroom)
    if ticks is None and log:
        ticks = _log_ticks(*span, _label_share(name, span, looks))
    return Scale(
        kind="time" if ruler.is_date else "log" if log else "linear",
        title=title_lines(name, title, style, looks),
        span=span,
        ends=ends,
        ticks=ticks,
        format=_format(name, style, ruler, span, has_ticks=ticks is not None),
    )


def title_lines(name: str, default: str, style: Style, looks: Looks) -> list[str]:
    """A title of the user's stands as it is; one of ours is broken to fit."""
    given: str | None = getattr(style, f"{name}_title")
    if given is not None:
        return given.splitlines()
    letters = (looks.width if name == "x" else looks.height) / looks.letter_width
    return textwrap.wrap(default, max(int(letters), 10), break_long_words=False, break_on_hyphens=False)


def values_of(rows: pl.DataFrame, names: Sequence[str]) -> Array:
    return pl.concat([rows[name] for name in names if name in rows.columns]).drop_nulls().to_numpy()


def x_scale(rows: pl.DataFrame, view: View, style: Style, looks: Looks, title: str, ruler: Ruler) -> Scale:
    return scale("x", style, ruler, looks, values_of(rows, ["x", "x_end"]), view.x_ends, title)


def _log_floor(rows: pl.DataFrame) -> float:
    """The foot of a log axis: the lowest positive height, but not far under the lowest dot."""
    positive = rows.filter(pl.col("estimate") > 0)
    dots = positive.filter(layer="dots")
    estimates = (dots if dots.height else positive)["estimate"].to_numpy()
    lowest = float(estimates.min()) if len(estimates) else 1.0
    heights = values_of(rows, HEIGHTS)
    floor = max(float(heights[heights > 0].min(initial=lowest)), lowest / 4)
    return float(positive.filter(layer="hline")["estimate"].to_numpy().min(initial=floor))


def y_scale(rows: pl.DataFrame, view: View, style: Style, looks: Looks, title: str, headroom: float) -> Scale:
    (low, high), heights = view.y_ends, values_of(rows, HEIGHTS)
    if len(heights) and not ((low is None or heights.max() > low) and (high is None or heights.min() < high)):
        raise BinsError("y_range holds no point of the curve frame. Widen it.")
    if view.log_y and low is None and (heights < (floor := _log_floor(rows))).any():
        low = floor / 1.1
    return scale("y", style, NUMBERS, looks, heights, (low, high), title, headroom)
