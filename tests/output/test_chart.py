"""Charts are rendered through vl-convert, and judged by what is drawn."""

import datetime as dt
import io
import json
from pathlib import Path
from xml.etree import ElementTree

import altair as alt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import vl_convert
from output.drawing import FRAME, Drawing, draw, reg
from samples import layer, make_frame

from binsframe import BinsError, BinsWarning


def test_every_layer_with_groups_under_one_legend():
    drawing = draw(reg(by="g", line=2, ci=True, band=True, poly=1))
    assert [
        len(drawing.paths("area")),
        len(drawing.paths("line")),
        len(drawing.items("rule")),
        len(drawing.items("symbol")),
    ] == [2, 4, 12, 12]
    order = [
        mark["marktype"]
        for mark in drawing.marks
        if mark["role"] == "mark" and mark["marktype"] not in ("trail", "text")
    ]
    assert (order[0], order[-1]) == ("area", "symbol")
    assert drawing.texts("legend-label") == ["g = a", "g = b"]
    assert {(dot["fill"], dot["shape"]) for dot in drawing.items("symbol")} == {
        ("#0072B2", "circle"),
        ("#D55E00", "triangle-up"),
    }
    assert len({str(point["strokeDash"]) for point in drawing.items("line")}) == 2


def test_dots_are_drawn_where_the_frame_puts_them_and_not_from_zero():
    curve = reg(FRAME.with_columns(pl.col("x", "y") + 1000))
    dots = draw(curve).items("symbol")
    for column, pixel, sign, least in (("x", "x", 1, 400), ("estimate", "y", -1, 250)):
        pixels = [dot[pixel] for dot in dots]
        assert np.corrcoef(curve[column], pixels)[0, 1] == pytest.approx(sign)
        assert np.ptp(pixels) > least


@pytest.mark.parametrize(
    ("y", "options", "title"),
    [
        ("y", {}, "y"),
        ("y", {"deriv": 1}, "Derivative of y with respect to x"),
        ("y", {"quantile": 0.25}, "0.25 quantile of y"),
        ("y", {"quantile": [0.25, 0.5]}, "Quantiles of y"),
        ("binary", {"family": "logit"}, "Probability of binary"),
        ("binary", {"family": "logit", "scale": "link"}, "Log odds of binary"),
        ("binary", {"family": "probit", "deriv": 1}, "Marginal effect of x on the probability of binary"),
    ],
)
def test_axes_name_the_columns_and_the_estimand(y, options, title):
    assert draw(reg(y=y, **options)).texts("axis-title") == ["x", title]


@pytest.mark.parametrize(
    ("options", "pieces"),
    [
        ({"line": 0}, 6),
        ({"line": (1, 0)}, 6),
        ({"line": 1}, 1),
        ({"line": 1, "deriv": 1}, 6),
        ({"line": 3, "cutoffs": 0.4}, 2),
    ],
)
def test_a_discontinuous_fit_breaks_at_its_knots(options, pieces):
    assert len(draw(reg(**options)).paths("line")) == pieces


def test_cutoffs_slopes_and_the_zero_line():
    curve = reg(cutoffs=0.4, poly=1)
    drawing = draw(curve, slope=True)
    [rule], left = drawing.items("rule"), drawing.paths("line")[0]
    assert rule["x"] == pytest.approx(left[-1]["x"])
    estimate, std_error = layer(curve, "slope").select("estimate", "std_error").row(0)
    assert drawing.texts("mark")[0] == f"Slope, left: {estimate:.2f} (s.e. {std_error:.2f})"
    difference = draw(FRAME.bins.diff("y", "x", by="g", nbins=4))
    assert difference.texts("axis-title")[1] == "Difference in y (g: b vs a)"
    assert [abs(rule["x2"] - rule["x"]) for rule in difference.items("rule")] == [480]


def test_dates_have_a_time_axis_in_their_own_zone():
    start = pl.lit(dt.datetime(2021, 3, 1, 9)).dt.replace_time_zone("Asia/Tokyo")
    curve = reg(FRAME.with_columns(x=start + pl.duration(seconds=(pl.col("x") * 20_000).cast(int))), line=1)
    assert "10 AM" in draw(curve).texts("axis-label")
    assert "09 AM" not in draw(curve, x_range=(dt.datetime(2021, 3, 1, 10), None)).texts("axis-label")


def test_a_long_tail_does_not_squeeze_the_dots():
    curve = reg(FRAME.with_columns(x=pl.when(pl.int_range(1200) == 0).then(12).otherwise("x")), nbins=20, band=True)
    drawing = draw(curve)
    assert np.ptp([dot["x"] for dot in drawing.items("symbol")]) > 380
    assert max(point["x"] for point in drawing.items("area")) == pytest.approx(470, abs=1)
    assert np.ptp([dot["x"] for dot in draw(curve, x_range=(0, 12)).items("symbol")]) < 60


def test_styling_arguments():
    curve = reg(y="positive", by="g", line=1, spacing="even", nbins=4)
    drawing = draw(
        curve, title="T", x_title="X", y_title="Y", legend_title="L", colors={"g = b": "red"}, shapes="square",
        dashes=[[1, 1], [4, 4]], dot_size="count", log_x=True, log_y=True, y_range=(0.1, 100), width=300,
    )  # fmt: skip
    assert drawing.texts("title-text") + drawing.texts("axis-title") + drawing.texts("legend-title") == [
        "T",
        "X",
        "Y",
        "L",
        "Rows",
    ]
    dots, rows = drawing.items("symbol"), layer(curve, "dots")
    assert {(dot["fill"], dot["shape"]) for dot in dots} == {("#0072B2", "square"), ("red", "square")}
    np.testing.assert_allclose([dot["size"] for dot in dots], rows["n"] / rows["n"].max() * 260)
    np.testing.assert_allclose([dot["y"] for dot in dots], 320 * (2 - np.log10(rows["estimate"])) / 3)
    assert np.corrcoef(np.log(rows["x"]), [dot["x"] for dot in dots])[0, 1] == pytest.approx(1)
    assert drawing.items("line")[-1]["strokeDash"] == [4, 4]


def test_facets_and_several_outcomes():
    curve = FRAME.bins.reg(["y", "v"], "x", by="g", nbins=4, band=True)
    assert draw(curve).texts("legend-label") == ["g = a, y", "g = a, v", "g = b, y", "g = b, v"]
    drawing = draw(curve, facet="outcome")
    assert (drawing.texts("title-text"), drawing.texts("legend-label")) == (["y", "v"], ["g = a", "g = b"])
    assert drawing.texts("axis-title") == ["x", "y", "x", "v"]
    assert all(np.ptp([dot["y"] for dot in dots]) > 20 for dots in drawing.paths("symbol"))
    with_histograms = draw(curve, facet="g", histogram=True)
    assert (len(with_histograms.items("rect")), with_histograms.texts("title-text")) == (8, ["g = a", "g = b"])
    two_way = reg(by=["g", (pl.col("firm") > 9).alias("big")])
    assert draw(two_way, facet="g").texts("legend-label") == ["big = False", "big = True"]


def test_panels_in_the_same_units_share_their_axes():
    curve = reg(FRAME.with_columns(pl.col("y") + 10 * (pl.col("g") == "b")), by="g")
    dots = draw(curve, facet="g").items("symbol")
    assert np.corrcoef(curve["estimate"], [dot["y"] for dot in dots])[0, 1] == pytest.approx(-1)


def test_charts_side_by_side_keep_their_series_apart():
    drawing = Drawing(reg(by="g").bins.chart() | reg(by="region").bins.chart())
    assert len({dot["fill"] for dot in drawing.items("symbol")}) == 6


def test_printed_slopes_clear_the_dots():
    drawing = draw(reg(y="v", by="region", poly=1, nbins=12), slope=True)
    note = drawing.items("text")[0]
    under = [dot["y"] for dot in drawing.items("symbol") if abs(dot["x"] - note["x"]) < 200]
    assert min(under) > 4 * 15


def test_raw_points_in_other_units_warn():
    with pytest.warns(BinsWarning, match="apply it to data too"):
        FRAME.bins.reg("y", pl.col("x").log(), nbins=5).bins.chart(data=FRAME)


def test_histogram_areas_are_the_bins_shares():
    curve = reg(spacing=[0.1, 0.3, 0.6], nbins=None, line=1)
    areas = np.array([bar["width"] * bar["height"] for bar in draw(curve, histogram=True).items("rect")])
    np.testing.assert_allclose(areas / areas.sum(), layer(curve, "dots")["n"] / FRAME.height)


@pytest.mark.parametrize("kind", [pl.DataFrame.clone, pl.DataFrame.lazy, pl.DataFrame.to_pandas])
def test_raw_points_only_when_asked_and_seeded(kind):
    curve = reg(by="g", line=1)
    assert len(next(iter(draw(curve).spec["datasets"].values()))) == curve.height
    first, again, other = (draw(curve, data=kind(FRAME), sample=50, seed=seed).paths("symbol")[0] for seed in (0, 0, 1))
    assert (len(first), len({point["fill"] for point in first})) == (50, 2)
    assert first == again != other


def test_many_bins_and_groups_pass_the_row_limit_by():
    settings = alt.data_transformers.active, dict(alt.data_transformers.options)
    frame = make_frame(12_000)
    assert len(draw(reg(frame, nbins=300, band=True)).items("area")) > 5000
    drawing = draw(reg(frame, by=pl.col("firm") % 20, nbins=12, band=True), legend="right")
    assert (
        len(drawing.texts("legend-label"))
        == len({(dot["fill"], dot["shape"]) for dot in drawing.items("symbol")})
        == 20
    )
    assert settings == (alt.data_transformers.active, alt.data_transformers.options)


NASTY = [
    "a.b[0]",
    'it\'s "q" \\',
    "</script><img src=x onerror=alert(1)><!--",
    "収入 ₽",
    "datum.x",
    "${x} {{y}}",
    "^a$",
]


@pytest.mark.parametrize("name", NASTY)
def test_names_and_labels_stay_text(name):
    frame = pl.DataFrame({name: FRAME["y"], f"x {name}": FRAME["x"], f"g {name}": FRAME["g"].replace("a", name)})
    curve = frame.bins.reg(name, f"x {name}", by=f"g {name}", nbins=3, ci=True, poly=1)
    chart = curve.bins.chart(title=name, slope=True, data=frame, width=900)
    drawing = Drawing(chart)
    assert drawing.texts("axis-title") + drawing.texts("title-text") == [f"x {name}", name, name]
    assert f"g {name} = {name}" in drawing.texts("legend-label")
    assert f"g {name} = {name}" in draw(curve, facet=f"g {name}").texts("title-text")
    page, plain = chart.to_html(), reg().bins.chart().to_html()
    assert (page.count("</script"), page.count("<!--")) == (plain.count("</script"), plain.count("<!--"))
    assert ElementTree.fromstring(vl_convert.vegalite_to_svg(drawing.spec)).find(".//{*}img") is None


def test_tooltips_give_range_count_and_estimate():
    curve = reg(spacing=[0.25, 0.5], nbins=None)
    spec, row = draw(curve).spec, curve.row(1, named=True)
    record = next(iter(spec["datasets"].values()))[1]
    tip = {field["title"]: record[field["field"]] for field in spec["layer"][-1]["encoding"]["tooltip"]}
    assert (tip["Range"], tip["Rows"]) == ("0.25 to 0.5", row["n"])
    assert float(tip["Estimate"]) == pytest.approx(row["estimate"], abs=1e-4)


def test_the_users_theme_is_respected():
    config = {
        "range": {"category": ["#111111", "#222222"]},
        "view": {"continuousWidth": 200},
        "axis": {"titleFontSize": 19},
    }
    alt.theme.register("journal", enable=False)(lambda: {"config": config})
    with alt.theme.enable("journal"):
        drawing = draw(reg(by="g"))
    assert {dot["fill"] for dot in drawing.items("symbol")} == {"#111111", "#222222"}
    assert max(dot["x"] for dot in drawing.items("symbol")) < 200
    assert drawing.spec["config"] == config


def test_it_is_an_ordinary_chart_to_build_on():
    chart = reg(band=True).bins.chart()
    rule = alt.Chart(pl.DataFrame({"y": [1.0]})).mark_rule().encode(y="y")
    built = Drawing(((chart + rule).properties(title="Mine").interactive() | chart).configure_axis(grid=True))
    assert (len(built.items("symbol")), len(built.items("rule")), built.texts("title-text")) == (12, 1, ["Mine"])
    assert positions(Drawing(FRAME.bins.fit("y", "x", nbins=6, band=True).chart())) == positions(Drawing(chart))


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<svg"), ("pdf", b"%PDF"), ("html", b"<!DOCTYPE")]
)
def test_saving(tmp_path, suffix, start):
    reg(by="g", band=True).bins.chart().save(path := tmp_path / f"chart.{suffix}")
    assert path.read_bytes().lstrip().startswith(start)


def positions(drawing):
    return np.round(
        [(item["x"], item["y"]) for kind in ("symbol", "area", "line") for item in drawing.items(kind)], 3
    ).tolist()


@pytest.mark.parametrize("dates", [False, True])
@pytest.mark.slow
def test_a_stored_frame_charts_as_the_original(dates):
    frame = FRAME.with_columns(x=(pl.col("x") * 900).cast(pl.Int32).cast(pl.Date)) if dates else FRAME
    curve = reg(frame, nbins=8, line=1, band=True, poly=1, by="times")
    parquet = io.BytesIO()
    curve.write_parquet(parquet)
    texts = curve.write_csv(), curve.to_pandas().to_csv()
    copies = [pl.read_parquet(parquet.getvalue()), pd.read_parquet(parquet), curve.lazy()]
    copies += [read(io.StringIO(text)) for read in (pl.read_csv, pd.read_csv) for text in texts]
    for copy in copies:
        assert positions(draw(copy)) == positions(draw(curve))


def test_a_frame_saved_by_the_first_release_still_charts():
    drawing = draw(pl.read_csv(Path(__file__).parent / "stored" / "curve_0_1.csv"), slope=True)
    assert (
        len(drawing.items("symbol")),
        len(drawing.paths("area")),
        sum("Slope" in text for text in drawing.texts("mark")),
    ) == (6, 2, 2)
    assert drawing.texts("legend-label") == ["g = a", "g = b"]


def test_filtered_and_stacked_frames():
    curve = reg(line=1, band=True)
    assert len(draw(curve.filter(pl.col("bin") != 3)).paths("area")) == 2
    assert len(draw(curve.filter(layer="band")).paths("line")) == 1
    assert len(draw(curve.select("layer", "x", "estimate").filter(layer="dots")).items("symbol")) == 6
    for other in (reg(controls="w"), reg(nbins=9)):
        stacked = pl.concat([curve.with_columns(run=1), other.with_columns(run=2)])
        with pytest.raises(BinsError, match=r"chart\(by="):
            stacked.bins.chart()
        assert draw(stacked, by="run").texts("legend-label") == ["run = 1", "run = 2"]


def test_a_chart_holds_no_nan():
    curve = reg(y="positive", band=True, ci=True, min_bin_size=5).with_columns(pl.col("conf_low") - 1)
    spec = curve.bins.chart(log_y=True, histogram=True).to_dict()
    assert "NaN" not in json.dumps(spec)
    assert len(draw(curve, log_y=True).items("rule")) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colour": "red"}, "Did you mean 'colors'"),
        ({"slope": True}, "poly=1"),
        ({"log_y": True}, "positive values"),
        ({"x_range": (5, 6)}, "no point"),
        ({"facet": "nope"}, "no column"),
        ({"colors": {"a": "red"}}, "no series is labelled"),
        ({"colors": "viridis"}, "not a CSS colour"),
        ({"y_range": (50, None)}, "y_range holds no point"),
        ({"xlabel": "a"}, "Did you mean 'x_title'"),
        ({"xlim": (0, 1)}, "Did you mean 'x_range'"),
        ({"hue": "g"}, "Did you mean 'by'"),
        ({"nq": 5}, "Pass nbins to reg"),
        ({"ax": None}, r"plot\(ax="),
        ({"legend": "middle"}, "'left', 'right', 'top', 'bottom'"),
        ({"slope": "all"}, "'full'"),
        ({"y_format": "%.2f"}, "number format such as"),
        ({"hlines": "zero"}, "hlines must hold numbers"),
        ({"x_ticks": [np.inf]}, "finite"),
        ({"data": FRAME.drop("y")}, "no column 'y'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(BinsError, match=message):
        reg(by="g").with_columns(pl.col("estimate") - 1).bins.chart(**options)


def test_raw_data_is_not_a_curve_frame():
    with pytest.raises(BinsError, match=r"\.bins\.reg"):
        FRAME.bins.chart()


@pytest.mark.parametrize(
    ("options", "panels"), [({"histogram": True}, 1), ({"facet": "g"}, 2), ({"facet": "g", "histogram": True}, 2)]
)
def test_a_rule_can_be_added_to_facets_and_under_a_histogram(options, panels):
    chart = reg(by="g", line=1).bins.chart(**options)
    rule = alt.Chart(pl.DataFrame({"y": [-9.0]})).mark_rule().encode(y="y")
    drawing = Drawing((chart + rule).properties(title="Mine", width=200, height=150) | reg().bins.chart())
    assert [(abs(rule["x2"] - rule["x"]), round(rule["y"])) for rule in drawing.items("rule")] == [(200, 140)] * panels
    assert "Mine" in drawing.texts("title-text")
    assert json.dumps(chart.to_dict()).count('"rule"') == 0


@pytest.mark.parametrize("options", [{}, {"histogram": True}, {"facet": "g"}])
def test_a_theme_keeps_a_size_set_at_its_top_level(options):
    alt.theme.register("sized", enable=False)(lambda: {"width": 700, "height": 150})
    with alt.theme.enable("sized"):
        drawing = draw(reg(by="g"), hlines=1, vlines=0.5, **options)
    across, up = drawing.items("rule")[:2]
    assert (abs(across["x2"] - across["x"]), abs(up["y2"] - up["y"])) == (700, 150)


def test_a_series_with_only_a_line_has_no_marker_in_the_legend():
    drawing = draw(pl.concat([reg(), reg(quantile=0.5, line=1, dots=False)]))
    dots, line = (mark["items"][0] for mark in drawing.marks if mark["role"] == "legend-symbol")
    assert (dots["shape"], dots["strokeWidth"], line["shape"], line["strokeWidth"]) == ("circle", 0, "M-1.8,0H1.8", 1.5)


def test_hollow_dots_are_hollow_in_the_legend_too():
    drawing = draw(reg(by="g", band=True, line=1), hollow=True, legend="bottom", line_colors="red")
    keys = [mark["items"][0] for mark in drawing.marks if mark["role"] == "legend-symbol"]
    for symbols in (keys, drawing.items("symbol")):
        assert {(each["fill"], each["stroke"]) for each in symbols} == {
            ("transparent", "#0072B2"),
            ("transparent", "#D55E00"),
        }
    assert {point["stroke"] for point in drawing.items("line")} == {"red"}
    assert {point["fill"] for point in drawing.items("area")} == {"#0072B2", "#D55E00"}
    assert [mark["items"][0]["orient"] for mark in drawing.marks if mark["role"] == "legend"] == ["bottom"]


@pytest.mark.parametrize("options", [{}, {"facet": "g"}, {"histogram": True}])
def test_a_subtitle_needs_no_title(options):
    assert draw(reg(by="g"), subtitle="Alone", **options).texts("title-subtitle") == ["Alone"]


def test_a_chart_with_a_histogram_stacks_on_another():
    chart, other = reg().bins.chart(histogram=True), reg(nbins=3).bins.chart()
    stacked = chart & other
    chart &= other
    for both in (stacked, chart):
        drawing = Drawing(both.properties(title="Both"))
        assert (drawing.texts("title-text"), len(drawing.items("symbol"))) == (["Both"], 9)
