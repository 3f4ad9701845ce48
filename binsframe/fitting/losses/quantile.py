"""Quantile regression: exact within bins when there is nothing else to fit, otherwise a linear programme."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide, starts_of
from binsframe.core.equations.sums import RawVector
from binsframe.core.equations.system import System
from binsframe.core.interior_point import solve_quantile
from binsframe.core.splines.imse import NORMAL_975
from binsframe.errors import ConvergenceError
from binsframe.fitting.design import RawDesign, frequencies, over, spread, sum_by_group, times, weights
from binsframe.fitting.losses.base import Bases, GroupFit, Model, RowTerms, Scoring, Solution, raw_design
from binsframe.fitting.problem import Problem
from binsframe.groups import Failure
from binsframe.sample.dataset import WEIGHT
from binsframe.sample.factors import GROUP
from binsframe.sample.order.statistics import weighted_quantile

_DEFAULT_ITERATIONS = 500
_MOST_FLAT = 0.25  # share of the rows at which the neighbouring quantiles may coincide
_REASON = "Quantile regression"


def hall_sheather(tau: float, n: Array) -> Array:
    normal = NormalDist()
    z = normal.inv_cdf(tau)
    bandwidth: Array = (NORMAL_975**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
    while (wide := bandwidth >= min(tau, 1 - tau)).any():
        bandwidth = np.where(wide, bandwidth / 2, bandwidth)
    return bandwidth


class _Regression:
    """The weighted regressions of the interior-point method, on rows held in one batch."""

    def __init__(self, problem: Problem, bases: Bases, rows: pl.DataFrame) -> None:
        self._layout, self._raw, self._rows = problem.layout, raw_design(problem, bases), rows
        self._columns = {group: problem.columns(group, basis) for group, basis in bases.items()}
        self._systems: dict[int, System] = {}
        self.first_systems: dict[int, System] = {}

    def __call__(self, score: Array, curvature: Array | None) -> tuple[list[Array], Array]:
        layout = self._layout
        if curvature is None:
            totals = self._raw.totals(self._rows, score)
        else:
            products, totals, _ = self._raw.normal_equations(self._rows, curvature, score)
            for group, columns in self._columns.items():
                own, first = layout.products_of(group, products), self.first_systems.get(group)
                # Near the optimum the weights span many powers of ten, so only a pivot of pure rounding is dropped.
                self._systems[group] = System(columns, own, first.dropped, 1e-14) if first else System(columns, own)
                self.first_systems.setdefault(group, self._systems[group])
        thetas = {group: system.regress(layout.vector_of(group, totals)) for group, system in self._systems.items()}
        coefficients = layout.stack({group: self._columns[group].expand(theta) for group, theta in thetas.items()})
        return list(thetas.values()), self._raw.index(self._rows, coefficients)


def _within_bins(problem: Problem, bases: Bases, taus: Array) -> Solution:
    """Each constant piece is the quantile of its own rows."""
    layout = problem.layout
    pieces = [bases[g].first if g in bases else np.zeros(len(own), int) for g, own in enumerate(problem.partitions)]
    sizes = [own[-1] + 1 for own in pieces]
    starts = starts_of(sizes)
    piece = pl.Series(np.concatenate(pieces) + np.repeat(starts[:-1], np.diff(layout.bin_starts)), dtype=pl.UInt32)
    by_piece = problem.source.map(lambda batch: batch.with_columns(piece.gather(batch["bin"]).alias(GROUP)))
    quantiles = weighted_quantile(by_piece, "y", WEIGHT if problem.weighted else None, np.repeat(taus, sizes))
    return Solution(
        {
            g: GroupFit(problem.least_squares(g, basis), quantiles[starts[g] : starts[g + 1]])
            for g, basis in bases.items()
        }
    )


def _solve(problem: Problem, bases: Bases, taus: Array) -> Solution:
    if all(basis.degree.p == 0 and not len(problem.controls(group).used) for group, basis in bases.items()):
        return _within_bins(problem, bases, taus)
    problem, groups, stopping = problem.in_memory(_REASON), list(bases), problem.stopping
    rows = problem.source.collect()
    if len(groups) < problem.sample.n_groups:
        rows = rows.filter(pl.Series(np.isin(rows[GROUP].to_numpy(), groups)))
    regression = _Regression(problem, bases, rows)
    weight = times(weights(rows), np.ones(rows.height))
    starts = starts_of(problem.sample.stat("rows")[groups])
    most = stopping.max_iter or _DEFAULT_ITERATIONS
    optimum = solve_quantile(regression, rows["y"].to_numpy(), weight, starts, taus[groups], stopping.tol / 100, most)
    fits = {
        group: GroupFit(regression.first_systems[group], optimum.theta[index], int(optimum.iterations[index]))
        for index, group in enumerate(groups)
        if optimum.converged[index]
    }
    failure = Failure(stopping.failure("The quantile fit", most), ConvergenceError)
    return Solution(fits, {group: failure for group in groups if group not in fits})


@dataclass(frozen=True)
class _Density:
    """The density of y at its quantile, from the gap between the fits just above and just below it."""

    raw: RawDesign
    tau: float
    fitted: RawVector
    above: RawVector
    below: RawVector
    bandwidth: Array
    negligible: Array

    def gap(self, batch: pl.DataFrame) -> Array:
        gap: Array = self.raw.index(batch, self.above) - self.raw.index(batch, self.below)
        return gap

    def local(self, batch: pl.DataFrame) -> Array:
        gap = self.gap(batch)
        return divide(2 * spread(batch, self.bandwidth), gap * (gap > spread(batch, self.negligible)))

    def summary(self, batch: pl.DataFrame) -> Array:
        """By group: the rows with no gap, and the total density."""
        flat = np.abs(self.gap(batch)) <= spread(batch, self.negligible)
        parts = (times(frequencies(batch), values) for values in (flat * 1.0, self.local(batch)))
        return np.array([sum_by_group(batch, len(self.bandwidth), part) for part in parts])

    def terms(self, common: Array | None, batch: pl.DataFrame) -> RowTerms:
        weight = times(weights(batch), np.ones(batch.height))
        # The fit passes through some rows exactly, and rounding must not decide their side.
        negative = self.raw.residual(batch, self.fitted) < -spread(batch, self.negligible)
        density = self.local(batch) if common is None else spread(batch, common)
        square = self.tau * (1 - self.tau) * over(weight**2, frequencies(batch))
        return RowTerms(weight * density, weight * (self.tau - negative), square=square)


def _standard_deviations(problem: Problem) -> Array:
    means = problem.sample.standard(problem.outcome).centre - problem.origin

    def sum_squares(batch: pl.DataFrame) -> Array:
        deviation = batch["y"].to_numpy() - spread(batch, means)
        return sum_by_group(batch, len(means), times(weights(batch), deviation**2))

    squares = problem.source.reduce("measuring the outcome", sum_squares)
    deviations: Array = np.sqrt(squares / problem.sample.count)
    return deviations


class QuantileRegression(Model):
    def __init__(self, tau: float) -> None:
        self._tau, self.name = tau, f"q{tau:.12g}"

    def solve(self, problem: Problem, bases: Bases) -> Solution:
        return _solve(problem, bases, np.full(problem.sample.n_groups, self._tau))

    def scoring(self, problem: Problem, solution: Solution, vcov: str) -> Scoring:
        bases = {group: fit.system.columns.basis for group, fit in solution.fits.items()}
        bandwidth = hall_sheather(self._tau, problem.sample.count)
        above, below = (_solve(problem, bases, self._tau + sign * bandwidth) for sign in (1, -1))
        problem = problem if problem.source.in_memory else problem.in_memory(_REASON)
        fitted, upper, lower = (each.coefficients(problem) for each in (solution, above, below))
        density = _Density(
            problem.raw(0), self._tau, fitted, upper, lower, bandwidth, 1e-8 * _standard_deviations(problem)
        )
        flat, mean = problem.source.reduce("estimating the density", density.summary) / problem.sample.count
        failures = above.failures | below.failures
        for group in bases:
            if problem.y_range[group] == 0:
                failures[group] = Failure(f"{problem.outcome.what} has no variation, so it has no density to estimate.")
            elif flat[group] > _MOST_FLAT and group not in failures:
                failures[group] = Failure(
                    f"{problem.outcome.what} is too discrete, or the bins too small, to estimate its density at "
                    f"quantile {self._tau:g}: the neighbouring quantiles coincide at {flat[group]:.0%} of the rows. "
                    'Use vcov="bootstrap".'
                )
        common = mean if vcov == "iid" else None
        return Scoring(problem, partial(density.terms, common), failures=failures, known_variance=True)
