"""Ordinary data in all its forms gives the result of the clean frame."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pytest
from numpy.testing import assert_allclose
from samples import as_polars, assert_same, layer, make_frame, quietly

import binsframe
from binsframe import BinsError

SHARED = {"controls": ["w", "region"], "by": "g", "weights": "weight"}
CALLS = {
    "reg": ("reg", "y", {"ci": True, "band": True, "poly": 1}),
    "test": ("test", "y", {"null": ["linear", "positive"]}),
    "pwc": ("pwc", "y", {"cluster": "school"}),
    "diff": ("diff", "y", {}),
    "select": ("select", "y", {}),
    "absorb": ("reg", "y", {"absorb": ["firm", "year"], "cluster": "school", "ci": True}),
    "logit": ("reg", "binary", {"family": "logit", "ci": True, "nbins": 3}),
    "quantile": ("reg", "y", {"quantile": 0.4, "ci": True, "nbins": 3}),
    "huber": ("reg", "y", {"family": "huber", "ci": True, "nbins": 3}),
}
X_COLUMNS = ["x", "bin_left", "bin_right", "x_at_max"]
# Multiples of 2⁻²⁰ survive a shift by 10⁹ exactly, so any difference is the package's own.
CLEAN = make_frame(1000, 5).with_columns((cs.by_name("x", "y", "w") * 2**20).round() / 2**20)
every_call = pytest.mark.parametrize("call", CALLS)


def run(frame, call, **more):
    verb, y, options = CALLS[call]
    return as_polars(getattr(frame.bins, verb)(y, "x", **SHARED | options | more))


@every_call
def test_row_order_and_kind_of_frame(call):
    expected, shuffled = run(CLEAN, call), CLEAN.sample(fraction=1, shuffle=True, seed=1)
    for frame in (shuffled, shuffled.lazy(), shuffled.to_pandas().set_axis(np.arange(1000) % 7)):
        assert_same(run(frame, call), expected, 1e-7)


@every_call
def test_origin_and_unit(call):
    expected = run(CLEAN, call)
    assert_same(run(CLEAN.with_columns(pl.col("w") + 1e9, pl.col("weight") * 1e-7), call), expected, 1e-5)
    assert_same(run(CLEAN.with_columns(pl.col("w") * -1e12), call), expected, 1e-7)
    moved = run(CLEAN.with_columns(pl.col("x") * 1024 + 1e9), call)
    assert_same(
        moved.with_columns((cs.by_name(X_COLUMNS, require_all=False) - 1e9) / 1024).filter(_not_slope(moved)),
        expected.filter(_not_slope(expected)),
        1e-6,
    )


def _not_slope(frame):
    return frame["layer"] != "slope" if "layer" in frame.columns else pl.lit(True)


@pytest.mark.parametrize("call", ["reg", "absorb", "quantile", "huber"])
def test_origin_and_unit_of_y(call):
    expected, heights = run(CLEAN, call, poly=2), cs.by_name("estimate", "conf_low", "conf_high")
    assert_same(run(CLEAN.with_columns(pl.col("y") + 1e9), call, poly=2).with_columns(heights - 1e9), expected, 1e-6)
    tiny = run(CLEAN.with_columns(pl.col("y") * 1e-30), call, poly=2)
    assert_same(tiny.with_columns((heights | cs.by_name("std_error")) * 1e30), expected, 1e-7)


@every_call
def test_duplicated_and_constant_controls(call):
    controls = ["w", "region", pl.col("w") * 2 + 5, pl.lit(0.1).alias("flat"), pl.col("region").alias("again")]
    with pytest.warns(binsframe.ControlWarning, match="'w_2', 'flat', 'again = north'"):
        assert_same(run(CLEAN, call, controls=controls), run(CLEAN, call), 1e-7)


@every_call
@pytest.mark.parametrize("kind", ["polars", "pandas"])
def test_missing_values_anywhere_drop_the_row_before_binning(call, kind):
    names = [CALLS[call][1], "x", "w", "region", "g", "weight", *(["firm", "school"] * (call == "absorb"))]
    row = pl.int_range(pl.len())
    frame = CLEAN.with_columns(pl.when(row != index).then(pl.col(name)).alias(name) for index, name in enumerate(names))
    frame = frame.with_columns(pl.col("w").fill_null(np.nan), pl.col("firm").cast(pl.Float64).fill_null(np.nan))
    frame = frame.with_columns(weight=pl.when(row == len(names)).then(0).otherwise("weight"))
    with pytest.warns(binsframe.DroppedRowsWarning, match=f"Dropped {len(names) + 1} of 1,000 rows") as caught:
        result = run(frame if kind == "polars" else frame.to_pandas().convert_dtypes(), call)
    assert [each.filename for each in caught] == [__file__]
    assert_same(result, run(CLEAN[len(names) + 1 :], call), 1e-7)


WHOLE = CLEAN.select(
    x=(pl.col("x") * 100).floor(), y=(pl.col("y") * 4 + 30).floor(), w=pl.col("binary"), k=pl.col("times") * 1.0
)


def reg_whole(frame):
    return frame.bins.reg("y", "x", controls="w", weights="k", nbins=5, ci=True)


@pytest.mark.parametrize("dtype", [pl.Int8, pl.UInt8, pl.UInt64, pl.Int128, pl.Float32, pl.Decimal(10, 2)])
def test_polars_number_types(dtype):
    assert_same(reg_whole(WHOLE.cast(dtype)), reg_whole(WHOLE))
    assert_same(reg_whole(WHOLE.cast({"w": pl.Boolean})), reg_whole(WHOLE))


@pytest.mark.parametrize(
    "dtype",
    ["uint8", "float16", "Int64", "Float32", "int32[pyarrow]", "double[pyarrow]", object, ">f8", "Sparse[float]"],
)
def test_pandas_number_types(dtype):
    assert_same(reg_whole(WHOLE.to_pandas().astype(dtype)), reg_whole(WHOLE))


def test_pandas_objects_and_unused_columns():
    frame = WHOLE.to_pandas().assign(
        y=lambda rows: rows["y"].map(decimal.Decimal),
        x=lambda rows: [int(x) if x % 2 else str(x) for x in rows["x"]],
        w=lambda rows: rows["w"].astype("boolean"),
        junk=[object() for _ in range(1000)],
        imaginary=1j,
    )
    frame = pd.concat([frame, frame[["junk"]]], axis=1)
    assert_same(reg_whole(frame), reg_whole(WHOLE))


def test_numbers_as_text():
    text = WHOLE.with_columns(pl.format(" {} ", name).alias(name) for name in ("x", "y", "k"))
    gaps = text.head(5).with_columns(y=pl.Series(["NA", "N/A", ".", "#N/A", ""]))
    for frame in (pl.concat([text, gaps]), pl.concat([text, gaps]).to_pandas()):
        with pytest.warns(binsframe.DroppedRowsWarning, match="5 missing 'y'"):
            assert_same(reg_whole(frame), reg_whole(WHOLE))


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["z", "b", "a"]), pl.String])
def test_polars_groups_keep_their_type_and_order(dtype):
    result = CLEAN.cast({"g": dtype}).bins.reg("y", "x", by="g", nbins=1)
    assert result["g"].dtype == dtype
    assert result["g"].to_list() == (["b", "a"] if dtype == pl.Enum else ["a", "b"])


@pytest.mark.parametrize(
    "make",
    [
        lambda g: pd.Categorical(g, categories=[5, 1, 0]),
        lambda g: pd.cut(g, [-1, 0.5, 2, 3]),
        lambda g: g.astype("Int8"),
        lambda g: g.astype("string[pyarrow]"),
        lambda g: g.astype(bool),
        lambda g: pd.to_datetime(g, unit="D", utc=True),
        lambda g: pd.to_datetime(g, unit="D").dt.to_period("D"),
        lambda g: g.map({0: dt.date(2020, 1, 1), 1: dt.date(2021, 1, 1)}),
    ],
)
def test_pandas_groups_keep_their_type(make):
    frame = CLEAN.to_pandas().assign(g=lambda rows: make(rows["school"] % 2))
    result = frame.bins.reg("y", "x", by="g", nbins=1)
    means = frame.groupby("g", observed=True)["y"].mean()
    assert result["g"].dtype == frame["g"].dtype
    assert result["g"].tolist() == means.index.tolist()
    assert_allclose(result["estimate"], means)
    assert frame.bins.pwc("y", "x", by="g", nbins=2, reference=means.index[1]).shape[0] == 1


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ms"), pl.Datetime("ns", "Asia/Tokyo"), pl.Duration("us")])
@pytest.mark.parametrize("kind", ["polars", "pandas"])
def test_dates_and_durations_count_in_days(dtype, kind):
    days = WHOLE.with_columns(pl.col("x") + 19_000)
    moments = pl.duration(days="x") if dtype == pl.Duration else pl.col("x").cast(pl.Int32).cast(pl.Date)
    frame = days.with_columns(x=moments.cast(dtype))
    cutoff = frame["x"].sort()[500]
    options = {"nbins": 4, "deriv": 1, "ci": True, "poly": 1}
    result = as_polars((frame if kind == "polars" else frame.to_pandas()).bins.reg("y", "x", cutoffs=cutoff, **options))
    if dtype != pl.Duration:
        assert result["x"].dtype == pl.Datetime("us", getattr(dtype, "time_zone", None))
        result = result.with_columns(cs.datetime().dt.epoch("us") / 86_400e6)
    assert_same(result, days.bins.reg("y", "x", cutoffs=days["x"].sort()[500], **options))


@pytest.mark.parametrize("name", ["Income (US$)", "^a$", "*", "bin", "x", "y0", "group", "weight", "t", "", "é 名"])
@pytest.mark.parametrize("kind", ["polars", "lazy", "pandas"])
def test_any_column_name_in_any_role(name, kind):
    roles = {"y": "y", "x": "x", "controls": "w", "by": "g", "weights": "weight", "cluster": "school", "absorb": "firm"}
    expected = CLEAN.bins.reg(**roles, nbins=3, ci=True)
    for role in roles:
        names = {other: name if other == role else f"the {other}" for other in roles}
        frame = pl.DataFrame({own: CLEAN[roles[other]] for other, own in names.items()} | {"a": CLEAN["v"]})
        frame = {"polars": frame, "lazy": frame.lazy(), "pandas": pd.DataFrame({c.name: c.to_numpy() for c in frame})}[
            kind
        ]
        result = frame.bins.reg(**names, nbins=3, ci=True)
        assert next(iter(result.columns)) == names["by"] + "_by" * (names["by"] in ("bin", "x"))
        assert_allclose(np.asarray(result["std_error"], float), expected["std_error"].to_numpy(), rtol=1e-9)


def test_pandas_labels_that_are_not_text():
    frame = CLEAN.select("y", "x", "w", "g").to_pandas()
    expected = frame.bins.reg("y", "x", controls="w", by="g", nbins=3, at={"w": 1})["estimate"]
    for labels in ([0, 1, 2, 3], pd.MultiIndex.from_product([["p", "q"], [1, 2]])):
        y, x, w, g = labels
        result = frame.set_axis(labels, axis=1).bins.reg(y, x, controls=[w], by=g, nbins=3, at={w: 1})
        assert result.columns[0] == g
        assert_allclose(result["estimate"], expected)


@pytest.mark.parametrize("kind", ["polars", "pandas"])
def test_expressions_and_selectors(kind):
    frame = CLEAN.select("x", "y", "w", "v", "g", "positive")
    computed = frame.with_columns(
        y=pl.col("positive").log(), x=pl.col("x") - pl.col("x").mean(), w2=pl.col("w") ** 2, v2=pl.col("v") ** 2
    )
    expected = computed.bins.fit("y", "x", controls=["w", "v", "w2", "v2"], by="g", nbins=4)
    fit = (frame if kind == "polars" else frame.to_pandas()).bins.fit(
        pl.col("positive").log().alias("y"),
        pl.col("x") - pl.col("x").mean(),
        controls=[cs.by_name("w", "v"), cs.matches("^[wv]$").as_expr() ** 2],
        by=cs.string(),
        nbins=4,
    )
    assert_same(fit.tidy(), expected.tidy())
    assert list(fit.coefficients()["term"][:4]) == ["w", "v", "w_2", "v_2"]


def test_one_column_in_two_roles():
    frame = CLEAN.with_columns(k=pl.col("times"), same=pl.col("school"))
    expected = frame.bins.reg("y", "x", controls="times", weights="k", absorb="school", cluster="same", ci=True)
    assert_same(
        frame.bins.reg("y", "x", controls="times", weights="times", absorb="school", cluster="school", ci=True),
        expected,
    )


@pytest.mark.parametrize(
    ("x", "spacing"),
    [
        (pl.when(pl.col("x") < 0.33).then(0).otherwise("x"), "quantile"),
        (pl.when(pl.col("x").is_between(0.25, 0.6)).then(40).otherwise((pl.col("x") * 100).round()), "quantile"),
        (pl.col("x").clip(None, 0.5), "quantile"),
        ((pl.col("x") * 5).floor(), "quantile"),
        ((pl.col("x") * 20).exp(), "even"),
    ],
)
@pytest.mark.parametrize("nbins", [None, 4, 20])
def test_heaps_and_tails(x, spacing, nbins):
    frame = CLEAN.with_columns(x=x)
    with quietly():
        curve = frame.bins.reg("y", "x", nbins=nbins, spacing=spacing, ci=True)
        dots = layer(curve, "dots")
    bins = np.searchsorted(dots["bin_right"].to_numpy(), frame["x"].to_numpy())
    assert dots["n"].to_list() == np.bincount(bins).tolist()
    assert dots["n"].min() > 0
    assert dots["bin_right"][-1] == frame["x"].max()
    assert_allclose(dots["estimate"], np.bincount(bins, frame["y"]) / dots["n"])
    assert layer(curve, "ci")["estimate"].is_finite().all()


@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"nbins": 9, "controls": "w", "degree": 1}])
def test_y_equal_to_x_lies_on_the_diagonal(options):
    curve = CLEAN.bins.reg("x", "x", ci=True, band=True, **options)
    assert_allclose(curve["estimate"], curve["x"], atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"controls": "w", "absorb": "firm"}, {"quantile": 0.5, "controls": "w"}, {"family": "logit"}]
)
def test_constant_y(options):
    frame = CLEAN.with_columns(y=0.1)
    assert_allclose(frame.bins.reg("y", "x", **options)["estimate"], 0.1, rtol=1e-12)
    with pytest.raises(BinsError, match="no variation"):
        frame.bins.test("y", "x", **options)


@pytest.mark.parametrize("model", [{}, {"quantile": 0.5}, {"family": "huber"}, {"family": "logit"}, {"absorb": "year"}])
def test_tiny_and_narrow_groups_leave_the_others_alone(model):
    odd = [CLEAN[:1].with_columns(g=pl.lit("one")), CLEAN[:4].with_columns(g=pl.lit("four"))]
    odd += [
        CLEAN[:80].with_columns(x=0.5 + pl.col("x") * 1e-9, g=pl.lit("narrow")),
        CLEAN[:80].with_columns(x=0.5, g=pl.lit("point")),
    ]
    options = {"by": "g", "controls": "w", "at": "group_mean", "ci": True, "band": True, "nbins": 3, **model}
    y = "binary" if model.get("family") == "logit" else "y"
    with pytest.warns(binsframe.BinsWarning):
        result = pl.concat([CLEAN, *odd]).bins.reg(y, "x", **options)
    assert_same(result.filter(pl.col("g").is_in(["a", "b"])), CLEAN.bins.reg(y, "x", **options), 1e-7)
    assert layer(result, "ci", g="narrow")["std_error"].min() > 0


def test_labels_that_look_alike_or_missing_stay_as_they_are():
    frame = CLEAN.with_columns(pl.col("region").replace({"north": "East", "south": "east ", "west": "NA"}))
    with pytest.warns(binsframe.LabelWarning) as caught:
        assert frame.bins.reg("y", "x", by="region", nbins=1).height == 4
    messages = " ".join(str(each.message) for each in caught)
    assert "'East', 'east', 'east '" in messages
    assert "'NA'" in messages


@pytest.mark.parametrize("twin", ["cafe\u0301", "café.", "ｃａｆé"])
def test_labels_in_another_unicode_form_warn(twin):
    with pytest.warns(binsframe.LabelWarning, match="stay apart"):
        CLEAN.bins.reg("y", "x", controls=pl.col("g").replace({"a": "café", "b": twin}), nbins=2)


def test_a_frame_changed_in_place_is_read_afresh():
    frame = CLEAN.to_pandas()
    before = frame.bins.reg("y", "x", nbins=2)["estimate"]
    frame["y"] += 1
    assert_allclose(frame.bins.reg("y", "x", nbins=2)["estimate"], before + 1)


@pytest.mark.parametrize("expression", [pl.col("w") > 0, pl.col("w").rank(), pl.col("w") - pl.col("w").mean()])
def test_expressions_see_pandas_nan_as_missing(expression):
    frame = CLEAN.with_columns(pl.when(pl.col("firm") > 4).then("w"))
    with pytest.warns(binsframe.DroppedRowsWarning):
        assert_same(frame.to_pandas().bins.reg(expression, "x"), frame.bins.reg(expression, "x"))


@pytest.mark.parametrize("controls", [[pl.nth(2) * 1, "times"], (cs.float() - cs.by_name("x", "y")).as_expr() ** 2])
def test_selectors_inside_expressions_see_the_whole_pandas_frame(controls):
    frame = CLEAN.select("firm", "x", "v", "y", "w", "times")
    assert_same(frame.to_pandas().bins.reg("y", "x", controls=controls), frame.bins.reg("y", "x", controls=controls))


def test_a_selector_finds_an_object_column_that_starts_with_gaps():
    frame = CLEAN.select("x", "y", "w").to_pandas().astype({"w": object})
    frame.loc[:30, "w"] = None
    with pytest.warns(binsframe.DroppedRowsWarning, match="31 missing 'w'"):
        frame.bins.reg("y", "x", controls=cs.numeric() - cs.by_name("x", "y"))


def test_single_precision_rows_at_a_cutoff_or_knot():
    frame = CLEAN.with_columns(x=pl.Series(CLEAN["firm"].to_numpy() / 10))
    for options in ({"cutoffs": 0.7, "nbins": 2}, {"spacing": [0.3, 0.7]}):
        assert (
            frame.cast({"x": pl.Float32})
            .bins.reg("y", "x", **options)["n"]
            .equals(frame.bins.reg("y", "x", **options)["n"])
        )


def test_pandas_dates_with_a_fixed_offset():
    moments = pd.to_datetime(WHOLE["x"].to_numpy(), unit="D", utc=True)
    frame = WHOLE.to_pandas().assign(x=moments.tz_convert(dt.timezone(dt.timedelta(hours=5.5))))
    assert_allclose(reg_whole(frame)["estimate"], reg_whole(WHOLE)["estimate"])


def test_pandas_categoricals_of_floats_and_booleans():
    frame = CLEAN.to_pandas().assign(g=lambda rows: (rows["school"] % 2 * 1.0).astype("category"))
    result = frame.assign(binary=(frame["binary"] > 0).astype("category")).bins.pwc("binary", "x", by="g", reference=1)
    assert_same(result, CLEAN.bins.pwc("binary", "x", by=pl.col("school") % 2, reference=1))


def test_integers_finer_than_a_float_warn():
    with pytest.warns(binsframe.BinningWarning, match="Subtract its minimum"):
        CLEAN.bins.reg("y", pl.col("firm") * 100 + 1_700_000_000_000_000_000)


def test_a_pandas_result_can_be_edited(df):
    rows = df.to_pandas()
    fit = rows.bins.fit("y", "x", by="g", controls="w", nbins=4)
    for result in (fit.tidy(), fit.glance(), rows.bins.test("y", "x", by="g")):
        expected = result.iloc[-1].copy()
        for column in range(result.shape[1]):
            result.iloc[0, column] = result.iloc[-1, column]
        pd.testing.assert_series_equal(result.iloc[0], expected, check_names=False)
