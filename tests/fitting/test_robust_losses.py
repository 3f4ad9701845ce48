"""Lp, trimmed and Huber fits against direct minimisation, and quantiles by folding against the whole programme."""

import numpy as np
import oracle
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import assert_same, layer, make_frame, quietly
from scipy import optimize

import binsframe
from binsframe import BinsError, Huber, Lp, Trimmed, limits
from binsframe.fitting.losses.quantile import folding

FRAME = make_frame(900, 3)
FRAME = FRAME.with_columns(pl.col("y") + np.where(np.arange(900) % 40 == 0, 9.0, 0.0))


def minimised(dense, rho, score, start):
    def loss(params):
        residual = dense.outcome - dense.design @ params
        return dense.weight @ rho(residual), -dense.design.T @ (dense.weight * score(residual))

    return optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-11}).x


def line_and_dense(family, by):
    rows = layer(
        FRAME.bins.reg(
            "y", "x", controls="w", weights="weight", family=family, nbins=3, ci=True, by=by, at="group_mean"
        ),
        "ci",
    )
    rows, frame = (rows.filter(g="b"), FRAME.filter(g="b")) if by else (rows, FRAME)
    return rows, oracle.Dense(frame, "y", oracle.edges_of(rows), (1, 1), ["w"], "weight")


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(("power", "tolerance"), [(1.1, 2e-4), (1.5, 1e-6), (2, 1e-9), (3, 1e-6), (4, 1e-6)])
def test_lp_matches_direct_minimisation(power, tolerance, by):
    rows, dense = line_and_dense(Lp(power), by)
    rho, score = (lambda e: abs(e) ** power / power), (lambda e: abs(e) ** (power - 1) * np.sign(e))
    params = minimised(dense, rho, score, dense.least_squares()[0])
    assert_allclose(rows["estimate"], dense.gradient(rows["x"].to_numpy()) @ params, atol=tolerance)
    assert rows["model"][0] == f"L{power}"
    if power >= 2:
        residual = dense.outcome - dense.design @ params
        covariance = dense.sandwich(
            dense.weight * (power - 1) * abs(residual) ** (power - 2), dense.weight * score(residual)
        )
        assert_allclose(rows["std_error"], dense.curve(rows["x"], params, covariance)[1], rtol=1e-5)


def test_a_power_near_one_is_nearly_the_median():
    near, median = (
        FRAME.bins.reg("y", "x", controls="w", nbins=3, line=1, dots=False, **model)
        for model in ({"family": Lp(1.001)}, {"quantile": 0.5})
    )
    assert_allclose(near["estimate"], median["estimate"], atol=0.01)


def weighted_median(values, weight):
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)]


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("threshold", [None, 2.5])
def test_trimmed_is_least_squares_on_the_rows_that_settle(threshold, by):
    rows, dense = line_and_dense(Trimmed(threshold), by)
    params = dense.least_squares()[0]
    for _ in range(60):  # Huber's fit, by reweighting
        size = abs(dense.outcome - dense.design @ params)
        scale = weighted_median(size, dense.weight) / 0.6745
        params = sm.WLS(dense.outcome, dense.design, dense.weight * np.minimum(1, 1.345 * scale / size)).fit().params
    for _ in range(30):
        is_kept = abs(dense.outcome - dense.design @ params) <= (threshold or 2.795 * scale)
        params = sm.WLS(dense.outcome, dense.design, dense.weight * is_kept).fit().params
    assert 0.9 < is_kept.mean() < 0.99
    assert_allclose(rows["estimate"], dense.gradient(rows["x"].to_numpy()) @ params, rtol=1e-7)
    assert rows["model"][0] == "trimmed"


@pytest.mark.parametrize("make", [lambda: Lp(1), lambda: Lp(4.5), lambda: Lp("2"), lambda: Trimmed(0)])
def test_a_wrong_power_or_threshold_is_refused(make):
    with pytest.raises(BinsError, match=r"Lp|Trimmed"):
        make()


@pytest.mark.parametrize("model", [{"family": "huber"}, {"family": Huber(1)}, {"family": "trimmed"}, {"quantile": 0.5}])
@pytest.mark.parametrize("options", [{}, {"by": "g", "absorb": "year"}])
def test_how_far_out_an_outlier_lies_does_not_matter(model, options):
    def fit(outlier):
        frame = FRAME.with_columns(pl.when(pl.int_range(900) == 7).then(outlier).otherwise("y").alias("y"))
        return frame.bins.reg("y", "x", controls="w", weights="weight", nbins=4, ci=True, **model, **options)

    assert_same(fit(1e12), fit(60.0), 1e-3 if "quantile" in model else 1e-6)


@pytest.mark.parametrize("link", ["Identity", "Sqrt"])
def test_a_bin_of_zeros_has_no_standard_error_under_a_link_that_reaches_zero(link):
    frame = FRAME.with_columns(count=pl.when(pl.col("x").rank() <= 225).then(0).otherwise("count"))
    with quietly(UserWarning):
        family = sm.families.Poisson(getattr(sm.families.links, link)())
    with pytest.warns(binsframe.InferenceWarning, match="null in bin 1"):
        rows = layer(frame.bins.reg("count", "x", family=family, nbins=4, ci=0), "ci")
    assert rows["std_error"].is_null().to_list() == [True, False, False, False]
    assert rows["estimate"][0] == pytest.approx(0, abs=1e-6)


LARGE = make_frame(24_000, 4)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("y", {"quantile": 0.5}),
        ("positive", {"quantile": 0.9, "by": "g", "controls": ["w", "region"]}),
        ("panel_y", {"quantile": 0.25, "absorb": ["firm", "year"]}),
    ],
)
def test_folding_gives_the_solution_of_the_whole_programme(y, options, monkeypatch):
    options = {"controls": "w", "weights": "weight", "nbins": 5, "line": 1, **options}
    monkeypatch.setattr(limits, "SMALL_SCAN_ROWS", 10)
    monkeypatch.setattr(limits, "MAX_COLLECTED_ROWS", 12_000)  # so that only folding can succeed
    folded = LARGE.lazy().bins.reg(y, "x", **options)
    monkeypatch.setattr(limits, "FEWEST_FOLDED_ROWS", 10**9)
    assert_same(folded, LARGE.bins.reg(y, "x", **options), 1e-7)


def test_folding_recovers_when_it_keeps_too_few_rows(monkeypatch):
    options = {"controls": "w", "weights": "weight", "nbins": 5, "quantile": 0.5}
    expected = LARGE.bins.reg("y", "x", **options)
    monkeypatch.setattr(folding, "_MARGINS", (0.05, 0.3, 5))
    assert_same(LARGE.bins.reg("y", "x", **options), expected, 1e-7)
