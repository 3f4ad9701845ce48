"""What is particular to matplotlib."""

import io
import pickle
import sys

import matplotlib as mpl
import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_pgf import FigureCanvasPgf
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from output.drawing import FRAME, artists, caption, plot, reg

from binsframe import BinsError

NAME = r"_a$^$ 5% \input{b} #1"
ESCAPED = r"\_a\textdollar{}\textasciicircum{}\textdollar{} 5\% \textbackslash{}input\{b\} \#1"


@pytest.fixture(autouse=True)
def no_figure_is_left_open():
    yield
    pyplot.close("all")


def colours(ax):
    return [to_hex(dots.get_facecolor()[0]) for dots in artists(ax, "dots")]


def test_it_draws_on_the_given_axes_and_changes_nothing_else():
    before, (left, right) = mpl.rcParams.copy(), Figure().subplots(1, 2)
    assert FRAME.bins.fit("y", "x", nbins=4, by="g", band=True).plot(ax=right, histogram=True) is right
    assert (left.has_data(), pyplot.get_fignums(), colours(right)) == (False, [], ["#0072b2", "#d55e00"])
    assert dict.__eq__(mpl.rcParams, before)


def test_it_follows_the_style_sheet():
    sheet = {"axes.prop_cycle": mpl.cycler(color=["#111111", "#222222"]), "lines.linewidth": 3, "lines.markersize": 12}
    curve = reg(by="g", line=1)
    usual = plot(curve)
    with mpl.rc_context(sheet | {"figure.figsize": (3, 2), "axes.labelsize": 19}):
        ax = curve.bins.plot()
    assert (colours(ax), list(ax.figure.get_size_inches())) == (["#111111", "#222222"], [3, 2])
    assert ax.xaxis.label.get_fontsize() == 19
    assert ax.lines[0].get_linewidth() == 2 * usual.lines[0].get_linewidth()
    assert artists(ax, "dots")[0].get_sizes()[0] == 4 * artists(usual, "dots")[0].get_sizes()[0]


def test_looks():
    ax = plot(reg(by="g", line=1), colors=["C3", "rgb(0, 0, 255)"], line_colors={"g = b": "k"}, dot_size="count")
    assert colours(ax) == ["#d62728", "#0000ff"]
    assert [to_hex(line.get_color()) for line in ax.lines] == ["#d62728", "#000000"]
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == ["g = a", "g = b", "50 rows"]
    [dots] = artists(plot(reg(), hollow=True), "dots")
    assert (len(dots.get_facecolor()), to_hex(dots.get_edgecolor()[0])) == (0, "#0072b2")
    mixed = plot(pl.concat([reg(), reg(quantile=0.5, line=1, dots=False)])).get_legend()
    assert [(key.get_marker(), key.get_linestyle()) for key in mixed.legend_handles] == [("o", "None"), ("", "--")]
    bare = plot(reg(by="g", line=1), legend=False)
    assert (bare.get_legend(), bare.get_legend_handles_labels()[1]) == (None, ["g = a", "g = b"])


def test_facets_give_an_array_of_axes_that_cover_the_same_range():
    curve = reg(FRAME.with_columns(pl.col("y") + 10 * (pl.col("g") == "b")), by="g", band=True)
    first, second = curve.bins.plot(facet="g", histogram=True, title="T")
    assert (first.get_title(), second.get_title(), first.figure.get_suptitle()) == ("g = a", "g = b", "T")
    assert (first.get_xlim(), first.get_ylim()) == (second.get_xlim(), second.get_ylim())
    assert first.figure.get_supxlabel() == "Shading: 95% uniform band."
    own = Figure().subplots(2, 2)
    assert list(curve.bins.plot(own[1], facet="g")) == list(own[1])


@pytest.mark.parametrize("side", ["left", "right", "top", "bottom"])
def test_words_do_not_overlap_or_leave_the_figure(side):
    ax = reg(by="g", band=True).bins.plot(legend=side, title="Title", subtitle="Subtitle", histogram=True)
    ax.figure.draw_without_rendering()
    parts = [ax, *ax.child_axes, ax.get_legend(), ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
    boxes = [part.get_window_extent() for part in parts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 8
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_second_plot_adds_to_the_axes():
    ax = plot(reg(band=(0, 0)))
    reg(FRAME.with_columns(pl.col("y") + 50), poly=1).bins.plot(ax, colors="red")
    assert ax.get_ylim()[0] < 1 < 50 < ax.get_ylim()[1]
    assert caption(ax) == "Shading: 95% uniform band. Line: linear fit."


def labelled():
    frame = pl.DataFrame({NAME: FRAME["y"], "x": FRAME["x"], f"{NAME}!": FRAME["g"]})
    words = dict.fromkeys(["title", "subtitle", "note", "legend_title"], NAME)
    return plot(reg(frame, NAME, by=f"{NAME}!", poly=1), slope=True, x_format="$.0%", x_ticks=[0.5], **words)


def count_texts(ax, content):
    return sum(content in text.get_text().replace("\n", " ") for text in ax.findobj(Text))


def test_labels_stay_text_in_vector_files():
    ax = labelled()
    assert count_texts(ax, NAME) == 9
    with mpl.rc_context({"svg.fonttype": "none"}):
        pickle.loads(pickle.dumps(ax.figure)).savefig(svg := io.StringIO(), format="svg")
    assert (svg.getvalue().count(f">{NAME}"), "<image" in svg.getvalue()) == (7, False)
    ax.figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Subtype /Image" not in pdf.getvalue()


@pytest.mark.parametrize("usetex", [True, False])
def test_labels_are_escaped_for_tex(usetex):
    with mpl.rc_context({"text.usetex": usetex}):
        ax = labelled()
    if not usetex:
        FigureCanvasPgf(ax.figure)
    assert (count_texts(ax, ESCAPED), count_texts(ax, NAME)) == (9, 0)
    assert ax.xaxis.get_major_formatter()(0.5) == r"\textdollar{}50\%"
    ax.set_ylabel(r"$\beta$")
    assert ax.get_ylabel() == r"$\beta$"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ax": "left"}, "must be a matplotlib Axes"),
        ({"ax": Figure().subplots(), "facet": "g"}, "1 axes for 2 panels"),
        ({"ax": Figure().subplots(2)}, "2 axes for 1 panel"),
        ({"shapes": "M0,0L1,1"}, "only chart draws an SVG path"),
        ({"colors": "nvy"}, "Did you mean 'navy'"),
        ({"ylabel": "y"}, "plot has no option 'ylabel'. Did you mean 'y_title'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(BinsError, match=message):
        reg(by="g").bins.plot(**options)
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize(
    ("method", "module", "extra"), [("plot", "matplotlib", "matplotlib"), ("table", "great_tables", "tables")]
)
def test_a_missing_library_names_its_extra(monkeypatch, method, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(BinsError, match=rf"binsframe\[{extra}\]") as raised:
        getattr(reg().bins, method)()
    assert isinstance(raised.value, ImportError)


def test_limits_below_zero_run_to_the_foot_of_a_log_axis():
    ax = plot(reg(y="positive", ci=True).with_columns(pl.col("conf_low") - 100), log_y=True)
    feet = np.array(artists(ax, "ci")[0].get_segments())[:, 0, 1]
    assert ((feet > 0) & (feet < ax.get_ylim()[0])).all()
