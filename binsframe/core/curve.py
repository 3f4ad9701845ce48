"""A fitted curve: its value, gradient and standard error at any point."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array, divide, moved_by
from binsframe.core.equations.cholesky import square_root
from binsframe.core.estimand import Gradient, Link, Loading, Values
from binsframe.core.finite_sample import DRIFT, PLACES, Correction, Pooling
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import BinValues, clipped_edges


@dataclass(frozen=True)
class Curve:
    """The `deriv`-th derivative of link⁻¹(b(x)'β + origin), with the controls already folded into β."""

    basis: Basis
    coefficients: Array
    origin: float
    null_directions: Array  # changes to β that the rows cannot see
    boundary: Array  # in a bin where a GLM's mean is at the end of its range, that value; elsewhere NaN
    link: Link | None = None
    deriv: int = 0
    covariance: Array | None = None
    without_error: dict[str, Array] = field(default_factory=dict)  # the bins that have no standard error, by cause
    correction: Correction | None = None
    stream: int = 0  # which normal draws to use: curves that are compared need different ones

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def reach(self) -> tuple[float, float]:
        return self.basis.partition.reach if self.correction is None else self.correction.reach

    @cached_property
    def trusted_edges(self) -> Array:
        """Of its pieces, as far as a band or a test goes."""
        return clipped_edges(self.basis.partition.edges, *self.reach)

    def without_misfit(self) -> Curve:
        if self.correction is None or self.correction.pooling is None:
            return self
        return replace(self, correction=replace(self.correction, pooling=replace(self.correction.pooling, misfit=None)))

    @cached_property
    def on_index(self) -> Curve:
        return self if self.link is None else replace(self, link=None)

    @cached_property
    def root(self) -> Array:
        assert self.covariance is not None
        return square_root(self.covariance)

    def _linearise(self, bins: Array, x: Array) -> tuple[Array, Array]:
        """The estimate, and its gradient in the coefficients that are active there."""
        local = self.coefficients[self.basis.active.T].take(bins, axis=1).T
        gradient = self.basis.evaluate(bins, x, self.deriv)
        estimate = np.einsum("na,na->n", gradient, local) + (0.0 if self.deriv else self.origin)
        if self.link is None:
            return estimate, gradient
        level = self.basis.evaluate(bins, x) if self.deriv else gradient
        index = np.einsum("na,na->n", level, local) + self.origin
        with np.errstate(all="ignore"):
            slope = self.link.inverse_deriv(index)
            if self.deriv == 0:
                return self.link.inverse(index), slope[:, None] * level
            # The marginal effect is η′(index) × the index's slope, and both factors move with β.
            bend = self.link.inverse_deriv2(index) * estimate
            bend[~np.isfinite(bend)] = 0.0  # statsmodels overflows where the link is flat
            return slope * estimate, slope[:, None] * gradient + bend[:, None] * level

    def _is_unidentified(self, bins: Array, gradient: Array) -> Array:
        found = np.zeros(len(bins), dtype=bool)
        if self.null_directions.shape[1]:
            affected = np.flatnonzero(self.basis.bins_of(moved_by(self.null_directions))[bins])
            local = gradient[affected]
            moved = np.einsum("na,nar->nr", local, self.null_directions[self.basis.active[bins[affected]]])
            found[affected] = ~(np.abs(moved).max(axis=1) <= 1e-6 * np.abs(local).max(axis=1))
        return found

    def _estimate(self, bins: Array, x: Array) -> tuple[Array, Array, Array]:
        """The estimate and its variance, with NaN where there is none, and its gradient."""
        estimate, gradient = self._linearise(bins, x)
        boundary = self.boundary[bins]
        lost = self._is_unidentified(bins, gradient) | ~np.isnan(boundary) | ~np.isfinite(estimate)
        # At the end of its range the index is infinite, and the mean is flat.
        at_boundary = np.nan if self.link is None else (boundary * 0 if self.deriv else boundary)
        estimate = np.where(lost, at_boundary, estimate)
        if self.covariance is None:
            return estimate, np.full(len(bins), np.nan), gradient
        for marked in self.without_error.values():
            lost |= marked[bins]
        return estimate, np.where(lost, np.nan, self.basis.quadratic_form(self.covariance, bins, gradient)), gradient

    def _noise(self, pooling: Pooling) -> Array:
        """ρ̄: the noise that the standard errors imply in each bin, pooled over its window."""
        partition = self.basis.partition
        bins = np.repeat(np.arange(len(partition)), len(PLACES))
        _, variance, gradient = self._estimate(bins, partition.at_places(PLACES).ravel())
        known = ~np.isnan(variance)
        unit = np.bincount(bins, np.where(known, self.basis.quadratic_form(pooling.unit_covariance, bins, gradient), 0))
        mass = pooling.mass * (unit > 0)
        noise = pooling.windows.ratio(mass * divide(np.bincount(bins, np.where(known, variance, 0.0)), unit), mass)
        return noise if pooling.dispersion is None else np.maximum(noise, pooling.dispersion)

    @cached_property
    def _noise_and_skew(self) -> tuple[BinValues, BinValues]:
        assert self.correction is not None and self.correction.pooling is not None
        pooling = self.correction.pooling
        return self.basis.along(self._noise(pooling)), self.basis.along(pooling.skew * (self.deriv == 0))

    def _with_score_limits(self, means: Values, bins: Array) -> Values:
        """A bin without events has no index, but a mean of δ there would have a variance of about δ over its rows."""
        if self.correction is None or self.correction.pooling is None or np.isnan(self.boundary).all():
            return means
        unit = (self.on_index._noise_and_skew[0].middle / self.correction.pooling.rows)[bins]
        fills = ~np.isnan(self.boundary[bins]) & (unit > 0) & ~np.isnan(means.df)
        for marked in self.without_error.values():
            fills &= ~marked[bins]
        return replace(
            means,
            std_error=np.where(fills, 0.0, means.std_error),
            pooled=np.where(fills, unit, means.pooled),
            skew=np.where(fills, np.where(self.boundary[bins] > 0, -unit, unit), means.skew),
            least=np.where(fills, 0.0, means.least),
            misfit=np.where(fills, 0.0, means.misfit),
        )

    def at(self, points: Points) -> Values:
        bins = self.basis.partition.locate(points.anchor)
        if self.link is not None and self.deriv == 0:
            return self._with_score_limits(self.on_index.at(points).through(self.link, self.boundary[bins]), bins)
        estimate, variance, gradient = self._estimate(bins, points.x)
        if self.correction is None:
            return Values.asymptotic(estimate, np.sqrt(variance))
        t, pooling = self.basis.partition.position(bins, points.x), self.correction.pooling
        df, zeros = self.correction.df_at(bins, t), np.zeros(len(t))
        std_error = np.where(np.isnan(df), np.nan, np.sqrt(variance))
        if pooling is None:
            return Values(estimate, std_error, df, zeros, zeros, zeros, zeros, zeros)
        unit = self.basis.quadratic_form(pooling.unit_covariance, bins, gradient)
        noise, skew = (unit * each.at(bins, t) for each in self._noise_and_skew)
        misfit = zeros if pooling.misfit is None else self.basis.quadratic_form(pooling.misfit, bins, gradient)
        if pooling.sure_share is None:
            return Values(estimate, std_error, df, noise, zeros, skew, zeros, misfit)
        least = noise * self.basis.along(pooling.sure_share).at(bins, t)
        return Values(estimate, std_error, df, noise, least, zeros, DRIFT * skew, misfit)

    def gradients(self, points: Points) -> list[Gradient]:
        bins = self.basis.partition.locate(points.anchor)
        gradient = self._linearise(bins, points.x)[1]
        return [Gradient(self.basis.first[bins], np.where(np.isnan(self.boundary[bins, None]), gradient, 0.0))]

    def loadings(self, points: Points) -> list[Loading]:
        return [Loading(self.root, self.stream, self.gradients(points))]
