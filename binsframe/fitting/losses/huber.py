"""Huber regression: squared loss near the curve, absolute loss beyond a threshold."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide
from binsframe.core.equations.sums import RawVector
from binsframe.errors import ConvergenceError
from binsframe.fitting.design import RawDesign, over, spread, times, weights
from binsframe.fitting.losses.base import Bases, Model, RowTerms, Scoring, Solution, Terms, raw_design
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.losses.newton import newton
from binsframe.fitting.problem import Problem
from binsframe.groups import Failure
from binsframe.sample.dataset import WEIGHT
from binsframe.sample.order.statistics import weighted_quantile

_TUNING = 1.345 / 0.6745
_DEFAULT_UPDATES = 500
_REASON = "Huber regression"
_ZERO_THRESHOLD = Failure(
    "Huber's default threshold is 0, because the fit passes through half of the rows or more. "
    "Give one, as in family=Huber(1.0), or use another family."
)


def _terms(raw: RawDesign, thresholds: Array, damping: float, coefficients: RawVector, batch: pl.DataFrame) -> RowTerms:
    """`damping` lends a little curvature to outlying rows, so that a bin of them still has a Newton step."""
    residual = raw.residual(batch, coefficients)
    weight = weights(batch)
    threshold = spread(batch, thresholds)
    size = np.abs(residual)
    inside, pull = size <= threshold, np.clip(residual, -threshold, threshold)
    curvature = np.where(inside, 1.0, damping * threshold / np.maximum(size, threshold))
    score = times(weight, pull)
    loss = score * (residual - pull / 2)
    return RowTerms(times(weight, curvature), score, loss, dispersion=(over(score**2, weight), inside))


def _terms_at(raw: RawDesign, thresholds: Array, damping: float, coefficients: RawVector) -> Terms:
    return partial(_terms, raw, thresholds, damping, coefficients)


def _extrapolated(used: Array, updated: Array, previous: tuple[Array, Array] | None) -> Array:
    """The update is piecewise linear in the threshold, so a secant step soon lands where it settles."""
    if previous is None:
        return updated
    slope = divide((updated - previous[1]) * np.sign(used - previous[0]), np.abs(used - previous[0]))
    return np.asarray(np.maximum(used + (updated - used) / (1 - np.clip(slope, -3, 0.8)), updated / 2))


class HuberRegression(Model):
    name = "huber"
    solves_from_moments = True  # for its starting values

    def __init__(self, threshold: float | None) -> None:
        self._threshold = threshold

    def _thresholds(self, problem: Problem, solution: Solution) -> Array:
        if self._threshold is not None:
            return np.full(problem.sample.n_groups, self._threshold)
        raw, coefficients = problem.raw(0), solution.coefficients(problem)
        sizes = problem.source.map(lambda rows: rows.with_columns(size=np.abs(raw.residual(rows, coefficients))))
        mass = WEIGHT if problem.weighted else None
        return _TUNING * weighted_quantile(sizes, "size", mass, np.full(problem.sample.n_groups, 0.5))

    def solve(self, problem: Problem, bases: Bases) -> Solution:
        problem = problem.in_memory(_REASON)
        raw, stopping = raw_design(problem, bases), problem.stopping
        solution = LeastSquares().solve(problem, bases)
        failures: dict[int, Failure] = {}
        thresholds = self._thresholds(problem, solution)
        least = np.maximum(1e-9 * thresholds, 1e-13 * problem.y_range) * (self._threshold is None)
        fits, unsettled, most = solution.fits, list(bases), stopping.max_iter or _DEFAULT_UPDATES
        previous = None
        for _ in range(most):
            failures |= {group: _ZERO_THRESHOLD for group in unsettled if thresholds[group] <= least[group]}
            active = {group: bases[group] for group in unsettled if group not in failures}
            used = np.where(thresholds > 0, thresholds, 1.0)
            start = {group: fits[group].theta for group in active}
            step = newton(problem, active, start, partial(_terms_at, raw, used, 0.01), used)
            failures |= step.failures
            fits |= {g: replace(fit, iterations=fit.iterations + fits[g].iterations) for g, fit in step.fits.items()}
            thresholds = self._thresholds(problem, Solution(fits))
            unsettled = [g for g in step.fits if abs(thresholds[g] - used[g]) > 10 * stopping.tol * used[g]]
            if not unsettled:
                break
            thresholds, previous = _extrapolated(used, thresholds, previous), (used, thresholds)
        failures |= dict.fromkeys(unsettled, Failure(stopping.failure("Huber's threshold", most), ConvergenceError))
        fits = {group: fit for group, fit in fits.items() if group not in failures}
        return Solution(fits, failures, partial(_terms_at, raw, np.where(thresholds > 0, thresholds, 1.0), 0.0))

    def scoring(self, problem: Problem, solution: Solution, vcov: str) -> Scoring:
        return super().scoring(problem.in_memory(_REASON), solution, vcov)
