"""Each threshold of the correction has a check of what the manual says, which fails if it is halved or doubled."""

import dataclasses
from contextlib import contextmanager
from functools import partial

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from correction import test_finite_sample as dense
from samples import layer, quietly

from binsframe.correction import hypotheses, rare_values
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.inference.process import Process, Verdict


def rows_at(counts, **more):
    x = np.repeat(np.arange(len(counts)), counts)
    return pl.DataFrame({"x": x, "y": np.random.default_rng(0).normal(size=len(x))}).with_columns(**more)


def pooled_counts(counts, **options):
    with quietly():
        frame = rows_at(counts, firm=pl.int_range(pl.len()) % 12)
        return layer(frame.bins.reg("y", "x", ci=True, **options), "dots")["n"].to_list()


def rare_values_pool_up_to_twenty_rows():
    assert pooled_counts([19, 300, 400, 20]) == [319, 400, 20]


def a_small_sample_pools_up_to_a_tenth_of_its_rows():
    assert pooled_counts([11, 40, 57, 12]) == [51, 57, 12]


def a_tiny_sample_pools_up_to_six_rows():
    assert pooled_counts([5, 10, 11, 6]) == [15, 11, 6]


def a_bin_needs_a_third_of_few_clusters():
    firm = np.r_[np.arange(36) % 3, np.arange(600) % 12, np.arange(36) % 4]
    frame = rows_at([36, 300, 300, 36]).with_columns(firm=firm)
    with quietly():
        assert layer(frame.bins.reg("y", "x", ci=True, cluster="firm"), "dots")["n"].to_list() == [336, 300, 36]


def values_need_two_rows_each():
    with quietly():
        methods = [rows_at(own).bins.fit("y", "x", ci=True).glance()["method"][0] for own in ([2] * 14, [2] * 13 + [1])]
    assert methods == ["distinct", "minimum"]


def a_slope_is_tested_at_up_to_two_hundred_values():
    with quietly():
        tests = [rows_at([4] * count).bins.test("y", "x", null="increasing", min_df=(300, 0)) for count in (200, 201)]
    assert [own["degree"][0] for own in tests] == [0, 2]


def a_bin_is_null_if_one_cluster_holds_over_four_fifths():
    firm = np.r_[[0] * 81, 1:20, [20] * 79, 21:42]
    with quietly():
        ci = layer(rows_at([100, 100]).with_columns(firm=firm).bins.reg("y", "x", nbins=2, ci=0, cluster="firm"), "ci")
    assert ci["std_error"].is_null().to_list() == [True, False]


def split_tail(outer_width, rows=80, tail=lambda share: share**9):
    """The knots that are added to a last bin from 2 onwards, and where its limits stop."""
    x = np.r_[np.linspace(0, 2, 200), 2 + outer_width * tail(np.arange(1, rows + 1) / rows)]
    frame = pl.DataFrame({"x": x, "y": np.random.default_rng(0).normal(size=len(x))})
    with quietly():
        band = frame.bins.reg("y", "x", spacing=[1, 2], deriv=1, band=True, dots=False, curve_grid=0, nsims=50)
    return band["x"].unique().sort().to_list()[3:], x


def a_tail_is_split_if_eight_times_as_wide_and_trusted_to_the_fifth_row():
    (whole, _), (split, x) = split_tail(7.9), split_tail(8.1)
    assert whole == [9.9] and split[-1] == x[-5]


def a_tail_is_split_until_it_has_under_twenty_rows():
    assert len(split_tail(1e6, tail=lambda share: share**20 + share * 1e-9)[0]) - 1 == 3  # of 80, 40 and 20 rows


def a_tail_is_split_until_it_is_three_times_as_wide():
    def last_half(ratio):
        return lambda share: np.interp(share, [0, 0.5, 0.5 + 1 / 80, 1], [0, 1, 1, 1 + ratio]) / (1 + ratio)

    assert [len(split_tail(100, tail=last_half(ratio))[0]) - 1 for ratio in (2.9, 3.1)] == [1, 2]


def a_statistic_over_four_and_a_half_is_explained():
    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hypotheses, "warn", lambda *given: found.append(statistic))
        for statistic in (4.4, 4.6):
            patch.setattr(Process, "test", lambda *given, value=statistic: Verdict(value, 0.2, 0.0))
            dense.FRAME.bins.test("y", "x", nbins=5, nsims=50)
    assert found == [4.6]


def a_quiet_stretch_weighs_at_most_ten_thousand_times_a_noisy_one():
    rng, seen, less = np.random.default_rng(0), [], hypotheses.less_polynomial
    x = np.linspace(0, 1, 3000)
    y = x**2 + rng.normal(size=len(x)) * np.where(x > 0.5, 1, 1e-4)
    with pytest.MonkeyPatch.context() as patch, quietly():
        patch.setattr(hypotheses, "less_polynomial", lambda *given: seen.append(given[0]) or less(*given))
        pl.DataFrame({"x": x, "y": y}).bins.test("y", "x", nbins=20, nsims=50)
    [curve], points = seen, dense.loose_points(x)
    noise, fitted = curve.pooled_noise[curve.basis.partition.locate(x)], curve.at(points).estimate
    line = sm.WLS(fitted, sm.add_constant(x), 1 / np.maximum(noise / noise.max(), 1e-4)).fit()
    np.testing.assert_allclose(less(curve, 1).at(points).estimate, line.resid, atol=1e-8)


def a_density_pools_until_it_rests_on_150_residuals():
    for rows, reach in ((5000, 1), (12_000, 0)):
        dense.test_a_quantiles_density_comes_from_the_residuals_around_each_bin(rows, reach)


def a_medians_slope_needs_three_rows_at_each_end():
    def is_flat(far):
        frame = rows_at([200, 200, 15, far, 200]).with_columns(
            x=pl.col("x").replace(4, -1), y=pl.col("y") + 9 * pl.col("x")
        )
        dot = layer(frame.bins.reg("y", "x", quantile=0.5, ci=True), "dots")[-1]
        return dot["estimate"].item() == pytest.approx(frame.filter(pl.col("x") > 1)["y"].median(), abs=0.1)

    with pytest.MonkeyPatch.context() as patch, quietly():
        patch.setattr(rare_values, "rows_needed", lambda count: count * 0 + 17)
        assert [is_flat(far) for far in (2, 3)] == [True, False]


def dense_limits(y, options, degree=(1, 1)):
    return partial(dense.test_limits_match_a_dense_calculation, y, options, degree, None)


def thin_tails_are_blended_in():
    rng = np.random.default_rng(1)
    x = rng.normal(size=1500)
    frame = pl.DataFrame({"x": x, "w": rng.normal(size=1500), "y": x**4 + rng.normal(size=1500)})
    fit = frame.bins.fit("y", "x", controls="w", nbins=dense.NBINS, band=True, dots=False)
    band, oracle = dense.oracle.inside(fit.tidy()), dense.DenseCorrection(frame, "y", (1, 1))
    assert 2 < np.diff(oracle.edges)[-1] / np.diff(oracle.edges).mean() < 4
    expected = oracle.margins(band["x"], fit.glance()["critical_value"][0], uniform=True)
    np.testing.assert_allclose(dense.margins_of(band), expected, rtol=1e-6)


CHECKS = {
    "window_reach": dense_limits("y", {}),
    "fewest_effective": dense.test_a_selected_band_stops_where_it_would_rest_on_under_five_rows,
    "doubt": dense_limits("y", {}),
    "drift": dense_limits("binary", {"family": sm.families.Binomial()}),
    "most_of_one_cluster": a_bin_is_null_if_one_cluster_holds_over_four_fifths,
    "rows_a_density": a_density_pools_until_it_rests_on_150_residuals,
    "least_noise": a_quiet_stretch_weighs_at_most_ten_thousand_times_a_noisy_one,
    "striking": a_statistic_over_four_and_a_half_is_explained,
    "bins_of_an_end": dense_limits("y", {"cluster": "firm"}),
    "typical_critical_value": dense.test_a_selected_band_stops_where_it_would_be_wider_than_the_range_of_y,
    "wide": thin_tails_are_blended_in,
    "very_wide": thin_tails_are_blended_in,
    "too_wide": a_tail_is_split_if_eight_times_as_wide_and_trusted_to_the_fifth_row,
    "wide_enough": a_tail_is_split_until_it_is_three_times_as_wide,
    "fewest_split": a_tail_is_split_until_it_has_under_twenty_rows,
    "last_trusted": a_tail_is_split_if_eight_times_as_wide_and_trusted_to_the_fifth_row,
    "fewest_rows": a_tiny_sample_pools_up_to_six_rows,
    "enough_rows": rare_values_pool_up_to_twenty_rows,
    "bins_by_rows": a_small_sample_pools_up_to_a_tenth_of_its_rows,
    "bins_by_clusters": a_bin_needs_a_third_of_few_clusters,
    "rows_of_a_slope": a_medians_slope_needs_three_rows_at_each_end,
    "rows_a_value": values_need_two_rows_each,
    "most_few_values": a_slope_is_tested_at_up_to_two_hundred_values,
}


@contextmanager
def scaled(name, factor):
    value = getattr(THRESHOLDS, name)
    object.__setattr__(THRESHOLDS, name, type(value)(value * factor))
    try:
        yield
    finally:
        object.__setattr__(THRESHOLDS, name, value)


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(THRESHOLDS)])
def test_a_check_holds_at_each_threshold_and_not_at_half_or_twice_it(name):
    CHECKS[name]()
    for factor in (0.5, 2):
        with scaled(name, factor), quietly(), pytest.raises(AssertionError):
            CHECKS[name]()
