"""What the axes cover and where their ticks lie, in both renderers."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from output.drawing import FRAME, artists, boxes, caption, draw, plot, reg, tick_labels
from samples import layer, quietly

from binsframe import BinsError

RANDOM = np.random.default_rng(1)
WHOLE = FRAME.with_columns(x=pl.Series(RANDOM.integers(0, 19, 1200)), few=pl.Series(RANDOM.integers(0, 3, 1200)))


def with_wide_limits(curve, bins, factor=1000.0):
    """Only the given bins' limits move away from their estimates."""
    limits, estimate = pl.col("conf_low", "conf_high"), pl.col("estimate")
    wider = pl.when(pl.col("bin").is_in(bins)).then((limits - estimate) * factor + estimate).otherwise(limits)
    return curve.with_columns(wider.name.keep())


def numbers(labels):
    return [float(label.replace("−", "-").replace(",", "")) for label in labels]


@pytest.mark.parametrize("bins", [[1], [4, 12], [10, 11, 12]])
@pytest.mark.parametrize("options", [{}, {"by": "g"}])
@pytest.mark.slow
def test_a_few_huge_limits_are_cut_off(bins, options):
    usual = reg(nbins=12, ci=True, band=(0, 0), **options)
    curve = with_wide_limits(usual, bins)
    ax, drawing, others = plot(curve), draw(curve), usual.filter(~pl.col("bin").is_in(bins))
    (low, high), (least, most) = ax.get_ylim(), plot(usual).get_ylim()
    assert low < others["conf_low"].min() < others["conf_high"].max() < high
    assert high - low < 1.2 * (most - least)
    assert np.ptp([dot["y"] for dot in drawing.items("symbol")]) > 100
    assert caption(ax) == drawing.caption
    reach = caption(ax).partition("which are cut off (down to ")[2].removesuffix(").").split(", up to ")
    assert numbers(reach) == pytest.approx([curve["conf_low"].min(), curve["conf_high"].max()], rel=0.01)


def test_limits_are_cut_at_the_end_that_needs_it():
    curve = reg(y="positive", ci=True, nbins=8)
    curve = curve.with_columns(pl.col("conf_high") + 500 * (pl.col("bin") == 8))
    for options in ({}, {"y_range": (0, None)}):
        ax = plot(curve, **options)
        assert (ax.get_ylim()[1] < 5, "cut off (up to 50" in caption(ax)) == (True, True)
    ax = plot(curve, y_range=(None, 600))
    assert (ax.get_ylim()[1], "Not shown" in caption(ax)) == (600, False)


@pytest.mark.parametrize(
    "curve",
    [
        reg(ci=True, nbins=None),
        reg(y="v", band=3, line=3, nbins=10, finite_sample=False),
        reg(y="v", band=True, by=pl.int_range(1200) < 40, nbins=3),
        with_wide_limits(reg(band=True), range(1, 7), 30),
    ],
    ids=["default", "flat cubic", "small group", "wide throughout"],
)
def test_ordinary_limits_show_whole_between_the_outer_dots(curve):
    dots = layer(curve, "dots").group_by("series").agg(first=pl.min("x"), last=pl.max("x"))
    body = curve.join(dots, on="series", nulls_equal=True).filter(pl.col("x").is_between("first", "last"))
    low, high = plot(curve).get_ylim()
    assert low < body["conf_low"].min() < body["conf_high"].max() < high


def test_a_band_whose_ends_flatten_nothing_shows_whole():
    curve = reg(y=pl.col("y") + 30 * pl.col("x"), ci=True, band=True)
    ax = plot(curve)
    assert ax.get_ylim()[0] < curve["conf_low"].min() < curve["conf_high"].max() < ax.get_ylim()[1]
    assert "cut off" not in caption(ax)


def test_a_long_title_is_broken_evenly():
    title = plot(
        reg().with_columns(outcome=pl.lit("the share of pupils who pass the state test in maths at 9"))
    ).get_ylabel()
    assert title.splitlines() == ["the share of pupils who pass", "the state test in maths at 9"]


def test_a_caption_rounds_huge_numbers():
    curve = reg(FRAME.with_columns(pl.col("x") * 1e30), line=1)
    assert f"(up to {curve['x'].max():.4g})" in caption(plot(curve, x_range=(None, 5e29)))


@pytest.mark.parametrize("ci", [True, False])
def test_a_bands_flared_ends_run_out_of_the_frame(ci):
    usual = reg(ci=ci, band=True)
    dots, limits, estimate = layer(usual, "dots")["x"], pl.col("conf_low", "conf_high"), pl.col("estimate")
    is_inner = pl.col("x").is_between(dots.min(), dots.max())
    curve = usual.with_columns(pl.when(is_inner).then(limits).otherwise((limits - estimate) * 5 + estimate).name.keep())
    ax, body = plot(curve), usual.filter(is_inner)
    low, high = ax.get_ylim()
    assert low < body["conf_low"].min() < body["conf_high"].max() < high
    assert body["conf_high"].max() - body["conf_low"].min() > 0.9 * (high - low)
    assert "cut off" in caption(ax)
    assert caption(ax) == draw(curve).caption


def test_dots_and_bars_fill_two_fifths_of_the_height_however_wide_the_band():
    usual = reg(ci=True, band=True)
    curve = pl.concat(
        [usual.filter(pl.col("layer") != "band"), with_wide_limits(layer(usual, "band"), range(1, 7), 30)]
    )
    bars = layer(usual, "ci")
    assert bars["conf_high"].max() - bars["conf_low"].min() > 0.4 * np.ptp(plot(curve).get_ylim())
    assert np.ptp([bar[end] for bar in draw(curve).items("rule") for end in ("y", "y2")]) > 0.4 * 320


def test_the_caption_counts_the_bins_without_limits():
    curve = reg(band=True).with_columns(pl.when(pl.col("bin") < 5).then(pl.col("conf_low", "conf_high")).name.keep())
    assert caption(plot(curve)).endswith("Not shown: limits that cannot be estimated, in 2 bins.")


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ("x", {"nbins": "distinct"}),
        ("x", {"nbins": 7}),
        ("x", {"nbins": 7, "spacing": "even", "line": 1}),
        ("x", {"nbins": 7, "weights": "weight", "line": 1}),
        ("x", {"nbins": 7, "dots": False, "band": True}),
        ("x", {"nbins": 7, "min_bin_size": 5}),
        ("few", {"nbins": "distinct", "weights": "weight"}),
        (pl.col("few") + 2000, {"nbins": "distinct"}),
        (pl.col("few").clip(0, 1), {"nbins": "distinct"}),
    ],
)
def test_whole_numbers_get_whole_ticks(x, options):
    with quietly():
        curve = WHOLE.bins.reg("y", x, **options)
    for ticks in (plot(curve).get_xticks(), numbers(draw(curve, y_ticks=[]).texts("axis-label"))):
        assert len(ticks) >= 2
        assert list(ticks) == [round(tick) for tick in ticks]


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (pl.col("few") / 2, {"nbins": "distinct"}),
        (pl.int_range(1200) % 12 / 10, {"nbins": 2}),
        ((3 * pl.col("weight") - 4).clip(0, 1), {"spacing": [0.5]}),
        (pl.col("weight"), {"spacing": [1, 2], "min_bin_size": 5}),
    ],
)
def test_other_numbers_keep_their_fractions(x, options):
    assert any(tick % 1 for tick in plot(WHOLE.bins.reg("y", x.alias("x"), **options)).get_xticks())


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (1e5 + pl.col("x") * 8e5, {}),
        (1e9 * pl.col("x"), {"x_format": "$,.0f"}),
        (pl.col("x") / 1000, {}),
        ((pl.col("x") * 900).cast(pl.Int32).cast(pl.Date), {}),
        ((pl.col("x") * 60).cast(pl.Int32).cast(pl.Date), {"x_format": "%d %B %Y"}),
        ((20 * pl.col("x")).exp(), {"log_x": True}),
    ],
)
@pytest.mark.parametrize("panels", [2, 3])
@pytest.mark.slow
def test_tick_labels_do_not_touch(x, options, panels):
    curve = reg(FRAME.with_columns(x=x), by=pl.col("firm") % panels)
    figure = Figure(layout="constrained")
    axes = curve.bins.plot(figure.subplots(1, panels), facet="firm", **options)
    figure.draw_without_rendering()
    for ax in axes:
        shown = tick_labels(ax.xaxis)
        extents = [label.get_window_extent() for label in ax.get_xticklabels() if label.get_text() in shown]
        assert all(one.x1 < other.x0 for one, other in itertools.pairwise(extents))
        assert len(shown) >= (2 if panels == 2 else 1)


@pytest.mark.parametrize(
    "options", [{"nbins": (4, 3)}, {"nbins": (5, 2), "spacing": "even"}, {"nbins": "distinct", "weights": "weight"}]
)
def test_a_whole_value_lies_inside_its_own_cell(options):
    surface = WHOLE.bins.surface("y", "x", "few", **options)
    ax = plot(surface)
    x, few = WHOLE.select("x", "few").to_numpy().T
    inside = [((left < x) & (x < right) & (foot < few) & (few < top)).sum() for left, right, foot, top in boxes(ax)]
    assert inside == surface["n"].to_list()
    assert (ax.get_xlim(), ax.get_ylim(), tick_labels(ax.yaxis)) == ((-0.5, 18.5), (-0.5, 2.5), ["0", "1", "2"])
    assert draw(surface, x_ticks=[]).texts("axis-label") == ["0", "1", "2"]


def test_ranks_name_each_bins_whole_numbers():
    surface = WHOLE.bins.surface("y", "x", "few", spacing=([4, 5], [0]))
    ax, expected = plot(surface, ranks=True), ["0–4", "5", "6–18", "0", "1–2"]
    assert tick_labels(ax.xaxis) + tick_labels(ax.yaxis) == draw(surface, ranks=True).texts("axis-label") == expected
    assert list(ax.get_xticks()) == [1, 2, 3]


def test_a_heap_of_whole_numbers_stays_visible_and_one_of_fractions_keeps_its_edge():
    frame = FRAME.with_columns(x=(pl.col("x") - 0.45).clip(0, 0.3) * 1000)
    whole, fractions = (each.bins.surface("y", "x", "w", nbins=2) for each in (frame.cast({"x": int}), frame))
    left, right = boxes(plot(whole))[0, :2]
    assert (left < -5, right, boxes(plot(fractions))[0, 1]) == (True, 0.5, 0)


@pytest.mark.parametrize("options", [{}, {"x_range": (-400, 400)}, {"histogram": True}, {"facet": "g"}])
def test_a_diagonal_crops_nothing_and_runs_from_corner_to_corner(options):
    tailed = FRAME.with_columns(x=pl.when(pl.int_range(1200) == 0).then(12).otherwise("x"))
    curve = with_wide_limits(reg(tailed, nbins=10, band=(0, 0), by="g"), [3], 300)
    given = Figure().subplots(2 if "facet" in options else 1)
    ax = np.ravel(curve.bins.plot(given, diagonal=True, **options))[0]
    (low, high), values = ax.get_xlim(), curve.select("x", "conf_low", "conf_high").to_numpy()
    assert ax.get_ylim() == pytest.approx((low, high))
    assert low < np.nanmin(values) < np.nanmax(values) < high
    assert_allclose(artists(ax, "diagonal")[0].get_data(), [[low, high]] * 2)
    drawing = draw(curve, diagonal=True, width=300, height=200, **options)
    assert_allclose([(end["x"], end["y"]) for end in drawing.paths("line")[0]], [(0, 200), (300, 0)], atol=1e-6)
    assert drawing.caption == "Shading: 95% uniform band."


def test_a_diagonal_on_log_axes_and_on_a_heat_map():
    curve = reg(y="positive")
    ax = plot(curve, diagonal=True, log_x=True, log_y=True)
    assert ax.get_xlim() == pytest.approx(ax.get_ylim())
    assert ax.get_xlim()[0] < curve["x"].min() < layer(curve, "dots")["estimate"].max() < ax.get_xlim()[1]
    ax = plot(FRAME.bins.surface("y", pl.col("w").exp(), "x", nbins=5), diagonal=True)
    assert ax.get_xlim() == ax.get_ylim() == pytest.approx((FRAME["x"].min(), FRAME["w"].exp().max()))
    assert "Not shown" not in caption(ax)


@pytest.mark.parametrize(
    ("layout", "label"),
    [("%F", "2021-08-05"), ("%Y Q%q", "2021 Q3"), ("%D %R", "08/05/21 07:00"), ("%-d %b %%q %z", "5 Aug %q +0900")],
)
def test_a_date_format_reads_alike_in_both(layout, label):
    days = pd.Series(pd.date_range("2021-03-01", periods=1200, freq="D", tz="Asia/Tokyo"))
    curve = reg(FRAME.with_columns(x=pl.from_pandas(days)))
    options = {"x_format": layout, "x_ticks": [pd.Timestamp("2021-08-05 07:00")], "y_ticks": []}
    assert draw(curve, **options).texts("axis-label") == tick_labels(plot(curve, **options).xaxis) == [label]
    with pytest.raises(BinsError, match="'%K' is not understood"):
        curve.bins.chart(x_format="%Y %K")


def test_the_caption_says_when_a_dot_lies_past_the_band():
    curve = reg(band=True, nbins=6)
    assert "outer dot" not in caption(plot(curve))
    short = curve.filter((pl.col("layer") == "dots") | (pl.col("bin") < 6))
    assert "a band at 1 outer dot, past the end" in caption(plot(short))
