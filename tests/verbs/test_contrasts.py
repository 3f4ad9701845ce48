"""Contrasts, jumps and baselines, against statsmodels, pyfixest and dense arithmetic."""

import datetime as dt
import pickle

import causaldata
import numpy as np
import oracle
import polars as pl
import pyfixest
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from output.drawing import artists
from samples import assert_same, layer, make_frame, quietly
from scipy import stats

from binsframe import Bins, BinsError, InferenceWarning

FRAME = make_frame(900, 3)
EDGES = oracle.quantile_knots(FRAME["x"].to_numpy(), 5)


def dense_contrast(dense, params, covariance, x, reference, link=None, deriv=0):
    one, other = dense.gradient(np.asarray(x), deriv), dense.gradient(np.array([reference]), deriv)
    if link is None:
        estimate, gradient = (one - other) @ params, one - other
    else:
        estimate = link.inverse(one @ params) - link.inverse(other @ params)
        gradient = link.inverse_deriv(one @ params)[:, None] * one - link.inverse_deriv(other @ params)[:, None] * other
    return estimate, np.sqrt(np.einsum("ia,ab,ib->i", gradient, covariance, gradient))


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(("name", "degree"), [("dots", (0, 0)), ("ci", (1, 1)), ("line", (2, 2))])
@pytest.mark.parametrize("family", [None, sm.families.Binomial()])
def test_a_contrast_and_a_baseline_match_a_dense_fit(name, degree, family, by):
    y, x = "y" if family is None else "binary", [0.15, 0.5, 0.7]
    options = {
        "controls": "w",
        "weights": "weight",
        "cluster": "school",
        "family": family,
        "by": by,
        "at": "group_mean",
    }
    options |= {"nbins": 5, "ci": True, "line": 2}
    frame, last = FRAME.filter(g="b") if by else FRAME, pl.col("series").fill_null("b").str.ends_with("b")
    dense = oracle.Dense(frame, y, oracle.quantile_knots(frame["x"].to_numpy(), 5), degree, ["w"], "weight")
    fitted = dense.glm(family, "school") if family else dense.least_squares(cluster="school")
    estimate, std_error = dense_contrast(dense, *fitted, x, 0.3, family and family.link)
    found = FRAME.bins.fit(y, "x", **options).contrast(x, 0.3, name).filter(last)
    assert_allclose(found.select("estimate", "std_error").to_numpy().T, [estimate, std_error], rtol=1e-6)
    relative = FRAME.bins.fit(y, "x", baseline=0.3, **options).predict(x, name).filter(last)
    assert_allclose(relative["estimate"], estimate, rtol=1e-6)
    if name == "ci":
        assert_same(*(own.select("std_error", "conf_low", "conf_high") for own in (relative, found)))


def test_top_less_bottom_is_the_difference_of_two_means():
    bins = FRAME.bins.assign("x", nbins=10)["bin"].to_numpy()
    dummies = (
        sm.OLS(FRAME["y"].to_numpy(), np.eye(10)[bins - 1]).fit(cov_type="HC1").t_test(np.eye(10)[9] - np.eye(10)[0])
    )
    fit = FRAME.bins.fit("y", "x", nbins=10, finite_sample=False)
    found = fit.contrast("last", "first")
    expected = [dummies.effect[0], dummies.sd.item(), dummies.tvalue.item(), dummies.pvalue, *dummies.conf_int()[0]]
    assert_allclose(found["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"].row(0), expected)
    assert found["x", "x_reference"].row(0) == tuple(fit.tidy()["x"][[-1, 0]])


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "firm"}, {"quantile": 0.5}, {"family": "huber"}, {"absorb": "year"}]
)
def test_a_contrasts_p_value_agrees_with_its_limits(options):
    def contrast(level):
        return FRAME.bins.fit("y", "x", nbins=5, conf_level=level, **options).contrast(0.2, 0.35)

    p_value = contrast(0.95)["p_value"].item()
    assert min(map(abs, contrast(1 - p_value)["conf_low", "conf_high"].row(0))) < 1e-6


def test_the_jump_in_close_elections_is_pyfixests():
    rows = causaldata.close_elections_lmb.load_pandas().data.dropna().astype({"lagdemvoteshare": float})
    rows = rows.assign(margin=rows.lagdemvoteshare - 0.5, won=1.0 * (rows.lagdemvoteshare >= 0.5))
    theirs = pyfixest.feols("score ~ won * margin | year", rows, vcov={"CRV1": "state"})
    options = {"cutoffs": 0, "absorb": "year", "cluster": "state", "poly": 1}
    for deriv, term in enumerate(["won", "won:margin"]):
        with quietly():
            jump = rows.bins.fit("score", "margin", deriv=deriv, **options).jumps()
        assert_allclose(jump[["estimate", "std_error"]].iloc[0], [theirs.coef()[term], theirs.se()[term]], rtol=1e-5)


@pytest.mark.parametrize("nbins", [6, "distinct"])
def test_the_default_jump_is_of_lines_that_meet_the_cutoff(nbins):
    rng = np.random.default_rng(0)
    x = rng.integers(-10, 10, 4000)
    frame = pl.DataFrame({"x": x, "y": x + 3 * (x >= 0) + rng.normal(0, 0.2, 4000)})
    with pytest.warns(InferenceWarning, match="only 20 values.*poly=1 for a jump"):
        jump = frame.bins.fit("y", "x", cutoffs=0, nbins=nbins).jumps()
    by_remedy = frame.bins.fit("y", "x", cutoffs=0, nbins="distinct", poly=1).jumps()
    assert abs(by_remedy["estimate"].item() - 3) < 0.05
    assert jump["layer", "degree", "x", "x_reference"].rows() == [("ci", 1, 0, 0)]
    assert abs(jump["estimate"].item() - 3) < 3 * jump["std_error"].item() < 0.2


def test_jumps_have_a_row_for_each_group_degree_and_cutoff_and_are_null_without_a_side():
    frame = FRAME.filter((pl.col("g") == "a") | (pl.col("x") < 0.55))
    with quietly():
        fit = frame.bins.fit("y", "x", by="g", cutoffs=[0.3, 0.6], poly=[1, 2], nbins=6)
    with pytest.warns(InferenceWarning, match="g = b.*one side"):
        jumps = pickle.loads(pickle.dumps(fit)).jumps()
    assert jumps["g", "degree", "x"].rows() == [(g, p, x) for g in "ab" for p in (1, 2) for x in (0.3, 0.6)]
    assert jumps["estimate"].is_null().to_list() == [False] * 4 + [False, True] * 2


def test_an_event_study_is_pyfixests():
    frame = FRAME.with_columns(t=pl.col("year") - 2003)
    theirs = pyfixest.feols("panel_y ~ i(t, ref=-1) | firm", frame.to_pandas(), vcov={"CRV1": "firm"})
    curve = frame.bins.reg("panel_y", "t", absorb="firm", cluster="firm", baseline=-1, ci=True, band=True)
    ci = layer(curve, "ci")
    assert_allclose(ci.filter(pl.col("x") != -1)["estimate", "std_error"].to_numpy().T, [theirs.coef(), theirs.se()])
    assert ci.filter(x=-1)["estimate", "conf_low", "conf_high"].row(0) == (0, 0, 0)
    assert curve["model"].unique().item() == "mean, relative to t = -1"
    assert len(artists(ax := curve.bins.plot(), "zero")) == 1
    assert ax.get_ylabel() == "panel_y, relative to t = -1"


def test_a_baselines_band_has_the_critical_value_of_the_differences():
    fit = FRAME.bins.fit("y", "x", nbins=5, band=0, baseline=0.3, finite_sample=False, nsims=20_000)
    dense = oracle.Dense(FRAME, "y", EDGES, (0, 0))
    draws = stats.multivariate_normal(cov=(covariance := dense.least_squares()[1]), seed=0).rvs(100_000)
    own = np.searchsorted(EDGES, 0.3) - 1
    t = np.delete((draws - draws[:, [own]]) / np.sqrt(np.diag(covariance) + covariance[own, own]), own, axis=1)
    assert fit.glance()["critical_value"].item() == pytest.approx(np.quantile(abs(t).max(axis=1), 0.95), abs=0.04)


def test_a_contrast_within_one_step_is_warned_of():
    with pytest.warns(InferenceWarning, match="one bin.*ci=True"):
        assert FRAME.bins.fit("y", "x", nbins=2).contrast(0.1, 0.11)["estimate"].item() == 0
    assert FRAME.bins.fit("y", "x", nbins=2, ci=True).contrast(0.1, 0.11)["estimate"].item() != 0


def test_dates_and_scans(streaming):
    frame = FRAME.with_columns(day=pl.date(2020, 1, 1) + pl.duration(days=(pl.col("x") * 1000).cast(int)))
    one, other = dt.date(2020, 8, 1), dt.date(2021, 3, 1)
    fits = [Bins(own).fit("y", "day", cutoffs=other, nbins=6, baseline=one) for own in (frame, frame.lazy())]
    assert_same(*(fit.jumps() for fit in fits))
    assert_allclose(fits[0].contrast(other, one)["estimate"], fits[1].predict(other)["estimate"], equal_nan=False)


def test_figures_and_tables_print_them():
    fit = FRAME.bins.fit("y", "x", cutoffs=0.4, poly=1, nbins=6, by="g")
    jumps = fit.jumps()
    texts = [
        f"Jump, g = {g}: {est:.2f} (s.e. {se:.2f})".replace("-", "−")
        for g, est, se in jumps["g", "estimate", "std_error"].rows()
    ]
    assert [text.get_text() for text in artists(fit.plot(jump=True), "note")] == texts
    assert all(text in str(fit.chart(jump=True).to_dict()) for text in texts)
    page = jumps.bins.table().as_raw_html()
    assert "Cutoff" in page and f"{abs(jumps['estimate'][0]):.2f}" in page
    assert "Reference" in fit.contrast([0.2, "last"], "first").bins.table().as_latex()


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda fit: fit.jumps(), "cutoffs="),
        (lambda fit: fit.chart(jump=True), "cutoffs="),
        (lambda fit: fit.tidy().bins.plot(jump=True), "a frame lacks"),
        (lambda fit: fit.contrast(0.2, 0.3, "band"), "not fitted"),
        (lambda fit: fit.contrast(0.2, [0.3, 0.4]), "one value"),
        (lambda fit: fit.contrast("top", 0.3), "'first', 'last'"),
        (lambda fit: FRAME.bins.reg("y", "x", baseline=7), "outside the range"),
        (lambda fit: FRAME.bins.reg("y", "x", baseline=0.3, controls="w", residualize=True), "excludes baseline"),
    ],
)
def test_refusals(call, text):
    with pytest.raises(BinsError, match=text):
        call(FRAME.bins.fit("y", "x", nbins=4))


def test_what_only_a_contrast_needs_is_reported_only_by_it():
    fit = FRAME.bins.fit("count", "x", quantile=0.5, nbins=4)
    with pytest.raises(BinsError, match="too discrete"):
        fit.contrast("last", "first")
    with pytest.warns(InferenceWarning, match="outside the fitted range"):
        assert FRAME.bins.fit("y", "x", nbins=4).contrast([0.2, 9], 0.3)["estimate"].is_null().to_list() == [
            False,
            True,
        ]


def test_a_jump_from_a_lone_value_away_from_its_cutoff_is_warned_of():
    rng = np.random.default_rng(0)
    x = rng.integers(-1, 3, 4000)
    frame = pl.DataFrame({"x": x, "y": x + rng.normal(size=4000)})
    with pytest.warns(InferenceWarning, match="has only x = -1, so the jump is measured from there"):
        frame.bins.fit("y", "x", cutoffs=0, poly=1).jumps()
    # A value that is on its cutoff needs no slope.
    assert frame.bins.fit("y", "x", cutoffs=2, poly=1).jumps()["p_value"].item() > 0.05
