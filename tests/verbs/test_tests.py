import itertools

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from samples import assert_same, layer

import binsframe
from binsframe import AtLeast, AtMost, BinsError, Equals, Fitted, Poly
from binsframe.fitting.losses.least_squares import LeastSquares


def simulated(curve, seed=0, rows=2000, gap=lambda x: 0):
    rng = np.random.default_rng(seed)
    x, year, group = rng.random(rows), rng.integers(1990, 2020, rows) * 1.0, rng.integers(2, size=rows)
    y = curve(x) + group * gap(x) + 0.05 * (year - 2000) + rng.normal(0, 0.4, rows)
    return pl.DataFrame({"x": x, "y": y, "year": year, "g": group})


def dense_curve(frame, x, edges, degree, point=None, deriv=0):
    dense = oracle.Dense(frame, "y", edges, degree, ["w"], point=point)
    return dense.curve(x, *dense.least_squares(), deriv)


def grid_on(edges, points):
    return np.concatenate([np.linspace(*pair, points + 2)[1:] for pair in itertools.pairwise(edges)])[:-1]


@pytest.mark.parametrize("deriv", [0, 1])
def test_statistics_match_a_dense_computation(df, deriv):
    edges = oracle.quantile_knots(df["x"].to_numpy(), 5)
    x = grid_on(edges, 7)
    x = x[(x >= 0.1) & (x <= 0.7)]
    estimate, std_error = dense_curve(df, x, edges, (deriv + 1, deriv + 1), deriv=deriv)
    t = {p: (estimate - dense_curve(df, x, edges[[0, -1]], (p, 0), deriv=deriv)[0]) / std_error for p in (2, 8)}
    level = (estimate - 0.5) / std_error
    nulls = ["quadratic", Poly(8), AtMost(0.5), AtLeast(0.5), Equals(0.5), AtMost(Poly(2, shift=0.2))]
    options = {"controls": "w", "nbins": 5, "deriv": deriv, "sim_grid": 7, "x_range": (0.1, 0.7)}
    result = df.bins.test("y", "x", null=nulls, **options)
    expected = [
        abs(t[2]).max(),
        abs(t[8]).max(),
        level.max(),
        level.min(),
        abs(level).max(),
        (t[2] - 0.2 / std_error).max(),
    ]
    assert_allclose(result["statistic"], expected, rtol=1e-7)
    assert_allclose(result["x_at_max"][[0, 3]], x[[abs(t[2]).argmax(), level.argmin()]])
    cubes = df.bins.test("y", "x", null="quadratic", norm=3, **options)
    assert cubes.select("statistic", "metric").row(0) == (pytest.approx(np.mean(abs(t[2]) ** 3) ** (1 / 3)), "L3")


def test_named_hypotheses_reject_the_false_and_keep_the_true():
    names = [
        "constant",
        "linear",
        "quadratic",
        "cubic",
        "increasing",
        "decreasing",
        "convex",
        "concave",
        "positive",
        "negative",
    ]
    result = simulated(lambda x: 1 + x + 6 * x**2, rows=20_000).bins.test("y", "x", null=names, controls="year")
    rejected = [name for name, p in zip(names, result["p_value"], strict=True) if p < 0.05]
    assert rejected == ["constant", "linear", "decreasing", "concave", "negative"]
    assert result["deriv"].to_list() == [1, 1, 1, 1, 1, 1, 2, 2, 0, 0]
    assert result["null"].to_list() == [f"the curve is {name}" for name in names]
    assert result["p_value"].min() == 1 / 2001


@pytest.mark.slow
def test_true_nulls_are_rejected_at_about_their_level():
    frames = [simulated(lambda x: x, seed, rows=1000) for seed in range(100)]
    options = {"controls": "year", "nbins": 4, "nsims": 300, "sim_grid": 10}
    assert 1 <= sum(frame.bins.test("y", "x", **options)["p_value"].item() <= 0.05 for frame in frames) <= 11
    assert 1 <= sum(frame.bins.pwc("y", "x", by="g", **options)["p_value"].item() <= 0.05 for frame in frames) <= 11


@pytest.mark.parametrize("verb", ["test", "pwc", "diff"])
def test_results_ignore_a_controls_origin(verb):
    frame = simulated(np.sin)
    results = [
        getattr(each.bins, verb)("y", "x", controls="year", by="g")
        for each in (frame, frame.with_columns(pl.col("year") - 2005))
    ]
    assert_same(*results)


def test_hypotheses_in_one_call_are_those_of_separate_calls(df):
    nulls, options = ["linear", "concave", AtMost(2), "increasing"], {"controls": "w", "by": "g"}
    apart = pl.concat([df.bins.test("y", "x", null=null, **options) for null in nulls]).sort("g", maintain_order=True)
    assert_same(df.bins.test("y", "x", null=nulls, **options), apart)


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("as_pandas", [False, True])
def test_own_fitted_values_reproduce_a_polynomial_null(df, by, as_pandas):
    options = {"controls": "w", "nbins": 5, "by": by}
    fit = df.bins.fit("y", "x", poly=1, curve_grid=0, **options)
    poly, keys = layer(fit.tidy(), "poly"), [by] if by else []
    slope = (pl.col("estimate").last() - pl.col("estimate").first()) / (pl.col("x").last() - pl.col("x").first())
    line = [slope.alias("b"), (pl.col("estimate").first() - slope * pl.col("x").first()).alias("a")]
    grid = (
        fit.grid().join(poly.group_by(by).agg(line), on=by) if by else fit.grid().join(poly.select(line), how="cross")
    )
    values = grid.select(*keys, "x", line=pl.col("a") + pl.col("b") * pl.col("x"), zero=0.0)
    result = df.bins.test("y", "x", null=Fitted(values.to_pandas() if as_pandas else values), **options)
    assert_same(result, df.bins.test("y", "x", null=["linear", Equals(0)], deriv=0, **options), ignore=["null"])


def test_pairs_match_a_dense_computation(df):
    groups = [df.filter(g=label) for label in "ba"]
    edges = [oracle.quantile_knots(group["x"].to_numpy(), 4) for group in groups]
    union = np.union1d(*edges)
    x = grid_on(union[(union >= max(edges[0][0], edges[1][0])) & (union <= min(edges[0][-1], edges[1][-1]))], 6)
    (one, se_one), (other, se_other) = (
        dense_curve(group, x, own, (1, 1), np.array([df["w"].mean()])) for group, own in zip(groups, edges, strict=True)
    )
    std_error = np.hypot(se_one, se_other)
    options = {"by": "g", "controls": "w", "nbins": 4, "sim_grid": 6}
    result = df.bins.pwc("y", "x", null=["equal", "at_most", AtLeast(0.3)], **options)
    t = (one - other) / std_error
    assert_allclose(result["statistic"], [abs(t).max(), t.max(), (t - 0.3 / std_error).min()], rtol=1e-8)
    band = layer(df.bins.diff("y", "x", curve_grid=6, **options), "band").unique("x", maintain_order=True)[1:-1]
    assert_allclose(band.select("x", "estimate", "std_error").to_numpy().T, [x, one - other, std_error], rtol=1e-8)


def test_pair_order_reference_holm_and_one_fit(df, monkeypatch):
    solves = []
    original = LeastSquares.solve
    monkeypatch.setattr(LeastSquares, "solve", lambda *arguments: solves.append(1) or original(*arguments))
    result = df.bins.pwc("y", "x", by="region", nbins=3)
    assert len(solves) == 1
    assert result.select("group", "reference").rows()[:3] == [("north", "east"), ("south", "east"), ("south", "north")]
    assert result["p_holm"].min() == pytest.approx(6 * result["p_value"].min())
    against = df.bins.pwc("y", "x", by="region", nbins=3, reference="south")
    assert against["group"].to_list() == ["east", "north", "west"]
    assert_allclose(against["p_value"][:2], result["p_value"][1:3])


def test_band_excludes_zero_just_when_pwc_rejects():
    verdicts = []
    for seed in range(25):
        frame = simulated(np.sin, seed, 800, gap=lambda x: 0.1 * np.sin(np.pi * x))
        options = {"by": "g", "controls": "year", "nbins": 4, "sim_grid": 8, "nsims": 499}
        band = layer(frame.bins.diff("y", "x", curve_grid=8, **options), "band")[1:-1]
        verdicts.append(frame.bins.pwc("y", "x", norm=np.inf, **options)["p_value"].item() <= 0.05)
        assert verdicts[-1] == ((band["conf_low"] > 0) | (band["conf_high"] < 0)).any()
    assert 3 < sum(verdicts) < 22


def test_differences_sit_on_the_pairs_pooled_bins(df):
    low, high = (
        df.group_by("g").agg(low=pl.col("x").min(), high=pl.col("x").max()).select(pl.max("low"), pl.min("high")).row(0)
    )
    pooled = df.filter(pl.col("x").is_between(low, high)).bins.reg("y", "x", nbins=6, weights="weight")
    dots = layer(df.bins.diff("y", "x", by="g", nbins=6, weights="weight"), "dots")
    placed = ["bin", "x", "n", "bin_left", "bin_right"]
    assert_same(dots.select(placed), pooled.select(placed))
    fit = df.bins.fit("y", "x", by="g", nbins=6, weights="weight", ci=True).predict(dots["x"], layer="ci")
    assert_allclose(dots["estimate"], fit.filter(g="b")["estimate"] - fit.filter(g="a")["estimate"])


@pytest.mark.parametrize("extra", [{}, {"cutoffs": 0.4}, {"min_bin_size": 20}])
def test_on_shared_bins_a_difference_is_that_of_the_groups_layers(df, extra):
    options = {"by": "g", "nbins": 5, "same_bins": True, "controls": "w", "poly": 1, **extra}
    difference, curve = df.bins.diff("y", "x", **options), df.bins.reg("y", "x", **options)
    for name in ("dots", "slope"):
        expected = layer(curve, name, g="b")["estimate"] - layer(curve, name, g="a")["estimate"]
        assert_allclose(layer(difference, name)["estimate"], expected)


@pytest.mark.parametrize("verb", ["pwc", "diff"])
def test_groups_that_cannot_be_compared(df, verb):
    def call(frame):
        return getattr(frame.bins, verb)("y", "x", by="g", nbins=3)

    apart = df.filter(g="b").with_columns(pl.col("x") + 5, g=pl.lit("c"))
    with pytest.raises(BinsError, match="only one group"):
        call(apart)
    with pytest.raises(BinsError, match="do not overlap"):
        call(pl.concat([df.filter(g="a"), apart]))
    with pytest.warns(binsframe.InferenceWarning, match="c vs a.*do not overlap"):
        result = call(pl.concat([df, apart]))
    column = "statistic" if verb == "pwc" else "estimate"
    assert result.filter(group="c")[column].is_null().all()
    assert set(result.filter(group="c")["reference"]) == {"a", "b"}
    assert_same(result.filter(group="b"), call(df))


def test_a_group_that_cannot_be_tested_gets_nulls(df):
    frame = pl.concat([df, df.head(2).with_columns(g=pl.lit("c"))])
    with pytest.warns(binsframe.BinsWarning) as caught:
        result = frame.bins.test("y", "x", by="g", null="convex")
    assert any("g = c" in str(each.message) and "too little variation" in str(each.message) for each in caught)
    assert result["p_value"].is_null().to_list() == [False, False, True]


def test_a_difference_by_value_is_null_where_one_group_has_no_rows(df):
    frame = df.with_columns(x=pl.col("year"), y=pl.col("y") + 9 * pl.col("year")).filter(
        (pl.col("g") == "a") | (pl.col("x") != 2002)
    )
    with pytest.warns(binsframe.InferenceWarning, match="values of x that both groups have"):
        curve = frame.bins.diff("y", "x", by="g", nbins="distinct", ci=True)
    assert layer(curve, "ci").filter(pl.col("estimate").is_null())["x"].to_list() == [2002]
    assert curve["estimate"].abs().max() < 1


def test_a_fit_that_is_the_null_polynomial_cannot_test_it(df):
    with pytest.raises(BinsError, match="too few bins"):
        df.bins.test("y", "x", nbins=1)


def test_bins_that_are_clusters_warn_of_their_zero_errors(df):
    with pytest.warns(binsframe.InferenceWarning, match="lies in one cluster"):
        df.bins.reg("y", "year", cluster="year", ci=True, finite_sample=False)


@pytest.mark.parametrize("options", [{"band": False}, {"band": (0, 0)}, {"degree": 2, "band": (2, 1)}])
def test_the_dots_of_a_difference_do_not_depend_on_its_band(df, options):
    plain = df.bins.diff("y", "x", by="g", nbins=4, degree=options.get("degree", 0))
    assert_same(layer(df.bins.diff("y", "x", by="g", nbins=4, **options), "dots"), layer(plain, "dots"))


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32, pl.Date])
@pytest.mark.parametrize(("verb", "by"), [("test", None), ("test", "half"), ("pwc", "g")])
def test_a_function_that_jumps_at_a_cutoff_is_read_on_each_side(verb, by, dtype):
    rng = np.random.default_rng(0)
    x = pl.Series(rng.integers(1000, size=4000) / (1 if dtype == pl.Date else 1000))
    x = x.cast(pl.Int32).cast(dtype) if dtype == pl.Date else x.cast(dtype)
    cutoff = np.datetime64(300, "D") if dtype == pl.Date else 0.3
    group = rng.integers(2, size=4000) if verb == "pwc" else 1

    def jump(values):
        return -3.0 * (values >= cutoff)

    frame = pl.DataFrame({"x": x, "g": group, "noise": rng.normal(size=4000), "jump": jump(x.to_numpy()) * group})
    frame = frame.with_columns(half=pl.int_range(4000) % 2)
    call, options = getattr(frame.bins, verb), {"cutoffs": cutoff, "nbins": 10, "by": by}
    found = call(pl.col("noise") + pl.col("jump"), "x", null=Equals(jump), **options)
    assert_same(found["statistic", "p_value"], call("noise", "x", null=Equals(0), **options)["statistic", "p_value"])


@pytest.mark.parametrize("zone", ["America/New_York", "-03:30"])
def test_times_without_a_zone_are_on_the_clock_of_x(zone):
    clock, hours = pd.date_range("2023-01-01", periods=2000, freq="min"), np.arange(2000) / 60
    naive = pd.DataFrame({"t": clock, "y": hours + np.random.default_rng(0).normal(size=2000)})
    null, times = Fitted(pl.DataFrame({"t": clock, "line": hours})[400:]), pl.Series(clock[[500, 900]])
    zoned = naive.assign(t=clock.tz_localize(zone))
    tests = [own.bins.test("y", "t", null=null, nbins=5)["statistic"] for own in (zoned, naive)]
    assert_allclose(*tests, rtol=1e-6)
    assert_allclose(*(own.bins.fit("y", "t", nbins=9).predict(times)["estimate"] for own in (zoned, naive)))


def test_a_smooth_function_is_read_at_the_cutoff_itself():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.uniform(-1, 1, 4000), "noise": rng.normal(0, 1e-5, 4000)})
    found = frame.bins.test(pl.col("x") + pl.col("noise"), "x", cutoffs=0, nbins=4, null=Equals(lambda x: x))
    plain = frame.bins.test("noise", "x", cutoffs=0, nbins=4, null=Equals(0))
    assert_allclose(found["statistic"], plain["statistic"], rtol=1e-6)


def test_fitted_values_may_have_a_row_for_each_side_of_a_cutoff():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    frame = pl.DataFrame({"x": x, "y": x + 2 * (x >= 0) + rng.normal(0, 0.3, 4000)})
    line = layer(frame.bins.reg("y", "x", cutoffs=0, poly=1), "poly").select("x", "estimate")
    assert (line["x"] == 0).sum() == 2
    assert frame.bins.test("y", "x", cutoffs=0, null=Fitted(line))["p_value"].item() > 0.05
