"""at="average", offsets and exposure, against statsmodels and dense arithmetic."""

import numpy as np
import oracle
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import assert_same, layer, make_frame, quietly

from binsframe import BinsError
from binsframe.fitting import averaging

FRAME = make_frame(900, 6).with_columns(population=(pl.col("v") / 5).exp(), number=pl.col("count") * 1.0)
FRAME = FRAME.with_columns(cases=np.random.default_rng(0).poisson(FRAME["population"] * FRAME["positive"] / 500))
LINKS = sm.families.links


def dense_average(frame, y, degree, controls, family, x, deriv=0):
    """Over all of FRAME's rows, with the gradient by finite differences."""
    dense = oracle.Dense(frame, y, oracle.quantile_knots(frame["x"].to_numpy(), 4), degree, controls, "weight")
    params, covariance = dense.glm(family)
    w, link = oracle.control_matrix(FRAME, controls), family.link
    level, slope = (oracle.basis(x, dense.edges, *degree, order) for order in (0, deriv))

    def average(theta):
        index = (level @ theta[: level.shape[1]])[:, None] + w @ theta[level.shape[1] :]
        values = (
            link.inverse_deriv(index) * (slope @ theta[: level.shape[1]])[:, None] if deriv else link.inverse(index)
        )
        return np.average(values, axis=1, weights=FRAME["weight"])

    gradient = np.array(
        [(average(params + step) - average(params - step)) / 2e-6 for step in 1e-6 * np.eye(len(params))]
    )
    return average(params), np.sqrt(np.einsum("ai,ab,bi->i", gradient, covariance, gradient))


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("deriv", [0, 1])
@pytest.mark.parametrize(
    ("y", "family", "role"),
    [
        ("binary", sm.families.Binomial(), "categorical"),
        ("binary", sm.families.Binomial(LINKS.Probit()), "categorical"),
        ("number", sm.families.Poisson(LINKS.Sqrt()), "categorical"),
        ("number", sm.families.Poisson(), "categorical"),
        ("number", sm.families.Poisson(), "absorb"),
    ],
)
def test_the_average_prediction_matches_a_dense_one(y, family, role, deriv, by):
    options = {"controls": ["w", "v"], role: "region", "weights": "weight", "family": family, "by": by, "deriv": deriv}
    ci = layer(FRAME.bins.reg(y, "x", nbins=4, ci=True, at="average", **options), "ci").tail(4)
    frame, degree = FRAME.filter(g="b") if by else FRAME, (deriv + 1, deriv + 1)
    expected = dense_average(frame, y, degree, ["w", "v", "region"], family, ci["x"].to_numpy(), deriv)
    assert_allclose(ci["estimate", "std_error"].to_numpy().T, expected, rtol=1e-4)


def many_groups(groups, size=300):
    rng, rows = np.random.default_rng(1), groups * size
    x, w, g, site = rng.random(rows), rng.normal(size=rows), np.arange(rows) % groups, rng.integers(3, size=rows)
    w, site = w + g % 3, np.where(g == 1, site % 2, site)  # one group lacks a level
    y = 1.0 * (x + 0.7 * w + 0.3 * site + rng.logistic(size=rows) > 1.5)
    return pl.DataFrame({"x": x, "w": w, "g": g, "site": site, "y": y, "weight": rng.uniform(0.5, 2, rows) * (1 + g)})


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("family", "role", "tolerance"),
    [
        (sm.families.Binomial(), "categorical", 1e-5),
        (sm.families.Poisson(), "categorical", 1e-7),
        (sm.families.Poisson(), "absorb", 1e-7),
    ],
)
def test_many_groups_average_over_the_rows_whose_levels_they_have(family, role, tolerance, is_lazy, streaming):
    def design(rows, right, sites):
        return np.column_stack([~right, right, rows["w"], *(rows["site"] == site for site in sites[1:])]) * 1.0

    frame, options = many_groups(9), {"controls": "w", role: "site", "weights": "weight", "family": family}
    with quietly():
        dots = (frame.lazy() if is_lazy else frame).bins.reg("y", "x", by="g", spacing=[0.5], at="average", **options)
    for (group,), own in frame.partition_by("g", as_dict=True).items():
        sites, weight = own["site"].unique().sort().to_list(), own["weight"].to_numpy()
        theirs = sm.GLM(own["y"].to_numpy(), design(own, own["x"] > 0.5, sites), family, var_weights=weight).fit(
            tol=1e-12
        )
        # Absorbed effects that a group lacks leave every group to its own rows.
        rows = own if role == "absorb" else frame.filter(pl.col("site").is_in(sites))
        predictions = [theirs.predict(design(rows, np.full(rows.height, right), sites)) for right in (False, True)]
        expected = np.average(predictions, axis=1, weights=rows["weight"])
        assert_allclose(dots.filter(g=group)["estimate"], expected, rtol=tolerance)


@pytest.mark.parametrize("options", [{"family": "logit"}, {"family": "poisson", "absorb": "site"}])
def test_the_work_of_averaging_grows_far_slower_than_rows_times_groups(options, monkeypatch):
    def counted(target, design, weight):
        visited[-1] += len(weight)
        return cell_sums(target, design, weight)

    visited, cell_sums = [], averaging._cell_sums
    monkeypatch.setattr(averaging, "_cell_sums", counted)
    for groups in (10, 100):
        visited.append(0)
        with quietly():
            many_groups(groups, 1000).bins.reg("y", "x", controls="w", by="g", nbins=2, at="average", **options)
    assert visited[1] < 25 * visited[0]


def test_limits_are_formed_on_the_link_of_the_average():
    options = {"controls": "w", "family": "logit", "at": "average", "nbins": 4, "finite_sample": False}
    ci, logit = layer(FRAME.bins.reg("binary", "x", ci=True, **options), "ci"), LINKS.Logit()
    error = ci["std_error"] / ci["estimate"] / (1 - ci["estimate"])
    assert_allclose(logit(ci["conf_high"].to_numpy()) - logit(ci["estimate"].to_numpy()), 1.959964 * error, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"quantile": 0.5}, {"family": "poisson", "scale": "link"}])
def test_without_a_link_the_average_is_the_curve_at_the_means(options):
    curves = (
        FRAME.bins.reg("positive", "x", controls="w", by="g", nbins=4, ci=True, at=at, **options)
        for at in ("average", "mean")
    )
    assert_same(*curves)


@pytest.mark.parametrize("verb", ["reg", "diff", "test", "pwc"])
@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_every_verb_averages_and_offsets_a_scan_as_it_does_a_frame(verb, family, streaming):
    options = {
        "controls": ["w", "region"],
        "by": "g",
        "cluster": "firm",
        "family": family,
        "nbins": 3,
        "offset": "weight",
    }
    found = [getattr(own.bins, verb)("binary", "x", at="average", **options) for own in (FRAME, FRAME.lazy())]
    assert_same(*found, 1e-7)
    assert not found[0].equals(getattr(FRAME.bins, verb)("binary", "x", **options))


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_the_bootstrap_of_an_average_is_near_the_sandwich(family):
    options = {"controls": "w", "family": family, "nbins": 3, "ci": 0, "dots": False, "at": "average"}
    errors = (
        FRAME.bins.reg("binary", "x", **options, **own)["std_error"] for own in ({}, {"vcov": "bootstrap", "nboot": 60})
    )
    assert_allclose(*errors, rtol=0.3)


def test_the_summary_points_to_the_average_where_the_level_is_far_from_the_data():
    frame = FRAME.with_columns(spread=pl.col("count") * (pl.col("firm") / 4).exp().ceil())
    options = {"absorb": "firm", "family": "poisson", "nbins": 4}
    assert 'at="average"' in repr(frame.bins.fit("spread", "x", **options))
    assert "average" not in repr(frame.bins.fit("count", "x", **options)).replace("averages", "")
    dots = frame.bins.reg("spread", "x", at="average", **options)
    assert dots["estimate"].mean() == pytest.approx(frame["spread"].mean(), rel=0.05)


@pytest.mark.parametrize("role", ["categorical", "absorb"])
@pytest.mark.parametrize(
    ("y", "family", "given"),
    [
        ("cases", sm.families.Poisson(), {"exposure": "population"}),
        ("cases", sm.families.Poisson(), {"exposure": "population", "offset": "w"}),
        ("binary", sm.families.Binomial(), {"offset": "w"}),
        ("y", None, {"offset": "w"}),
    ],
)
def test_offsets_match_statsmodels(y, family, given, role):
    dense = oracle.Dense(FRAME, y, oracle.quantile_knots(FRAME["x"].to_numpy(), 4), (1, 1), ["region"])
    theirs = sm.GLM(dense.outcome, dense.design, family, **{name: FRAME[own].to_numpy() for name, own in given.items()})
    theirs = theirs.fit(cov_type="HC0", tol=1e-13)
    options = {role: "region", "family": family, "vcov": "HC0", "scale": "link", **given}
    ci = layer(FRAME.bins.reg(y, "x", nbins=4, ci=True, **options), "ci")
    assert_allclose(
        ci["estimate", "std_error"].to_numpy().T, dense.curve(ci["x"], theirs.params, theirs.cov_params()), rtol=1e-6
    )


def test_a_rate_is_the_events_over_the_exposure_in_bins_selected_on_it():
    frame = FRAME.with_columns(rate=pl.col("cases") / pl.col("population"))
    dots = frame.bins.reg("cases", "x", family="poisson", exposure="population")
    selected = [
        frame.bins.select(y, "x", **own)["nbins"].item()
        for y, own in (("rate", {}), ("cases", {"exposure": "population"}))
    ]
    assert selected == [dots.height] * 2
    rates = (
        frame.bins.assign("x", nbins=dots.height)
        .group_by("bin")
        .agg(pl.sum("cases") / pl.sum("population"))
        .sort("bin")
    )
    assert_allclose(dots["estimate"], rates["cases"])


def test_the_limit_of_a_bin_without_events_is_in_the_units_of_the_rate():
    frame = FRAME.with_columns(pl.col("cases") * (pl.col("x") > 0.2), thousands=pl.col("population") / 1000)
    with quietly():
        one, other = (
            frame.bins.reg("cases", "x", family="poisson", spacing=[0.2, 0.5], ci=0, dots=False, exposure=name)
            for name in ("population", "thousands")
        )
    assert one["conf_high"][0] > 0
    assert_allclose(other["conf_high"], 1000 * one["conf_high"])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"exposure": "population"}, "log link"),
        ({"exposure": "count", "family": "poisson"}, "must be above 0"),
        ({"offset": "population", "family": "poisson"}, "exposure="),
        ({"at": "average", "absorb": "firm", "family": "logit"}, "categorical="),
    ],
)
def test_refusals(options, text):
    with pytest.raises(BinsError, match=text):
        FRAME.bins.reg("binary", "x", **options)
