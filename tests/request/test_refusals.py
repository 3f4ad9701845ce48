import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import binsframe
from binsframe import AtMost, BinsError, Fitted, LimitError, Poly

ARGUMENTS = [
    ("reg", {"conf_level": 95}, "conf_level.*pass 0.95"),
    ("reg", {"degree": 1, "smoothness": 2}, "smoothness=2 is above degree=1"),
    ("reg", {"ci": (1, 2)}, "smoothness is above the degree"),
    ("reg", {"degree": 6, "ci": True}, "needs degree 7"),
    ("reg", {"deriv": 2, "line": 1}, "no derivative of order 2"),
    ("reg", {"deriv": 2, "poly": 1}, "poly=1 has no derivative"),
    ("reg", {"nbins": 2.5}, "nbins must be a whole number"),
    ("reg", {"nbins": True}, "nbins must be a whole number"),
    ("reg", {"nbins": 0}, "at least 1"),
    ("reg", {"nbin": 5}, "Did you mean 'nbins'"),
    ("reg", {"cb": True}, "Did you mean 'band'"),
    ("reg", {"null": "linear"}, "does not apply to reg"),
    ("select", {"family": "logit"}, "does not apply to select"),
    ("reg", {"spacing": "evenly"}, "Did you mean 'even'"),
    ("reg", {"cutoffs": [0.5, 7]}, "7 must lie inside the range of 'x'"),
    ("reg", {"spacing": [dt.date(2020, 1, 1)]}, "numbers in the units of 'x'"),
    ("reg", {"cutoffs": -1}, "cutoffs: -1 must lie inside"),
    ("reg", {"spacing": [0.5], "nbins": 4}, "exclude each other"),
    ("reg", {"spacing": "weighted"}, "needs weights"),
    ("reg", {"controls": "w", "at": {"W": 1}}, "not a control. Did you mean 'w'"),
    ("reg", {"controls": "region", "at": {"region": "norht"}}, "Did you mean 'north'"),
    ("reg", {"controls": "w", "at": {"w": "high"}}, "must hold numbers"),
    ("reg", {"family": "logit", "quantile": 0.5}, "exclude each other"),
    ("reg", {"family": sm.families.Poisson}, r"Poisson\(\)"),
    ("reg", {"quantile": 50}, "pass 0.5"),
    ("reg", {"family": "poisson", "deriv": 2}, "scale='link'"),
    ("reg", {"cluster": "firm", "vcov": "HC3"}, "exclude each other"),
    ("reg", {"cluster": ["firm", "year"], "vcov": "bootstrap"}, "one cluster column"),
    ("reg", {"cluster": pl.lit(1)}, "one cluster"),
    ("reg", {"nboot": 50}, "vcov='bootstrap'"),
    ("reg", {"nbins": 5, "pilot_nbins": 9}, "already fix"),
    ("reg", {"degree": [0, 1]}, "candidates for a given number"),
    ("reg", {"same_bins": True}, "add by="),
    ("reg", {"by": "g", "nbins": {"a": 3}}, "no number for g = b"),
    ("reg", {"dots": False}, "nothing to compute"),
    ("reg", {"band": True, "nsims": 10}, "at least 20"),
    ("reg", {"absorb": ("firm", "year")}, "ambiguous"),
    ("reg", {"absorb": "firm#year"}, r"\[\('firm', 'year'\)\]"),
    ("reg", {"absorb": ["firm", "year"], "vcov": "HC2"}, "categorical="),
    ("reg", {"absorb": "v"}, "no rows are left"),
    ("reg", {"controls": "Region "}, "Did you mean 'region'"),
    ("reg", {"controls": pl.col("nope") * 2}, "no column 'nope'"),
    ("reg", {"controls": pl.col("region") * pl.col("w")}, "polars could not evaluate"),
    ("reg", {"controls": np.ones(600)}, "not data"),
    ("reg", {"weights": ["w", "v"]}, "one column"),
    ("reg", {"weights": "w"}, "'w' has negative values"),
    ("reg", {"freq_weights": "weight"}, "'weight' has fractions.*weights="),
    ("reg", {"controls": pl.col("count").log()}, r"'count' has infinite values \(-inf\)"),
    ("test", {"null": "lineer"}, "Did you mean 'linear'"),
    ("test", {"null": "increasing", "norm": 2}, "tests of equality"),
    ("test", {"null": "increasing", "deriv": 0}, "fixes its own derivative"),
    ("test", {"x_range": (5, 6)}, "No point of the grid"),
    ("test", {"x_range": (0.6, 0.5)}, "from low to high"),
    ("test", {"null": Fitted(pl.DataFrame({"x": [0.5]}))}, "column of fitted values"),
    ("test", {"null": Fitted([1, 2])}, "needs a polars, pandas or Dask frame"),
    ("pwc", {}, "by="),
    ("pwc", {"by": "g", "null": AtMost(Fitted(pl.DataFrame({"x": [0.5], "estimate": [1.0]})))}, "not a Fitted"),
    ("diff", {"by": "g", "reference": "c"}, "'c' does not occur"),
]
LIMITS = [
    ("reg", {"nbins": 10**9}, "nbins: 1,000,000,000"),
    ("reg", {"band": True, "nsims": 10**9}, "nsims"),
    ("test", {"nsims": 10**6, "sim_grid": 10**5}, "nsims × grid"),
    ("reg", {"curve_grid": 10**9}, "curve_grid"),
    ("reg", {"spacing": range(10**9)}, "points in spacing"),
    ("reg", {"by": "id"}, "number of groups"),
    ("pwc", {"by": pl.col("id") % 200}, "pairs.*reference="),
    ("reg", {"categorical": "id"}, "dummy columns.*absorb='id'"),
    ("reg", {"nbins": "distinct"}, "number of values"),
    ("reg", {"nbins": 7000, "ci": 0}, "spline coefficients"),
]


@pytest.mark.parametrize("kind", ["polars", "pandas"])
@pytest.mark.parametrize(("verb", "options", "message"), ARGUMENTS)
def test_a_wrong_argument_says_what_to_change(df, kind, verb, options, message):
    with pytest.raises(BinsError, match=message):
        getattr((df if kind == "polars" else df.to_pandas()).bins, verb)("y", "x", **options)


@pytest.mark.parametrize(("verb", "options", "message"), LIMITS)
def test_limits(verb, options, message):
    frame = pl.select(id=pl.int_range(12_000)).with_columns(x=pl.col("id").sin(), y=pl.col("id").cos())
    with pytest.raises(LimitError, match=message):
        getattr(frame.bins, verb)("y", "x", **options)


@pytest.mark.parametrize(
    ("value", "fix"),
    [
        ("1,5", "decimal_comma"),
        ("$1,200", "currency"),
        ("12%", "percent"),
        ("2020-01-31", "dates"),
        ("none given", "Recode"),
    ],
)
def test_text_that_is_not_a_number(value, fix):
    with pytest.raises(BinsError, match=fix) as caught:
        pl.DataFrame({"pay": ["1", value, "3"], "x": [1, 2, 3]}).bins.reg("pay", "x")
    assert "'pay'" in str(caught.value)
    assert repr(value) in str(caught.value)


def test_a_text_control_of_numbers_needs_a_decision(df):
    frame = df.with_columns(pl.col("year").cast(pl.String))
    with pytest.raises(BinsError, match=r"cast\(pl.Float64.*categorical='year'"):
        frame.bins.reg("y", "x", controls="year")
    assert frame.bins.reg("y", "x", categorical="year", nbins=3).height == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.head(0), "frame is empty"),
        (lambda frame: frame.with_columns(y=None), "600 missing 'y'"),
        (lambda frame: frame.with_columns(x=3), r"'x' is constant \(3\)"),
        (lambda frame: frame.rename({"y": "\ufeffy"}), r"Did you mean '\\ufeffy'"),
        (lambda frame: frame.with_columns(x=pl.concat_list("x")), "has type List"),
        (lambda frame: pd.concat([frame.to_pandas()] * 2, axis=1), "2 columns are named 'y'"),
        (lambda frame: frame.head(2), "too little variation"),
    ],
)
def test_unusable_data(df, change, message):
    with pytest.raises(BinsError, match=message):
        change(df).bins.reg("y", "x", ci=True)


def test_hypotheses_and_families_check_their_own_arguments():
    for make in (lambda: Poly(-1), lambda: Poly(1.5), lambda: AtMost("1"), lambda: binsframe.Huber(0)):
        with pytest.raises(BinsError):
            make()
