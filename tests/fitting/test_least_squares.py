import numpy as np
import oracle
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import assert_same, layer, make_frame, quietly

import binsframe


def pick(rng, *options):
    return options[rng.integers(len(options))]


def evaluation_point(at, frame, group, controls, weights):
    rows = group if at == "group_mean" else frame
    w = oracle.control_matrix(rows, controls)
    point = np.average(w, axis=0, weights=rows[weights] if weights else None) if controls else np.empty(0)
    if at == "zero":
        return 0 * point
    if isinstance(at, dict):
        point[0] = at["w"]
    return point


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_random_options_match_dense_statsmodels(seed):
    rng, frame = np.random.default_rng(seed), make_frame(900, seed)
    p = int(rng.integers(4))
    degree, deriv, nbins = (p, int(rng.integers(p + 1))), int(rng.integers(p + 1)), int(rng.integers(1, 7))
    controls = pick(rng, [], ["w"], ["w", "region", "v"])
    weights, by = pick(rng, None, "weight"), pick(rng, None, "g")
    vcov, cluster = pick(rng, *((kind, None) for kind in ("robust", "HC0", "HC2", "HC3", "iid")), ("robust", "school"))
    at = pick(rng, "mean", "zero", "group_mean", {"w": 1.5}) if controls else "mean"
    spacing = pick(rng, "quantile", "even")
    curve = frame.bins.reg(
        "y", "x", controls=controls, weights=weights, by=by, vcov=vcov, cluster=cluster, at=at, deriv=deriv,
        nbins=nbins, spacing=spacing, degree=p, smoothness=degree[1], line=True, ci=degree, band=degree,
        poly=max(deriv, 2), nsims=50, min_df=(0, 0),
    )  # fmt: skip
    for label in ["a", "b"] if by else [None]:
        group, rows = (frame.filter(g=label), curve.filter(g=label)) if by else (frame, curve)
        x = group["x"].to_numpy()
        edges = oracle.quantile_knots(x, nbins) if spacing == "quantile" else np.linspace(x.min(), x.max(), nbins + 1)
        assert_allclose(oracle.edges_of(layer(rows, "dots")), edges, rtol=1e-14)
        point = evaluation_point(at, frame, group, controls, weights)
        for name in ("dots", "line", "ci", "band", "poly"):
            shape = (edges[[0, -1]], (max(deriv, 2), 0)) if name == "poly" else (edges, degree)
            dense, own = oracle.Dense(group, "y", *shape, controls, weights, point), oracle.inside(layer(rows, name))
            estimate, std_error = dense.curve(own["x"], *dense.least_squares(vcov, cluster), deriv)
            assert_allclose(own["estimate"], estimate, atol=1e-8 * np.abs(estimate).max(), rtol=0)
            if name in ("dots", "line"):
                assert own["std_error"].is_null().all()
            else:
                assert_allclose(own["std_error"], std_error, rtol=1e-8)


def test_dots_are_weighted_bin_means(df):
    dots = df.bins.reg("y", "x", nbins=7, weights="weight")
    bins = np.searchsorted(oracle.quantile_knots(df["x"].to_numpy(), 7)[1:-1], df["x"])
    mass = np.bincount(bins, df["weight"])
    assert_allclose(dots["x"], np.bincount(bins, df["x"] * df["weight"]) / mass)
    assert_allclose(dots["estimate"], np.bincount(bins, df["y"] * df["weight"]) / mass)
    assert dots["n"].to_list() == np.bincount(bins).tolist()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vcov": "HC3", "by": "g", "at": "median"},
        {"vcov": "iid", "weights": "weight", "spacing": "weighted", "nbins": 6},
        {"cluster": "school", "absorb": ["firm", "year"]},
        {"quantile": 0.5, "nbins": 4},
        {"family": "huber", "nbins": 4, "vcov": "iid"},
        {"family": "logit", "nbins": 4, "vcov": "HC2"},
    ],
)
def test_frequency_weights_are_repeated_rows(df, options):
    y = "binary" if options.get("family") == "logit" else "y"
    options = {"controls": ["w", "region"], "ci": True, "band": True, **options}
    repeated = df[np.repeat(np.arange(df.height), df["times"])]
    assert_same(df.bins.reg(y, "x", freq_weights="times", **options), repeated.bins.reg(y, "x", **options), 1e-7)


@pytest.mark.parametrize("options", [{}, {"control_variance": False}, {"cluster": "school"}, {"by": "g"}])
def test_band_does_not_depend_on_a_controls_origin(df, options):
    options = {"controls": ["w", "v"], "band": True, **options}
    shifted = df.with_columns(pl.col("v") + 2000).bins.fit("y", "x", **options)
    original = df.bins.fit("y", "x", **options)
    assert_allclose(shifted.glance()["critical_value"], original.glance()["critical_value"], rtol=1e-10)
    assert_same(shifted.tidy(), original.tidy())


def test_critical_value_matches_a_dense_simulation(df):
    fit = df.bins.fit("y", "x", controls=["w", "v"], at="zero", nbins=6, band=True, nsims=40_000, sim_grid=10)
    dense = oracle.Dense(df, "y", oracle.quantile_knots(df["x"].to_numpy(), 6), (1, 1), ["w", "v"], point=np.zeros(2))
    params, covariance = dense.least_squares()
    x = fit.grid()["x"].to_numpy()
    draws = np.random.default_rng(5).multivariate_normal(0 * params, covariance, 40_000) @ dense.gradient(x).T
    expected = np.quantile(np.abs(draws / dense.curve(x, params, covariance)[1]).max(axis=1), 0.95)
    assert fit.glance()["critical_value"].item() == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_without_control_variance_the_sandwich_has_the_basis_alone(df, absorb):
    rows = layer(
        df.bins.reg("y", "x", controls="v", absorb=absorb, nbins=5, ci=True, control_variance=False, vcov="HC0"), "ci"
    )
    edges = oracle.edges_of(rows)
    full = oracle.Dense(df, "y", edges, (1, 1), ["v", absorb] if absorb else ["v"])
    residual, alone = full.outcome - full.design @ full.least_squares()[0], oracle.Dense(df, "y", edges, (1, 1))
    covariance = alone.sandwich(alone.weight, residual, correct=False)
    assert_allclose(rows["std_error"], alone.curve(rows["x"], np.zeros(6), covariance)[1], rtol=1e-9)


def test_median_point_takes_medians_and_the_commonest_level(df):
    level, median = df["region"].mode().min(), df["w"].median()
    options = {"controls": ["w", "region"], "nbins": 5, "ci": True, "by": "g"}
    expected = df.bins.reg("y", "x", at={"w": median, "region": level}, **options)
    assert_same(df.bins.reg("y", "x", at="median", **options), expected)


def test_a_group_that_lacks_a_level_spreads_its_share(df):
    frame = df.filter((pl.col("g") == "a") | (pl.col("region") != "west"))
    with pytest.warns(binsframe.ControlWarning, match=r"g = b.*'region'"):
        point = frame.bins.fit("y", "x", controls="region", by="g", nbins=4).at().filter(g="b")
    shares = frame.filter(pl.col("region") != "west")["region"].value_counts(normalize=True).sort("region")
    assert_allclose(point["value"], shares["proportion"])


def test_same_bins_keep_pooled_numbers_and_edges(df):
    frame = df.filter((pl.col("g") == "a") | ~pl.col("x").is_between(0.25, 0.55))
    pooled = frame.bins.reg("y", "x", nbins=10)
    curve = frame.bins.reg("y", "x", nbins=10, by="g", same_bins=True, line=1)
    dots = layer(curve, "dots", g="b")
    assert dots.height < 10
    assert_same(
        dots.select("bin", "bin_left", "bin_right"), pooled[dots["bin"] - 1].select("bin", "bin_left", "bin_right")
    )
    assert layer(curve, "dots").group_by("bin").agg(pl.col("n").sum()).sort("bin")["n"].equals(pooled["n"])
    assert layer(curve, "line", g="b")["x"].min() == frame.filter(g="b")["x"].min()


def test_weighted_spacing_evens_out_the_weight(df):
    frame = df.with_columns(weight=pl.col("x") ** 2)
    edges = oracle.edges_of(frame.bins.reg("y", "x", nbins=4, weights="weight", spacing="weighted"))
    ordered = frame.sort("x")
    passes = [(ordered["weight"].cum_sum() > share * frame["weight"].sum()).arg_max() for share in (0.25, 0.5, 0.75)]
    assert edges[1:-1].tolist() == ordered["x"].gather(passes).to_list()


def test_a_groups_result_is_that_of_its_rows_alone(df):
    options = {"controls": ["w", "region"], "at": "group_mean", "ci": True, "band": True, "poly": 1}
    together = df.bins.reg("y", "x", by="g", **options).filter(g="b")
    assert_same(together, df.filter(g="b").bins.reg("y", "x", **options), ignore=["g", "series"])


def test_nbins_by_group_and_several_grouping_columns(df):
    frame = df.with_columns(late=pl.col("year") > 2002)
    nbins = {("a", False): 2, ("a", True): 3, ("b", False): 4, ("b", True): 5}
    curve = frame.bins.reg("y", "x", by=["g", "late"], nbins=nbins)
    assert curve.group_by("series", maintain_order=True).len().rows() == [
        (f"g = {g}, late = {late}", count) for (g, late), count in nbins.items()
    ]


def test_several_outcomes_share_their_rows(df):
    frame = df.with_columns(pl.when(pl.col("firm") > 2).then(pl.col("count")).alias("count"))
    with pytest.warns(binsframe.DroppedRowsWarning):
        both = frame.bins.reg(["y", "count"], "x", controls="w", ci=True)
    for name in ("y", "count"):
        assert_same(both.filter(outcome=name), frame.drop_nulls().bins.reg(name, "x", controls="w", ci=True))


def test_cutoffs_split_the_fit_and_a_row_on_one_goes_right(df):
    frame = df.with_columns(pl.col("x").round(2))
    curve = frame.bins.reg("y", "x", cutoffs=0.4, nbins=8, line=2, poly=1, vcov="HC0", min_df=(0, 0))
    for segment, side in enumerate([frame.filter(pl.col("x") < 0.4), frame.filter(pl.col("x") >= 0.4)], 1):
        dots, slope = layer(curve, "dots", segment=segment), layer(curve, "slope", segment=segment)
        assert (dots["n"].sum(), dots.height) == (side.height, round(8 * side.height / frame.height))
        line = sm.OLS(side["y"].to_numpy(), sm.add_constant(side["x"].to_numpy())).fit(cov_type="HC0")
        assert_allclose(slope.select("estimate", "std_error").row(0), (line.params[1], line.bse[1]), rtol=1e-9)
        assert slope["x"].item() is None
        own = layer(curve, "line", segment=segment)
        dense = oracle.Dense(side, "y", oracle.edges_of(dots), (2, 2))
        assert_allclose(own["estimate"], dense.curve(own["x"], *dense.least_squares())[0], atol=1e-9)


@pytest.mark.parametrize("by", [None, "g"])
def test_min_bin_size_hides_small_bins_and_the_extremes(df, by):
    with pytest.warns(binsframe.BinningWarning, match="even edges reveal"):
        fit = df.bins.fit("y", "x", by=by, nbins=20, spacing="even", min_bin_size=40, line=1, band=True)
    for (_,), rows in fit.tidy().group_by("series"):
        dots = layer(rows, "dots")
        assert dots["n"].min() >= 40
        assert (dots["bin_left"][0], dots["bin_right"][-1]) == (None, None)
        assert (rows["x"].min(), rows["x"].max()) == (dots["x"][0], dots["x"][-1])
    assert layer(fit.tidy(), "dots")["n"].sum() == df.height
    assert fit.grid()["x"].min() > layer(fit.tidy(), "dots")["x"].min()


def test_a_single_bin_with_hidden_ends_has_its_band_at_the_dot(df):
    rows = df.head(50)
    with quietly():
        curve = rows.bins.reg("y", "x", min_bin_size=30, ci=True, band=True)
    [(x, estimate, low, high)] = layer(curve, "band").select("x", "estimate", "conf_low", "conf_high").rows()
    assert (x, estimate) == pytest.approx((rows["x"].mean(), rows["y"].mean()))
    assert (low, high) == pytest.approx(layer(curve, "ci").select("conf_low", "conf_high").row(0), abs=0.02)


def test_a_group_under_min_bin_size_is_left_out(df):
    frame = df.with_columns(g=pl.when(pl.int_range(pl.len()) < 3).then(pl.lit("tiny")).otherwise("g"))
    with pytest.warns(binsframe.InferenceWarning, match="tiny.*min_bin_size"):
        assert frame.bins.reg("y", "x", by="g", nbins=3, min_bin_size=10)["g"].unique().sort().to_list() == ["a", "b"]


def test_grids(df):
    curve = df.bins.reg("y", "x", spacing=[0.3, 0.6], dots_at=("mean", 2), line=True, curve_grid=3)
    middle = layer(curve, "line", bin=2)
    assert_allclose(middle["x"], np.linspace(0.3, 0.6, 5))
    assert middle["estimate"].n_unique() == 1  # both edges come from this bin's piece
    mean = df.filter(pl.col("x").is_between(0.3, 0.6))["x"].mean()
    assert_allclose(layer(curve, "dots", bin=2)["x"], sorted([0.4, mean, 0.5]))


def test_bins_too_thin_for_a_degree_join_for_that_fit_only(df):
    frame = df.with_columns(x=pl.when(pl.col("x") < 0.3).then(0.0).otherwise("x"))
    with pytest.warns(binsframe.BinningWarning, match="A line needs 2 values .* bin 1 joined"):
        curve = frame.bins.reg("y", "x", spacing=[0, 0.5, 0.7], ci=True)
    rows = layer(curve, "ci")
    assert rows["bin"].to_list() == [1, 2, 3, 4]
    dense = oracle.Dense(frame, "y", np.array([0, 0.5, 0.7, frame["x"].max()]), (1, 1))
    assert_allclose(rows.select("estimate", "std_error").to_numpy().T, dense.curve(rows["x"], *dense.least_squares()))


def test_a_small_effective_sample_is_computed_with_a_warning(df):
    with pytest.warns(binsframe.InferenceWarning, match="only 25 clusters for a curve of 11 coefficients"):
        rows = layer(df.bins.reg("y", "x", nbins=10, ci=True, cluster="firm", finite_sample=False), "ci")
    assert rows["std_error"].min() > 0


def test_a_bin_of_one_row_has_no_standard_error(df):
    with pytest.warns(binsframe.InferenceWarning, match="bin 1, having one row"):
        rows = layer(df.bins.reg("y", "x", spacing=[df["x"].min(), 0.5], ci=0), "ci")
    assert rows["std_error"].is_null().to_list() == [True, False, False]


@pytest.mark.parametrize("cluster", [None, "school"])
def test_bootstrap_is_seeded_and_near_the_sandwich(df, cluster):
    options = {"controls": "w", "nbins": 3, "ci": True, "cluster": cluster, "by": "g", "freq_weights": "times"}
    boot = df.bins.reg("y", "x", vcov="bootstrap", nboot=300, **options)
    assert_allclose(
        layer(boot, "ci")["std_error"], layer(df.bins.reg("y", "x", **options), "ci")["std_error"], rtol=0.2
    )
    few = [df.bins.reg("y", "x", vcov="bootstrap", nboot=5, seed=seed, **options) for seed in (1, 1, 2)]
    assert_same(few[0], few[1])
    assert not few[0]["std_error"].equals(few[2]["std_error"])


def test_calls_leave_global_state_alone(df, capsys):
    before, state = df.clone(), np.random.get_state()[1].copy()  # noqa: NPY002
    with quietly():
        df.bins.reg("y", "x", band=True, vcov="bootstrap", nboot=3, subsample=0.5)
    assert df.equals(before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert capsys.readouterr() == ("", "")


def test_a_constant_on_each_side_of_a_cutoff_is_the_regression_on_a_dummy(df):
    curve = df.bins.reg("y", "x", controls="w", nbins=6, cutoffs=0.4, poly=0, dots=False)
    x, w = df["x"].to_numpy(), df["w"].to_numpy()
    expected = sm.OLS(df["y"].to_numpy(), np.column_stack([x < 0.4, x >= 0.4, w - w.mean()])).fit().params
    assert_allclose(layer(curve, "poly")["estimate"].gather([0, -1]), expected[:2])
