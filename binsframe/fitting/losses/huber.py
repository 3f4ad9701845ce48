"""Huber regression: squared loss near the curve, absolute loss beyond a threshold."""

from __future__ import annotations

from functools import partial

import numpy as np

from binsframe.core.arrays import Array, divide
from binsframe.core.splines.basis import Basis
from binsframe.errors import ConvergenceError
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import GroupFit, Solution, coefficients_of
from binsframe.fitting.losses.newton import Start, newton
from binsframe.fitting.losses.residuals import (
    NORMAL_MEDIAN_SIZE,
    ResidualTerms,
    ResistantLoss,
    residual_size,
    tamed_least_squares,
)
from binsframe.groups import Failure, PerGroup

TUNING = 1.345
_DEFAULT_UPDATES = 500
_ON_THE_THRESHOLD = 1e-6


def _rho(damping: float, y: Array, fitted: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """`damping` lends a little curvature to outlying rows, so that a bin of them still has a Newton step."""
    size, score = np.abs(y - fitted), np.clip(y - fitted, -threshold, threshold)
    # Where a level's effect is not unique, a solver may stop with a row on the threshold, but for rounding.
    is_inside = size <= threshold * (1 if damping else 1 - _ON_THE_THRESHOLD)
    curvature = np.where(is_inside, 1.0, damping * threshold / np.maximum(size, threshold))
    # The loss is score × (e − score/2). Taking threshold × |y| off keeps a wild y from swamping the sum's digits.
    return curvature, score, (score * y - threshold * np.abs(y)) - score * (fitted + score / 2)


def _extrapolated(used: Array, updated: Array, previous: tuple[Array, Array] | None) -> Array:
    """The update is piecewise linear in the threshold, so a secant step soon lands where it settles."""
    if previous is None:
        return updated
    slope = divide((updated - previous[1]) * np.sign(used - previous[0]), np.abs(used - previous[0]))
    return np.asarray(np.maximum(used + (updated - used) / (1 - np.clip(slope, -3, 0.8)), updated / 2))


def _start(fit: GroupFit, threshold: float, least: float) -> Start:
    if threshold <= least:
        raise Failure(
            "Huber's default threshold is 0, because the fit passes through half of the rows or more. "
            "Give one, as in family=Huber(1.0), or use another family."
        )
    return Start.at(fit)


class HuberLoss(ResistantLoss):
    name = "huber"

    def _thresholds(self, binned: Binned, fits: PerGroup[GroupFit]) -> Array:
        if self._threshold is not None:
            return np.full(binned.layout.n_groups, self._threshold)
        return TUNING / NORMAL_MEDIAN_SIZE * residual_size(binned, fits)

    def solve(self, binned: Binned, bases: PerGroup[Basis]) -> Solution:
        binned = binned.in_memory("Huber regression")
        design, stopping = binned.design_for(bases), binned.stopping
        fits = unsettled = tamed_least_squares(binned, bases)
        thresholds, previous = self._thresholds(binned, fits), None
        least = np.zeros(len(thresholds))
        if self._threshold is None:
            least = np.maximum(1e-9 * thresholds, 1e-13 * binned.typical_y[1])
        most = stopping.max_iter or _DEFAULT_UPDATES
        for _ in range(most):
            used = np.where(thresholds > 0, thresholds, 1.0)
            damped = ResidualTerms(design, partial(_rho, 0.01), used)
            refitted = newton(binned, unsettled.map(_start, thresholds, least), damped.at, used)
            fits = fits.updated(refitted)
            thresholds = self._thresholds(binned, fits)
            has_moved = np.abs(thresholds - used) > 10 * stopping.tol * used
            unsettled = refitted.only(group for group in refitted.results if has_moved[group])
            if not unsettled.results:
                break
            thresholds, previous = _extrapolated(used, thresholds, previous), (used, thresholds)
        fits = fits.updated(unsettled.failed(Failure(stopping.failure("Huber's threshold", most), ConvergenceError)))
        exact = ResidualTerms(design, partial(_rho, 0.0), np.where(thresholds > 0, thresholds, 1.0))
        return Solution(fits, exact.at(coefficients_of(binned.layout, fits)))
