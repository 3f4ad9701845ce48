import itertools
import tracemalloc

import numpy as np
import oracle
import pytest
from scipy import stats
from scipy.linalg import block_diag
from statsmodels.stats.multitest import multipletests

from binsframe.core.equations.cholesky import Arrow, ArrowFactor, square_root
from binsframe.core.equations.effects import peel_singletons
from binsframe.core.estimand import Gradient, Loading
from binsframe.core.linear_process import LinearProcess
from binsframe.core.simulate import Extremes, holm
from binsframe.core.splines.basis import Degree, spline_basis
from binsframe.core.splines.grids import loose_points
from binsframe.core.splines.partition import Partition, share_bins, surviving_knots
from binsframe.core.splines.stack import spline_bases, stacks


def partition_of(edges):
    ones = np.ones(len(edges) - 1)
    return Partition(edges, np.zeros(len(edges) - 2, bool), ones, ones, ones, ones, edges[:-1], edges[1:])


@pytest.mark.parametrize("degree", [(p, s) for p in range(7) for s in range(p + 1)])
def test_basis_matches_scipy(degree):
    edges, x = np.array([-2, -1.5, 0, 0.1, 3.0]), np.linspace(-1.99, 2.99, 57)
    partition = partition_of(edges)
    basis, bins = spline_basis(partition, Degree(*degree), np.ones(3, bool)), partition.locate(x)
    for deriv in range(degree[0] + 1):
        expected = oracle.basis(x, edges, *degree, deriv)
        found = np.zeros_like(expected)
        np.put_along_axis(found, basis.active[bins], basis.evaluate(bins, x, deriv), axis=1)
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("degree", [(0, 0), (1, 0), (1, 1), (3, 2), (3, 3)])
def test_the_operator_turns_powers_into_the_basis(degree):
    edges, x, powers = np.linspace(0, 1, 12) ** 2, np.linspace(0.001, 0.999, 200), 5
    partition = partition_of(edges)
    basis, bins = spline_basis(partition, Degree(*degree), np.ones(10, bool)), partition.locate(x)
    raw = np.zeros((len(x), len(partition), powers))
    raw[np.arange(len(x)), bins] = partition.position(bins, x)[:, None] ** np.arange(powers)
    raw, expected = raw.reshape(len(x), -1), oracle.basis(x, edges, *degree)
    np.testing.assert_allclose(raw @ basis.operator(powers), expected, atol=1e-12)


def test_arrow_solve_drops_the_later_of_collinear_columns():
    rng = np.random.default_rng(0)
    b = oracle.basis(rng.random(200), np.linspace(0, 1, 6), 1, 1)
    w = rng.normal(size=(200, 2))
    design = np.column_stack([b, w[:, 0], b[:, 2] - w[:, 0], w[:, 1]])
    gram, y = design.T @ design, rng.normal(size=200)
    arrow = Arrow(np.array([np.diag(gram)[:6], np.r_[np.diag(gram, -1)[:5], 0]]), gram[:6, 6:], gram[6:, 6:])
    factor = ArrowFactor(arrow, 1e-11 * np.diag(gram))
    np.testing.assert_allclose(arrow.dense(), gram)
    assert np.flatnonzero(factor.dropped).tolist() == [7]
    expected = np.linalg.lstsq(np.delete(design, 7, axis=1), y, rcond=None)[0]
    np.testing.assert_allclose(factor.solve(design.T @ y), np.insert(expected, 7, 0), atol=1e-11)


@pytest.mark.parametrize("rank", [2, 6])
def test_square_root_of_a_covariance(rank):
    half = np.random.default_rng(1).normal(size=(6, rank)) * np.logspace(-3, 3, 6)[:, None]
    root = square_root(half @ half.T)
    np.testing.assert_allclose(root @ root.T, half @ half.T, rtol=1e-9)


def test_simulated_supremum_of_independent_normals_has_its_known_law():
    loading = Loading(np.eye(10), 0, [Gradient(np.arange(10), np.ones((10, 1)))])
    extremes = Extremes(LinearProcess.of([loading], np.ones(10)), 50_000, seed=0, q=2)
    assert extremes.critical_values(0.95)[0] == pytest.approx(stats.norm.ppf((1 + 0.95**0.1) / 2), rel=0.01)
    assert extremes.p_value(1.3, "equal") == pytest.approx(stats.chi2.sf(10 * 1.3**2, 10), abs=0.005)
    assert extremes.p_value(-2.0, "at_least") == pytest.approx(1 - stats.norm.cdf(2) ** 10, abs=0.006)


def test_holm_matches_statsmodels_and_skips_nulls():
    p = np.array([0.01, np.nan, 0.04, 0.03, 0.9])
    np.testing.assert_allclose(np.delete(holm(p), 1), multipletests(np.delete(p, 1), method="holm")[1])
    assert np.isnan(holm(p)[1])


def test_small_bins_join_right_but_never_across_a_cutoff():
    cutoff = np.array([False, False, True, False])
    assert surviving_knots(np.array([0, 5, 1, 5, 0]), 2, cutoff).tolist() == [False, False, True, False]


@pytest.mark.parametrize(("rows", "shares"), [([70, 30], [7, 3]), ([999, 1], [9, 1]), ([1, 1, 998], [1, 1, 8])])
def test_sides_share_the_bins(rows, shares):
    assert share_bins(10, np.array(rows)).tolist() == shares


def test_singletons_peel_as_a_plain_loop_would():
    rng = np.random.default_rng(2)
    rows = np.column_stack([rng.integers(60, size=130), 60 + rng.integers(50, size=130)])
    left = rows
    while (alone := (np.bincount(left.ravel(), minlength=110)[left] == 1).any(axis=1)).any():
        left = left[~alone]
    empty = peel_singletons(*np.unique(rows, axis=0, return_counts=True), 110)
    assert 0 < len(left) < 130
    assert np.flatnonzero(~empty).tolist() == np.unique(left).tolist()


def assert_near_the_suprema(extremes, z):
    """Skipping close points can only lower a supremum, and must do so by well under the simulation's own error."""
    nsims, greatest = z.shape[1], abs(z).max(axis=0)
    low, exact, high = np.sort(greatest)[np.ceil((nsims + 1) * np.array([0.88, 0.9, 0.92]) - 1e-9).astype(int) - 1]
    std_error = (high - low) / 0.04 * np.sqrt(0.09 / nsims)
    assert -1e-8 <= exact - extremes.critical_values(0.9)[0] <= std_error / 3
    for side, value, draws in (("equal", exact, greatest), ("at_most", 1.5, z.max(0)), ("at_least", -2.6, -z.min(0))):
        p_value = (1 + (draws >= abs(value) - 1e-8).sum()) / (1 + nsims)
        assert 0 <= p_value - extremes.p_value(value, side) <= np.sqrt(p_value * (1 - p_value) / nsims) / 3 + 1 / nsims


@pytest.mark.parametrize("p", [0, 1, 2, 3])
@pytest.mark.parametrize("n_curves", [1, 2])
@pytest.mark.parametrize("grid", ["even", "uneven", "one point"])
def test_extremes_are_those_of_a_dense_process(p, n_curves, grid):
    rng, loadings, process, variance = np.random.default_rng(p), [], 0, 0
    x = {"even": np.linspace(0.001, 0.999, 400), "uneven": np.sort(rng.random(400)), "one point": np.array([0.4])}[grid]
    for stream in range(n_curves):
        edges = np.r_[0, np.sort(rng.random(5)), 1]
        basis = spline_basis(partition_of(edges), Degree(p, p), np.ones(5, bool))
        root, bins = rng.normal(size=(basis.size, basis.size)), basis.partition.locate(x)
        loadings.append(Loading(root, stream, [Gradient(basis.first[bins], basis.evaluate(bins, x))]))
        dense = oracle.basis(x, edges, p, p) @ root
        process = process + dense @ np.random.default_rng([7, stream]).standard_normal((basis.size, 999))
        variance = variance + (dense**2).sum(axis=1)
    z = process / np.sqrt(variance)[:, None]
    extremes = Extremes(LinearProcess.of(loadings, np.sqrt(variance)), 999, seed=7)
    assert_near_the_suprema(extremes, z)


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize(("deriv", "shared", "unit"), [(0, 0, 1e-60), (0, 3, 1e60), (1, 1e3, 1), (1, 1e6, 1)])
def test_suprema_hold_over_many_blocks_in_any_unit_and_where_coefficients_cancel(p, deriv, shared, unit):
    rng, x, edges = np.random.default_rng(p), np.linspace(0.001, 0.999, 3000), np.linspace(0, 1, 61)
    basis = spline_basis(partition_of(edges), Degree(p, p), np.ones(59, bool))
    root = (np.eye(basis.size) + shared * rng.normal(size=basis.size)) * unit
    bins = basis.partition.locate(x)
    gradient = Gradient(basis.first[bins], basis.evaluate(bins, x, deriv))
    dense = np.einsum("na,nak->nk", gradient.values, root[gradient.columns])
    std_error, normals = np.sqrt((dense**2).sum(axis=1)), np.random.default_rng([7, 0])
    z = (dense / std_error[:, None]) @ np.hstack([normals.standard_normal((basis.size, n)) for n in (2048, 451)])
    extremes = Extremes(LinearProcess.of([Loading(root, 0, [gradient])], std_error), 2499, seed=7)
    assert_near_the_suprema(extremes, z)


@pytest.mark.parametrize("degree", [(0, 0), (1, 1), (2, 1), (3, 3)])
def test_stacked_bases_match_scipy_in_every_group(degree):
    edges = {7: np.array([5, 6, 9.0]), 2: np.array([-1, 0.0]), 4: np.array([-3, -2.5, 0, 0.1, 80])}
    wanted = {key: (partition_of(own), Degree(*degree), np.ones(len(own) - 2, bool)) for key, own in edges.items()}
    [stack] = stacks(spline_bases(wanted))
    xs = [np.linspace(own[0], own[-1], 30)[1:-1] for own in edges.values()]
    points = stack.points(list(map(loose_points, xs)))
    found = np.zeros((len(points), stack.basis.size))
    np.put_along_axis(found, stack.basis.active[points.bin], stack.basis.evaluate(points.bin, points.x), axis=1)
    expected = block_diag(*(oracle.basis(x, own, *degree) for x, own in zip(xs, edges.values(), strict=True)))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_flat_process_on_a_fine_grid_takes_little_memory():
    loading = Loading(np.eye(2), 0, [Gradient(np.arange(20_000) // 10_000, np.ones((20_000, 1)))])
    tracemalloc.start()
    [median] = Extremes(LinearProcess.of([loading], np.ones(20_000)), 20_000, seed=0).critical_values(0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert median == pytest.approx(stats.norm.ppf((1 + 0.5**0.5) / 2), rel=0.02)
    assert peak < 20e6


def test_the_groups_of_a_stack_have_exact_suprema_wherever_their_blocks_end(monkeypatch):
    monkeypatch.setattr("binsframe.core.simulate._VALUES_A_BLOCK", 4 * 199)
    starts, rng = np.cumsum([0, *range(1, 14)]), np.random.default_rng(0)
    groups, size = [slice(*own) for own in itertools.pairwise(starts)], starts[-1]
    root = rng.normal(size=(size, 13)) * (np.arange(13) < np.repeat(np.diff(starts), np.diff(starts))[:, None])
    loading, std_error = Loading(root, 0, [Gradient(np.arange(size), np.ones((size, 1)))]), np.linalg.norm(root, axis=1)
    extremes = Extremes(LinearProcess.of([loading], std_error, groups), 199, seed=3, starts=starts)
    z = root @ np.random.default_rng([3, 0]).standard_normal((13, 199)) / std_error[:, None]
    expected = np.sort([abs(z[own]).max(axis=0) for own in groups])
    for rank in range(20, 200, 20):
        np.testing.assert_allclose(extremes.critical_values(rank / 200), expected[:, rank - 1], rtol=1e-12)
