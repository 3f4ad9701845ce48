import dataclasses
import datetime as dt
import gc
import pickle
import weakref

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import assert_same, layer, make_frame
from scipy import stats

import binsframe
from binsframe import BinsError

OPTIONS = {"controls": ["region", "v"], "by": "g", "nbins": 5, "line": 2, "ci": True, "band": True, "poly": 1}


@pytest.fixture(scope="module")
def fit():
    return make_frame().bins.fit("y", "x", **OPTIONS)


def test_tidy_is_what_reg_returns(df, fit):
    assert_same(fit.tidy(), df.bins.reg("y", "x", **OPTIONS))
    assert_same(df.to_pandas().bins.fit("y", "x", **OPTIONS).tidy(), fit.tidy())


@pytest.mark.parametrize("family", [None, "logit"])
def test_coefficients_match_statsmodels(df, family):
    fit = df.bins.fit("binary", "x", controls=["region", "v"], nbins=5, cluster="school", family=family, conf_level=0.9)
    dense = oracle.Dense(df, "binary", oracle.edges_of(fit.tidy()), (0, 0), ["region", "v"])
    params, covariance = dense.glm(sm.families.Binomial() if family else sm.families.Gaussian(), "school")
    table, std_error = fit.coefficients(), np.sqrt(np.diag(covariance))[5:]
    assert table["term"].to_list() == ["region = north", "region = south", "region = west", "v"]
    assert_allclose(table.select("estimate", "std_error").to_numpy().T, [params[5:], std_error], rtol=1e-6)
    student = stats.t(df.height**2 / (df["school"].unique_counts() ** 2).sum() - 1)
    assert_allclose(table["p_value"], 2 * student.sf(abs(params[5:] / std_error)), rtol=1e-5)
    assert_allclose(table["conf_high"], params[5:] + student.ppf(0.95) * std_error, rtol=1e-5)


def test_without_controls_the_tables_are_empty(df):
    fit = df.bins.fit("y", "x", nbins=3)
    assert (fit.coefficients().height, fit.at().height) == (0, 0)


@pytest.mark.parametrize("name", ["dots", "line", "ci", "band", "poly"])
def test_predict_reproduces_each_layer(name):
    fit = make_frame().bins.fit("y", "x", **OPTIONS | {"by": None})
    rows = oracle.inside(layer(fit.tidy(), name))
    assert_same(fit.predict(rows["x"], layer=name), rows)


def test_predict_does_not_extrapolate(fit):
    with pytest.warns(binsframe.InferenceWarning, match="1 of the 2 x"):
        rows = fit.predict([2, 0.5], layer="band")
    assert rows["x"].to_list() == [2, 0.5] * 2
    assert rows["estimate"].is_null().to_list() == rows["bin"].is_null().to_list() == [True, False] * 2
    with pytest.raises(BinsError, match="was not fitted"):
        fit.predict(0.5, layer="spline")


def test_predict_takes_dates(df):
    frame = df.with_columns(x=(pl.col("x") * 365).cast(pl.Int32).cast(pl.Date))
    fit, day = frame.bins.fit("y", "x", nbins=3), dt.date(1970, 4, 1)
    assert fit.predict(day)["x"].item() == dt.datetime(1970, 4, 1)
    assert_same(fit.predict(pd.to_datetime([day])), fit.predict(pl.Series([day])))


def test_glance_and_at(df, fit):
    glance, band = fit.glance(), layer(fit.tidy(), "band", g="b")
    assert glance["nobs"].to_list() == df["g"].value_counts().sort("g")["count"].to_list()
    assert ((band["conf_high"] - band["estimate"]) / band["std_error"]).min() > glance["critical_value"][1] > 2.5
    assert_allclose(fit.at().filter(term="v")["value"], df["v"].mean())
    assert_allclose(fit.at().filter(term="region = east")["value"], (df["region"] == "east").mean())


def test_a_fit_is_immutable_and_holds_no_rows():
    frame = make_frame(30_000).to_pandas()
    fit, active = frame.bins.fit("y", "x", **OPTIONS), weakref.ref(frame)
    del frame
    gc.collect()
    assert active() is None
    stored = pickle.dumps(fit)
    assert len(stored) < 100_000
    assert_same(pickle.loads(stored).tidy(), fit.tidy())
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.anything = 1


def test_summaries_keep_text_as_text(df):
    fit = df.rename({"y": "<b>y</b>"}).bins.fit("<b>y</b>", "x", by="g", nbins=3, cluster="firm")
    assert "Binscatter of <b>y</b> on x" in repr(fit)
    assert "clustered by firm" in repr(fit)
    assert "&lt;b&gt;y" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


@pytest.mark.parametrize(
    "options",
    [
        {"nbins": 5},
        {"nbins": 4, "by": "g", "cutoffs": 0.4},
        {"spacing": [0.2, 0.5]},
        {"nbins": 4, "by": "g", "same_bins": True},
    ],
)
def test_assign_gives_the_bins_of_reg(df, options):
    keys = ["g", "bin"] if "by" in options else ["bin"]
    assigned = df.bins.assign("x", **options)
    assert assigned.drop("bin").equals(df)
    means = assigned.group_by(keys).agg(estimate=pl.col("y").mean()).sort(keys)
    assert_same(means, df.bins.reg("y", "x", **options).select(*keys, "estimate"))


def test_assign_keeps_every_row_and_the_index():
    frame = pd.DataFrame({"x": [3, None, 1, 2, 4], "g": ["a", "a", "a", None, "a"]}, index=[9, 9, 7, 1, 0])
    result = frame.bins.assign("x", spacing=[2], by="g", name="part")
    pd.testing.assert_frame_equal(result, frame.assign(part=pd.array([2, None, 1, None, 2], "Int64")))
    assert "part" not in frame
    with pytest.raises(BinsError, match="already has a column 'g'"):
        frame.bins.assign("x", nbins=2, name="g")
    with pytest.raises(BinsError, match="nbins"):
        frame.bins.assign("x")


def test_a_prediction_far_outside_the_range_gives_only_its_own_warning(df):
    fit = df.bins.fit("count", "x", family="poisson", deriv=1, nbins=2, ci=True)
    with pytest.warns(binsframe.InferenceWarning, match="outside the fitted range") as caught:
        assert fit.predict([-999, 999], "ci")["estimate"].null_count() == 2
    assert len(caught) == 1
