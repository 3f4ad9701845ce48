"""Columns as Stata, SAS, Excel and Arrow leave them in pandas."""

import datetime as dt
import decimal
import io

import causaldata
import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue
from samples import assert_same, make_frame, quietly

import binsframe
from binsframe import BinsError

ROWS = make_frame(400).select("x", "y", "w", "g", "firm", k=pl.col("times")).to_pandas()
ROLES = {"y": "y", "x": "x", "controls": "w", "categorical": "k", "absorb": "k", "by": "k", "cluster": "firm"}
ROLES |= {"weights": "k"}


def through_stata(frame, value_labels=None, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, value_labels=value_labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def reg(frame, **options):
    return frame.bins.reg(**{"y": "y", "x": "x", "nbins": 3, "ci": True} | options)


def test_the_square_of_an_age_from_stata():
    rows = causaldata.cps_mixtape.load_pandas().data
    assert rows["age"].dtype == "int8"
    options = {"y": "re78", "x": "educ", "controls": ["age", pl.col("age") ** 2], "ci": False, "nbins": 2}
    assert_same(reg(rows, **options), reg(rows.astype({"age": float}), **options))


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("form", ["objects", "text"])
def test_stata_missing_values_in_every_role(role, form):
    name, marks = ROLES[role], [StataMissingValue(code) for code in (101, 102, 127)]
    column = pd.Series([*marks, *ROWS[name][3:]], dtype=object)
    with pytest.warns(binsframe.DroppedRowsWarning, match="Dropped 3 of"):
        result = reg(ROWS.assign(**{name: column if form == "objects" else column.map(str)}), **{role: name})
    assert_same(result.drop(columns="k", errors="ignore"), reg(ROWS[3:], **{role: name}), ignore=["k"])


@pytest.mark.parametrize("role", ["y", "x", "weights"])
@pytest.mark.parametrize("label", ["None", "Top-coded"])
def test_value_labels_where_numbers_are_needed(role, label):
    with pytest.raises(BinsError, match=f"'{label}'.*convert_categoricals=False"):
        reg(through_stata(ROWS, {"firm": {0: label}}), **{role: "firm"})


def test_value_labels_in_a_control():
    frame = through_stata(ROWS, {"firm": {24: "Top-coded"}, "k": {3: "3 or more"}})
    with pytest.raises(BinsError, match="convert_categoricals=False"):
        reg(frame, controls="firm")
    with pytest.raises(BinsError, match="convert_categoricals=False"):
        reg(frame, controls=pl.col("firm") ** 2)
    with pytest.warns(binsframe.ControlWarning, match="convert_categoricals=False"):
        assert_same(reg(frame, controls="k"), reg(ROWS, categorical="k"))
    assert_same(reg(frame, categorical="firm"), reg(ROWS, categorical="firm"))


@pytest.mark.parametrize("role", ["cluster", "absorb", "categorical", "by"])
@pytest.mark.parametrize("last", [3, "z"])
def test_one_id_in_several_types(role, last):
    types = [int, float, np.float32, decimal.Decimal]
    ids = pd.Series([last if k == 3 else types[row % 4](k) for row, k in enumerate(ROWS["k"])], dtype=object)
    with quietly(binsframe.InferenceWarning):
        result, expected = reg(ROWS.assign(k=ids), **{role: "k"}, nbins=1), reg(ROWS, **{role: "k"}, nbins=1)
    assert_allclose(result[["estimate", "std_error"]], expected[["estimate", "std_error"]])
    assert role != "by" or result["k"].unique().tolist() == [1, 2, last]


def test_tuples_as_groups():
    assert reg(ROWS.assign(k=[(k, 0) for k in ROWS["k"]]), by="k", nbins=1, ci=False)["k"].map(sum).tolist() == [
        1,
        2,
        3,
    ]


def test_dates_among_objects():
    moments = pd.date_range("2020-01-01", periods=400, freq="5h")
    objects = pd.Series([dt.date(2020, 1, 1), *moments[1:].to_pydatetime()], dtype=object)
    assert_same(reg(ROWS.assign(x=objects)), reg(ROWS.assign(x=moments)))
    objects[5] = 43836
    with pytest.raises(BinsError, match="mixes dates with numbers, such as 43836"):
        reg(ROWS.assign(x=objects))


@pytest.mark.parametrize("offset", ["+05:30", "+05:45", "-03:30", "+10:30", "+02:00"])
@pytest.mark.parametrize("dtype", [None, object])
def test_a_fixed_offset_is_kept(offset, dtype):
    moments = pd.Series(pd.date_range(f"2021-03-01 00:00{offset}", periods=400, freq="min"), dtype=dtype)
    fit = ROWS.assign(x=moments).bins.fit("y", "x", nbins=2, cutoffs=dt.datetime(2021, 3, 1, 2))
    assert fit.tidy()["n"].tolist() == [120, 280]
    assert fit.tidy()["bin_right"][0].isoformat() == f"2021-03-01T02:00:00{offset}"


@pytest.mark.parametrize("values", [1234567.125 + ROWS["k"] / 4, ROWS["w"].astype("float32").astype(float)])
def test_categories_of_numbers_keep_their_digits(values):
    assert_same(reg(ROWS.assign(y=values.astype("category"))), reg(ROWS.assign(y=values)), 1e-14)


@pytest.mark.parametrize("shift", [0, 10**80])
def test_wide_decimals(shift):
    ids = [decimal.Decimal(10**45 + shift + firm) for firm in ROWS["firm"]]
    frame = ROWS.assign(y=ROWS["y"].map(decimal.Decimal), w=ROWS["w"].map(decimal.Decimal), firm=ids)
    assert_same(reg(frame, controls="w", cluster="firm"), reg(ROWS, controls="w", cluster="firm"))


@pytest.mark.parametrize(
    ("labels", "ordered"), [(["low", "mid", "high"], True), (list("abc"), False), ([1, 5, 9], False)]
)
def test_arrow_dictionaries(labels, ordered):
    values = pa.DictionaryArray.from_arrays((ROWS["k"] - 1).to_numpy("int8"), labels, ordered=ordered)
    frame = ROWS.assign(k=pd.arrays.ArrowExtensionArray(values))
    result = reg(frame, by="k", nbins=1, ci=False)
    assert (result["k"].tolist(), result["k"].dtype) == (labels, frame["k"].dtype)
    assert_allclose(result["estimate"], ROWS.groupby("k")["y"].mean())


def test_levels_of_the_index():
    indexed = ROWS.set_index(["firm", "g", "x"])
    options = {"absorb": "firm", "by": "g", "controls": cs.starts_with("w", "f").as_expr() ** 2}
    assert_same(reg(indexed, **options), reg(ROWS, **options | {"controls": pl.col("w") ** 2}))
    assigned = indexed.bins.assign(pl.col("x") * 2, nbins=3)
    assert assigned.index.equals(indexed.index)
    assert assigned["bin"].tolist() == ROWS.bins.assign("x", nbins=3)["bin"].tolist()


def test_periods_as_cutoffs_and_labels():
    quarters = pd.period_range("2000Q1", periods=25, freq="Q")
    frame = ROWS.assign(t=quarters[ROWS["firm"]], q=quarters[ROWS["k"]])
    curve = frame.bins.reg("y", "t", cutoffs=pd.Period("2002Q1"), nbins=2)
    assert curve["n"][0] == (ROWS["firm"] < 8).sum()
    fit = frame.bins.fit("y", "t", by="q", nbins=2)
    assert fit.tidy()["series"][0] == "q = 2000Q2"
    with quietly(binsframe.InferenceWarning):
        assert len(frame.bins.test("y", "t", by="q", nbins=2, null=binsframe.Fitted(fit.grid().assign(zero=0.0)))) == 3
    for reference in (pd.Period("2000Q3"), "2000Q3", dt.date(2000, 7, 1)):
        assert set(frame.bins.pwc("y", "x", by="q", nbins=2, reference=reference)["reference"]) == {"2000Q3"}


def test_bytes():
    names = ROWS["g"].map({"a": "a", "b": "é"})
    frame = ROWS.assign(g=[name.encode("latin-1") for name in names], y=[repr(y).encode() for y in ROWS["y"]])
    assert_same(reg(frame, controls="g"), reg(ROWS, controls="g"))
    result = reg(frame, by="g", nbins=1, ci=False)
    assert (result["g"].tolist(), result["series"].tolist()) == ([b"a", b"\xe9"], ["g = a", "g = é"])
