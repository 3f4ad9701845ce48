"""`plot` adds to the axes that it is given, and takes nothing away."""

import datetime as dt
import io
import pickle
import warnings

import matplotlib as mpl
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot, ticker
from matplotlib.colors import to_rgba
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from numpy.testing import assert_allclose
from output.drawing import FRAME, artists, draw, plot, reg, tick_labels

from binsframe import BinsError

HIGHER = FRAME.with_columns(pl.col("x", "y") + 50)


def timed(freq="D", zone=None):
    return FRAME.with_columns(
        x=pl.from_pandas(pd.Series(pd.date_range("2015-01-01", periods=1200, freq=freq, tz=zone)))
    )


def dots(ax):
    return np.concatenate([each.get_offsets() for each in artists(ax, "dots")])


def legends(ax):
    return [[text.get_text() for text in each.get_texts()] for each in ax.get_children() if isinstance(each, Legend)]


def assert_apart(figure, parts):
    figure.draw_without_rendering()
    extents = [part.get_window_extent() for part in parts]
    assert [box.count_overlaps(extents) for box in extents] == [1] * len(parts)


@pytest.mark.parametrize("frames", [(FRAME, HIGHER), (HIGHER, FRAME)])
@pytest.mark.parametrize("options", [{}, {"y_range": (-5, None), "x_range": (None, 60)}, {"diagonal": True}])
def test_shared_axes_hold_the_dots_of_both(frames, options):
    axes = Figure().subplots(1, 2, sharex=True, sharey=True)
    for frame, ax in zip(frames, axes, strict=True):
        reg(frame).bins.plot(ax, **options)
    assert all(axes[0].viewLim.contains(*dot) for ax in axes for dot in dots(ax))


def test_heat_maps_on_shared_axes_both_show():
    axes = Figure().subplots(1, 2, sharex=True)
    for frame, ax in zip((HIGHER, FRAME), axes, strict=True):
        frame.bins.surface("y", "x", "w", nbins=2).bins.plot(ax)
    assert axes[0].get_xlim() == pytest.approx((FRAME["x"].min(), HIGHER["x"].max()))


def test_limits_and_direction_stand_and_autoscaling_goes_on():
    fixed, turned, free = Figure().subplots(3)
    fixed.set(xlim=(0.2, 0.4), ylim=(9, -9))
    turned.invert_yaxis()
    for ax in (fixed, free):
        reg(band=True).bins.plot(ax)
    reg().bins.plot(turned, y_range=(-1, 3))
    free.plot([5], [70])
    assert (fixed.get_xlim(), fixed.get_ylim(), turned.get_ylim()) == ((0.2, 0.4), (9, -9), (3, -1))
    assert free.viewLim.contains(5, 70)


@pytest.mark.parametrize(
    ("frame", "options"),
    [(FRAME, {"log_x": True}), (FRAME.with_columns(x="year"), {}), (timed(), {})],
    ids=["log", "years", "dates"],
)
def test_the_users_ticks_stand(frame, options):
    first, second = Figure().subplots(2, sharex=True)
    first.xaxis.set_major_locator(locator := ticker.LinearLocator(3))
    first.xaxis.set_major_formatter(formatter := ticker.FormatStrFormatter("at %d"))
    reg(frame, nbins=3).bins.plot(second, **options)
    assert (first.xaxis.get_major_locator(), first.xaxis.get_major_formatter()) == (locator, formatter)


def test_log_ticks_follow_the_view_and_a_log_scale_stands():
    ax, own = plot(reg(), log_x=True), Figure().subplots()
    ax.set_xlim(1e3, 1e6)
    own.set_xscale("log")
    reg().bins.plot(own)
    assert {"1,000", "1,000,000"} <= set(tick_labels(ax.xaxis))
    assert (own.get_xscale(), type(own.xaxis.get_major_locator())) == ("log", ticker.LogLocator)


@pytest.mark.parametrize(("freq", "period"), [("MS", "M"), ("YS", "Y"), ("W", "W"), ("2D", "D")])
def test_dates_go_among_the_periods_of_a_pandas_plot(freq, period):
    first, second = Figure().subplots(2, sharex=True)
    frame = timed()
    frame.to_pandas().set_index("x")["y"].resample(freq).mean().plot(ax=first)
    curve, limits = reg(frame), first.get_xlim()
    periods = pd.DatetimeIndex(curve["x"].to_numpy()).to_period(period)
    shares = (curve["x"].to_numpy() - periods.start_time) / ((periods + 1).start_time - periods.start_time)
    for ax in (first, second):
        curve.bins.plot(ax)
        assert_allclose(dots(ax)[:, 0], periods.asi8 + shares)
    assert first.get_xlim() == limits
    curve.bins.plot(second, x_ticks=[dt.date(2016, 1, 1)], x_format="%Y")
    assert second.xaxis.get_major_formatter()(second.get_xticks()[0]) == ("2015" if period == "W" else "2016")


def test_dates_are_refused_on_an_axis_of_categories():
    ax = Figure().subplots()
    ax.bar(["a", "b"], [1, 2])
    with pytest.raises(BinsError, match="other units than dates"):
        reg(timed()).bins.plot(ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]


def test_zoned_times_lie_at_their_instants_under_the_axes_own_clock():
    curve = reg(timed("min", "Asia/Tokyo"))
    fresh, used = Figure().subplots(2)
    used.plot(curve["x"].dt.convert_time_zone("America/Lima").to_list(), curve["estimate"])
    before = tick_labels(used.xaxis)
    for ax in (fresh, used):
        curve.bins.plot(ax)
        assert_allclose(dots(ax)[:, 0], date2num(curve["x"].to_list()), rtol=0, atol=1e-8)
    assert tick_labels(used.xaxis) == before
    noon = date2num(pd.Timestamp("2015-01-01 12:00", tz="Asia/Tokyo").to_pydatetime())
    assert fresh.format_xdata(noon).startswith("2015-01-01 12:00")


@pytest.mark.parametrize(
    "place", [{}, {"bbox_to_anchor": (1, 1), "loc": "upper left"}, {"bbox_to_anchor": (0.9, -0.2)}]
)
def test_the_users_legend_stays_and_ours_gathers_its_entries(place):
    ax = Figure(layout="constrained").subplots()
    ax.plot([0, 1], [0, 1], label="theory")
    own = ax.legend(title="Mine", **place)
    for curve in (reg(by="g", band=True), reg(by="g"), reg(quantile=[0.25, 0.75])):
        curve.bins.plot(ax)
    assert ax.get_legend() is own
    assert sorted(legends(ax)) == [["g = a", "g = b", "25th percentile", "75th percentile"], ["theory"]]
    assert_apart(ax.figure, [each for each in ax.get_children() if isinstance(each, Legend)] + list(ax.texts))


def test_earlier_text_stays_and_new_text_clears_it():
    ax = Figure(layout="constrained").subplots()
    ax.set(title="Mine", xlabel="Across")
    reg(poly=1).bins.plot(ax, subtitle="First", slope=True)
    reg(y="positive", poly=1, ci=True).bins.plot(ax, subtitle="Second", slope=True)
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), len(ax.texts)) == ("Mine", "Across", "y", 6)
    assert_apart(ax.figure, [ax.title, ax.xaxis.label, *ax.texts])
    assert reg().bins.plot(ax, x_title="New", y_title="").get_xlabel() + ax.get_ylabel() == "New"


def test_facets_keep_the_titles_of_the_figure_and_its_axes():
    figure = Figure(layout="constrained")
    axes = figure.subplots(1, 2)
    heading = figure.suptitle("Mine", color="red")
    axes[0].set_title("Left")
    reg(by="g").bins.plot(axes, facet="g", subtitle="Under it")
    assert (figure.get_suptitle().strip(), heading.get_color()) == ("Mine", "red")
    assert [axes[0].get_title(), axes[0].texts[0].get_text(), axes[1].get_title()] == ["Left", "g = a", "g = b"]


@pytest.mark.parametrize(
    "hide",
    [lambda ax: ax.xaxis.label.set_visible(False), lambda ax: ax.xaxis.set_visible(False), mpl.axes.Axes.set_axis_off],
)
def test_the_caption_stays_under_axes_whose_labels_are_hidden(hide):
    ax = plot(reg(band=True))
    hide(ax)
    ax.figure.draw_without_rendering()
    extent = artists(ax, "caption")[0].get_window_extent()
    assert 0 <= extent.y0 < extent.y1 < ax.bbox.y0 < extent.y1 + 50


def test_the_caption_of_a_twin_clears_the_first_axes_labels():
    ax = Figure(layout="constrained").subplots()
    ax.set_xlabel("Across")
    twin = reg(band=True).bins.plot(ax.twinx())
    assert_apart(ax.figure, [ax.xaxis.label, *twin.texts])
    assert twin.texts[0].get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0


@pytest.mark.parametrize("is_given", [False, True])
def test_a_shared_colour_bar_covers_no_panel_under_the_tight_layout(is_given):
    with mpl.rc_context({"figure.autolayout": True}), warnings.catch_warnings(action="error", category=UserWarning):
        axes = FRAME.bins.surface("y", "x", "w", by="g", nbins=2).bins.plot(
            Figure().subplots(1, 2) if is_given else None
        )
        assert_apart(axes[0].figure, axes[0].figure.axes)
    assert len(axes[0].figure.axes) == 3
    pyplot.close("all")


@pytest.mark.parametrize(
    ("colors", "expected"),
    [
        ((0.2, 0.4, 0.6), [(0.2, 0.4, 0.6, 1)] * 2),
        ([(1, 0, 0), (0, 0, 1, 0.4)], [(1, 0, 0, 1), (0, 0, 1, 0.4)]),
        (np.array([[0.2, 0.4, 0.6, 1], [0, 1, 0, 1]]), [(0.2, 0.4, 0.6, 1), (0, 1, 0, 1)]),
        ({"g = a": np.array([1.0, 0, 0]), "g = b": "C1"}, ["red", "C1"]),
        (("red", 0.4), [(1, 0, 0, 0.4)] * 2),
        (("0.4", "tab:green"), ["0.4", "tab:green"]),
        (["rgba(255, 0, 0, 0.4)", "hsla(240, 100%, 50%, 1)"], [(1, 0, 0, 0.4), "blue"]),
    ],
)
def test_every_kind_of_colour(colors, expected):
    ax, expected = plot(reg(by="g", band=True), colors=colors), np.array([to_rgba(each) for each in expected])
    assert_allclose([each.get_facecolor()[0] for each in artists(ax, "dots")], expected)
    assert_allclose([each.get_facecolor()[0] for each in artists(ax, "band")], expected * [1, 1, 1, 0.2])


def test_rgb_serves_a_chart_too_and_is_checked():
    assert {dot["fill"] for dot in draw(reg(), colors=(0.2, 0.4, 0.6)).items("symbol")} == {"#336699"}
    for method in (reg().bins.chart, reg().bins.plot):
        with pytest.raises(BinsError, match="from 0 to 1"):
            method(colors=(0, 114, 178))


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (reg(by="g", band=True), {"log_x": True, "histogram": True, "subtitle": "S"}),
        (reg(timed("h", "Asia/Tokyo"), by="g", band=True), {"x_format": "%d %b", "facet": "g", "subtitle": "S"}),
        (FRAME.bins.surface("y", "x", "year", nbins=3), {"ranks": True, "annotate": True}),
    ],
)
def test_figures_pickle(frame, options):
    def pixels(figure):
        figure.savefig(raw := io.BytesIO(), format="raw")
        return raw.getvalue()

    figure, chart = Figure(), frame.bins.chart(**options)
    frame.bins.plot(figure.subplots(2 if "facet" in options else 1), **options)
    assert pixels(pickle.loads(pickle.dumps(figure))) == pixels(figure)
    assert pickle.loads(pickle.dumps(chart)).to_dict() == chart.to_dict()
