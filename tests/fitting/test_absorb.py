import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from samples import assert_same, layer, make_frame, quietly

import binsframe
from binsframe import BinsError

LAYERS = {"ci": True, "band": True, "poly": 1, "line": 2}


def both_ways(frame, verb, factors, **options):
    call = getattr(frame.bins, verb)
    return call("panel_y", "x", absorb=factors, **options), call("panel_y", "x", categorical=factors, **options)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_absorbing_equals_dummies_on_unbalanced_panels(seed):
    rng = np.random.default_rng(seed)
    factors = [["firm"], ["year", "firm"], ["firm", "year", "region"]][seed % 3]
    variances = [{}, {"cluster": "school"}, {"vcov": "iid"}, {"vcov": "HC0"}]
    variances += [{"vcov": "HC2"}, {"vcov": "HC3", "controls": ["w", "region"]}] * 3 * (len(factors) == 1)
    options = {"controls": ["w", "v"], "min_df": (0, 0), **variances[rng.integers(len(variances))]}
    options |= {
        "weights": [None, "weight"][rng.integers(2)],
        "by": [None, "g"][rng.integers(2)],
        "deriv": int(rng.integers(2)),
    }
    frame = make_frame(900, seed)
    assert_same(*both_ways(frame, "reg", factors, **options, **LAYERS), 1e-7)


@pytest.mark.parametrize("verb", ["reg", "pwc", "diff", "test", "select"])
@pytest.mark.parametrize("factors", [["year"], ["firm", "year"]])
def test_groups_with_different_mixes_of_years(verb, factors):
    frame = make_frame(2500, 1)
    frame = frame.filter((pl.col("g") == "a") | (pl.col("year") > 2003) | (pl.int_range(pl.len()) % 4 == 0))
    norm = {"norm": np.inf} if verb == "pwc" else {}
    assert_same(*both_ways(frame, verb, factors, by="g", controls="w", weights="weight", **norm), 1e-7)


def test_bootstrap_coefficients_and_interactions(df):
    options = {"nbins": 4, "ci": True, "controls": "w"}
    assert_same(*both_ways(df, "reg", ["firm", "year"], vcov="bootstrap", nboot=10, **options), 1e-7)
    absorbed, dummies = both_ways(df, "fit", ["firm", "year"], **options)
    assert_same(absorbed.coefficients(), dummies.coefficients().filter(term="w"))
    cell = df.with_columns(cell=pl.format("{} {}", "region", "year"))
    assert_same(
        df.bins.reg("y", "x", absorb=[("region", "year")], **options),
        cell.bins.reg("y", "x", categorical="cell", **options),
    )


def test_separate_components_count_in_the_degrees_of_freedom(df):
    frame = df.with_columns(year=pl.col("year") + 10 * (pl.col("firm") % 2))
    absorbed = frame.bins.reg("panel_y", "x", absorb=["firm", "year"], nbins=5, ci=True)
    with pytest.warns(binsframe.ControlWarning, match="collinear"):
        assert_same(absorbed, frame.bins.reg("panel_y", "x", categorical=["firm", "year"], nbins=5, ci=True))


@pytest.mark.parametrize("cluster", [["firm"], ["school", "times"], ["firm", "school"]])
def test_clustered_slopes_match_pyfixest(cluster):
    pyfixest = pytest.importorskip("pyfixest")
    frame = make_frame(2000, 4).with_columns(times=pl.int_range(pl.len()) % 37)
    data = frame.with_columns(left=pl.col("x").clip(None, 0.4), right=pl.col("x").clip(0.4)).to_pandas()
    theirs = pyfixest.feols(
        "panel_y ~ left + right + w | firm + year", data, vcov={"CRV1": "+".join(cluster)}, weights="weight"
    )
    fit = frame.bins.fit(
        "panel_y", "x", controls="w", absorb=["firm", "year"], cluster=cluster, weights="weight", spacing=[0.4],
        deriv=1, ci=1, min_df=(0, 0),
    )  # fmt: skip
    ours = pl.concat([table.select("estimate", "std_error") for table in (layer(fit.tidy(), "ci"), fit.coefficients())])
    assert_allclose(ours, pd.concat([theirs.coef(), theirs.se()], axis=1), rtol=1e-6)


def chain(firms, seed=0):
    """Each firm shares one worker with the next, and no more."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(2 * firms), 4)
    firm = np.minimum(worker // 2 + (np.arange(len(worker)) % 8 == 7), firms - 1)
    x = rng.random(len(worker))
    y = np.sin(4 * x) + np.cumsum(rng.normal(size=firms))[firm] + rng.normal(size=len(worker))
    return pl.DataFrame({"x": x, "panel_y": y, "worker": worker, "firm": firm})


def test_weakly_connected_effects_converge_or_say_so():
    frame = chain(250)
    assert_same(*both_ways(frame, "reg", ["worker", "firm"], nbins=5, ci=True), 1e-7)
    with pytest.raises(binsframe.ConvergenceError, match=r"tol=1e-10 in 3 iteration.*max_iter"):
        frame.bins.reg("panel_y", "x", absorb=["worker", "firm"], nbins=5, max_iter=3)


def test_the_solver_needs_no_reduced_matrix(monkeypatch):
    expected = chain(60).bins.reg("panel_y", "x", absorb=["worker", "firm"], nbins=5, ci=True)
    monkeypatch.setattr("binsframe.core.equations.effects._MOST_ENTRIES", 0)
    monkeypatch.setattr("binsframe.core.equations.absorbed._BLOCK_ENTRIES", 1)
    assert_same(chain(60).bins.reg("panel_y", "x", absorb=["worker", "firm"], nbins=5, ci=True), expected, 1e-7)


def test_the_ways_taken_with_large_tables_give_what_dummies_do(df, monkeypatch):
    monkeypatch.setattr("binsframe.core.equations.absorbed._CLUSTER_ENTRIES", 1)
    monkeypatch.setattr("binsframe.limits.BATCH_VALUES", 1500)
    paired = df.with_columns(pair=pl.int_range(pl.len()) % 300)  # more clusters than the least block holds
    for cluster in ("school", "pair"):
        assert_same(*both_ways(paired, "reg", ["firm", "year"], nbins=5, ci=True, controls="w", cluster=cluster), 1e-7)


def workers_in_regions(apart):
    """Each worker has six rows at firms of their own region. The rows `apart` are a region of their own."""
    rng = np.random.default_rng(7)
    worker, region = np.repeat(np.arange(300), 6), np.zeros(1800, dtype=int)
    region[apart] = 1
    firm, x = rng.integers(8, size=1800) + 8 * region, rng.random(1800)
    y = np.sin(4 * x) + rng.normal(size=16)[firm] + rng.normal(size=300)[worker] + rng.normal(size=1800)
    return pl.DataFrame({"x": x, "panel_y": y, "worker": worker, "firm": firm, "weight": rng.lognormal(0, 2, 1800)})


@pytest.mark.parametrize("apart", [slice(0), slice(-120, None), slice(0, 60)])
@pytest.mark.parametrize("by", [None, "half"])
def test_the_components_of_effects_are_counted_in_each_group(apart, by):
    frame = workers_in_regions(apart).with_columns(half=0)
    frame = pl.concat([frame, frame.with_columns(pl.col("x").reverse(), half=1)])
    options = {"nbins": 6, "ci": True, "weights": "weight", "by": by}
    absorbed = frame.bins.reg("panel_y", "x", absorb=["worker", "firm"], **options)
    with quietly(binsframe.ControlWarning):
        assert_same(absorbed, frame.bins.reg("panel_y", "x", categorical=["worker", "firm"], **options), 1e-7)


def test_the_solver_reaches_a_tight_tolerance_with_a_nested_factor():
    rng = np.random.default_rng(0)
    worker, firm, x = rng.integers(3000, size=60_000), rng.integers(700, size=60_000), rng.random(60_000)
    frame = pl.DataFrame({"worker": worker, "firm": firm, "state": firm // 10, "x": x, "y": rng.normal(size=len(x))})
    tight = frame.bins.reg("y", "x", absorb=["worker", "firm", "state"], nbins=100, tol=1e-13, max_iter=30)
    assert_same(tight, frame.bins.reg("y", "x", absorb=["worker", "firm"], nbins=100), 1e-8)


def test_singletons_go_repeatedly_and_before_binning(df):
    # The first of these is alone in its year, which leaves the second alone in its firm.
    extra = df.head(2).with_columns(x=pl.Series([7.0, 8.0]), firm=pl.Series([99, 99]), year=pl.Series([1900, 2000]))
    options = {"absorb": ["firm", "year"], "nbins": 5, "ci": True}
    with pytest.warns(binsframe.DroppedRowsWarning, match="Dropped 2 singleton"):
        fit = pl.concat([df, extra]).bins.fit("panel_y", "x", **options)
    assert_same(fit.tidy(), df.bins.reg("panel_y", "x", **options))
    assert fit.glance().select("nobs", "n_dropped", "n_singletons").row(0) == (df.height, 2, 2)
    kept = pl.concat([df, extra]).bins.reg("panel_y", "x", drop_singletons=False, **options)
    assert layer(kept, "dots")["n"].sum() == df.height + 2


def test_what_the_effects_absorb(df):
    frame = df.with_columns(size=pl.col("firm") ** 2 * 1.0, age=pl.col("year") - 0.37 * pl.col("firm"))
    with pytest.warns(binsframe.ControlWarning, match="'size'.*absorbed"):
        curve = frame.bins.reg("y", "x", controls=["size", "w"], absorb="firm", nbins=5, ci=True)
    assert_same(curve, frame.bins.reg("y", "x", controls="w", absorb="firm", nbins=5, ci=True))
    for x, options in (("size", {"nbins": 4}), ("age", {}), ("age", {"nbins": 4})):
        with pytest.raises(BinsError, match=f"'{x}' has no variation left"):
            frame.bins.reg("y", x, absorb=["firm", "year"], **options)


def test_a_bin_that_the_effects_cut_off_is_null(df):
    frame = df.with_columns(x=pl.when(year=2005).then(pl.col("x") + 2).otherwise("x"))
    with pytest.warns(binsframe.InferenceWarning, match="not identified in bin 4"):
        dots = layer(frame.bins.reg("panel_y", "x", absorb="year", spacing=[0.3, 0.5, 1.5], ci=0), "ci")
    tied = oracle.Dense(frame, "panel_y", np.array([0, 0.3, 0.5, 3]), (0, 0), ["year"])
    assert_allclose(
        dots[:3].select("estimate", "std_error").to_numpy().T, tied.curve(dots["x"][:3], *tied.least_squares())
    )
    assert dots.select("estimate", "std_error").row(3) == (None, None)


def test_levels_of_groups_with_their_own_effects_are_not_compared(df):
    options = {"absorb": "school", "by": "g", "nbins": 3, "drop_singletons": False}
    with pytest.warns(binsframe.ControlWarning, match="not comparable"):
        df.bins.reg("y", "x", **options)
    for verb in (df.bins.pwc, df.bins.diff):
        with pytest.raises(BinsError, match="effect_of="):
            verb("y", "x", **options)
        assert verb("y", "x", deriv=1, **options)["deriv"][0] == 1


def test_a_level_test_under_nested_effects_warns(df):
    with pytest.warns(binsframe.InferenceWarning, match="relative to its mean"), quietly(binsframe.DroppedRowsWarning):
        df.bins.test("y", "x", null="positive", absorb="school", cluster="school", nbins=3)
