"""Trimmed least squares: ρ = min(e², t²). It is not convex, so the fit is the local optimum reached from Huber's."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide
from binsframe.core.equations.sums import RawVector
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import times, weights
from binsframe.fitting.losses.base import RowTerms, Solution, Terms, coefficients_of
from binsframe.fitting.losses.huber import TUNING, HuberLoss
from binsframe.fitting.losses.newton import Start, newton
from binsframe.fitting.losses.residuals import (
    NORMAL_MEDIAN_SIZE,
    ResidualTerms,
    ResistantLoss,
    residual_size,
)
from binsframe.groups import PerGroup
from binsframe.sample.factors import spread

_TUNING = 2.795
_WINDOW = 0.25  # of the threshold, on each side of it, within which the density there is counted
_REACH = 2  # bins on each side that count towards that density
_LEAST_CURVATURE = 0.1


def _rho(damping: float, y: Array, fitted: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """Newton's step on this is least squares on the kept rows. `damping` holds a bin that keeps none still."""
    is_kept = np.abs(y - fitted) <= threshold
    score = np.where(is_kept, y - fitted, 0.0)
    return np.where(is_kept, 1.0, damping), score, np.where(is_kept, score**2, threshold**2) / 2


def _kept_and_crossing(terms: ResidualTerms, coefficients: RawVector, batch: pl.DataFrame) -> Array:
    size = np.abs(terms.design.residual(batch, coefficients)) / spread(batch, terms.scales)
    parts = (size <= 1) * 1.0, (np.abs(size - 1) <= _WINDOW) / (2 * _WINDOW)
    return np.hstack([terms.design.moments(batch, times(weights(batch), part)) for part in parts])


def _net_of_crossing(terms: Terms, net: Array, batch: pl.DataFrame) -> RowTerms:
    row, share = terms(batch), net[batch["bin"].to_numpy()]
    assert row.dispersion is not None
    noise, curvature = row.dispersion
    return replace(row, curvature=times(row.curvature, share), dispersion=(noise, curvature * share))


class TrimmedLoss(ResistantLoss):
    name = "trimmed"

    def solve(self, binned: Binned, bases: PerGroup[Basis]) -> Solution:
        binned = binned.in_memory("Trimmed least squares")
        huber = HuberLoss(None).solve(binned, bases).fits
        if self._threshold is None:
            thresholds = _TUNING / NORMAL_MEDIAN_SIZE * residual_size(binned, huber)
        else:
            thresholds = np.full(binned.layout.n_groups, self._threshold)
            if retried := huber.failures.keys() & bases.results.keys():  # Huber's own threshold may have been 0
                again = HuberLoss(self._threshold * TUNING / _TUNING).solve(binned, bases.only(retried)).fits
                huber = PerGroup(bases.labels, huber.results | again.results, bases.failures | again.failures)
        thresholds = np.where(thresholds > 0, thresholds, 1.0)
        damped = ResidualTerms(binned.design_for(bases), partial(_rho, 1e-6), thresholds)
        fits = newton(binned, huber.map(Start.at), damped.at, thresholds)
        exact = ResidualTerms(binned.design(0), partial(_rho, 0.0), thresholds)
        coefficients = coefficients_of(binned.layout, fits)
        # A row that crosses ±t takes its score with it, so the mean curvature is P(|e| ≤ t) − t f(t) − t f(−t).
        sums = binned.source.reduce("counting trimmed rows", partial(_kept_and_crossing, exact, coefficients))
        windows = (own.windows(_REACH) @ sums[binned.layout.bins[g]] for g, own in enumerate(binned.partitions))
        kept, crossing = np.vstack(list(windows)).T
        net = np.maximum(1 - divide(crossing, kept), _LEAST_CURVATURE)
        return Solution(fits, partial(_net_of_crossing, exact.at(coefficients), net))
