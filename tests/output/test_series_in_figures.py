"""How groups and overlaid plots are told apart."""

import numpy as np
import polars as pl
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from output.drawing import FRAME, artists, caption, draw, legend_of, plot, reg

from binsframe import BinsError

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
NAMED = FRAME.with_columns(name=pl.format("f{}", "firm"))


def colours(ax):
    return [to_hex(dots.get_facecolor()[0]) for dots in artists(ax, "dots")]


def both_colours(curve, **options):
    drawn = list(dict.fromkeys(dot["fill"].lower() for dot in draw(curve, **options).items("symbol")))
    assert drawn == colours(plot(curve, **options))
    return drawn


def grows_lighter(found):
    return (np.diff([np.dot(to_rgb(colour), [0.21, 0.72, 0.07]) for colour in found]) > 0).all()


def grouped(labels, dtype=None, **options):
    group = (pl.col("firm") % len(labels)).replace_strict(range(len(labels)), labels, return_dtype=dtype)
    return reg(by=group, nbins=2, **options)


def test_eleven_groups_have_eleven_colours():
    assert len(set(both_colours(grouped(list("abcdefghijk"))))) == 11


@pytest.mark.parametrize(
    ("labels", "is_enum", "is_ordered"),
    [
        ([5, 10, 20, 40], False, True),
        (["poor", "fair", "good", "best"], True, True),
        (["Q1", "Q2", "Q3", "Q4"], True, True),
        (["east", "north", "south", "west"], True, False),
        (["poor", "fair", "good", "best"], False, False),
        ([1, 2, 3], False, False),
    ],
)
def test_ordered_groups_have_ordered_colours(labels, is_enum, is_ordered):
    found = both_colours(grouped(labels, pl.Enum(labels) if is_enum else None))
    assert (found[0] == "#440154" and grows_lighter(found)) if is_ordered else found[:3] == [BLUE, ORANGE, GREEN]


def test_many_groups_are_thin_lines_without_a_legend():
    curve = reg(NAMED, by="name", nbins=3, ci=(0, 0))
    ax, drawing = plot(curve), draw(curve)
    assert (ax.get_legend(), drawing.texts("legend-label"), artists(ax, "dots")) == (None, [], [])
    assert {to_hex(line.get_color()) for line in ax.lines} == {BLUE}
    assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), curve.filter(layer="dots")["estimate"])
    assert [len(path) for path in drawing.paths("line")] == [3] * 25
    assert caption(ax) == drawing.caption == "Thin lines: 25 series. Not shown: the limits of the thin lines."
    assert len(draw(curve, legend="right").texts("legend-label")) == 25


def test_many_ordered_groups_say_which_way_their_colours_run():
    ax = plot(reg(by="firm", nbins=2, line=1), histogram=True, bin_edges=True)
    assert grows_lighter(line.get_color() for line in artists(ax, "thin"))
    assert caption(ax).startswith("Thin lines: 25 series, from firm = 0 (dark) to firm = 24 (light).")


def test_a_thin_series_of_one_dot_still_shows():
    assert len(artists(plot(reg(by="firm", nbins=1)), "thin dots")) == 25


@pytest.mark.parametrize("highlight", [[3, 12], ["firm = 12", "3"], np.array([3, 12])])
def test_highlighted_series_are_named_and_the_others_are_grey(highlight):
    curve = reg(by="firm", nbins=3, poly=1)
    options = {"highlight": highlight, "slope": True, "histogram": True, "data": FRAME}
    ax, drawing = plot(curve, **options), draw(curve, **options)
    assert legend_of(ax)[1] == drawing.texts("legend-label") == ["firm = 3", "firm = 12", "Other series"]
    assert (colours(ax), [to_hex(line.get_color()) for line in artists(ax, "thin")]) == ([BLUE, ORANGE], [GREY] * 23)
    assert [path[0]["stroke"].lower() for path in drawing.paths("line")] == [GREY] * 23 + [BLUE, ORANGE]
    assert len(artists(ax, "note")) == 2


def test_highlight_takes_a_part_of_a_label_and_refuses_a_stranger():
    curve = reg(by="g", quantile=[0.25, 0.75])
    ax = plot(curve, highlight="q0.25", colors=["red", "blue"])
    assert legend_of(ax)[1] == ["g = a, 25th percentile", "g = b, 25th percentile", "Other series"]
    assert (colours(ax), len(artists(ax, "connect"))) == (["#ff0000", "#0000ff"], 2)
    with pytest.raises(BinsError, match="highlight: no series is labelled 'c'"):
        curve.bins.chart(highlight="c")
    assert reg().bins.chart(highlight="c").to_dict() == reg().bins.chart().to_dict()


@pytest.mark.parametrize(
    ("groups", "is_shared", "farthest"), [(2, False, 3), (4, False, 3), (8, False, 0), (6, True, 6)]
)
def test_a_dot_moves_little_and_stays_inside_the_frame(groups, is_shared, farthest):
    x = (pl.col("x") * 5).floor().clip(0, 3) + (0 if is_shared else pl.col("w") / 1000)
    curve = reg(FRAME.with_columns(x=x), by=pl.col("firm") % groups, spacing=[0.5, 1.5, 2.5], nbins=None, ci=(0, 0))
    drawn, x = np.array([dot["x"] for dot in draw(curve).items("symbol")]), curve.filter(layer="dots")["x"].to_numpy()
    assert np.abs(drawn - (10 + 460 * (x - x.min()) / np.ptp(x))).max() == pytest.approx(farthest, abs=1e-6)
    assert 3.99 < drawn.min() < drawn.max() < 476.01


def test_a_dot_of_few_rows_is_small():
    curve = reg().with_columns(n=pl.Series([1, 4, 5, 50, 50, 50]))
    ax, drawing = plot(curve), draw(curve)
    for sizes in (artists(ax, "dots")[0].get_sizes(), [dot["size"] for dot in drawing.items("symbol")]):
        assert_allclose(np.divide(sizes, max(sizes)), [0.25, 0.25, 1, 1, 1, 1])
    assert caption(ax) == drawing.caption == "Small dots: fewer than 5 rows."
    assert caption(plot(curve.with_columns(n=1))) == caption(plot(curve, dot_size=30)) == ""


def test_fits_on_one_axes_differ_in_colour_and_stack_their_slopes():
    ax = Figure(figsize=(3, 3)).subplots()
    for outcome in (pl.col("w"), -pl.col("w"), pl.col("y")):
        FRAME.bins.fit(outcome, "x", nbins=3, poly=1).plot(ax, slope=True)
    notes = artists(ax, "note")
    assert colours(ax) == [to_hex(note.get_color()) for note in notes] == [BLUE, ORANGE, GREEN]
    boxes = [note.get_window_extent() for note in notes]
    assert [box.count_overlaps(boxes) for box in boxes] == [1, 1, 1]
    assert caption(ax) == "Line: linear fit."


def test_a_named_series_keeps_its_colour_on_the_same_axes():
    ax = plot(reg(by="g"))
    for curve in (reg(by="g").filter(g="b").vstack(reg(by="g").filter(g="a")), reg()):
        curve.bins.plot(ax)
    assert colours(ax) == [BLUE, ORANGE, ORANGE, BLUE, GREEN]
    ax.clear()
    assert colours(reg().bins.plot(ax)) == [BLUE]


def test_a_legend_leaves_the_axes_if_it_would_hide_a_mark():
    def is_inside(curve):
        ax = plot(curve)
        ax.figure.draw_without_rendering()
        return ax.get_legend().get_window_extent().overlaps(ax.bbox)

    filled = reg(by="g", nbins=30, ci=(0, 0)).with_columns(conf_low=-9.0, conf_high=9.0)
    assert (is_inside(reg(by="g")), is_inside(filled)) == (True, False)
