"""Quantile regression: exact within bins when there is nothing else to fit, otherwise a linear programme."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.core.equations.sums import RawVector
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, over, times, weights
from binsframe.fitting.losses.base import Density, DensityRule, GroupFit, Loss, RowTerms, Solution, coefficients_of
from binsframe.fitting.losses.quantile.density import between_fits, hall_sheather
from binsframe.fitting.losses.quantile.folding import solve_by_folding
from binsframe.fitting.losses.quantile.programme import solve_programme
from binsframe.fitting.losses.residuals import with_curved_levels
from binsframe.groups import Failure, PerGroup
from binsframe.sample.factors import GROUP, spread
from binsframe.sample.order.statistics import weighted_quantiles
from binsframe.sample.variables import WEIGHT

_MOST_FLAT = 0.25  # share of the rows at which the neighbouring quantiles may coincide


def _within_bins(binned: Binned, bases: PerGroup[Basis], taus: Array) -> PerGroup[GroupFit]:
    """Each constant piece is the quantile of its own rows."""
    pieces = [
        np.zeros(len(partition), int) if (basis := bases.get(group)) is None else basis.first
        for group, partition in enumerate(binned.partitions)
    ]
    sizes = [own[-1] + 1 for own in pieces]
    starts = starts_of(sizes)
    piece = pl.Series(np.concatenate(pieces) + binned.of_bins(starts[:-1]), dtype=pl.UInt32)
    by_piece = binned.source.map(lambda batch: batch.with_columns(piece.gather(batch["bin"]).alias(GROUP)))
    quantiles = weighted_quantiles(by_piece, "y", WEIGHT if binned.weighted else None, np.repeat(taus, sizes))

    def fit(basis: Basis, group: int) -> GroupFit:
        system = binned.least_squares(binned.regressors(basis, group), group)
        return GroupFit(system, quantiles[starts[group] : starts[group + 1]])

    return bases.map(fit, binned.groups)


def _solve(binned: Binned, bases: PerGroup[Basis], taus: Array) -> PerGroup[GroupFit]:
    is_adjusted = any(len(controls.used) or controls.absorbed for controls in binned.held)
    if not (is_adjusted or binned.doses) and binned.design_for(bases).order == 0:
        return _within_bins(binned, bases, taus)
    folded = solve_by_folding(binned, bases, taus)
    if folded is not None:
        return folded
    rows = binned.in_memory("Quantile regression").source.collect()
    return solve_programme(binned, bases, taus, rows, binned.stopping)


@dataclass(frozen=True)
class _Rows:
    design: Design
    tau: float
    coefficients: RawVector
    negligible: Array

    def terms(self, density: Density | None, batch: pl.DataFrame) -> RowTerms:
        weight = times(weights(batch), np.ones(batch.height))
        # The fit passes through some rows exactly, and rounding must not decide their side.
        is_below = self.design.residual(batch, self.coefficients) < -spread(batch, self.negligible)
        curvature = weight if density is None else weight * density(batch)
        square = self.tau * (1 - self.tau) * over(weight**2, frequencies(batch))
        return RowTerms(curvature, weight * (self.tau - is_below), square=square)


def _negligible(binned: Binned) -> Array:
    """10⁻⁸ standard deviations of y, unless wild values have inflated that."""
    mean = binned.sample.summary(binned.outcome).mean - binned.origin
    squares = binned.sums_of_squares().result()
    deviation = np.sqrt(np.maximum(squares / binned.sample.count - mean**2, 0.0))
    is_wild = binned.y_range > 0.5 * deviation * np.sqrt(binned.sample.sizes.rows)
    return np.asarray(1e-8 * (np.minimum(deviation, 100 * binned.typical_y[1]) if is_wild.any() else deviation))


class QuantileLoss(Loss):
    resists_outliers = has_density = is_biased_by_small_levels = True

    def __init__(self, tau: float) -> None:
        self._tau, self.name = tau, f"q{tau:.12g}"

    def solve(self, binned: Binned, bases: PerGroup[Basis]) -> Solution:
        fits = _solve(binned, bases, np.full(binned.layout.n_groups, self._tau))
        rows = _Rows(binned.design(0), self._tau, coefficients_of(binned.layout, fits), np.zeros(len(fits.labels)))
        return Solution(fits, partial(rows.terms, None))

    def for_sandwich(self, binned: Binned, solution: Solution, density: DensityRule | None, is_even: bool) -> Solution:
        fits, negligible = solution.fits, _negligible(binned)
        if density is not None:
            of_rows, flat, mean = density(binned, fits, self._tau, negligible)
        else:
            bandwidth = hall_sheather(self._tau, binned.sample.count)
            above, below = (_solve(binned, solution.bases, self._tau + sign * bandwidth) for sign in (1, -1))
            fits = fits.updated(above.failed()).updated(below.failed())
            of_rows, flat, mean = between_fits(binned, above, below, bandwidth, negligible)

        def checked(fit: GroupFit, y_range: float, flat: float) -> GroupFit:
            if y_range == 0:
                raise Failure(f"{binned.outcome.what} has no variation, so it has no density to estimate.")
            if flat > _MOST_FLAT:
                raise Failure(
                    f"{binned.outcome.what} is too discrete, or the bins too small, to estimate its density at "
                    f"quantile {self._tau:g}: the neighbouring quantiles coincide at {flat:.0%} of the rows. "
                    'Use vcov="bootstrap".'
                )
            return fit

        rows = _Rows(binned.design(0), self._tau, coefficients_of(binned.layout, fits), negligible)
        terms = partial(rows.terms, partial(spread, values=mean) if is_even else of_rows)
        return with_curved_levels(binned, Solution(fits.map(checked, binned.y_range, flat), terms, None, True))
