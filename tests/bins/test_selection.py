import math

import numpy as np
import oracle
import polars as pl
import pytest
from numpy.testing import assert_allclose
from samples import assert_same, layer, make_frame, quietly

import binsframe

FRAME = make_frame(3000, seed=1)


def dense_plug_in(frame, nbins, cluster):
    """The constants for constant pieces, row by row."""
    x = frame["x"].to_numpy()
    edges = oracle.quantile_knots(x, nbins)
    bins = np.searchsorted(edges[1:-1], x)
    richer, dots = (oracle.Dense(frame, "y", edges, degree, ["w"], "weight") for degree in ((1, 1), (0, 0)))
    error = richer.curve(x, *richer.least_squares(), deriv=1)[0] * (x - (edges[bins] + edges[bins + 1]) / 2)
    error -= (np.bincount(bins, dots.weight * error) / np.bincount(bins, dots.weight))[bins]
    variance = dots.curve(x, *dots.least_squares(cluster=cluster))[1] ** 2
    size = frame[cluster].n_unique() if cluster else len(x)
    return (
        nbins**2 * np.average(error**2, weights=dots.weight),
        size * np.average(variance, weights=dots.weight) / nbins,
        size,
    )


@pytest.mark.parametrize("clustering", ["none", "user", "ties", "few ties"])
def test_plug_in_constants(clustering):
    frame = FRAME.with_columns(pl.col("x").round({"ties": 3, "few ties": 5}.get(clustering, 15)))
    frame = frame.with_columns(value=pl.col("x").rank("dense").cast(pl.Int64))
    cluster = "school" if clustering == "user" else None
    row = frame.bins.select("y", "x", controls="w", weights="weight", cluster=cluster, pilot_nbins=9)
    bias, variance, size = dense_plug_in(frame, 9, "value" if "ties" in clustering else cluster)
    assert_allclose(row.select("bias2_dpi", "variance_dpi").row(0), (bias, variance), rtol=1e-8)
    assert row["nbins"].item() == math.ceil((2 * bias * size / variance) ** (1 / 3))


def test_rule_of_thumb_constants():
    x, y = FRAME["x"].to_numpy(), FRAME["y"].to_numpy()
    u = (x - x.min()) / np.ptp(x)
    fit = np.polynomial.Polynomial.fit(u, y, 2).convert()
    density = (
        np.exp(-np.minimum(((u - u.mean()) / u.std(ddof=1)) ** 2, 1.959964**2) / 2) / u.std(ddof=1) / np.sqrt(2 * np.pi)
    )
    row = FRAME.bins.select("y", "x", selector="rot")
    assert_allclose(row["bias2_rot"], np.mean(fit.deriv()(u) ** 2 / density**2) / 12, rtol=1e-9)
    assert_allclose(row["variance_rot"], np.mean((y - fit(u)) ** 2), rtol=1e-9)
    assert row.select("method", "nbins_dpi").row(0) == ("rot", None)


def test_selection_ignores_a_controls_origin_unless_asked_to_mimic_binsreg():
    far = FRAME.with_columns(pl.col("v") + 2000)
    assert_same(far.bins.select("y", "x", controls="v"), FRAME.bins.select("y", "x", controls="v"))
    assert far.bins.select("y", "x", controls="v", selector="binsreg")["nbins"].item() < 5


@pytest.mark.parametrize("options", [{}, {"by": "g"}, {"by": "g", "same_bins": True}, {"deriv": 1}, {"cutoffs": 0.4}])
def test_reg_uses_the_selected_bins(options):
    selected = FRAME.bins.select("y", "x", controls="w", **options)
    assert FRAME.bins.fit("y", "x", controls="w", **options).glance()["nbins"].equals(selected["nbins"])


def test_candidates():
    table = FRAME.bins.select("y", "x", degree=[0, 1, 2], nbins=7)
    assert table["chosen"].arg_true().to_list() == [(table["nbins"] - 7).abs().arg_min()]
    dots = FRAME.bins.reg("y", "x", degree=[0, 1, 2], nbins=7)
    assert (dots.height, dots["degree"][0]) == (7, table.filter("chosen")["degree"].item())
    selected = table["nbins"][0]
    assert FRAME.bins.reg("y", "x", nbins=[3, selected + 2, 90]).height == selected + 2


def test_effective_n_and_subsample():
    whole = FRAME.bins.select("y", "x")
    larger = FRAME.bins.select("y", "x", effective_n=8 * FRAME.height, pilot_nbins=whole["nbins_rot"].item())
    assert abs(larger["nbins"].item() - 2 * whole["nbins"].item()) <= 1
    half, again, other = (FRAME.bins.select("y", "x", subsample=0.5, seed=seed) for seed in (0, 0, 1))
    assert_same(half, again)
    assert len({table["variance_dpi"].item() for table in (whole, half, other)}) == 3
    assert half["nbins"].item() == pytest.approx(whole["nbins"].item(), rel=0.2)


def test_few_values_get_a_bin_each_with_uncorrected_intervals():
    frame = FRAME.with_columns(x=(pl.col("x") * 5).floor())
    curve = frame.bins.reg("y", "x", ci=True, band=True)
    means = frame.group_by("x").agg(pl.col("y").mean()).sort("x")
    assert layer(curve, "dots")["x"].equals(means["x"])
    assert_allclose(layer(curve, "ci")["estimate"], means["y"])
    assert curve["degree"].unique().to_list() == [0]
    assert frame.bins.select("y", "x").select("nbins", "method").row(0) == (5, "distinct")
    assert_same(frame.bins.reg("y", "x", nbins="distinct"), layer(curve, "dots"))
    assert frame.bins.reg("y", "x", nbins=2).height == 2
    with pytest.warns(binsframe.BinningWarning, match="5 bins, not the 50"):
        assert frame.bins.reg("y", "x", nbins=50).height == 5


def test_the_papers_test_on_few_values_takes_the_minimum_bins():
    frame = FRAME.with_columns(x=(pl.col("x") * 20).floor())
    with quietly():
        assert frame.bins.test("y", "x", finite_sample=False)["nbins"].item() == math.ceil(
            (2 * frame["x"].n_unique()) ** (1 / 3)
        )


def test_mass_points_set_the_effective_size():
    frame = FRAME.with_columns(pl.col("x").round(2))
    sizes = [
        frame.bins.select("y", "x", mass_points=mode)["n_distinct"].item()
        for mode in (True, "nolocalcheck", False, "noadjust")
    ]
    assert sizes == [frame["x"].n_unique()] * 2 + [frame.height] * 2


def test_a_heaped_pilot_falls_back_on_the_rule_of_thumb():
    frame = FRAME.with_columns(x=pl.when(pl.col("x") < 0.3).then(0.0).otherwise("x"))
    row = frame.bins.select("y", "x")
    assert row.select("method", "nbins", "nbins_dpi").row(0) == ("rot", row["nbins_rot"].item(), None)


@pytest.mark.parametrize("is_scanned", [False, True])
def test_frequencies_select_as_repeated_rows_do_when_no_two_rows_share_an_x(df, is_scanned, streaming):
    found = (df.lazy() if is_scanned else df).bins.select("y", "x", freq_weights="times")
    expected = df[np.repeat(np.arange(df.height), df["times"])].bins.select("y", "x")
    columns = ["nbins", "bias2_dpi", "variance_dpi"]
    assert found.select(columns).row(0) == pytest.approx(expected.select(columns).row(0))
