"""Lp regression: the sum of |e| to a power between 1 and 4."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import DensityRule, Loss, Solution, coefficients_of
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.losses.newton import Start, newton
from binsframe.fitting.losses.residuals import ResidualTerms, residual_size
from binsframe.groups import PerGroup

_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # below these, rounding hides whether a step lowers the loss
_NEAR_ZERO = 0.2  # the share of the residuals over which the curvature at 0 is averaged


def _smoothed(power: float, smoothing: float, y: Array, fitted: Array, scale: Array) -> tuple[Array, Array, Array]:
    """ρ = (r² + smoothing²)^(power/2) / power, with r = e/scale: at 0, |r|^power has no finite, positive curvature."""
    ratio = (y - fitted) / scale
    square = ratio**2 + smoothing**2
    factor = square ** (power / 2 - 1)
    return factor * (1 + (power - 2) * ratio**2 / square), scale * ratio * factor, scale**2 * square * factor / power


def _for_variance(power: float, y: Array, fitted: Array, near: Array) -> tuple[Array, Array, Array]:
    """Within ±near, a power under 2 takes its mean curvature there, which a few tiny residuals cannot inflate."""
    size = np.abs(y - fitted) / near
    curvature = (power - 1) * np.maximum(size, 1.0 if power < 2 else 0.0) ** (power - 2)
    if power < 2:
        curvature[size < 1] = 1.0
    return curvature, near * np.sign(y - fitted) * size ** (power - 1), near**2 * size**power / power


class LpLoss(Loss):
    def __init__(self, power: float) -> None:
        self._power, self.name = power, f"L{power:.12g}"
        # Over 2, the rows with the largest scores also pull hardest. For normal noise this is exact at 2 and at 4.
        self.excess_shrinkage = max((power - 1) ** 2 - 1, 0.0)

    def solve(self, binned: Binned, bases: PerGroup[Basis]) -> Solution:
        design, solution = binned.design_for(bases), LeastSquares().solve(binned, bases)
        if self._power == 2:
            return solution
        fits, floor = solution.fits, np.where(binned.y_range > 0, 1e-9 * binned.y_range, 1.0)
        scales = np.maximum(residual_size(binned, fits, 0.9), floor)
        # Under 2 the smoothing is taken away by stages, since Newton's steps overshoot at a sharp corner.
        for smoothing in _SMOOTHINGS if self._power < 2 else _SMOOTHINGS[-1:]:
            tol = binned.stopping.tol if smoothing == _SMOOTHINGS[-1] else max(smoothing / 10, binned.stopping.tol)
            stopping = replace(binned.stopping, tol=tol)
            terms = ResidualTerms(design, partial(_smoothed, self._power, smoothing), scales)
            fits = newton(replace(binned, stopping=stopping), fits.map(Start.at), terms.at, scales)
        return Solution(fits, terms.at(coefficients_of(binned.layout, fits)))

    def for_sandwich(self, binned: Binned, solution: Solution, density: DensityRule | None, is_even: bool) -> Solution:
        if self._power == 2:
            return solution
        near = residual_size(binned, solution.fits, _NEAR_ZERO)
        terms = ResidualTerms(binned.design(0), partial(_for_variance, self._power), np.where(near > 0, near, 1.0))
        return Solution(solution.fits, terms.at(coefficients_of(binned.layout, solution.fits)))
