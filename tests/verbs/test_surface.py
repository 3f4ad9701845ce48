"""surface, against dense statsmodels fits with a dummy for each cell."""

import datetime as dt

import dask.dataframe as dd
import numpy as np
import oracle
import polars as pl
import pytest
import statsmodels.api as sm
from correction.test_finite_sample import margins
from numpy.testing import assert_allclose
from samples import assert_same, make_frame, quietly
from scipy import stats

import binsframe
import binsframe.dask
from binsframe import BinsError, LimitError

FRAME = make_frame(1500, 2)
COLUMNS = """bin1 bin2 x1 x2 estimate std_error conf_low conf_high band_low band_high conf_level n bin1_left bin1_right
bin2_left bin2_right scale series model outcome term1 term2"""


def cell_dummies(frame, nbins):
    bins = [
        np.searchsorted(oracle.quantile_knots(frame[x].to_numpy(), n)[1:-1], frame[x])
        for x, n in zip("xw", nbins, strict=True)
    ]
    cells = bins[0] * nbins[1] + bins[1]
    return 1.0 * (cells[:, None] == np.unique(cells))


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("y", {}),
        ("y", {"controls": ["v", "region"], "weights": "weight"}),
        ("panel_y", {"controls": "v", "absorb": ["firm", "year"], "cluster": "school"}),
        ("count", {"controls": "v", "absorb": "year", "family": "poisson", "scale": "link"}),
    ],
)
def test_estimates_and_errors_match_statsmodels(y, options, by):
    with quietly(binsframe.ControlWarning):
        cells = FRAME.bins.surface(y, "x", "w", (4, 3), ci=True, by=by, at="group_mean", **options)
    cells, frame = (cells.filter(g="b"), FRAME.filter(g="b")) if by else (cells, FRAME)
    names = [name for role in ("controls", "absorb") for name in np.atleast_1d(options.get(role, []))]
    dummies, w = cell_dummies(frame, (4, 3)), oracle.control_matrix(frame, names)
    weight = frame["weight"].to_numpy() if "weights" in options else np.ones(frame.height)
    design = np.hstack([dummies, w - weight @ w / weight.sum()])
    if "family" in options:
        fit = sm.GLM(frame[y].to_numpy(), design, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-13)
        factor = np.sqrt(frame.height / (frame.height - design.shape[1]))
    else:
        variance = (
            {"cov_type": "cluster", "cov_kwds": {"groups": frame["school"].to_numpy()}}
            if "cluster" in options
            else {"cov_type": "HC1"}
        )
        fit, factor = sm.WLS(frame[y].to_numpy(), design, weight).fit(**variance), 1
    assert_allclose(cells["estimate"], fit.params[:12], rtol=1e-7, atol=1e-9)
    assert_allclose(cells["std_error"], fit.bse[:12] * factor, rtol=1e-6)
    assert_allclose(cells["n"], dummies.sum(axis=0))
    assert_allclose(cells["x2"], (weight * frame["w"].to_numpy()) @ dummies / (weight @ dummies))


def test_columns_and_limits():
    plain, cells = (FRAME.bins.surface("y", "x", "w", 3, by="g", ci=asked, band=asked) for asked in (False, True))
    assert cells.columns == plain.columns == ["g", *COLUMNS.split()]
    assert plain.select("conf_low", "band_low", "conf_level").null_count().row(0) == (18, 18, 18)
    assert cells.select("series", "model", "outcome", "term1", "term2").row(0) == ("g = a", "mean", "y", "x", "w")
    by_t = cells["estimate"] + stats.t.ppf(0.975, cells["n"] - 1) * cells["std_error"]
    assert (cells["conf_high"] - by_t).min() == pytest.approx(0, abs=1e-9)
    assert (cells["band_high"] > cells["conf_high"]).all()


def test_independent_cells_have_the_critical_value_of_independent_normals():
    cells = FRAME.bins.surface("y", "x", "w", 4, band=True, finite_sample=False, nsims=40_000)
    assert_allclose(
        (cells["band_high"] - cells["estimate"]) / cells["std_error"],
        stats.norm.ppf((1 + 0.95 ** (1 / 16)) / 2),
        rtol=0.01,
    )


def test_the_correction_pools_the_eight_cells_around():
    cells = FRAME.bins.surface("positive", "x", "v", 4, band=True, nsims=500)
    gaussian = FRAME.bins.surface("positive", "x", "v", 4, band=True, nsims=500, finite_sample=False)
    critical = ((gaussian["band_high"] - gaussian["estimate"]) / gaussian["std_error"])[0]
    n, variance = (cells[name].to_numpy().reshape(4, 4) for name in ("n", "std_error"))
    variance, expected = variance**2, []
    knots = [oracle.quantile_knots(FRAME[x].to_numpy(), 4)[1:-1] for x in "xv"]
    cell = np.searchsorted(knots[0], FRAME["x"]) * 4 + np.searchsorted(knots[1], FRAME["v"])
    residual = FRAME["positive"].to_numpy() - cells["estimate"].to_numpy()[cell]
    squares, cubes = (np.bincount(cell, residual**power).reshape(4, 4) for power in (2, 3))
    for a, b in np.ndindex(4, 4):
        around = np.s_[max(a - 1, 0) : a + 2, max(b - 1, 0) : b + 2]
        noise = np.average((n * variance)[around], weights=n[around])
        expected.append(np.array([noise, cubes[around].sum() / squares[around].sum()]) / n[a, b])
    expected = margins(critical, variance.ravel(), *np.transpose(expected), n.ravel() - 1)[1]
    assert_allclose(cells["band_high"] - cells["estimate"], expected, rtol=1e-7)


def test_quantiles_are_those_of_each_cell():
    cells, dummies = (
        FRAME.bins.surface("y", "x", "w", (3, 2), quantile=[0.5, 0.9], ci=True),
        cell_dummies(FRAME, (3, 2)),
    )
    assert_allclose(cells.filter(model="q0.5")["estimate"], [FRAME["y"].filter(own > 0).median() for own in dummies.T])
    assert cells["std_error"].min() > 0


@pytest.mark.parametrize(
    "model",
    [{"family": "huber"}, {"family": binsframe.Lp(1.5)}, {"family": "trimmed"}, {"vcov": "bootstrap", "nboot": 20}],
)
def test_every_loss_and_variance_lands_near_the_mean(model):
    mean, other = (FRAME.bins.surface("y", "x", "w", 3, controls="v", band=True, **own) for own in ({}, model))
    assert_allclose(other["estimate"], mean["estimate"], atol=0.15)
    assert_allclose(other["std_error"], mean["std_error"], rtol=0.6)


def test_each_axis_has_its_own_spacing_and_type():
    frame = FRAME.with_columns(day=pl.date(2020, 1, 1) + pl.duration(days=pl.int_range(pl.len()) % 100))
    cells = frame.bins.surface("y", "x", "day", nbins=2, spacing=("even", [dt.date(2020, 2, 1)]))
    assert cells["bin1_right"][0] == pytest.approx((FRAME["x"].min() + FRAME["x"].max()) / 2)
    assert cells["bin2_right"][0] == dt.datetime(2020, 2, 1)
    assert FRAME.bins.surface("y", "x", "year", nbins=(2, "distinct"))["x2"].to_list() == [*range(2000, 2006)] * 2
    shared = FRAME.bins.surface("y", "x", "w", by="g", same_bins=True)
    assert shared.select("bin1", "bin1_left").n_unique() == shared["bin1"].n_unique()


def test_empty_cells_are_absent_and_small_ones_withheld():
    frame = FRAME.with_columns(w=pl.col("x") + pl.col("v") / 400)
    with quietly(binsframe.InferenceWarning):
        cells = frame.bins.surface("y", "x", "w", 10, band=True)
    assert cells.height == cell_dummies(frame, (10, 10)).shape[1] < 50
    with pytest.warns(binsframe.BinningWarning, match="withheld"):
        safe = frame.bins.surface("y", "x", "w", 10, min_bin_size=20)
    assert_allclose(safe["estimate"], cells.filter(pl.col("n") >= 20)["estimate"], rtol=1e-12)
    assert (safe["bin1_left"][0], safe["bin2_right"][-1]) == (None, None)


@pytest.mark.parametrize("kind", ["pandas", "scan", "dask"])
def test_every_source_agrees(kind, streaming):
    options = {"controls": "v", "by": "g", "weights": "weight", "band": True}
    frame = {
        "pandas": FRAME.to_pandas,
        "scan": FRAME.lazy,
        "dask": lambda: dd.from_pandas(FRAME.to_pandas(), npartitions=3),
    }[kind]()
    assert_same(frame.bins.surface("y", "x", "w", **options), FRAME.bins.surface("y", "x", "w", **options))


def test_the_selector_gives_more_bins_to_the_steeper_axis():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 20_000))
    cells = pl.DataFrame({"a": a, "b": b, "y": 4 * a + b + rng.normal(size=20_000)}).bins.surface("y", "a", "b")
    # With B = 16/12 and 1/12 and V = 1, the optimum is 21.5 by 5.4.
    assert cells["bin1"].max() == pytest.approx(21.5, rel=0.2)
    assert cells["bin2"].max() == pytest.approx(5.4, rel=0.3)


@pytest.mark.parametrize(
    ("x2", "options", "error", "message"),
    [
        ("x", {}, BinsError, "equal in every row"),
        (pl.col("x") * 1, {}, BinsError, "equal in every row"),
        (pl.lit(3.0), {}, BinsError, "x2.* is constant"),
        ("w", {"nbins": 200}, LimitError, "cells"),
        ("w", {"nbins": (2, 3, 4)}, BinsError, "pair"),
        ("w", {"ci": 2}, BinsError, "True or False"),
        ("w", {"deriv": 1}, BinsError, "does not apply"),
        ("w", {"min_bin_size": 5000}, BinsError, "too few rows"),
        ("firm", {"absorb": "firm", "nbins": 3}, BinsError, "x2.*no variation"),
    ],
)
def test_refusals(x2, options, error, message):
    with pytest.raises(error, match=message):
        FRAME.bins.surface("y", "x", x2, **options)


def test_even_edges_are_said_to_reveal_what_min_bin_size_withholds():
    with pytest.warns(binsframe.BinningWarning, match="even edges reveal"):
        FRAME.bins.surface("y", "x", "v", 2, spacing="even", min_bin_size=2)
    with pytest.warns(binsframe.BinningWarning, match="even edges reveal"):
        FRAME.bins.reg("y", "x", nbins=3, spacing="even", min_bin_size=2)
