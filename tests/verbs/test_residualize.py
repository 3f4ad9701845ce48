"""residualize=True against explicit regressions, and several polynomials at once."""

import numpy as np
import oracle
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import assert_same, layer

import binsframe
from binsframe import BinsError

CASES = [
    {"controls": ["w", "region"]},
    {"controls": "w", "absorb": ["firm", "year"], "weights": "weight", "cluster": "school"},
    {"categorical": "region", "vcov": "HC3"},
]


def regressors(frame, options):
    names = [name for role in ("controls", "categorical", "absorb") for name in np.atleast_1d(options.get(role, []))]
    weight = frame["weight"].to_numpy() if "weights" in options else np.ones(frame.height)
    return sm.add_constant(oracle.control_matrix(frame, names)), weight


def by_hand(frame, options):
    design, weight = regressors(frame, options)
    columns = {name: frame[name].to_numpy() for name in ("x", "y")}
    return frame.with_columns(
        **{
            name: sm.WLS(own, design, weight).fit().resid + np.average(own, weights=weight)
            for name, own in columns.items()
        }
    )


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("options", CASES)
def test_dots_are_those_of_two_regressions_and_the_slope_that_of_the_full_one(df, options, by):
    curve = df.bins.reg("y", "x", residualize=True, nbins=8, poly=[1, 2], by=by, **options)
    curve, frame = (curve.filter(g="b").drop("g"), df.filter(g="b")) if by else (curve, df)
    plain = by_hand(frame, options).bins.reg("y", "x", nbins=8, poly=[1, 2], weights=options.get("weights"))
    assert_same(curve, plain, 1e-8, ignore=["model", "series", "std_error", "conf_low", "conf_high"])
    design, weight = regressors(frame, options)
    variance = {"cov_type": options.get("vcov", "HC1")}
    if "cluster" in options:
        variance = {"cov_type": "cluster", "cov_kwds": {"groups": frame["school"].to_numpy()}}
    full = sm.WLS(frame["y"].to_numpy(), np.column_stack([frame["x"], design]), weight).fit(**variance)
    assert_allclose(
        layer(curve, "slope").select("estimate", "std_error").row(0), (full.params[0], full.bse[0]), rtol=1e-7
    )
    assert curve["model"].unique().to_list() == ["mean, residualised"]


def test_on_the_same_bins_groups_share_one_projection_as_in_stata(df):
    options = {"by": "g", "same_bins": True, "poly": 1}
    expected = by_hand(df, CASES[0]).bins.reg("y", "x", **options)
    assert_same(df.bins.reg("y", "x", residualize=True, **CASES[0], **options), expected, 1e-8, ignore=["model"])


def test_a_fit_and_a_scan_give_the_same(df, streaming):
    options = {"controls": "w", "absorb": "firm", "residualize": True, "poly": 1, "by": "g"}
    fit = df.lazy().bins.fit("y", "x", **options)
    assert_same(fit.tidy(), df.bins.reg("y", "x", **options))
    assert "residualised" in str(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "there are none"),
        ({"controls": "w", "band": True}, "excludes line, ci or band"),
        ({"controls": "w", "quantile": 0.5}, "excludes family or quantile"),
        ({"controls": "w", "at": "zero"}, "excludes at"),
        ({"controls": (2 * pl.col("x")).alias("twice")}, "no variation left"),
    ],
)
def test_refusals(df, options, message):
    with pytest.raises(BinsError, match=message):
        df.bins.reg("y", "x", residualize=True, **options)


@pytest.mark.parametrize("verb", ["reg", "diff"])
def test_several_polynomials_are_each_as_on_their_own(df, verb):
    def polynomials(poly):
        return getattr(df.bins, verb)("y", "x", controls="w", by="g", nbins=4, dots=False, band=False, poly=poly)

    both = polynomials([3, 1])
    for degree in (1, 3):
        assert_same(both.filter(degree=degree), polynomials(degree))
    assert df.bins.fit("y", "x", poly=[1, 3]).predict([0.5], "poly")["degree"].to_list() == [1, 3]


def test_a_tuple_in_categorical_is_an_interaction(df):
    joined = df.with_columns(both=pl.format("{}, {}", "region", "g"))
    fit = df.bins.fit(
        "y", "x", categorical=[("region", "g"), "year"], nbins=4, ci=True, at={"region × g": ("west", "a")}
    )
    assert_same(
        fit.tidy(), joined.bins.reg("y", "x", categorical=["both", "year"], nbins=4, ci=True, at={"both": "west, a"})
    )
    assert "region × g = west, b" in fit.coefficients()["term"]
    with pytest.warns(binsframe.ControlWarning, match="separate columns"):
        assert_same(df.bins.reg("y", "x", controls=[("w", "v")]), df.bins.reg("y", "x", controls=["w", "v"]))
