"""The heat map of a surface frame in both renderers, and its table."""

import datetime as dt
import io
import re

import altair as alt
import matplotlib as mpl
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.colors import to_rgb
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from output.drawing import artists, boxes, caption, cells, draw, plot, reg

from binsframe import BinningWarning, BinsError

RANDOM = np.random.default_rng(0)
A, B = RANDOM.uniform(1, 9, 900), RANDOM.uniform(10, 50, 900)
DATA = pl.DataFrame({"a": A, "b": B, "y": A + RANDOM.normal(size=900), "z": B, "g": np.arange(900) % 2}).with_columns(
    day=pl.date(2020, 1, 1) + pl.duration(days=(pl.col("b") * 10).cast(pl.Int64)),
    heaped=pl.col("a").clip(4),
    skewed=(2 * pl.col("a")).exp(),
)
SURFACE = DATA.bins.surface("y", "a", "b", nbins=(4, 3), ci=True, band=True)
OVERLAP = [0, -0.5, 0.5, 0.5]  # of a cell in Vega, in pixels: x, y, width, height
EDGES = ["bin1_left", "bin1_right", "bin2_left", "bin2_right"]


def fills(ax):
    [drawn] = artists(ax, "cells")
    return drawn.to_rgba(drawn.get_array())[:, :3]


def vega_fills(drawing):
    return np.array([re.findall(r"\d+", item["fill"]) for item in drawing.items("rect")], dtype=float) / 255


def labels(axis):
    return axis.get_major_formatter().format_ticks(axis.get_majorticklocs())


def bars(figure):
    return [ax.get_ylabel() or ax.get_xlabel() for ax in figure.axes if ax.get_gid() == "colour bar"]


def test_cells_lie_at_their_edges_under_a_titled_colour_bar():
    ax, drawing = plot(SURFACE), draw(SURFACE)
    np.testing.assert_allclose(boxes(ax), SURFACE.select(EDGES))
    np.testing.assert_array_equal(artists(ax, "cells")[0].get_array(), SURFACE["estimate"])
    assert (ax.get_xlabel(), ax.get_ylabel(), bars(ax.figure), caption(ax)) == ("a", "b", ["y"], "")
    assert (drawing.texts("axis-title"), drawing.texts("legend-title")) == (["a", "b"], ["y"])
    assert "legend-gradient" in {mark["role"] for mark in drawing.marks}


@pytest.mark.parametrize(
    ("x1", "x2", "options"),
    [
        ("a", "b", {"log_x": True, "y_range": (20, 60), "colors": "magma_r"}),
        ("heaped", "day", {}),
        ("day", "skewed", {"ranks": True, "x_ticks": [dt.date(2020, 9, 1)]}),
    ],
)
def test_both_renderers_draw_the_same_cells(x1, x2, options):
    surface = DATA.bins.surface("y", x1, x2, nbins=4)
    ax, drawing = plot(surface, **options), draw(surface, **options)
    to_shares = (ax.transScale + ax.transLimits).transform
    rects = np.array([[item[name] for name in ("x", "y", "width", "height")] for item in drawing.items("rect")])
    left, top, width, height = ((rects - OVERLAP) / [480, 320, 480, 320]).T
    np.testing.assert_allclose(to_shares(boxes(ax)[:, [0, 2]]), np.c_[left, 1 - top - height], atol=1e-6)
    np.testing.assert_allclose(to_shares(boxes(ax)[:, [1, 3]]), np.c_[left + width, 1 - top], atol=1e-6)
    np.testing.assert_allclose(fills(ax), vega_fills(drawing), atol=0.03)  # Vega keeps fewer stops of a scheme


def test_a_diverging_scheme_is_centred_on_the_excluded_value():
    options = {"colors": "purpleorange", "excluding": 2}
    ax = plot(SURFACE, **options)
    assert sum(artists(ax, "cells")[0].get_clim()) == pytest.approx(4)
    for colours in (fills(ax), vega_fills(draw(SURFACE, **options))):
        assert colours[-1, 0] > colours[-1, 2]  # the highest are orange


def test_the_theme_and_rcparams_choose_the_scheme():
    with mpl.rc_context({"image.cmap": "gray"}):
        assert tuple(fills(plot(SURFACE)).max(axis=0)) == to_rgb("white")
    alt.theme.register("grey cells", enable=False)(lambda: {"config": {"range": {"heatmap": ["black", "white"]}}})
    with alt.theme.enable("grey cells"):
        assert tuple(vega_fills(draw(SURFACE)).min(axis=0)) == to_rgb("black")


def test_a_tooltip_gives_the_ranges_rows_estimate_and_limits():
    surface = DATA.bins.surface("y", "a", "b", spacing=([5], [30]), ci=True, band=True)
    chart, row = surface.bins.chart(), surface.row(0, named=True)
    tip = {each["title"]: chart.data.values[0][each["field"]] for each in chart.layer[1].encoding.to_dict()["tooltip"]}
    assert list(tip) == ["x1", "x2", "Rows", "Estimate", "Interval", "Simultaneous limits"]
    assert re.fullmatch(r"a: 1\.\d+ to 5 b: 10\.\d+ to 30", f"{tip['x1']} {tip['x2']}")
    numbers = [float(part) for name in list(tip)[2:] for part in str(tip[name]).split(" to ")]
    names = ["n", "estimate", "conf_low", "conf_high", "band_low", "band_high"]
    assert numbers == pytest.approx([row[name] for name in names], abs=1e-4)


def test_ranks_draw_equal_cells_and_take_values():
    surface = DATA.bins.surface("y", "a", "b", spacing=([2, 4, 8], [20]))
    options = {"ranks": True, "x_format": "$.0f", "y_ticks": [20], "vlines": 3, "x_range": (None, 8)}
    ax, drawing = plot(surface, **options), draw(surface, **options)
    assert set(np.diff(boxes(ax))[:, [0, 2]].ravel()) == {1}
    assert labels(ax.xaxis)[:4] + labels(ax.yaxis) == drawing.texts("axis-label") == ["$1", "$2", "$4", "$8", "20"]
    assert (ax.get_xlim(), artists(ax, "vline")[0].get_xdata()[0]) == ((0.5, 3.5), 2)
    assert "2 of 8 cells" in caption(ax)


def test_excluding_marks_cells_by_their_simultaneous_limits():
    value = (SURFACE["conf_high"][0] + SURFACE["band_high"][0]) / 2
    marked = SURFACE.filter((pl.col("band_low") > value) | (pl.col("band_high") < value))
    ax, drawing = plot(SURFACE, excluding=value), draw(SURFACE, excluding=value)
    middles = marked.select(EDGES).to_numpy().reshape(-1, 2, 2).mean(axis=2)
    np.testing.assert_allclose(artists(ax, "excluding")[0].get_offsets(), middles)
    assert 0 < len(drawing.items("symbol")) == marked.height < 12
    assert caption(ax) == drawing.caption == f"Dots: cells whose 95% simultaneous limits exclude {value:.12g}."
    assert caption(plot(SURFACE.head(1), excluding=2)) == "No cell's 95% simultaneous limits exclude 2."


def test_absent_and_null_cells_are_blank():
    surface = SURFACE[1:].with_columns(pl.when(pl.col("bin1") != 2).then("estimate").name.keep())
    ax = plot(surface)
    np.testing.assert_allclose(boxes(ax), surface.drop_nulls("estimate").select(EDGES))
    assert len(draw(surface).items("rect")) == 8
    assert caption(ax) == "Blank cells are empty or withheld. Not shown: 3 cells without an estimate."


@pytest.mark.parametrize("log_x", [False, True])
def test_heaps_and_cells_without_an_outer_edge_show(log_x):
    with pytest.warns(BinningWarning, match="withheld"):
        surface = DATA.bins.surface("y", "heaped", "b", nbins=(4, 3), min_bin_size=45)
    ax = plot(surface, log_x=log_x)
    left, right, foot, top = boxes(ax).T
    assert len(left) == surface.height
    assert ((right - left) / np.ptp(ax.get_xlim())).min() > 0.01
    assert ((foot < surface["x2"].to_numpy()) & (surface["x2"].to_numpy() < top)).all()
    assert "drawn as a strip. The outer cells are open-ended." in caption(ax)


def test_a_single_bin_without_edges_spans_its_cells_means():
    surface = DATA.bins.surface("y", "a", "b", nbins=(3, 1), min_bin_size=5)
    assert plot(surface).get_ylim() == (surface["x2"].min(), surface["x2"].max())


def test_an_inner_heap_takes_its_room_from_its_neighbours():
    surface = SURFACE.filter(bin2=1).with_columns(bin1_left=pl.Series([1, 5, 5, 7]), bin1_right=pl.Series([5, 5, 7, 9]))
    left, right = boxes(plot(surface))[:, :2].T
    np.testing.assert_allclose(np.c_[left, right], [[1, 4.84], [4.84, 5.16], [5.16, 7], [7, 9]])


def test_a_skewed_axis_says_what_it_hides():
    surface = DATA.bins.surface("y", "skewed", "b", nbins=(8, 2))
    assert re.search(r"Not shown: skewed above .* Too narrow to read: 5 of 8 bins of skewed", caption(plot(surface)))
    assert caption(plot(surface, log_x=True)) == ""


def test_groups_and_outcomes_become_panels_that_share_colours_in_the_same_units():
    surface = DATA.bins.surface(["y", "z"], "a", "b", nbins=2, by="g")
    figure = Figure()
    axes, drawing = surface.bins.plot(figure.subplots(2, 2)), draw(surface)
    titles = ["g = 0, y", "g = 0, z", "g = 1, y", "g = 1, z"]
    assert [ax.get_title() for ax in axes] == drawing.texts("title-text") == titles
    spans = [tuple(surface.filter(outcome=name)["estimate"].sort()[[0, -1]]) for name in "yzyz"]
    assert [artists(ax, "cells")[0].get_clim() for ax in axes] == spans
    assert bars(figure) == drawing.texts("legend-title") == list("yzyz")
    one, figure = surface.filter(outcome="y"), Figure()
    one.bins.plot(figure.subplots(2), legend_title="Mean")
    assert bars(figure) == draw(one, legend_title="Mean").texts("legend-title") == ["Mean"]


def test_a_stored_frame_draws_the_same(tmp_path):
    surface = DATA.bins.surface("y", "a", "day", nbins=3, min_bin_size=5, band=True)
    surface.write_csv(tmp_path / "s.csv")
    surface.write_parquet(tmp_path / "s.parquet")
    ax = plot(surface, excluding=2, y_format="%b %Y")
    assert boxes(ax)[0, 3] == date2num(surface["bin2_right"][0])
    assert re.fullmatch(r"[A-Z][a-z]{2} 202\d", labels(ax.yaxis)[0])
    for stored in (
        pl.read_csv(tmp_path / "s.csv"),
        pd.read_csv(tmp_path / "s.csv"),
        pl.read_parquet(tmp_path / "s.parquet"),
    ):
        again = plot(stored, excluding=2)
        np.testing.assert_allclose(boxes(again), boxes(ax))
        assert caption(again) == caption(ax)
    assert cells(pd.read_csv(tmp_path / "s.csv").bins.table()) == cells(surface.bins.table())


def test_reference_lines_and_the_histogram():
    options = {"hlines": 60, "bin_edges": True, "diagonal": True, "histogram": True, "legend": False, "hollow": True}
    ax, drawing = plot(SURFACE, **options), draw(SURFACE, **options)
    assert [line.get_xdata()[0] for line in artists(ax, "vknot")] == SURFACE["bin1_left"].unique().sort()[1:].to_list()
    assert (ax.get_ylim()[1], bars(ax.figure), drawing.texts("legend-title")) == (60, [], [])
    np.testing.assert_array_equal(*artists(ax, "diagonal")[0].get_data())
    assert [bar.get_width() * bar.get_height() for bar in ax.child_axes[0].patches] == pytest.approx([0.25] * 4)
    assert (len(drawing.items("rect")), len(drawing.items("rule"))) == (12 + 4, 3 + 2 + 1)


def test_names_stay_text_and_the_art_stays_vector():
    name = "</script>$^$"
    surface = SURFACE.with_columns(term1=pl.lit(name), outcome=pl.lit(name))
    assert "</script>$" not in surface.bins.chart().to_json()
    figure, pdf = plot(surface).figure, io.BytesIO()
    figure.savefig(pdf, format="pdf")
    assert bars(figure) == [name]
    assert b"/Subtype /Image" not in pdf.getvalue()


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (SURFACE, {"slope": True}, "slope applies to a curve"),
        (SURFACE, {"data": DATA}, "data applies to a curve"),
        (SURFACE, {"dot_size": "count"}, "applies to a curve"),
        (SURFACE, {"colors": "RdBu"}, "Did you mean 'redblue'"),
        (SURFACE, {"colors": ["red", "blue"]}, "must name a colour scheme"),
        (SURFACE, {"excluding": "zero"}, "excluding must be"),
        (SURFACE, {"excluding": float("nan")}, "excluding must be"),
        (SURFACE, {"x_range": (20, 30)}, "hold no cell"),
        (SURFACE, {"y_range": (60, None), "ranks": True}, "y_range holds no cell"),
        (SURFACE.with_columns(pl.col("x2") - 20), {"log_y": True}, "log_y needs positive values"),
        (SURFACE.drop("band_low"), {"excluding": 0}, "Pass band=True"),
        (SURFACE.drop("bin1_left"), {}, "needs 'bin1_left'"),
        (SURFACE.clear(), {}, "no cell with an estimate"),
        (pl.concat([SURFACE, SURFACE]), {}, "Cells repeat"),
        (SURFACE, {"color_range": (3, 1)}, "color_range must run from low to high"),
        (SURFACE, {"color_range": 3}, "color_range must be a pair"),
        (SURFACE, {"color_range": ("a", 1)}, "color_range must hold numbers"),
        (SURFACE, {"color_range": (50, None)}, "color_range leaves every cell"),
        (SURFACE, {"annotate": "yes"}, "annotate must be True or False"),
        (reg(), {"annotate": True}, "annotate applies to the heat map"),
        (reg(), {"color_range": (0, 1)}, "color_range applies to the heat map"),
        (reg(), {"ranks": True}, "ranks applies to the heat map"),
        (reg(), {"excluding": 0}, "excluding applies to the heat map"),
    ],
)
def test_refusals(frame, options, message):
    for method in (frame.bins.chart, frame.bins.plot):
        with pytest.raises(BinsError, match=message):
            method(**options)


def test_the_table_has_a_row_for_each_cell():
    title, header, *rows, note = cells(SURFACE.bins.table())
    assert title == ["Surface: y on a and b"]
    assert header[:7] == ["a from", "a to", "b from", "b to", "Rows", "Estimate", "s.e."]
    shown = SURFACE.select("n", "estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high")
    np.testing.assert_allclose(np.array(rows, dtype=float)[:, 4:], shown, atol=0.005)
    assert note == ["The band's 95% limits hold over all cells of a surface at once."]


def contrast(one, other):
    def luminance(rgb):
        return np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4) @ [0.2126, 0.7152, 0.0722] + 0.05

    ratio = luminance(np.array(one)) / luminance(np.array(other))
    return np.maximum(ratio, 1 / ratio)


GRID = DATA.bins.surface("y", "a", "b", nbins=7).with_columns(estimate=pl.int_range(49) / 10)
SCHEMES = """viridis cividis magma inferno plasma blues greens greys oranges purples reds redblue purpleorange
purplegreen brownbluegreen viridis_r redblue_r"""


@pytest.mark.parametrize("colors", [None, *SCHEMES.split()])
@pytest.mark.slow
def test_each_cell_gets_its_number_in_a_colour_that_reads(colors):
    options = {"annotate": True, "colors": colors, "color_range": (0.2, 4.6), "note": ""}
    ax, drawing = plot(GRID, **options), draw(GRID, **options)
    texts = artists(ax, "numbers")
    assert [text.get_text() for text in texts] == drawing.texts("mark") == [f"{each:.1f}" for each in GRID["estimate"]]
    np.testing.assert_allclose([text.get_position() for text in texts], boxes(ax).reshape(-1, 2, 2).mean(axis=2))
    assert contrast([to_rgb(text.get_color()) for text in texts], fills(ax)).min() > 4.4
    assert contrast([to_rgb(text["fill"]) for text in drawing.items("text")], vega_fills(drawing)).min() > 4.4


def test_numbers_over_a_themes_colours_have_a_rim():
    alt.theme.register("grey cells", enable=False)(lambda: {"config": {"range": {"heatmap": ["black", "white"]}}})
    with alt.theme.enable("grey cells"):
        rims, numbers = draw(SURFACE, annotate=True).paths("text")
    assert [(rim["stroke"], number["fill"]) for rim, number in zip(rims, numbers, strict=True)] == [
        ("white", "black")
    ] * 12


def test_a_number_stands_in_a_narrow_cell_and_leaves_one_too_small():
    surface = DATA.bins.surface("y", "a", "day", spacing=([1.1, 1.4], [dt.date(2020, 11, 1)]))
    ax, drawing = plot(surface, annotate=True), draw(surface, annotate=True)
    assert [text.get_rotation() for text in artists(ax, "numbers")] == [90, 90, 0, 0]
    assert [text["angle"] for text in drawing.paths("text")[0]] == [-90, -90, 0, 0]
    assert all(ax.viewLim.contains(*text.get_position()) for text in artists(ax, "numbers"))
    assert "the numbers of 2 cells too small to hold them." in caption(ax)


@pytest.mark.parametrize(
    ("given", "ends", "beyond"), [((1, 4), (1, 4), 18), ((None, 4), (0, 4), 8), ((-9, 9), (-9, 9), 0)]
)
def test_color_range_sets_the_ends_of_the_scale(given, ends, beyond):
    ax, drawing = plot(GRID, color_range=given), draw(GRID, color_range=given)
    assert artists(ax, "cells")[0].get_clim() == ends
    np.testing.assert_allclose(fills(ax), vega_fills(drawing), atol=0.03)
    assert (f"in the colour of its end: {beyond} cells." in caption(ax)) == (beyond > 0)


def test_cells_of_few_rows_are_crossed():
    surface = SURFACE.with_columns(n=pl.Series([1, 9, 10, *[50] * 9]))
    ax, drawing = plot(surface), draw(surface)
    middles = boxes(ax)[:2].reshape(-1, 2, 2).mean(axis=2)
    np.testing.assert_allclose(artists(ax, "few rows")[0].get_offsets(), middles)
    assert len(drawing.items("symbol")) == 2
    assert caption(ax) == drawing.caption == "Crosses: cells with fewer than 10 rows."
