"""Quantile regression as a linear programme, by Mehrotra's predictor–corrector method.

The programme is: maximise Σ ω y a subject to X'Ω a = (1 − τ) X'Ω 1 and 0 ≤ a ≤ 1. The multipliers of the
equalities are the coefficients. Each iteration is one weighted cross-product, and groups advance together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from binsframe.core.arrays import Array, divide

_TO_BOUNDARY = 0.9995
# Where the optimum is a whole face, as for the median of an even count, the equations turn singular along it
# and would blow rounding up into the answer. Once the gap is small, added curvature holds the fit still there.
_DAMPING = 4e-4
_DAMPED_GAP = 1e-6


class WeightedRegression(Protocol):
    def __call__(self, score: Array, curvature: Array | None) -> tuple[list[Array], Array]:
        """Solve X' diag(curvature) X θ = X' score; None reuses the last matrix. Gives each group's θ, and Xθ."""
        ...


@dataclass(frozen=True)
class Optimum:
    theta: list[Array]
    iterations: Array
    converged: Array


@dataclass(frozen=True)
class _Groups:
    """Reductions over, and broadcasts to, runs of rows."""

    starts: Array
    weight: Array

    def mean(self, values: Array) -> Array:
        if len(self.starts) == 2:
            return np.array([self.weight @ values])
        total: Array = np.add.reduceat(self.weight * values, self.starts[:-1])
        return total

    def spread(self, values: Array) -> Array:
        return values if len(values) == 1 else np.repeat(values, np.diff(self.starts))

    def step(self, first: Array, second: Array) -> Array:
        """The longest step, up to 1, that keeps variables positive, given their relative changes."""
        fall = -np.minimum(*(np.minimum.reduceat(change, self.starts[:-1]) for change in (first, second)))
        return np.minimum(divide(_TO_BOUNDARY, fall, 1.0), 1.0)


def solve_quantile(
    regress: WeightedRegression,
    theta: list[Array],
    residual: Array,
    negligible: Array,
    weight: Array,
    starts: Array,
    taus: Array,
    tol: float,
    max_iter: int,
    *,
    has_folded_rows: bool = False,
) -> Optimum:
    """From the coefficients `theta` and their residuals. A group whose mean residual is `negligible` is solved.

    The rows are sorted by group; `starts` says where each begins, and `taus` gives its quantile. If `regress` adds
    the score of folded rows to X' score, the equalities do not hold at the start.
    """
    groups = _Groups(starts, weight / np.repeat(np.add.reduceat(weight, starts[:-1]), np.diff(starts)))
    size = groups.mean(np.abs(residual))
    active = size > negligible
    # a and its slack s = 1 − a have multipliers z and w, and w − z is the residual.
    tau, balance, least_size = groups.spread(taus), taus * (1 - taus), 1e-4 * size
    a, s = np.ones(len(residual)) - tau, np.zeros(len(residual)) + tau
    margin = groups.spread(np.where(active, size, 1.0))
    z, w = np.maximum(-residual, 0) + margin, np.maximum(residual, 0) + margin
    iterations = np.zeros(len(active), dtype=np.int64)
    breach = np.full(len(active), float(has_folded_rows))  # a bound on how far the equalities are from holding
    for iteration in range(max_iter + 1):
        az, sw = a * z, s * w
        gap = groups.mean(az + sw)
        # The gap is judged against a typical residual, which a wild outlier must not inflate.
        size = np.clip(groups.mean(np.minimum(z + w, groups.spread(10 * size))), least_size, size)
        active &= ~((gap <= 4 * tol * size * balance) & (breach <= 1e3 * tol * balance))
        if not active.any() or iteration == max_iter:
            break
        damping = divide(_DAMPING * balance * (gap < _DAMPED_GAP * size * balance), size)
        iterations += active
        q, residual, drift = 1 / (z / a + w / s), w - z, a - (1 - tau)
        # Predictor: aim at a gap of zero. Its relative changes of z and w are −1 − da/a and −1 − ds/s.
        change = q * (residual - regress(weight * (q * residual + drift), weight * (q + groups.spread(damping)))[1])
        rise, fall = change / a, change / s
        primal, dual = groups.step(rise, -fall), groups.step(-1 - rise, fall - 1)
        z_rise, w_fall = az * rise, sw * fall
        linear, square = groups.mean(z_rise - w_fall), groups.mean(z_rise * rise + w_fall * fall)
        reached = (1 - dual) * gap + (primal - dual - primal * dual) * linear - primal * dual * square
        target = groups.spread(gap / 2 * divide(np.maximum(reached, 0), gap) ** 3)
        # Corrector: aim at the central path, allowing for the predictor's second-order error.
        pull_z, pull_w = (target + z_rise * (1 + rise)) / a, (target - w_fall * (1 - fall)) / s
        residual += pull_z - pull_w
        move, fitted = regress(weight * (q * residual + drift), None)
        change = q * (residual - fitted)
        rise, fall = change / a, change / s
        z_change, w_change = pull_z - z * (1 + rise), pull_w - w * (1 - fall)
        primal = groups.step(rise, -fall) * active
        dual = groups.step(z_change / z, w_change / w) * active
        breach += primal * (damping * groups.mean(np.abs(fitted)) - breach)
        change *= groups.spread(primal)
        a, s = a + change, s - change
        z, w = z + groups.spread(dual) * z_change, w + groups.spread(dual) * w_change
        theta = [old + length * step for old, length, step in zip(theta, dual, move, strict=True)]
    return Optimum(theta, iterations, ~active & (breach < 1))
