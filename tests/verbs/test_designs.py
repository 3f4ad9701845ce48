"""Strata that are the clusters, baselines, heaps, given knots, and limits at the ends of a link's range."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import assert_same, layer, quietly

from binsframe import BinningWarning, BinsError, Equals, InferenceWarning

STEPS = {"by": "arm", "cluster": "school", "spacing": [0.5], "ci": 0, "band": False}


def trial(seed):
    """The treatment's effect varies between schools, and is 0 on average."""
    rng = np.random.default_rng(seed)
    school, arm = rng.integers(50, size=2000), np.tile([0, 1], 1000)
    y = rng.normal(size=50)[school] + arm * rng.normal(size=50)[school] + rng.normal(size=2000)
    columns = {
        "school": school,
        "arm": arm,
        "count": rng.poisson(np.exp(1 + y / 3)),
        "year": rng.integers(12, size=2000),
    }
    return pl.DataFrame({"x": rng.random(2000), "y": y} | columns)


@pytest.mark.parametrize("effects", ["absorb", "categorical"])
def test_a_difference_counts_the_error_of_the_stratas_mean_effect(effects):
    frame, influence = trial(0), 0
    share = np.bincount(frame["school"]) / frame.height
    for arm, sign in ((1, 1), (0, -1)):
        rows = frame.filter(arm=arm)
        schools = 1.0 * (rows["school"].to_numpy()[:, None] == np.arange(50))
        design = np.column_stack([rows["x"] > 0.5, schools])
        fit = sm.OLS(rows["y"].to_numpy(), design).fit()
        own = schools.T @ (design * fit.resid[:, None]) @ fit.normalized_cov_params @ np.append(0, share)
        influence += sign * (own + share * (fit.params[1:] - share @ fit.params[1:]))
    first = layer(frame.bins.diff("y", "x", vcov="HC0", **STEPS, **{effects: "school"}), "ci")[0]
    assert first["std_error"].item() == pytest.approx(np.linalg.norm(influence), rel=1e-7)


@pytest.mark.parametrize(
    ("y", "options"),
    [("y", {}), ("y", {"cluster": ["school", "year"]}), ("count", {"family": "poisson"}), ("y", {"family": "huber"})],
)
def test_placebo_intervals_in_strata_cover(y, options):
    with quietly():
        found = [
            layer(trial(seed).bins.diff(y, "x", absorb="school", **STEPS | options), "ci")[0] for seed in range(20)
        ]
    # Under the log link, the arms' mean effects are equal, and so are the curves there.
    assert (pl.concat(found).select(pl.col("conf_low") * pl.col("conf_high") > 0).to_series()).sum() <= 3


def test_the_bootstrap_counts_it_too_and_a_slope_is_left_alone():
    frame = trial(1)
    sandwich, drawn = (
        layer(frame.bins.diff("y ~ x | school", **STEPS, **own), "ci") for own in ({}, {"vcov": "bootstrap"})
    )
    assert_allclose(drawn["std_error"], sandwich["std_error"], rtol=0.2)
    line = {"by": "arm", "cluster": "school", "nbins": 1, "poly": 1, "vcov": "HC0"}
    apart = frame.with_columns(school=pl.col("school") * 2 + pl.col("arm"))
    with quietly():
        slopes = layer(apart.bins.reg("y ~ x | school", **line), "slope")["std_error"]
        found = layer(apart.bins.diff("y ~ x + C(school)", band=False, **line), "slope")["std_error"]
    assert found.item() == pytest.approx(np.hypot(*slopes))


def test_strata_whose_mean_cannot_be_counted_are_warned_of():
    frame = trial(0)
    with pytest.warns(InferenceWarning, match="holds 'school' at one level"):
        frame.bins.diff("y", "x", categorical="school", at="median", **STEPS)
    dummies = frame["school"].to_dummies(drop_first=True)
    with pytest.warns(InferenceWarning, match="49 controls that run from 0 to 1"):
        frame.hstack(dummies).bins.pwc("y", "x", by="arm", cluster="school", controls=dummies.columns, nbins=2)


def events(periods, units=60):
    unit, t = (own.ravel() for own in np.meshgrid(np.arange(units), periods))
    return pl.DataFrame({"unit": unit, "t": t, "y": 2.0 * (t >= 0) + np.random.default_rng(0).normal(0, 0.5, len(t))})


@pytest.mark.parametrize("units", [8, 60])
@pytest.mark.parametrize("options", [{}, {"ci": True}, {"ci": True, "cutoffs": 0}])
def test_a_long_event_window_is_measured_from_its_baseline_alone(units, options):
    frame = events(np.arange(-20, 31), units)
    dots = layer(frame.bins.reg("y ~ t | unit", baseline=-1, **options), "dots")
    means = frame.group_by(bin=pl.Series(np.searchsorted(dots["bin_left"], frame["t"], "right"))).agg(
        pl.col("y").mean()
    )
    assert_allclose(dots["estimate"], means.sort("bin")["y"] - frame.filter(t=-1)["y"].mean(), atol=1e-9)
    assert dots.filter(x=-1)["n"].item() == units


@pytest.mark.parametrize("options", [{"nbins": 10}, {"finite_sample": False}, {"nbins": 10, "cutoffs": 0}])
def test_a_baseline_that_shares_its_bin_is_warned_of(options):
    with pytest.warns(InferenceWarning, match="60 rows at the baseline.*cutoffs"):
        events(np.arange(-20, 31)).bins.reg("y ~ t", baseline=-1, **options)


def test_a_baseline_that_is_one_cluster_is_pointed_to_jumps():
    with pytest.warns(InferenceWarning, match=r"at the baseline.*one cluster or period.*jumps\(\)"):
        events(np.arange(-20, 31)).bins.reg("y ~ t", baseline=-1, nbins=10, cluster="t")


def test_a_value_that_never_occurs_has_no_estimate():
    frame = events([-3, -2, -1, 1, 2, 3])
    fit = frame.bins.fit("y ~ t | unit", nbins="distinct", ci=True, poly=1)
    with pytest.warns(InferenceWarning, match="null"):
        assert fit.contrast([0, 1], -3)["estimate"].is_null().to_list() == [True, False]
    with pytest.warns(InferenceWarning, match="null"):
        assert fit.predict([0, 1])["estimate"].is_null().to_list() == [True, False]
    assert fit.contrast(0, -3, layer="poly")["estimate"].item() > 0
    assert fit.predict(0, layer="poly")["estimate"].item() > 0
    with pytest.raises(BinsError, match="baseline=0 has no rows"):
        frame.bins.reg("y ~ t", baseline=0)


def doses(sign=1):
    rng = np.random.default_rng(0)
    dose = np.where(rng.random(3000) < 0.4, 0, rng.random(3000))
    y = 10.0 * (dose > 0) + dose + rng.normal(size=3000)
    return pl.DataFrame(
        {"dose": sign * dose, "y": y, "w": dose + rng.normal(size=3000), "high": y > 1 + 9 * (dose > 0)}
    )


def test_a_baseline_without_an_estimate_is_named_as_the_cause():
    rng = np.random.default_rng(0)
    t = rng.integers(-3, 3, 600)
    frame = pl.DataFrame({"t": t, "d": rng.integers(2, size=600) * (t != -1), "y": rng.normal(size=600)})
    with pytest.warns(InferenceWarning) as caught:
        curve = frame.bins.reg("y ~ t", effect_of="d", baseline=-1)
    assert curve["estimate"].is_null().all()
    assert any("baseline=-1 has no estimate" in str(own.message) for own in caught)
    with pytest.warns(InferenceWarning, match="not identified in bin 3"):
        assert frame.bins.reg("y ~ t", effect_of="d", baseline=-2)["estimate"].null_count() == 1


def test_a_baseline_on_a_heap_is_not_smoothed_over_in_silence():
    with pytest.warns(InferenceWarning, match="rows at the baseline.*cutoffs"):
        doses().bins.reg("y ~ dose", baseline=0, band=True)
    curve = doses().bins.reg("y ~ dose", baseline=0, cutoffs=1e-9, ci=True, band=True).filter(segment=2)
    assert_allclose(curve["estimate"], 10 + curve["x"], atol=0.4)


@pytest.mark.parametrize(("sign", "cutoff"), [(1, 1e-9), (-1, 0)])
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(("y", "family"), [("y", sm.families.Gaussian()), ("high", sm.families.Binomial())])
def test_a_side_of_a_cutoff_that_holds_one_value_is_a_constant(sign, cutoff, degree, y, family):
    frame = doses(sign)
    x, options = frame["dose"].to_numpy(), {} if y == "y" else {"family": "logit", "scale": "link"}
    design = np.column_stack([x != 0, np.vander(x, degree + 1), frame["w"]])
    dense = sm.GLM(frame[y].to_numpy() * 1.0, design, family).fit(cov_type="HC0")
    fit = frame.bins.fit(y, "dose", controls="w", cutoffs=cutoff, poly=degree, band=True, vcov="HC0", **options)
    assert_allclose(fit.jumps()["estimate", "std_error"].row(0), [sign * dense.params[0], dense.bse[0]], rtol=1e-5)
    assert layer(fit.tidy(), "band")["conf_low"].is_not_null().all()


def test_such_a_side_has_no_slope():
    with pytest.warns(InferenceWarning, match="x has one value, and so no slope"):
        ci = layer(doses().bins.reg("y ~ dose", cutoffs=1e-9, deriv=1, ci=True), "ci")
    assert ci["estimate"].is_null().to_list() == (ci["segment"] == 1).to_list()


@pytest.mark.parametrize("x", [[5, 6, 25, 35], [15, 25, 35], [11, 12, 20, 21], [31, 32], [-3, 10]])
@pytest.mark.parametrize("ends", [[], [-np.inf, np.inf]])
def test_given_knots_number_the_bins_alike_in_every_frame(x, ends):
    frame, knots = pl.DataFrame({"x": x, "y": np.arange(len(x)), "g": 0}), [10, 20, 30, *ends]
    expected = np.digitize(x, [10, 20, 30], right=True) + 1
    with quietly(BinningWarning):
        assert frame.bins.assign("x", spacing=knots)["bin"].to_list() == expected.tolist()
        both = pl.concat([frame, frame.with_columns(g=1, x=pl.col("x") + 10)])
        curves = [both.bins.reg("y", "x", spacing=knots, by="g", same_bins=same).filter(g=0) for same in (False, True)]
    for dots in curves:
        assert dots["bin"].to_list() == np.unique(expected).tolist()
        inner = dots.filter(pl.col("bin").is_in([2, 3]))
        assert inner["bin_left"].to_list() == (10 * inner["bin"] - 10).to_list()
        assert inner["bin_right"].to_list() == (10 * inner["bin"]).to_list()


def test_an_interval_without_rows_is_warned_of_and_has_no_estimate():
    with pytest.warns(BinningWarning, match="3 bins, not the 4"):
        fit = pl.DataFrame({"x": [5, 6, 25, 35], "y": [1, 2, 3, 4]}).bins.fit("y", "x", spacing=[10, 20, 30])
    with pytest.warns(InferenceWarning, match="null"):
        assert fit.predict([15, 21])["estimate"].to_list() == [None, 3]


@pytest.mark.parametrize("same_bins", [False, True])
def test_groups_are_not_compared_in_an_interval_that_one_lacks(same_bins):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 8, 2000)
    frame = pl.DataFrame({"x": x, "y": np.ceil(x) + rng.normal(size=2000), "g": [0, 1] * 1000})
    frame = frame.filter((pl.col("g") == 1) | ~pl.col("x").is_between(2, 4))
    options = {"by": "g", "spacing": range(1, 8), "same_bins": same_bins}
    with quietly(BinningWarning), pytest.warns(InferenceWarning, match="null away from"):
        dots = layer(frame.bins.diff("y", "x", **options), "dots")
    assert dots.filter(pl.col("estimate").is_null())["bin"].to_list() == [3, 4]
    with quietly(BinningWarning):
        assert frame.bins.pwc("y", "x", test_degree=0, **options)["p_value"].item() > 0.05


def test_a_difference_keeps_the_numbers_of_given_knots():
    curve = trial(0).bins.diff("y", "x", by="arm", spacing=[-2, -1, 0.5, 4])
    assert {name: set(layer(curve, name)["bin"]) for name in ("dots", "band")} == {"dots": {3, 4}, "band": {3, 4}}


def test_residualising_beside_a_cutoff_is_warned_of():
    with pytest.warns(BinningWarning, match="rows cross the cutoffs"):
        trial(0).bins.reg("y ~ x | school", cutoffs=0.5, nbins=6, residualize=True)


@pytest.mark.parametrize("verb", ["reg", "diff"])
def test_limits_of_a_rate_without_events_follow_the_unit_of_exposure(verb):
    rng = np.random.default_rng(0)
    age, years = np.repeat(np.arange(6), 200), rng.uniform(500, 1500, 1200)
    frame = pl.DataFrame(
        {"age": age, "years": years, "deaths": rng.poisson(age * 1e-4 * years), "g": np.arange(1200) % 2}
    )

    def limits(unit):
        options = {"family": "poisson", "exposure": pl.col("years") / unit, "by": "g", "ci": True, "band": True}
        with quietly():
            return getattr(frame.bins, verb)("deaths", "age", **options).select(
                pl.col("conf_low", "conf_high") / unit * 1e4
            )

    assert limits(1)["conf_high"].drop_nulls()[0] > 0
    for unit in (1e-6, 1e6):
        assert_same(limits(unit), limits(1), 1e-5)


def test_limits_of_a_probability_keep_their_order_where_the_index_is_huge():
    rng = np.random.default_rng(1)
    x = rng.pareto(1.5, 500)
    frame = pl.DataFrame({"x": x, "y": rng.random(500) < 1 / (1 + np.exp(1 - x))})
    with quietly():
        index, mean = (
            frame.bins.reg("y", "x", family="logit", nbins=5, band=2, scale=own) for own in ("link", "response")
        )
    assert index["estimate"].max() > 800
    for name in ("conf_low", "conf_high"):
        assert_allclose(mean[name], np.exp(-np.logaddexp(0, -index[name].to_numpy())), atol=1e-9)


def test_a_limit_past_the_pole_of_a_link_is_null_with_a_warning():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": np.arange(24.0), "y": rng.gamma(0.2, 1, 24) + 1e-3})
    with quietly(Warning), pytest.warns(InferenceWarning, match="unbounded"):
        ci = layer(frame.bins.reg("y", "x", family=sm.families.Gamma(), nbins=2, ci=0), "ci")
    assert ci["conf_high"].is_null().any()


def test_an_interval_that_rests_on_one_cluster_is_null_with_a_warning():
    rng, state = np.random.default_rng(100), np.repeat(np.arange(51), [450] + [60] * 50)
    frame = pl.DataFrame({"state": state, "x": np.r_[3, np.linspace(-2, 2, 50)][state]})
    frame = frame.with_columns(y=rng.normal(size=51)[state] / 2 + rng.normal(size=len(state)))
    with pytest.warns(InferenceWarning, match="one cluster"):
        assert frame.bins.reg("y", "x", cluster="state", ci=True)["conf_low"][-1] is None


def test_x_at_max_is_where_the_p_value_comes_from():
    """A stretch without events has a tiny standard error, and is no evidence against the null."""
    rng = np.random.default_rng(3)
    p = np.exp(rng.uniform(np.log(0.001), np.log(0.3), 6000))
    frame = pl.DataFrame({"p": p, "y": rng.random(6000) < np.where(abs(p - 0.1) < 0.03, 3 * p, p)})
    corrected, papers = (
        frame.bins.test("y ~ p", null=Equals(lambda p: p), nbins=30, finite_sample=on) for on in (True, False)
    )
    assert corrected["p_value"].item() < 0.05 and papers["x_at_max"].item() < 0.06 < corrected["x_at_max"].item() < 0.14
