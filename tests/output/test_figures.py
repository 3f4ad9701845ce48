"""What the scene decides, as both renderers draw it."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose
from output.drawing import FRAME, artists, caption, draw, plot, reg, tick_labels
from samples import layer
from scipy import stats

from binsframe import BinsError


def records(curve, name, **options):
    [rows] = curve.bins.chart(**options).to_dict(validate=False)["datasets"].values()
    return pl.DataFrame([row for row in rows if row["layer"] == name])


def offsets(ax, name):
    return np.concatenate([artist.get_offsets() for artist in artists(ax, name)])


def test_both_renderers_draw_the_same_data():
    curve = reg(by="g", line=2, ci=True, band=True, poly=1, nbins=4)
    options = {"x_range": (0, 1), "y_range": (-3, 5), "data": FRAME, "sample": 40, "connect": True, "note": ""}
    drawing, ax = draw(curve, **options), plot(curve, **options)

    def from_pixels(items, y="y"):
        return [(item["x"] / 480, 5 - item[y] / 40) for item in items]

    def as_seen(artist, points):
        """A sideways shift is in pixels, so it is put on the chart's scale."""
        shift = (artist.get_offset_transform() if hasattr(artist, "get_sizes") else artist.get_transform()).transform(
            points
        )
        return points + (shift - ax.transData.transform(points)) * 96 / ax.figure.dpi / 480

    raw, dots = drawing.paths("symbol")
    assert_allclose(sorted(from_pixels(raw)), sorted(offsets(ax, "raw").tolist()), atol=1e-9)
    assert_allclose(from_pixels(dots), np.concatenate([as_seen(a, a.get_offsets()) for a in artists(ax, "dots")]))
    assert_allclose(offsets(ax, "dots"), layer(curve, "dots").select("x", "estimate"))
    lines = [as_seen(line, line.get_xydata()) for name in ("poly", "line", "connect") for line in artists(ax, name)]
    assert_allclose(from_pixels(drawing.items("line")), np.concatenate(lines), atol=1e-9)
    bars = np.concatenate([bars.get_segments() for bars in artists(ax, "ci")])
    assert_allclose(bars[:, :, 1], layer(curve, "ci").select("conf_low", "conf_high"))
    assert_allclose(bars[:, :, 1], [[5 - bar[end] / 40 for end in ("y", "y2")] for bar in drawing.items("rule")])
    for area, band in zip(drawing.paths("area"), artists(ax, "band"), strict=True):
        outline = np.array(from_pixels(area) + from_pixels(area, "y2"))
        distances = np.abs(outline[:, None] - band.get_paths()[0].vertices).sum(axis=2)
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-9


def test_text_ticks_and_reference_lines():
    curve = reg(spacing=[0.25, 0.5], nbins=None)
    options = {"title": "T", "subtitle": "S", "note": "N", "x_ticks": [0, 0.5, 1], "x_format": ".0%"}
    options |= {"y_ticks": [-2, 0.25, 1000], "y_format": "$,.2f", "hlines": [1, 2], "vlines": 0.9}
    options |= {"bin_edges": True}
    drawing, ax = draw(curve, **options), plot(curve, **options)
    labels = ["0%", "50%", "100%", "−$2.00", "$0.25", "$1,000.00"]
    assert drawing.texts("axis-label") == tick_labels(ax.xaxis) + tick_labels(ax.yaxis) == labels
    assert [*drawing.texts("title-text"), *drawing.texts("title-subtitle"), drawing.caption] == ["T", "S", "N"]
    assert [ax.get_title(), artists(ax, "subtitle")[0].get_text(), caption(ax)] == ["T", "S", "N"]
    knots, hlines, vlines = drawing.paths("rule")
    assert_allclose([(rule["x"] - 10) / 460 for rule in knots + vlines], [0.25, 0.5, 0.9])
    assert [line.get_xdata()[0] for line in artists(ax, "knot") + artists(ax, "vline")] == [0.25, 0.5, 0.9]
    assert_allclose([1000 - (rule["y"] - 10) / 300 * 1002 for rule in hlines], [1, 2])
    assert [line.get_ydata()[0] for line in artists(ax, "hline")] == [1, 2]


def test_the_caption_names_each_mark():
    curve = reg(line=3, ci=True, band=True, poly=1, conf_level=0.9)
    expected = (
        "Solid line: cubic spline. Dashed line: linear fit. Bars: 90% pointwise intervals, with a tick at their own "
        "estimate. Shading: 90% uniform band."
    )
    assert draw(curve).caption == caption(plot(curve)) == expected
    assert caption(plot(curve, note="")) == caption(plot(reg())) == ""
    assert caption(plot(curve, legend=False, note="Mine.")) == "Mine."


def test_several_polynomials_are_drawn_and_named():
    curve = reg(poly=[1, 3])
    ax = plot(curve, slope=True, poly_limits=True)
    assert caption(ax).startswith("Solid line: linear fit. Dashed line: cubic fit.")
    for name, degree in (("poly", 1), ("poly 3", 3)):
        assert_allclose(artists(ax, name)[0].get_ydata(), layer(curve, "poly", degree=degree)["estimate"])
    assert len(artists(ax, "poly limits")) == 2
    assert [path[0]["strokeDash"] for path in draw(curve).paths("line")] == [[6, 3], [1, 0]]


def test_the_caption_says_what_is_cropped():
    curve = reg(line=1, spacing=[0.25, 0.5, 0.75], nbins=None)
    options = {"x_range": (None, 0.75), "y_range": (None, 1), "data": FRAME, "sample": 1200}
    hidden = FRAME.filter((pl.col("x") > 0.75) | (pl.col("y") > 1)).height
    dots = layer(curve, "dots").filter((pl.col("x") > 0.75) | (pl.col("estimate") > 1)).height
    expected = (
        f"Not shown: x above 0.75 (up to {FRAME['x'].max():.3g}); lines and limits above y = 1; {dots} of 4 dots; "
        f"{hidden:,} of 1,200 raw points."
    )
    assert draw(curve, **options).caption == caption(plot(curve, **options)) == f"Line: linear spline. {expected}"
    tailed = FRAME.with_columns(x=pl.when(pl.int_range(1200) == 0).then(12).otherwise("x"))
    assert "(up to 12)" in caption(plot(reg(tailed, nbins=20, band=True)))
    assert len(offsets(plot(reg(), data=FRAME), "raw")) == 1000


def test_an_interval_off_its_dot_shows_its_own_centre():
    curve = reg(ci=True)
    assert_allclose(offsets(plot(curve), "centre"), layer(curve, "ci").select("x", "estimate"))
    heights = [5 - (tick["y"] + tick["height"] / 2) / 40 for tick in draw(curve, y_range=(-3, 5)).items("rect")]
    assert_allclose(heights, layer(curve, "ci")["estimate"])
    assert artists(plot(reg(ci=(0, 0))), "centre") == []


def test_intervals_at_the_same_x_are_set_apart():
    curve = reg(FRAME.with_columns(x=(pl.col("x") * 5).floor()), by="g", nbins="distinct", ci=True)
    drawing = draw(curve)
    bars = np.reshape([bar["x"] for bar in drawing.items("rule")], (2, 5))
    assert_allclose(bars[1] - bars[0], 6)
    assert_allclose([dot["x"] for dot in drawing.items("symbol")], bars.ravel())
    assert drawing.caption.endswith("Series are set slightly apart.")


def test_many_slopes_move_to_the_caption():
    curve = reg(by=pl.col("firm") % 12, poly=1, nbins=2)
    ax = plot(curve, slope=True, note="")
    assert (artists(ax, "note"), caption(ax).count("s.e.")) == ([], 12)


@pytest.mark.parametrize("freedom", [3.5, 40, np.inf])
def test_a_full_slope_has_the_p_value_of_its_limits(freedom):
    slope = pl.col("layer") == "slope"
    numbers = {"estimate": 0.5, "std_error": 0.25, "conf_high": 0.5 + 0.25 * stats.t.ppf(0.975, freedom)}
    curve = reg(poly=1).with_columns(pl.when(slope).then(v).otherwise(name).alias(name) for name, v in numbers.items())
    [note] = artists(plot(curve, slope="full"), "note")
    assert note.get_text() == f"Slope: 0.50 (s.e. 0.25), n = 1,200, p = {2 * stats.t.sf(2, freedom):.3f}"


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        (300, 40_000, ["500", "1,000", "2,000", "5,000", "10,000", "20,000"]),
        (0.005, 5000, ["0.01", "0.1", "1", "10", "100", "1,000"]),
        (18, 83, ["20", "30", "40", "50", "60", "70", "80"]),
    ],
)
def test_a_log_axis_has_regular_ticks(low, high, labels):
    curve = reg(FRAME.with_columns(x=low * (high / low) ** pl.col("x")))
    options = {"log_x": True, "x_range": (low, high), "y_ticks": []}
    assert draw(curve, **options).texts("axis-label") == tick_labels(plot(curve, **options).xaxis) == labels


def test_no_band_crosses_a_bin_without_an_estimate():
    unknown = (pl.col("layer") == "dots") & (pl.col("bin") == 3)
    curve = reg(band=True, ci=True, poly=1).with_columns(pl.when(~unknown).then("estimate"))
    ax, (left, right) = plot(curve), curve.filter(unknown).select("bin_left", "bin_right").row(0)
    before, after = (band.get_paths()[0].vertices[:, 0] for band in artists(ax, "band"))
    assert (before.max(), after.min()) == (left, right)
    assert (len(artists(ax, "ci")[0].get_segments()), len(artists(ax, "poly"))) == (5, 1)
    assert caption(ax).endswith(" 1 bin without an estimate.")
    assert len(artists(plot(curve, connect=True), "connect")) == 2


def test_a_histogram_of_distinct_values_has_even_bars():
    curve = reg(FRAME.with_columns(x=pl.int_range(1200) % 4), nbins="distinct")
    bars = plot(curve, histogram=True).child_axes[0].patches
    assert [(bar.get_x(), bar.get_width(), bar.get_height()) for bar in bars] == [(x - 0.5, 1, 0.25) for x in range(4)]
    drawn = draw(curve, histogram=True).items("rect")
    assert_allclose([(bar["width"], bar["height"]) for bar in drawn], [(115, drawn[0]["height"])] * 4)


def test_options_with_nothing_to_act_on_are_accepted():
    idle = {"legend_title": "L", "legend": "top", "dashes": [[2, 2]], "line_colors": "red", "poly_limits": True}
    idle |= {"facet_columns": 2, "sample": 10, "colors": {"g = a": "red"}}
    assert reg().bins.chart(**idle).to_dict() == reg().bins.chart().to_dict()
    line = reg(dots=False, line=1)
    assert len(plot(line, shapes="square", dot_size="count", hollow=True, connect=True).lines) == 1


def test_residualised_dots_say_so_and_take_no_raw_points():
    curve = reg(controls="w", residualize=True)
    ax = plot(curve)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x, residualised", "y, residualised")
    with pytest.raises(BinsError, match="residualised"):
        curve.bins.chart(data=FRAME)
    assert plot(pl.concat([curve, reg()]), data=FRAME).get_ylabel() == "y"


@pytest.mark.parametrize("model", ["L1.5", "trimmed", "huber"])
def test_location_models_are_on_the_scale_of_y(model):
    ax = plot(reg(poly=1).with_columns(model=pl.lit(model), scale=pl.lit("link")), slope=True, data=FRAME)
    assert (ax.get_ylabel(), artists(ax, "note")[0].get_text()[:6]) == ("y", "Slope:")


def timed(start, zone):
    moments = pd.date_range(start, periods=1200, freq="15s", tz=zone)
    return FRAME.with_columns(x=pl.from_pandas(pd.Series(moments)))


@pytest.mark.parametrize(
    ("start", "zone"),
    [("2021-03-01", "Asia/Kolkata"), ("2021-10-31", "Europe/Paris"), ("2021-03-14", "America/Denver")],
)
def test_zoned_times_keep_their_order_and_their_raw_points(start, zone):
    frame = timed(start, zone)
    curve = reg(frame, line=1)
    texts = curve.write_csv(), curve.to_pandas().to_csv()
    copies = [curve, pl.read_csv(io.StringIO(texts[0])), pd.read_csv(io.StringIO(texts[1]))]
    midnight = date2num(pd.Timestamp(start, tz=zone).to_pydatetime())
    for copy, data in zip(
        copies, [frame, frame, frame.with_columns(pl.col("x").dt.convert_time_zone("UTC"))], strict=True
    ):
        ax = plot(copy, data=data, sample=1200, vlines=frame["x"][1000])
        seconds = (np.sort(offsets(ax, "raw")[:, 0]) - midnight) * 86_400
        assert_allclose(seconds, 15 * np.arange(1200), atol=1e-3)
        assert_allclose((offsets(ax, "dots")[:, 0] - midnight) * 86_400, 15 * (np.arange(6) * 200 + 99.5), atol=1e-3)
        assert (artists(ax, "vline")[0].get_xdata()[0] - midnight) * 86_400 == pytest.approx(15_000, abs=1e-3)
    assert_allclose(records(copies[1], "dots")["x"], records(curve, "dots")["x"], rtol=0, atol=1)


def test_a_time_axis_names_its_clock_and_takes_ticks():
    curve = reg(timed("2021-10-31", "Europe/Paris"))
    options = {"x_ticks": [dt.datetime(2021, 10, 31, hour) for hour in (1, 4)], "x_format": "%H:%M", "y_ticks": []}
    drawing, ax = draw(curve, **options), plot(curve, **options)
    assert drawing.texts("axis-label") == tick_labels(ax.xaxis) == ["01:00", "04:00"]
    assert drawing.texts("axis-title")[0] == ax.get_xlabel() == "x (UTC+02:00)"
    for options, message in (({"diagonal": True}, "dates"), ({"x_format": ".1f"}, "%Y"), ({"vlines": 3}, "give dates")):
        with pytest.raises(BinsError, match=message):
            curve.bins.chart(**options)


def test_series_are_not_set_apart_where_their_own_intervals_touch():
    skewed = FRAME.with_columns(x=(12 * pl.col("x").rank() / pl.len()).exp())
    assert "apart" not in caption(plot(reg(skewed, by="g", ci=True, nbins=12, same_bins=True)))


def test_a_polynomial_under_a_link_is_named_as_one_in_the_index():
    curve = FRAME.bins.reg("binary", "x", nbins=5, family="logit", poly=1)
    assert caption(plot(curve)) == "Line: linear fit of the index."


def test_a_stored_offset_may_have_seconds():
    clocks = [f"1960-0{month}-01 00:00:00" for month in (1, 2)]
    stored = pl.DataFrame({"layer": "dots", "x": [f"{clock}-00:44:30" for clock in clocks], "estimate": [1, 2]})
    instants = [dt.datetime(1960, month, 1, 0, 44, 30) for month in (1, 2)]
    assert_allclose(offsets(plot(stored), "dots")[:, 0], date2num(instants), rtol=0, atol=1e-8)
    assert_allclose(records(stored, "dots")["x"], np.array(clocks, "datetime64[ms]").astype(float), rtol=0, atol=1)


def test_tooltips_have_the_digits_of_their_own_outcome():
    curve = reg(FRAME.with_columns(pl.col("v") * 1e6), ["v", "binary"])
    tips = records(curve, "dots")
    assert_allclose(tips["estimate_text"].cast(float), tips["estimate"], rtol=1e-3)
