import numpy as np
import oracle
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracle import highs
from samples import assert_same, layer, make_frame, quietly
from scipy import stats

import binsframe
from binsframe import BinsError, Huber

families, links = sm.families, sm.families.links
GLMS = [
    ("binary", "logit", families.Binomial()),
    ("binary", "probit", families.Binomial(links.Probit())),
    ("share", "logit", families.Binomial()),
    ("count", "poisson", families.Poisson()),
    ("binary", None, families.Binomial(links.CLogLog())),
    ("count", None, families.NegativeBinomial(alpha=0.5)),
    ("positive", None, families.Gamma(links.Log())),
    ("positive", None, families.Gaussian(links.Log())),
    ("positive", None, families.Tweedie(var_power=1.5)),
    ("positive", None, families.Gaussian()),
]
FRAME = make_frame(1500, 2).with_columns(share=pl.col("positive") / (1 + pl.col("positive")))


@pytest.mark.parametrize(("y", "name", "family"), GLMS)
@pytest.mark.parametrize("options", [{}, {"weights": "weight", "cluster": "school", "by": "g"}])
def test_glms_match_statsmodels(y, name, family, options):
    shared = {"controls": ["w", "region"], "nbins": 4, "family": name or family, "at": "group_mean", **options}
    shared["finite_sample"] = False
    group = FRAME.filter(g="b") if options else FRAME
    where = {"g": "b"} if options else {}
    level, effect, index = (
        layer(FRAME.bins.reg(y, "x", ci=2, **shared, **more), "ci", **where)
        for more in ({}, {"deriv": 1}, {"deriv": 2, "scale": "link"})
    )
    dense = oracle.Dense(group, y, oracle.edges_of(level), (2, 2), ["w", "region"], options.get("weights"))
    params, covariance = dense.glm(family, options.get("cluster"))
    x, link = level["x"].to_numpy(), family.link
    eta, se_eta = dense.curve(x, params, covariance)
    assert_allclose(level["estimate"], link.inverse(eta), rtol=1e-7)
    assert_allclose(level["std_error"], link.inverse_deriv(eta) * se_eta, rtol=1e-6)
    assert_allclose(level["conf_low"], link.inverse(eta - stats.norm.ppf(0.975) * se_eta), rtol=1e-6)
    assert_allclose(
        index.select("estimate", "std_error").to_numpy().T, dense.curve(x, params, covariance, 2), rtol=1e-5
    )

    def marginal(theta):
        return link.inverse_deriv(dense.gradient(x) @ theta) * (dense.gradient(x, 1) @ theta)

    steps = 1e-5 * np.eye(len(params))
    jacobian = np.column_stack([(marginal(params + step) - marginal(params - step)) / 2e-5 for step in steps])
    assert_allclose(effect["estimate"], marginal(params), rtol=1e-5, atol=1e-8)
    assert_allclose(effect["std_error"], np.sqrt(np.diag(jacobian @ covariance @ jacobian.T)), rtol=1e-5)


def test_a_decreasing_link_keeps_its_limits_in_order():
    rows = layer(FRAME.bins.reg("positive", "x", family=families.Gamma(), nbins=4, ci=True), "ci")
    assert ((rows["conf_low"] < rows["estimate"]) & (rows["estimate"] < rows["conf_high"])).all()


@pytest.mark.parametrize(("family", "end"), [("logit", 0), ("probit", 1), ("poisson", 0)])
def test_a_bin_at_the_end_of_the_range(family, end):
    frame = FRAME.with_columns(binary=pl.when(pl.col("x") <= 0.2).then(end).otherwise("binary"))
    options = {"family": family, "controls": "w", "at": "zero", "vcov": "HC0", "finite_sample": False}
    with pytest.warns(binsframe.InferenceWarning, match=f"is {end} in every row of bin 1"):
        curve = frame.bins.reg("binary", "x", spacing=[0.2, 0.4, 0.6], ci=0, band=True, **options)
    rest = frame.filter(pl.col("x") > 0.2).bins.reg("binary", "x", spacing=[0.4, 0.6], ci=0, **options)
    columns = ["estimate", "std_error", "conf_low"]
    assert layer(curve, "ci").select(columns).row(0) == (end, None, None)
    assert_same(layer(curve, "ci")[1:].select(columns), layer(rest, "ci").select(columns), 1e-7)
    assert layer(curve, "band").group_by("bin").agg(pl.col("conf_low").is_null().all()).sort("bin")[
        "conf_low"
    ].to_list() == [True, False, False, False]


@pytest.mark.parametrize(("family", "end"), [("logit", 0), ("probit", 1), ("poisson", 0)])
def test_a_bin_without_events_gets_limits_near_the_exact_ones(family, end):
    rest = pl.Series(np.random.default_rng(0).poisson(0.3, FRAME.height)) if family == "poisson" else "binary"
    frame = FRAME.with_columns(binary=pl.when(pl.col("x") <= 0.2).then(end).otherwise(rest))
    with quietly():
        first = layer(frame.bins.reg("binary", "x", spacing=[0.2, 0.4], ci=0, family=family), "ci").row(0, named=True)
    assert (first["estimate"], first["std_error"], first["conf_high" if end else "conf_low"]) == (end, None, end)
    assert first["conf_high"] - first["conf_low"] == pytest.approx(1 - 0.025 ** (1 / first["n"]), rel=0.15)


def test_glm_refusals():
    with pytest.raises(BinsError, match=r"'count' runs from 0 to \d+.*between 0 and 1"):
        FRAME.bins.reg("count", "x", family="logit")
    with pytest.raises(BinsError, match="above 0"):
        FRAME.bins.reg("count", "x", family=families.Gamma(links.Log()))
    with pytest.raises(binsframe.ConvergenceError, match="max_iter"):
        FRAME.bins.reg("binary", "x", controls="w", family="logit", nbins=4, max_iter=1)
    for separating in (pl.col("binary") + pl.col("x") / 10, pl.col("binary") * (pl.col("firm") == 3)):
        with pytest.raises(binsframe.ConvergenceError, match=r"converge.*'leak'"):
            FRAME.bins.reg("binary", "x", controls=["w", separating.alias("leak")], family="logit", nbins=4)


@pytest.mark.parametrize("model", [{"family": "logit"}, {"quantile": 0.5}, {"family": "huber"}])
@pytest.mark.parametrize("controls", [None, "w"])
def test_weights_move_the_dots(model, controls):
    options = {"nbins": 5, "controls": controls, **model}
    tilted = FRAME.with_columns(weight=pl.col("share") ** 4).bins.reg("share", "x", weights="weight", **options)
    assert (tilted["estimate"] > FRAME.bins.reg("share", "x", **options)["estimate"] + 0.02).all()


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
def test_quantile_dots_are_exact(tau):
    dots = FRAME.bins.reg("y", "x", quantile=tau, nbins=5, by="g", freq_weights="times")
    for row in dots.iter_rows(named=True):
        rows = FRAME.filter(
            pl.col("x").is_between(row["bin_left"] - 1e-12 * (row["bin"] == 1), row["bin_right"], "right"), g=row["g"]
        )
        expected = np.quantile(np.repeat(rows["y"].to_numpy(), rows["times"]), tau, method="averaged_inverted_cdf")
        assert row["estimate"] == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("y", "tau", "degree", "weights"),
    [
        ("y", 0.5, 0, None),
        ("y", 0.03, 1, "weight"),
        ("count", 0.7, 3, None),
        ("y", 0.999, 1, None),
        ("positive", 0.001, 2, "weight"),
    ],
)
def test_quantile_objective_is_that_of_highs(df, y, tau, degree, weights):
    fit = df.bins.fit(
        y,
        "x",
        controls=["w", "v"],
        at="zero",
        quantile=tau,
        degree=degree,
        nbins=5,
        weights=weights,
        vcov="bootstrap",
        nboot=2,
    )
    residual = (
        df[y]
        - fit.predict(df["x"])["estimate"]
        - df.select("w", "v").to_numpy() @ fit.coefficients()["estimate"].to_numpy()
    )
    dense = oracle.Dense(df, y, oracle.edges_of(fit.tidy()), (degree, degree), ["w", "v"], weights)
    assert dense.weight @ (residual * (tau - (residual < 0).to_numpy())).to_numpy() == pytest.approx(
        highs(dense, tau)[1], rel=1e-9
    )


@pytest.mark.parametrize("variance", [{}, {"vcov": "iid"}, {"cluster": "school"}])
def test_quantile_standard_errors(df, variance):
    tau = 0.3
    rows = layer(
        df.bins.reg(
            "y", "x", controls="w", quantile=tau, nbins=3, ci=True, weights="weight", finite_sample=False, **variance
        ),
        "ci",
    )
    dense, z = oracle.Dense(df, "y", oracle.edges_of(rows), (1, 1), ["w"], "weight"), stats.norm.ppf(tau)
    h = df.height ** (-1 / 3) * 1.959964 ** (2 / 3) * (1.5 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
    params, gap = highs(dense, tau)[0], dense.design @ (highs(dense, tau + h)[0] - highs(dense, tau - h)[0])
    density = np.where(gap > 1e-8, 2 * h / np.maximum(gap, 1e-8), 0)
    curvature = dense.weight * (density.mean() if "vcov" in variance else density)
    if "cluster" in variance:
        covariance = dense.sandwich(
            curvature, dense.weight * (tau - (dense.outcome - dense.design @ params < -1e-8)), "school"
        )
    else:
        covariance = dense.sandwich(curvature, dense.weight * np.sqrt(tau * (1 - tau)), correct=False)
    assert_allclose(
        rows.select("estimate", "std_error").to_numpy().T, dense.curve(rows["x"], params, covariance), rtol=1e-6
    )


def test_quantile_intervals_widen_with_the_noise():
    rng = np.random.default_rng(0)
    x = rng.random(8000)
    frame = pl.DataFrame({"x": x, "y": x + rng.normal(size=8000) * (1 + 5 * x)})
    std_error = layer(frame.bins.reg("y", "x", quantile=0.5, nbins=8, ci=True), "ci")["std_error"]
    assert 3 < std_error[-1] / std_error[0] < 6


def test_several_quantiles_and_groups_are_separate_fits(df):
    options = {"controls": "w", "nbins": 3, "ci": True, "at": "group_mean"}
    together = df.bins.reg("y", "x", quantile=[0.25, 0.75], by="g", **options).filter(g="b", model="q0.75")
    assert_same(together, df.filter(g="b").bins.reg("y", "x", quantile=0.75, **options), 1e-6, ignore=["g", "series"])


def test_a_discrete_outcome_points_to_the_bootstrap():
    with pytest.raises(BinsError, match=r'too discrete.*vcov="bootstrap"'):
        FRAME.bins.reg("count", "x", quantile=0.5, nbins=8, ci=0)
    with quietly():
        rows = layer(FRAME.bins.reg("count", "x", quantile=0.5, nbins=8, ci=0, vcov="bootstrap", nboot=30), "ci")
    assert rows["std_error"].max() > 0


@pytest.mark.parametrize("threshold", [None, 0.4])
def test_huber_matches_rlm(df, threshold):
    frame = df.with_columns(pl.col("y") + 30 * (pl.col("firm") == 0))
    rows = layer(frame.bins.reg("y", "x", controls="w", family=Huber(threshold), nbins=4, ci=True), "ci")
    dense = oracle.Dense(frame, "y", oracle.edges_of(rows), (1, 1), ["w"])

    def scale(model, residual):
        return threshold / 1.345 if threshold else np.median(np.abs(residual)) / 0.6745

    rlm = sm.RLM(dense.outcome, dense.design, sm.robust.norms.HuberT(1.345))
    rlm._estimate_scale = lambda residual, *_, **__: scale(rlm, residual)
    fit = rlm.fit(conv="coefs", tol=1e-13, maxiter=2000)
    limit = 1.345 * scale(rlm, fit.resid)
    covariance = dense.sandwich(1.0 * (np.abs(fit.resid) <= limit), np.clip(fit.resid, -limit, limit))
    assert_allclose(
        rows.select("estimate", "std_error").to_numpy().T, dense.curve(rows["x"], fit.params, covariance), rtol=1e-7
    )


def test_a_huber_threshold_of_zero_is_an_error(df):
    with pytest.raises(BinsError, match="threshold is 0"):
        df.with_columns(y=(pl.col("firm") == 0) * pl.col("y")).bins.reg("y", "x", family="huber", nbins=3)


@pytest.mark.parametrize("verb", ["reg", "test", "pwc", "diff"])
def test_losses_that_reduce_to_least_squares_do_in_every_verb(df, verb):
    options = {"controls": ["w", "region"], "by": "g", "nbins": 4, "weights": "weight", "cluster": "school"}
    options |= {"ci": True, "band": True, "poly": 1, "line": 2} if verb in ("reg", "diff") else {}
    call = getattr(df.bins, verb)
    for family in (Huber(1e6), families.Gaussian()):
        assert_same(
            call("y", "x", family=family, **options), call("y", "x", **options), 1e-7, ignore=["model", "scale"]
        )


@pytest.mark.parametrize("model", [{"family": "logit"}, {"quantile": [0.3, 0.6]}, {"family": "huber"}])
@pytest.mark.slow
def test_every_loss_finds_a_shift_between_groups_and_bootstraps(model):
    frame = FRAME.with_columns(share=pl.col("share") * 0.7 + 0.3 * (pl.col("g") == "b"))
    options = {"by": "g", "controls": "w", "nbins": 3, **model}
    result = frame.bins.pwc("share", "x", null=["at_most", "at_least"], **options)
    assert (result["p_value"] < 0.01).to_list() == sorted([True, False] * (result.height // 2), reverse=True)
    analytic, boot = (
        layer(frame.bins.diff("share", "x", ci=True, **options, **more), "ci")
        for more in ({}, {"vcov": "bootstrap", "nboot": 40})
    )
    assert_allclose(boot["std_error"], analytic["std_error"], rtol=0.45)


def test_a_wild_outlier_leaves_a_quantile_fit_precise(df):
    fits = [
        df.with_columns(y=pl.when(pl.int_range(pl.len()) == 0).then(size).otherwise("y")).bins.reg(
            "y", "x", controls="w", quantile=0.4, nbins=4, degree=1
        )
        for size in (100, 1e10)
    ]
    assert_same(*fits, 1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_rare_events_with_splines(seed, family):
    rng = np.random.default_rng(seed)
    x, w = rng.random(3000), rng.normal(size=3000)
    frame = pl.DataFrame({"x": x, "y": rng.random(3000) < 1 / (1 + np.exp(6.5 - 4 * x - 0.5 * w))})
    with pytest.warns(binsframe.InferenceWarning):
        curve = frame.bins.reg("y", "x", family=family, nbins=20, degree=1, ci=True, line=3)
    assert curve["estimate"].min() >= 0
    assert layer(curve, "dots")["estimate"][-3:].mean() == pytest.approx(frame.filter(x > 0.85)["y"].mean(), rel=0.3)


@pytest.mark.parametrize("at", ["mean", "average"])
def test_a_logits_marginal_effect_has_its_errors_where_the_probability_is_next_to_nothing(at):
    rng = np.random.default_rng(3)
    x, w = np.r_[rng.normal(size=800), -120], np.r_[-90, rng.normal(size=800)]
    y = 1.0 * (x + w + rng.logistic(size=801) > 0)
    frame = pl.DataFrame({"x": x, "w": w, "y": y})
    options = {"family": "logit", "controls": "w", "deriv": 1, "nbins": 1, "poly": 1, "finite_sample": False}
    line = layer(frame.bins.reg("y", "x", at=at, vcov="HC0", **options), "poly")
    fit = sm.Logit(y, np.column_stack([x**0, x, w])).fit(cov_type="HC0", disp=0)

    def effect(theta):
        index = theta[0] + theta[1] * line["x"].to_numpy()[:, None] + theta[2] * (w if at == "average" else w.mean())
        return theta[1] * stats.logistic.pdf(index).mean(axis=1)

    jacobian = np.column_stack([(effect(fit.params + h) - effect(fit.params - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    expected = np.sqrt(((jacobian @ fit.cov_params()) * jacobian).sum(axis=1))
    assert_allclose(line["std_error"], expected, rtol=0.02, atol=1e-12)
