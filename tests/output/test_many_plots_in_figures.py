"""Frames with several x, several specifications, or a text x."""

import io
import itertools

import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from output.drawing import FRAME, artists, caption, draw, legend_of, plot, reg, tick_labels

from binsframe import BinsError

TERMS = pl.concat(FRAME.bins.reg("y", x, nbins=5, ci=True) for x in ("x", "v", "w"))
JOBS = ["Sales", "Farming", "Clerical"]


def specifications(formulas, **options):
    curves = {name: FRAME.bins.reg(formula, nbins=4, **options) for name, formula in formulas.items()}
    return pl.concat(curve.select(pl.lit(name).alias("specification"), pl.all()) for name, curve in curves.items())


def with_levels(labels, **options):
    frame = FRAME.with_columns(job=pl.int_range(1200) % len(labels) + 1)
    curve = frame.bins.reg("y", "job", nbins="distinct", **options)
    return curve.with_columns(level=pl.col("bin").replace_strict(range(1, len(labels) + 1), labels))


def panels(curve, **options):
    axes = curve.bins.plot(**options)
    pyplot.close("all")
    return list(axes)


def test_each_x_has_a_panel_and_an_axis_in_the_order_of_the_frame():
    axes = panels(TERMS)
    assert [ax.get_title() for ax in axes] == draw(TERMS).texts("title-text") == ["x", "v", "w"]
    assert (axes[0].get_xlim()[1] < 1, axes[1].get_xlim()[0] > 10) == (True, True)
    assert len({ax.get_ylim() for ax in axes}) == 1


def test_several_x_overlay_if_by_tells_them_apart():
    assert legend_of(plot(TERMS, by="term"))[1] == ["term = x", "term = v", "term = w"]


def test_many_cropped_tails_are_named_together():
    tailed = FRAME.select("y", *((ord(name) * pl.col("w").sinh() ** 3).alias(name) for name in "abc"))
    curve = pl.concat(tailed.bins.reg("y", x, nbins=12, line=1) for x in "abc")
    assert draw(curve).caption.endswith("Not shown: the far ends of a, b, c.")


@pytest.mark.parametrize(("free", "ranges"), [(None, (1, 1)), ("x", (2, 1)), ("y", (1, 2)), ("both", (2, 2))])
def test_free_panels_keep_their_own_range(free, ranges):
    frame = FRAME.with_columns(pl.col("x", "y", "w") + 50 * (pl.col("g") == "b"))
    curve = reg(frame, by="g", band=True)
    for result in (curve, frame.bins.surface("y", "x", "w", by="g", nbins=2)):
        axes = panels(result, facet="g", free=free)
        assert (len({ax.get_xlim() for ax in axes}), len({ax.get_ylim() for ax in axes})) == ranges
    dots = [dot["x"] for dot in draw(curve, facet="g", free=free).paths("symbol")[0]]
    assert (max(dots) - min(dots) > 100) == (ranges[0] == 2)


def test_free_is_checked():
    with pytest.raises(BinsError, match=r"free must be .*'both'"):
        TERMS.bins.chart(free=True)


def test_specifications_are_series_with_their_slopes():
    curve = specifications({"Raw": "y ~ x", "Controls": "y ~ x + w"}, poly=1)
    ax, drawing = plot(curve), draw(curve)
    assert legend_of(ax)[1] == drawing.texts("legend-label") == ["Raw", "Controls"]
    notes = [note.get_text() for note in artists(ax, "note")]
    assert notes == drawing.texts("mark")[:2]
    assert [note.partition(":")[0] for note in notes] == ["Slope, Raw", "Slope, Controls"]
    assert artists(plot(curve, slope=False), "note") == artists(plot(curve.filter(layer="dots")), "note") == []


def test_specifications_of_different_x_name_their_panels():
    assert [ax.get_title() for ax in panels(specifications({"B": "y ~ x", "A": "y ~ w"}))] == ["B, x", "A, w"]


def test_a_users_own_column_of_the_same_name_keeps_its_meaning():
    grouped = reg(FRAME.rename({"g": "specification"}), by="specification", poly=1)
    assert legend_of(ax := plot(grouped))[1] == ["specification = a", "specification = b"]
    assert artists(ax, "note") == []
    for curve in (reg().with_columns(level=pl.lit("low")), reg().with_columns(level="bin")):
        assert artists(plot(curve), "dots")[0].get_offsets()[:, 0].tolist() == curve["x"].to_list()


def test_levels_label_the_axis_and_each_has_its_own_piece_of_band():
    curve = with_levels(JOBS, ci=True, band=True)
    ax, drawing = plot(curve), draw(curve, y_ticks=[])
    assert tick_labels(ax.xaxis) == drawing.texts("axis-label") == JOBS
    assert (ax.get_xlim(), ax.get_xticklabels()[0].get_rotation()) == ((0.5, 3.5), 0)
    extents = [band.get_paths()[0].get_extents().intervalx.round(1).tolist() for band in artists(ax, "band")]
    assert extents == [[0.7, 1.3], [1.7, 2.3], [2.7, 3.3]]
    [records] = drawing.spec["datasets"].values()
    assert [row["x_text"] for row in records if row["layer"] == "dots"] == JOBS
    assert tick_labels(plot(curve, x_ticks=[1, 3]).xaxis) == JOBS[::2]


def test_stacked_results_are_aligned_by_their_labels():
    curve = pl.concat([with_levels(JOBS), with_levels(JOBS[1:]).with_columns(series=pl.lit("other"))])
    assert [dots.get_offsets()[:, 0].tolist() for dots in artists(plot(curve), "dots")] == [[1, 2, 3], [2, 3]]


@pytest.mark.parametrize("count", [12, 100])
@pytest.mark.slow
def test_many_long_labels_all_show_clear_of_each_other_and_of_the_caption(count):
    curve = with_levels([f"A long name for the county numbered {index}" for index in range(count)], ci=True)
    ax, drawing = curve.bins.plot(), draw(curve, y_ticks=[])
    pyplot.close("all")
    ax.figure.draw_without_rendering()
    assert tick_labels(ax.xaxis) == drawing.texts("axis-label")
    assert len(set(tick_labels(ax.xaxis))) == count
    feet = [label.get_window_extent().y0 for label in ax.get_xticklabels()]
    assert min(feet) > artists(ax, "caption")[0].get_window_extent().y1
    assert ax.bbox.width / count > ax.get_xticklabels()[0].get_fontsize() * ax.figure.dpi / 72


def test_the_caption_says_when_a_narrow_axis_drops_labels():
    ax = with_levels([f"L{index}" for index in range(100)]).bins.plot(Figure(figsize=(4, 3)).subplots())
    assert len(tick_labels(ax.xaxis)) < 50
    assert "the labels of some levels" in caption(ax)


def test_a_level_stays_text():
    labels = ["</script>", "$a$ \"b'", "constructor"]
    curve = with_levels(labels)
    assert [text.strip() for text in draw(curve, y_ticks=[]).texts("axis-label")] == labels
    assert curve.bins.chart().to_html().count("</script>") == reg().bins.chart().to_html().count("</script>")
    assert tick_labels(plot(curve).xaxis)[1] == r"""\$a\$ "b'"""


@pytest.mark.parametrize("options", [{"log_x": True}, {"diagonal": True}, {"data": FRAME}])
def test_options_that_need_distances_are_refused_for_levels(options):
    with pytest.raises(BinsError, match="levels of text"):
        with_levels(JOBS).bins.chart(**options)


@pytest.mark.parametrize(
    "curve",
    [
        pl.concat([TERMS, with_levels(JOBS, ci=True)], how="diagonal"),
        pl.concat([TERMS, with_levels(["3", "1", "2"])], how="diagonal"),
        specifications({"2": "y ~ x", "1": "y ~ x + w"}, poly=1),
        pl.concat(reg().with_columns(model=pl.lit(f"mean, effect of arm = {arm}")) for arm in "ba"),
    ],
    ids=["levels", "numbered levels", "specifications", "effects"],
)
def test_a_stored_frame_draws_the_same(curve):
    def words(frame):
        drawing = draw(frame)
        return [drawing.texts(role) for role in ("axis-label", "axis-title", "title-text", "legend-label", "mark")]

    curve.write_parquet(parquet := io.BytesIO())
    texts = curve.write_csv(), curve.to_pandas().to_csv()
    copies = [library.read_parquet(io.BytesIO(parquet.getvalue())) for library in (pl, pd)]
    copies += [library.read_csv(io.StringIO(text)) for library, text in itertools.product((pl, pd), texts)]
    assert list(map(words, copies)) == [words(curve)] * 6


def test_a_level_that_was_read_back_as_missing_keeps_its_place():
    curve = pd.read_csv(io.StringIO(with_levels(["Some", "NA", "All"]).write_csv()))
    assert tick_labels(plot(curve).xaxis) == ["Some", "level 2", "All"]
