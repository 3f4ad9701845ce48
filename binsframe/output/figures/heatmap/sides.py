"""Where the bins of one variable lie along a heat map's axis: at their values, or at their ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.output import wording
from binsframe.output.figures import captions, scales, titles
from binsframe.output.figures.formats import checked_format, format_date, format_number
from binsframe.output.figures.looks import Looks
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import Curves
from binsframe.output.figures.ruler import ZONELESS, Ruler
from binsframe.output.figures.scene import Scale
from binsframe.output.figures.whole import holds_whole_numbers
from binsframe.output.figures.window import given_ends, trimmed_range

_STRIP = 0.04  # the width of a bin that holds one value, as a share of the axis
_LINES = {"x": "vlines", "y": "hlines"}


@dataclass(frozen=True)
class Side:
    """One axis of one panel."""

    scale: Scale
    ruler: Ruler
    bins: pl.DataFrame  # bin, n, left, right, is_heap, and where it is drawn: start, end
    lines: list[float]  # the values of the user's reference lines
    cropped: list[str]  # in words
    is_ranked: bool

    def place(self, values: Array) -> Array:
        """The positions of values of the variable."""
        return _ranks_of(values, self.bins) if self.is_ranked else values

    def in_view(self) -> pl.DataFrame:
        """The bins that show, cut to the axis, each with its `share` of the axis."""
        low, high = self.scale.span
        bins = self.bins.with_columns(pl.col("start", "end").clip(low, high)).filter(pl.col("start") < pl.col("end"))
        start, end = pl.col("start"), pl.col("end")
        if self.scale.kind == "log":
            return bins.with_columns(share=(end / start).log() / math.log(high / low))
        return bins.with_columns(share=(end - start) / (high - low))


def _between_whole_numbers(rows: pl.DataFrame) -> pl.DataFrame:
    """Move each edge to halfway between the whole numbers that it parts. Only the first bin holds its left edge."""
    left, right, x, own = pl.col("bin_left"), pl.col("bin_right"), pl.col("x"), ["panel", "bin"]
    start = pl.when(pl.col("bin") == 1).then(left.ceil() - 0.5).otherwise(left.floor() + 0.5)
    end = right.floor() + 0.5
    # An outer bin of one value ends at that value, so it is mirrored to match the inner ones.
    is_first = (pl.col("bin") == 1) & (x.max().over(own) == left)
    is_last = (pl.col("bin") == pl.col("bin").max().over("panel")) & (x.min().over(own) == right)
    return rows.with_columns(
        bin_left=pl.when(is_first).then(pl.coalesce(2 * left - end, start)).otherwise(start),
        bin_right=pl.when(is_last).then(pl.coalesce(2 * right - start, end)).otherwise(end),
    )


def _bins(rows: pl.DataFrame, *, log: bool) -> pl.DataFrame:
    """Each panel's bins, in logs if the axis is. An edge that is withheld, or off a log axis, mirrors the other one."""
    values = pl.col("x", "bin_left", "bin_right")
    if log:
        rows = rows.filter(pl.col("x") > 0).with_columns(pl.when(values > 0).then(values.log()).name.keep())
    left, right, mean = pl.col("bin_left").first(), pl.col("bin_right").first(), pl.col("x").mean()
    bins = rows.group_by("panel", "bin").agg(
        mean,
        pl.sum("n"),
        is_single=(pl.min("x") == pl.max("x")) & (mean == mean.round()),
        bin_left=left,
        bin_right=right,
        left=left.fill_null(pl.min_horizontal(2 * mean - right, pl.min("x"))),
        right=right.fill_null(pl.max_horizontal(2 * mean - left, pl.max("x"))),
    )
    # The mean of equal values may miss them by a rounding error.
    return bins.with_columns(is_heap=pl.col("right") - pl.col("left") <= 1e-12 * pl.col("x").abs()).sort("panel", "bin")


def _with_strips(bins: pl.DataFrame, width: float) -> pl.DataFrame:
    """Widen each heap: outwards at an end of the axis, and otherwise by up to a third of each neighbour."""
    left, right, is_heap = pl.col("left"), pl.col("right"), pl.col("is_heap")

    def room(step: int) -> pl.Expr:
        third = (left - left.shift(1) if step == 1 else right.shift(-1) - right) / 3
        is_outer = left.shift(-step).is_null() & third.is_not_null()
        return pl.when(is_heap & ~is_outer).then(third.clip(0, width / 2).fill_null(width)).otherwise(0).over("panel")

    bins = bins.with_columns(start=left - room(1), end=right + room(-1))
    before = pl.when(is_heap).then("end").shift(1).over("panel")
    after = pl.when(is_heap).then("start").shift(-1).over("panel")
    return bins.with_columns(start=pl.max_horizontal("start", before), end=pl.min_horizontal("end", after))


def _with_wide_floor(bins: pl.DataFrame, width: float) -> pl.DataFrame:
    """A first bin of one whole number, such as a heap at zero, is a hairline on a long axis. It widens outwards."""
    is_hairline = (pl.col("bin") == 1) & (pl.col("right") - pl.col("left") == 1) & pl.lit(width > 2)
    start = pl.when(is_hairline).then(pl.col("end") - width).otherwise("start")
    return bins.with_columns(start=start, is_heap=pl.col("is_heap") | is_hairline)


def _edges(bins: pl.DataFrame, *names: str) -> Array:
    return bins.select(names).to_numpy().ravel()


def _check_log(name: str, curves: Curves, low: float | None) -> None:
    if curves.ruler.is_date:
        raise BinsError(f"log_{name} does not apply to dates. Remove it.")
    means = curves.rows["x"]
    if not (means > 0).any() or (low is None and (means <= 0).any()):
        raise BinsError(
            f"log_{name} needs positive values, and {titles.x_title(curves)} goes down to {means.min()!r}. "
            f"Give a positive {name}_range, or pass ranks=True."
        )


def _span(name: str, natural: tuple[float, float], ends: scales.Ends) -> tuple[float, float]:
    low, high = (own if end is None else end for own, end in zip(natural, ends, strict=True))
    if not low < high:
        raise BinsError(f"{name}_range holds no cell. Widen it.")
    return float(low), float(high)


def _at_values(name: str, own: Curves, peers: Curves, style: Style, looks: Looks, held: Array) -> Side:
    """`held` are values that the axis must hold besides its own."""
    log, ruler, title = getattr(style, f"log_{name}"), own.ruler, titles.x_title(own)
    ends = given_ends(f"{name}_range", getattr(style, f"{name}_range"), ruler, log)
    if log:
        _check_log(name, peers, ends[0])
    lines = ruler.positions(getattr(style, _LINES[name]), _LINES[name], log=log)
    marked = np.array(lines + ruler.ticks(getattr(style, f"{name}_ticks"), f"{name}_ticks", log=log))
    marked, held = (np.log(marked), np.log(held[held > 0])) if log else (marked, held)
    whole = holds_whole_numbers(peers)
    bins = _bins(_between_whole_numbers(peers.rows) if whole else peers.rows, log=log)
    # A long tail is cut to the width of an average bin, beyond the outer bin's mean.
    means = bins["x"].to_numpy()
    tail = 1 / bins["bin"].n_unique()
    strip = float(_STRIP * np.ptp(trimmed_range(_edges(bins, "left", "right"), means, marked, tail)) or 0.5)
    bins = _with_strips(bins, strip)
    bins = _with_wide_floor(bins, strip) if whole and not log else bins
    kept = np.r_[marked, held, _edges(bins if style.diagonal else bins.filter("is_heap"), "start", "end")]
    natural = trimmed_range(np.append(_edges(bins, "start", "end"), kept), means, kept, tail)
    if log:
        bins = bins.with_columns(pl.col("left", "right", "start", "end").exp())
        natural = math.exp(natural[0]), math.exp(natural[1])
    if whole and not log and not len(kept):
        natural = math.floor(natural[0] + 0.5) - 0.5, math.ceil(natural[1] - 0.5) + 0.5
    span = _span(name, natural, ends)
    reach = scales.values_of(peers.rows, ["x", "bin_left", "bin_right"])
    cropped = captions.cropped(title, reach, span, ruler, log=log)
    scale = scales.scale(name, style, ruler, looks, np.array(span), span, title, whole=whole)
    scale, bins = replace(scale, ends=ends, is_tight=True), bins.filter(panel=own.rows["panel"][0])
    return Side(scale, ruler, bins, lines, cropped, is_ranked=False)


def _ranks_of(values: Array, bins: pl.DataFrame) -> Array:
    """Within its bin a value lies in proportion. One beyond all bins has no place."""
    return np.interp(values, _edges(bins, "left", "right"), _edges(bins, "start", "end"), np.nan, np.nan)


def _labels(values: Array, spec: str | None, ruler: Ruler) -> list[str]:
    if ruler.is_date and spec is not None:
        return [format_date(moment, spec) for moment in ZONELESS.series(values)]
    if spec is not None:
        return [format_number(value, spec) for value in values]
    if ruler.is_date:
        return [ruler.in_words(value, float(np.ptp(values))) for value in values]
    # Three digits, or as many as tell a value from its neighbours.
    gaps = [np.abs(values[values != value] - value).min(initial=np.inf) for value in values]
    return [ruler.in_words(value, min(abs(value), 50 * gap)) for value, gap in zip(values, gaps, strict=True)]


def _whole_range(row: wording.Row, spec: str | None, ruler: Ruler) -> str:
    """The whole numbers in a bin. One whose cells all have the same whole mean is taken to hold only that."""

    def text(value: float) -> str:
        return ruler.in_words(value, 1) if spec is None else format_number(value, spec)

    left, right = row["bin_left"], row["bin_right"]
    if row["is_single"]:
        return text(row["x"])
    if left is None or right is None:
        return f"from {text(left + 0.5)}" if left else f"to {text(right - 0.5)}" if right else "all"
    return "–".join(dict.fromkeys([text(left + 0.5), text(right - 0.5)]))


def _rank_ticks(name: str, bins: pl.DataFrame, ruler: Ruler, style: Style, *, whole: bool) -> dict[float, str]:
    """The values that the user gave, or else the edges, or each bin's own whole numbers."""
    given, spec = getattr(style, f"{name}_ticks"), getattr(style, f"{name}_format")
    spec = None if spec is None else checked_format(f"{name}_format", spec, ruler)
    if given is not None:
        values = np.array(ruler.ticks(given, f"{name}_ticks", log=False))
        places = _ranks_of(values, bins)
    elif whole:
        return {row["bin"]: _whole_range(row, spec, ruler) for row in bins.to_dicts()}
    else:
        values, places = _edges(bins, "bin_left", "bin_right"), _edges(bins, "start", "end")
    known = np.isfinite(values + places)
    return dict(zip(places[known].tolist(), _labels(values[known], spec, ruler), strict=True))


def _at_ranks(name: str, own: Curves, style: Style, looks: Looks) -> Side:
    ruler, title, whole = own.ruler, titles.x_title(own), holds_whole_numbers(own)
    bins = _bins(_between_whole_numbers(own.rows) if whole else own.rows, log=False)
    bins = bins.with_columns(start=pl.col("bin") - 0.5, end=pl.col("bin") + 0.5, is_heap=False)
    values, places = _edges(bins, "left", "right"), _edges(bins, "start", "end")
    low, high = given_ends(f"{name}_range", getattr(style, f"{name}_range"), ruler, log=False)
    # An end at a heap takes all of it in.
    start = None if low is None else -float(np.interp(-low, -values[::-1], -places[::-1]))
    ends = start, None if high is None else float(np.interp(high, values, places))
    span, given = _span(name, (places[0], places[-1]), ends), scales.given_parts(name, style)
    shown = float(values[0] if low is None else low), float(values[-1] if high is None else high)
    ticks = _rank_ticks(name, bins, ruler, style, whole=whole)
    letters = max(map(len, ticks.values()), default=0) + 1
    room = letters * looks.letter_width / looks.width if name == "x" else looks.line_height / looks.height
    if "ticks" not in given:
        ticks = dict(list(ticks.items())[:: math.ceil(room * (span[1] - span[0]))])
    heading = scales.title_lines(name, title, style, looks)
    scale = Scale("linear", heading, span, ends, list(ticks), None, room, given, list(ticks.values()), is_tight=True)
    lines = ruler.positions(getattr(style, _LINES[name]), _LINES[name], log=False)
    reach = scales.values_of(own.rows, ["x", "bin_left", "bin_right"])
    cropped = captions.cropped(title, reach, shown, ruler, log=False)
    return Side(scale, ruler, bins, lines, cropped, is_ranked=True)


def _side(name: str, curves: Curves, panel: str, style: Style, looks: Looks, held: Array) -> Side:
    """At their values, the panels of one variable cover the same range."""
    own = replace(curves, rows=curves.rows.filter(panel=panel))
    if style.ranks:
        return _at_ranks(name, own, style, looks)
    peers = curves.rows.filter(pl.col("term").eq_missing(own.rows["term"][0]))
    return _at_values(name, own, replace(curves, rows=peers), style, looks, held)


def both_sides(along: dict[str, Curves], panel: str, style: Style, looks: Looks) -> dict[str, Side]:
    """The "x" and "y" of a panel. For a diagonal, each holds the range of the other."""
    sides = {name: _side(name, curves, panel, style, looks, np.empty(0)) for name, curves in along.items()}
    if not style.diagonal:
        return sides
    if sides["x"].ruler.is_date != sides["y"].ruler.is_date:
        raise BinsError("diagonal draws x2 = x1, and only one of them holds dates. Remove it.")
    held = np.ravel([side.scale.span for side in sides.values()])
    return {name: _side(name, curves, panel, style, looks, held) for name, curves in along.items()}
