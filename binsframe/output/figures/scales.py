"""A panel's axes: what they span, their ticks and their labels."""

from __future__ import annotations

import datetime as dt
import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.output.figures.bulk import uncut_range
from binsframe.output.figures.formats import PLAIN, checked_format, format_date, format_number
from binsframe.output.figures.levels import labelled
from binsframe.output.figures.looks import Looks
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import HEIGHTS, Curves
from binsframe.output.figures.ruler import NUMBERS, Ruler, looks_like_year
from binsframe.output.figures.scene import Scale
from binsframe.output.figures.whole import holds_whole_numbers
from binsframe.output.figures.window import View

Ends = tuple[float | None, float | None]

_MARGIN = 0.03
_TITLE_SIZE = 1.1  # of an axis title's letters, against those inside a panel
_LONGEST_DATE = dt.datetime(2000, 9, 27, 12)  # a Wednesday


def round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on that is at least this."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * multiple for multiple in (1, 2, 5, 10) if power * multiple >= least)


def log_ticks(low: float, high: float, share: float, *, whole: bool) -> list[float]:
    """The fullest regular pattern that gives each label its `share` of the axis.

    It runs on past the data, in case the user widens the axis.
    """
    decades = math.log10(high / low)
    if decades < 0.9:
        step = max(round_step(high * (1 - 10 ** (-share * decades)) or high / 10), 1 if whole else 0)
        return [float(f"{step * count:.12g}") for count in range(max(int(low / step), 1), int(high / step) + 2)]
    needed = share * decades
    multiples = next((each for each in ((1, 2, 5), (1, 3)) if math.log10(each[1]) >= needed), (1,))
    powers = range(0 if whole else math.floor(math.log10(low)) - 2, math.ceil(math.log10(high)) + 3)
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


def _label_share(name: str, span: tuple[float, float], spec: str | None, ruler: Ruler, looks: Looks) -> float:
    """How much of the axis a tick's label needs."""
    if name == "y":
        return 1.8 * looks.line_height / looks.height
    if ruler.is_date:
        letters = len(format_date(_LONGEST_DATE, spec or "%b %d"))
    else:
        letters = max(len(format_number(float(f"{end:.1g}"), spec or "," + PLAIN)) for end in span)
    return 1.2 * (max(letters, 4) + 1) * looks.letter_width / looks.width


def _format(name: str, style: Style, ruler: Ruler, span: tuple[float, float], *, has_ticks: bool) -> str | None:
    if (spec := getattr(style, f"{name}_format")) is not None:
        return checked_format(f"{name}_format", spec, ruler)
    if ruler.is_date:
        return None
    if ruler is not NUMBERS and all(map(looks_like_year, span)):
        return PLAIN
    return "," + PLAIN if has_ticks else None


def given_parts(name: str, style: Style) -> frozenset[str]:
    return frozenset(part for part in ("title", "ticks", "format") if getattr(style, f"{name}_{part}") is not None)


def scale(
    name: str,
    style: Style,
    ruler: Ruler,
    looks: Looks,
    values: Array,
    ends: Ends,
    title: str,
    *,
    headroom: float = 0,
    whole: bool = False,
) -> Scale:
    log, given = getattr(style, f"log_{name}"), getattr(style, f"{name}_ticks")
    ticks = None if given is None else ruler.ticks(given, f"{name}_ticks", log=log)
    span = _span(np.append(values, ticks or []), ends, log, headroom)
    spec = _format(name, style, ruler, span, has_ticks=log or ticks is not None)
    room = _label_share(name, span, spec, ruler, looks)
    whole = whole and math.ceil(span[0]) <= span[1]  # a range between two whole numbers still needs ticks
    return Scale(
        kind="time" if ruler.is_date else "log" if log else "linear",
        title=title_lines(name, title, style, looks),
        span=span,
        ends=ends,
        ticks=log_ticks(*span, room, whole=whole) if ticks is None and log else ticks,
        format=spec,
        room=room,
        given=given_parts(name, style),
        is_whole=whole,
        offset=ruler.offset,
    )


def title_lines(name: str, default: str, style: Style, looks: Looks) -> list[str]:
    """A title of the user's stands as it is; one of ours is broken to fit."""
    given: str | None = getattr(style, f"{name}_title")
    if given is not None:
        return given.splitlines()
    room = max(int((looks.width if name == "x" else looks.height) / (_TITLE_SIZE * looks.letter_width)), 10)
    wrap = partial(textwrap.wrap, default, break_long_words=False, break_on_hyphens=False)
    # The narrowest that takes no more lines leaves no word alone on the last.
    return next(lines for letters in range(10, room + 1) if len(lines := wrap(letters)) <= len(wrap(room)))


def values_of(rows: pl.DataFrame, names: Sequence[str]) -> Array:
    return pl.concat([rows[name] for name in names if name in rows.columns]).drop_nulls().to_numpy()


def x_scale(rows: pl.DataFrame, peers: Curves, view: View, style: Style, looks: Looks, title: str) -> Scale:
    values = values_of(rows, ["x", "x_end"])
    if rows["level"].is_null().all() or len(peers.distinct("term")) > 1:
        return scale("x", style, peers.ruler, looks, values, view.x_ends, title, whole=holds_whole_numbers(peers))
    edges = np.append(values, values_of(rows, ["bin_left", "bin_right"]))
    plain = scale("x", replace(style, x_format=None), peers.ruler, looks, edges, view.x_ends, title)
    named = rows if plain.ticks is None else rows.filter((pl.col("bin_left") + 0.5).is_in(plain.ticks))
    return labelled(replace(plain, is_tight=True), named, looks)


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
    foot, top = (-np.inf, np.inf) if style.diagonal else uncut_range(rows, log=view.log_y)
    if view.log_y and (heights < (floor := _log_floor(rows))).any():
        foot = max(foot, floor)
    # An end that the user gave stands, and the other is not cut short of it.
    foot = foot if low is None and (high is None or foot < high) else -np.inf
    top = top if high is None and (low is None or top > low) else np.inf
    drawn = scale("y", style, NUMBERS, looks, heights.clip(foot, top), (low, high), title, headroom=headroom)
    return replace(drawn, is_cut=(foot > -np.inf, top < np.inf))


def _covering(own: Scale, other: Scale) -> Scale:
    reach = np.array([*own.span, *other.span])
    reach = np.log(reach[reach > 0]) if own.kind == "log" else reach
    margin = _MARGIN * (np.ptp(reach) or 1)
    padded = np.array([reach.min() - margin, reach.max() + margin])
    span = (np.exp(padded) if own.kind == "log" else padded).tolist()
    for side, outermost in enumerate((min, max)):
        # A range given for one axis serves the other too, if that hides nothing.
        given = other.ends[side]
        if given is not None and given == outermost(given, own.span[side]) and (given > 0 or own.kind != "log"):
            span[side] = given
    low, high = (free if end is None else end for free, end in zip(span, own.ends, strict=True))
    if own.kind == "log" and "ticks" not in own.given:
        own = replace(own, ticks=log_ticks(low, high, own.room, whole=own.is_whole))
    return replace(own, span=(low, high), is_tight=True)


def with_same_range(x: Scale, y: Scale) -> tuple[Scale, Scale]:
    """Both axes widened to hold all of either, so that y = x runs from corner to corner."""
    return _covering(x, y), _covering(y, x)
