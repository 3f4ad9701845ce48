"""An expression gives what it would on wide columns in memory, whatever holds the rows."""

import datetime as dt
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pytest
import vl_convert
from numpy.testing import assert_allclose
from samples import as_polars, assert_same, make_frame, quietly

import binsframe.dask
from binsframe import Bins, limits
from binsframe.sources.expressions import is_elementwise, selected

A, B = pl.col("a"), pl.col("b")
FRAME = make_frame(300).select("g", "x", "y", "w", a=pl.col("firm") * 5, b=pl.col("school") % 100)
KINDS = {
    "polars": lambda frame: frame,
    "lazy": pl.DataFrame.lazy,
    "pandas": pl.DataFrame.to_pandas,
    "dask": lambda frame: dd.from_pandas(frame.to_pandas(), npartitions=3),
    "arrow": pl.DataFrame.to_arrow,
}


def means(frame, y):
    return as_polars(Bins(frame).reg(y, "x", nbins=2))["estimate"].to_numpy()


def computed(result):
    return as_polars(result.compute()) if hasattr(result, "compute") else as_polars(result).lazy().collect()


@pytest.mark.parametrize("dtype", [pl.Int8, pl.UInt8, pl.Int16, pl.Int32, pl.UInt32, pl.Int64, pl.UInt64, pl.Float32])
def test_arithmetic_neither_wraps_nor_rounds(dtype):
    for term in (A**11, A * B - 9000, (A - B).clip(0), (A * B + 1).log(), (A / 7).alias("c"), cs.by_name("a") * B):
        assert_allclose(means(FRAME.cast({cs.integer(): dtype}), term), means(FRAME.cast({cs.integer(): float}), term))


@pytest.mark.parametrize("kind", KINDS)
def test_small_integers_in_every_source(kind):
    narrow, options = KINDS[kind](FRAME.cast({cs.integer(): pl.Int8})), {"controls": (A * B).clip(9), "nbins": 2}
    assert_allclose(
        Bins(narrow).reg("y", A**2, **options)["estimate"], FRAME.bins.reg("y", A**2, **options)["estimate"]
    )
    with quietly():
        assert as_polars(Bins(narrow).reg(A**2, "x", by="a", nbins=1))["a"].dtype == pl.Int8
    assigned = computed(Bins(narrow).assign(A * B, nbins=4))
    assert assigned.equals(FRAME.bins.assign(A * B, nbins=4))
    assert assigned["a"].dtype == pl.Int8


def test_booleans_and_parts_of_dates_are_widened():
    frame = FRAME.with_columns(p=A > 50, q=B > 50, day=(A * 3).cast(pl.Date))
    p, q, month = pl.col("p"), pl.col("q"), pl.col("day").dt.month()
    wide = frame.with_columns(pl.col("p", "q").cast(float), month=month.cast(float))
    for term in (p + q - 1, p * q, p - q, pl.sum_horizontal(p, q) - 2):
        assert_allclose(means(frame, term), means(wide, term))
    assert_allclose(means(frame, month**2), means(wide, pl.col("month") ** 2))
    assert_allclose(means(frame, ~p), 1 - means(wide, p))


@pytest.mark.parametrize("kind", ["polars", "dask"])
def test_arithmetic_inside_other_functions_and_in_labels_does_not_wrap(kind):
    frame = FRAME.with_columns(p=A > 50, q=B > 50, day=(A * 3).cast(pl.Date))
    narrow = pl.col("day").dt.month(), pl.col("day").dt.day(), pl.col("p") + pl.col("q")

    def terms(month, day, votes):
        return [
            (month**2).clip(2),
            (month * day).clip(upper_bound=200).cast(pl.Float64),
            pl.when((month * day > 150) & (day > 1)).then(month * 30).otherwise(0),
            month**2 - (month**2).mean().over("g"),
            pl.max_horizontal(votes - 1, -0.5).fill_null(0),
        ]

    for term, wide in zip(terms(*narrow), terms(*(part.cast(pl.Int64) for part in narrow)), strict=True):
        assert_allclose(means(KINDS[kind](frame), term), means(frame.with_columns(wide=wide), "wide"))
    with quietly():
        groups = Bins(KINDS[kind](frame)).reg("y", "x", by=narrow[0] * 100 + narrow[1], nbins=1)["day"]
    assert list(groups) == sorted({int(f"{day:%m%d}") for day in frame["day"]})


def test_squares_of_large_whole_numbers_do_not_wrap_inside_a_window():
    frame, shares = FRAME.with_columns(a=A * 10**8), (A**2).sum().over("g") / A.sum().over("g") ** 2
    for term in (shares, (A * A).fill_null(0)):
        assert_allclose(means(frame, term), means(frame.cast({"a": float}), term))


def test_single_precision_still_equals_a_decimal():
    frame = FRAME.with_columns(a=(A / 50).cast(pl.Float32))
    assert_allclose(means(frame, (A == 0.7) * 2), means(FRAME, (A == 35) * 2))


@pytest.mark.parametrize("kind", ["polars", "pandas"])
def test_a_selector_by_type_sees_the_narrow_type(kind):
    frame = KINDS[kind](FRAME.cast({"a": pl.Int8}))
    assert_allclose(means(frame, pl.col(pl.Int8) ** 2), means(FRAME, A**2))


def test_the_columns_of_a_selector_are_found_whatever_their_names():
    outline = pl.LazyFrame(schema={'say "a"': pl.Float64, "b\\": pl.Float64, "c": pl.String})
    assert selected(pl.sum_horizontal(cs.float()) * 2, outline) == ['say "a"', "b\\"]


ACROSS_ROWS = [
    pl.col("y") - pl.col("y").mean().over("g"),
    pl.col("y").shift().over("g"),
    pl.col("y").rank(),
    pl.col("y").cum_sum(),
    pl.col("y").rolling_mean(3),
    pl.col("y") / pl.len(),
    pl.int_range(pl.len()),
    cs.by_name("y").as_expr().diff(),
]


def test_elementwise_is_told_from_the_rest():
    outline = FRAME.lazy().clear()
    assert not any(is_elementwise(expression, outline) for expression in ACROSS_ROWS)
    plain = [A**2, pl.col("g").str.to_uppercase(), pl.when(A > 1).then(B), cs.float().as_expr().log(), pl.lit(1)]
    assert all(is_elementwise(expression, outline) for expression in plain)


@pytest.mark.parametrize("expression", ACROSS_ROWS)
def test_windows_and_lags_span_dask_partitions(expression):
    frame = KINDS["dask"](FRAME)
    with quietly():
        assert_allclose(means(frame, expression), means(FRAME, expression))
    assert computed(frame.bins.assign(expression, nbins=3)).equals(FRAME.bins.assign(expression, nbins=3))


def test_a_window_on_too_many_dask_rows_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLLECTED_ROWS", 100)
    with pytest.raises(binsframe.LimitError, match="not elementwise"):
        means(KINDS["dask"](FRAME), ACROSS_ROWS[0])
    assert_allclose(means(KINDS["dask"](FRAME), A**2), means(FRAME, A**2))


def test_a_cast_of_categories_gives_their_values():
    frame = FRAME.to_pandas().astype({"a": "category"})
    assert_allclose(means(frame, A.cast(pl.Int64) ** 2), means(FRAME, A**2))
    assert_same(
        frame.bins.reg(A.cast(float), "x", by="a", nbins=1)[["estimate"]],
        FRAME.select(estimate=A.unique().sort() * 1.0),
    )


@pytest.mark.parametrize("minutes", [330, -210, 765])
def test_an_expression_reads_the_clock_of_a_fixed_offset(minutes):
    moments = pd.date_range("2021-03-01", periods=300, freq="7min", tz=dt.timezone(dt.timedelta(minutes=minutes)))
    frame = FRAME.to_pandas().assign(t=moments, hour=np.asarray(moments.hour))
    assert frame.bins.reg(pl.col("t").dt.hour().alias("hour"), "t", nbins=3).equals(
        frame.bins.reg("hour", "t", nbins=3)
    )


@pytest.mark.parametrize("kind", ["polars", "lazy", "dask"])
def test_arithmetic_that_cannot_be_widened_is_refused_only_if_it_wraps(kind, streaming):
    frame, month = FRAME.with_columns(day=(A * 3).cast(pl.Date), big=A * 10**9), pl.col("day").dt.month()
    functions = [
        lambda inner: inner.rolling_mean(3, min_samples=1),
        lambda inner: inner.rolling_mean(3, min_samples=1).over("g"),
        lambda inner: inner.rank(),
        lambda inner: inner.sign() + inner.filter(A > 9).mean(),
        lambda inner: inner.sign(),
    ]
    for function in functions:
        for wraps in (month * month, pl.col("big") ** 2):
            with pytest.raises(binsframe.BinsError, match="overflows"):
                means(KINDS[kind](frame), function(wraps))
        expected = means(frame.with_columns(wide=function(month.cast(pl.Int64) - 5)), "wide")
        assert_allclose(means(KINDS[kind](frame), function(month - 5)), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_function_that_declares_the_type_of_its_small_integers(kind):
    narrow = FRAME.cast({"a": pl.Int8})
    capped = A.map_batches(lambda values: values.clip(20, 80), return_dtype=pl.Int8)
    for term in (capped, capped * A):
        expected = np.clip(FRAME["a"], 20, 80) * (1 if term is capped else FRAME["a"])
        assert_allclose(means(KINDS[kind](narrow), term), means(FRAME.with_columns(right=expected), "right"))


def test_labels_may_be_fractions_or_go_below_zero():
    frame = FRAME.with_columns(a=A % 3, b=(A % 3).cast(pl.UInt64))
    for label, expected in ((2 ** (A - 2), [0.25, 0.5, 1]), (B - 1, [-1, 0, 1])):
        assert frame.bins.reg("y", "x", by=label, nbins=1).to_series().to_list() == expected


def test_numpy_functions_of_unsigned_64_bit_columns():
    frame = FRAME.with_columns(a=(A + 1).cast(pl.UInt64))
    for term in (np.log(A), np.sqrt(A + 1) - A):
        assert_allclose(means(frame, term), means(frame.cast({"a": float}), term))


def test_an_expression_that_needs_more_than_the_clock_of_an_offset_is_refused():
    t, moments = pl.col("t"), pd.date_range("2021-03-01 00:00-03:30", periods=300, freq="7min")
    frame = FRAME.to_pandas().assign(t=moments, u=moments.tz_convert(dt.timezone(dt.timedelta(minutes=765))))
    for term in (t.dt.epoch("s") + A, t.dt.convert_time_zone("UTC").dt.hour(), t.cast(pl.Int64), t - pl.col("u")):
        with pytest.raises(binsframe.BinsError, match="zone"):
            means(frame, term)
    assert_allclose(means(frame, (t - t.min()).dt.total_minutes()), means(FRAME, pl.int_range(pl.len()) * 7))
    early = frame.assign(t=pd.date_range("1980-03-01 00:00+05:45", periods=300, freq="7min"))
    with pytest.raises(binsframe.BinsError, match="early dates"):
        means(early, t.dt.minute())


def test_figures_tables_and_summaries_show_the_clock_of_an_offset():
    clock = pd.date_range("2021-03-01", periods=300, freq="min")
    zoned, plain = (FRAME.to_pandas().assign(t=t) for t in (clock.tz_localize("-03:30"), clock))

    def shown(frame):
        fit = frame.bins.fit("y", "t", nbins=3)
        pages = [vl_convert.vegalite_to_svg(each.chart().to_dict()) for each in (fit, fit.tidy().bins)]
        return [
            re.findall(r"\b\d\d:\d\d\b", text.replace("03:30", ""))
            for text in (*pages, repr(fit), fit.tidy().bins.table().as_raw_html())
        ]

    assert all(shown(plain))
    assert shown(zoned) == shown(plain)


def test_a_selector_inside_a_function_that_cannot_be_widened():
    squares = (cs.by_name("a", "b").as_expr() ** 2).rolling_mean(2, min_samples=1)
    assert_allclose(means(FRAME, squares), means(FRAME.with_columns(squares), ["a", "b"]))


def test_totals_of_large_whole_numbers_do_not_wrap():
    frame = FRAME.with_columns(a=A * 10**16)
    for term in (A.cum_sum(), A.cum_sum().over("g"), A / A.sum().over("g"), (B % 2 + 1).cum_prod()):
        assert_allclose(means(frame, term), means(frame.cast({"a": float, "b": float}), term))
