"""Which marks draw a panel's rows, and how each looks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from binsframe.output.figures.looks import DASHES, Corner, Looks
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import HEIGHTS
from binsframe.output.figures.ruler import NUMBERS, Ruler
from binsframe.output.figures.scales import round_step
from binsframe.output.figures.scene import GREY, Mark

_DASH_NAMES = ("Dashed", "Dotted", "Dash-dot", "Long-dashed", "Dash-dot-dot")  # of all but the first of DASHES
_BIN_TIPS = {"bin": "Bin", "range": "Range", "n": "Rows"}
_DOT_TIPS = _BIN_TIPS | {"x_text": "x", "estimate_text": "Estimate"}
_LARGEST_AREA = 260
_TOUCHING = 4  # intervals that are nearer than this many pixels overprint
_FARTHEST, _FARTHEST_FROM_A_VALUE = 3, 6  # pixels that a dot may move: farther from an x that the series share
FEW_ROWS = 5  # a dot of fewer is small


@dataclass(frozen=True)
class Stroke:
    """One of the lines that a series can have: its spline, or a polynomial."""

    layer: str
    power: float | None
    name: str
    words: str  # that tell a reader which line this is
    width: float
    dash: Sequence[float] | None

    def of(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.filter(pl.col("layer") == self.layer, pl.col("power").eq_missing(self.power))


def span_of(values: pl.Series) -> float:
    numbers = values.drop_nulls().to_numpy()
    return float(np.ptp(numbers) or abs(numbers[0])) if len(numbers) else 0.0


def range_text(rows: pl.DataFrame, ruler: Ruler, span: float) -> pl.Series:
    left, right = (ruler.readable(rows[name], span) for name in ("bin_left", "bin_right"))
    return left.fill_null("lowest") + " to " + right.fill_null("highest")


def _with_own_tips(rows: pl.DataFrame, ruler: Ruler) -> pl.DataFrame:
    x_span, y_span = span_of(rows["x"]), span_of(rows["estimate"])
    estimate, low, high = (NUMBERS.readable(rows[name], y_span) for name in HEIGHTS)
    return rows.with_columns(
        pl.col("bin", "n").cast(pl.Int64),
        range=rows["level"].fill_null(range_text(rows, ruler, x_span)),
        x_text=rows["level"].fill_null(ruler.readable(rows["x"], x_span)),
        estimate_text=estimate,
        limits_text=low + " to " + high,
    )


def with_tips(rows: pl.DataFrame, ruler: Ruler) -> pl.DataFrame:
    """The digits suit each outcome and each x."""
    parts = rows.with_row_index("place").partition_by("outcome", "term", "model", "deriv", "scale")
    return pl.concat([_with_own_tips(part, ruler) for part in parts]).sort("place").drop("place")


def with_shifts(rows: pl.DataFrame, width: float, *, log_x: bool) -> pl.DataFrame:
    """Set the series side by side in each panel where their intervals would overprint."""
    x = pl.col("x").log() if log_x else pl.col("x")
    pixels = (x - x.min()) / (x.max() - x.min()).replace(0, 1) * width
    intervals = rows.with_columns(pixels=pixels.over("panel")).filter(layer="ci").sort("pixels", maintain_order=True)
    touches = (pl.col("pixels").diff() < _TOUCHING) & (pl.col("key") != pl.col("key").shift())
    # Where a series' own intervals touch, a shift would part nothing, and would move them past several bins.
    intervals = intervals.with_columns(gap=pl.col("pixels").diff().median().over("panel", "key"))
    has_room = (pl.col("gap").min() >= _TOUCHING).fill_null(True)
    crowded = intervals.filter(((touches.mean() > 0.25) & has_room).over("panel"))
    # A series that already lies to the left moves left, so that the shift never closes a gap.
    is_shared = (pl.col("pixels").diff() < 1e-6).mean().over("panel") > 0.25
    crowded = crowded.with_columns(farthest=pl.when(is_shared).then(_FARTHEST_FROM_A_VALUE).otherwise(_FARTHEST))
    series = crowded.group_by("panel", "key", maintain_order=True).agg(pl.mean("pixels", "farthest"))
    place, step = pl.col("pixels").rank("ordinal") - (pl.len() + 1) / 2, 2 * pl.col("farthest") / (pl.len() - 1)
    shifts = series.select("panel", "key", shift=pl.when(step > 1.5).then(place * step.clip(0, 6)).over("panel"))
    rows = rows.join(shifts, on=["panel", "key"], how="left", maintain_order="left")
    return rows.with_columns(shift=pl.when(pl.col("layer").is_in(["dots", "ci"])).then("shift"))


@dataclass(frozen=True)
class Marks:
    """`everything` is the rows of all panels, which share the look of each line and the size of a dot."""

    everything: pl.DataFrame
    looks: Looks
    style: Style

    @cached_property
    def strokes(self) -> list[Stroke]:
        """Dashes tell the series apart if each has one line, and otherwise they tell the lines apart."""
        lines = self.everything.filter(pl.col("layer").is_in(["line", "poly"]))
        kinds = lines.select("layer", "power").unique().sort("layer", "power").rows()
        if len(kinds) <= 1:
            return [Stroke(layer, power, layer, "Line", 1.8, None) for layer, power in kinds]
        (layer, power), *others = kinds
        words, dash = ("Solid line", DASHES[0]) if self.style.dashes is None else ("Thick line", None)
        strokes = [Stroke(layer, power, layer, words, 1.8, dash)]
        for (layer, power), (words, dash) in zip(others, itertools.cycle(zip(_DASH_NAMES, DASHES[1:], strict=True))):
            name = layer if strokes[-1].layer != layer else f"{layer} {power:g}"
            strokes.append(Stroke(layer, power, name, f"{words} line", 1.2, dash))
        return strokes

    @cached_property
    def dots(self) -> pl.DataFrame:
        """A series without dots shows its intervals' estimates in their place."""
        has_dots = (pl.col("layer") == "dots").any().over("panel", "key")
        dots = self.everything.filter(pl.col("layer") == pl.when(has_dots).then(pl.lit("dots")).otherwise(pl.lit("ci")))
        if self.style.dot_size == "count":
            count = pl.col("n").fill_null(1)
            return dots.with_columns(area=count / count.max() * _LARGEST_AREA, is_small=False)
        crowd = dots.group_by("panel").len()["len"].to_numpy().max(initial=1)
        area = self.style.dot_size or float(np.clip(round(330 / crowd**0.5), 12, 55))
        # In a table of means, every dot is one row.
        is_small = (pl.col("n") < FEW_ROWS) & (pl.max("n") >= FEW_ROWS) & (self.style.dot_size is None)
        return dots.with_columns(area=pl.when(is_small).then(area / 4).otherwise(area), is_small=is_small)

    @cached_property
    def is_all_thin(self) -> bool:
        return self.everything.filter(layer="thin")["key"].n_unique() == len(self.looks.keys)

    @cached_property
    def centres(self) -> pl.DataFrame:
        """The intervals of each series whose dots are not their centres."""
        place = ["panel", "key", "bin", "x"]
        dots = self.dots.select(*place, dot="estimate")
        intervals = self.everything.filter(layer="ci").join(dots, on=place, how="left", nulls_equal=True)
        is_centred = pl.col("estimate").is_close(pl.col("dot")).fill_null(False)
        return intervals.filter(~is_centred.all().over("panel", "key")).drop_nulls(["conf_low", "conf_high"])

    @cached_property
    def bare_bands(self) -> pl.DataFrame:
        """A band with nothing drawn in it shows its own estimate, whose dash tells the series apart."""
        is_filled = pl.col("layer").is_in(["dots", "ci", "line", "poly"]).any().over("panel", "key")
        return self.everything.filter(pl.col("layer") == "band", ~is_filled)

    def counts(self) -> dict[int, float]:
        """Round numbers of rows, and the areas of the dots that stand for them."""
        if self.style.dot_size != "count" or self.dots.is_empty():
            return {}
        most = int(self.dots["n"].fill_null(1).to_numpy().max())
        step = max(int(round_step(most / 4)), 1)
        return {count: count / most * _LARGEST_AREA for count in range(step, most + 1, step)}

    def _recoloured(self, mark: Mark) -> list[Mark]:
        """Split a mark by its series' line colours."""
        colours = self.looks.line_colours
        marks = [replace(mark, rows=mark.rows.filter(~pl.col("key").is_in(list(colours))))]
        for index, colour in enumerate(dict.fromkeys(colours.values())):
            keys = [key for key in colours if colours[key] == colour]
            name = mark.name if index == 0 and marks[0].rows.is_empty() else f"{mark.name}, colour {index}"
            marks.append(replace(mark, name=name, rows=mark.rows.filter(pl.col("key").is_in(keys)), colour=colour))
        return marks

    def _background(self, rows: pl.DataFrame) -> list[Mark]:
        raw, opacity = rows.filter(layer="raw"), 0.2 if len(self.looks.keys) <= 3 else 0.12
        is_owned = len(self.looks.keys) > 1 and not self.everything.filter(layer="raw")["key"].has_nulls()
        marks = [
            Mark("speck", "raw", raw, colour=None if is_owned else GREY, opacity=0.22),
            Mark("ribbon", "band", rows.filter(layer="band"), opacity=opacity),
        ]
        if self.style.poly_limits:
            limits = rows.filter(layer="poly").drop_nulls(["conf_low", "conf_high"])
            marks += self._recoloured(Mark("ribbon", "poly limits", limits, opacity=opacity * 0.7))
        return marks

    def _thin(self, rows: pl.DataFrame) -> list[Mark]:
        thin, is_alone = rows.filter(layer="thin"), pl.len().over("piece") == 1
        opacity = float(np.clip(4 / max(thin["piece"].n_unique(), 1) ** 0.5, 0.25, 0.8 if self.is_all_thin else 0.5))
        return [
            Mark("line", "thin", thin.filter(~is_alone), opacity=opacity, width=0.9, tips={"name": "Name"}),
            Mark("speck", "thin dots", thin.filter(is_alone), opacity=opacity),
        ]

    def _references(self, rows: pl.DataFrame) -> list[Mark]:
        knots, dashed = rows.filter(layer="knot"), (4, 3)
        return [
            Mark("vline", "knot", knots.filter(pl.col("key").is_null()), colour=GREY, opacity=0.45, width=0.7),
            Mark("vline", "own knot", knots.drop_nulls("key"), opacity=0.45, width=0.7),
            Mark("hline", "zero", rows.filter(layer="zero"), colour=GREY),
            Mark("hline", "hline", rows.filter(layer="hline"), colour=GREY),
            Mark("vline", "vline", rows.filter(layer="vline"), colour=GREY),
            Mark("vline", "cutoff", rows.filter(layer="cutoff"), colour=GREY, dash=dashed),
        ]

    def _lines(self, rows: pl.DataFrame, panel: str) -> list[Mark]:
        lines = [Mark("line", s.name, s.of(rows), width=s.width, dash=s.dash) for s in reversed(self.strokes)]
        lines.append(Mark("line", "band estimate", self.bare_bands.filter(panel=panel), width=1.8, dash=None))
        if self.style.connect:
            # Dots are not joined across a cutoff, or across a bin that has none.
            skips = pl.col("bin").diff() > 1
            starts = (pl.struct("key", "segment").rle_id().diff() != 0) | skips
            joined = self.dots.filter(panel=panel).with_columns(piece=starts.fill_null(False).cum_sum())
            lines.append(Mark("line", "connect", joined, width=1.0))
        return [mark for line in lines for mark in self._recoloured(line)]

    def _points(self, rows: pl.DataFrame, panel: str) -> list[Mark]:
        intervals = rows.filter(layer="ci").drop_nulls(["conf_low", "conf_high"])
        return [
            Mark("interval", "ci", intervals, width=1.2, tips=_DOT_TIPS | {"limits_text": "Interval"}),
            Mark("tick", "centre", self.centres.filter(panel=panel), width=1.2),
            Mark("dot", "dots", self.dots.filter(panel=panel), width=1.2, hollow=self.style.hollow, tips=_DOT_TIPS),
        ]

    def plot(self, panel: str, corner: Corner, guides: list[Mark]) -> list[Mark]:
        """From back to front. The `guides` go with the reference lines."""
        rows = self.everything.filter(panel=panel)
        marks = self._background(rows) + self._thin(rows) + self._references(rows) + guides
        marks += self._lines(rows, panel) + self._points(rows, panel)
        marks.append(Mark("text", "note", rows.filter(layer="note"), align=corner))
        return [mark for mark in marks if mark.rows.height]

    def margin(self, panel: str) -> list[Mark]:
        rows = self.everything.filter(panel=panel)
        bars = Mark("bar", "bar", rows.filter(layer="bar"), opacity=0.45, tips=_BIN_TIPS)
        spikes = Mark("spike", "spike", rows.filter(layer="spike"), width=3, tips=_BIN_TIPS)
        return [mark for mark in (bars, spikes) if mark.rows.height]
