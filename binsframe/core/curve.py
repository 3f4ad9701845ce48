"""A fitted curve: its value, gradient and standard error at any point."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array, divide, moved_by
from binsframe.core.average import Average
from binsframe.core.equations.cholesky import square_root
from binsframe.core.estimand import Gradient, Link, Loading, Values, bend_of, covariance_between
from binsframe.core.finite_sample import DRIFT, PLACES, Correction
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import BinValues, clipped_edges


@dataclass(frozen=True)
class Curve:
    """The `deriv`-th derivative of link⁻¹(b(x)'β + origin), with the controls already folded into β."""

    basis: Basis
    coefficients: Array
    origin: Array  # for each bin
    null_directions: Array  # changes to β that the rows cannot see
    boundary: Array  # in a bin where a GLM's mean is at the end of its range, that value; elsewhere NaN
    link: Link | None = None
    deriv: int = 0
    covariance: Array | None = None
    without_error: dict[str, Array] = field(default_factory=dict)  # the bins that have no standard error, by cause
    correction: Correction | None = None
    stream: int = 0  # which normal draws to use: curves that are compared need different ones
    average: Average | None = None  # over the rows' controls, whose coefficients then follow β in the covariance
    shared_root: Array | None = None  # its rows of the root of a covariance that it shares with another curve

    @property
    def size(self) -> int:
        return len(self.coefficients if self.covariance is None else self.covariance)

    @property
    def reach(self) -> tuple[float, float]:
        return self.basis.partition.reach if self.correction is None else self.correction.reach

    @cached_property
    def trusted_edges(self) -> Array:
        """Of its pieces, as far as a band or a test goes."""
        return clipped_edges(self.basis.partition.edges, *self.reach)

    def without_pooling(self) -> Curve:
        """It has the same positive standard errors, for less work."""
        return self if self.correction is None else replace(self, correction=replace(self.correction, pooling=None))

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
        return square_root(self.covariance) if self.shared_root is None else self.shared_root

    @cached_property
    def _has_boundary(self) -> bool:
        return not np.isnan(self.boundary).all()

    def _index(self, bins: Array, x: Array, deriv: int) -> tuple[Array, Array]:
        local = self.coefficients[self.basis.active.T].take(bins, axis=1).T
        gradient = self.basis.evaluate(bins, x, deriv)
        return np.einsum("na,na->n", gradient, local) + (0.0 if deriv else self.origin[bins]), gradient

    def _through_link(self, index: Array) -> tuple[Array, Array]:
        """The mean, or for a marginal effect its slope in the index, and that's derivatives: in the index first."""
        if self.average is not None:
            return self.average.slope(index) if self.deriv else self.average.level(index, on_link=self.link is None)
        assert self.link is not None
        if not self.deriv:
            return self.link.inverse(index), self.link.inverse_deriv(index)[:, None]
        return self.link.inverse_deriv(index), bend_of(self.link, index)[:, None]

    def _linearise(self, bins: Array, x: Array) -> tuple[Array, list[Gradient]]:
        """The estimate, and its gradient: in the coefficients that are active there, and in any controls'."""
        (estimate, gradient), first = self._index(bins, x, self.deriv), self.basis.first[bins]
        if self.link is None and (self.average is None or self.deriv):
            return estimate, [Gradient(first, gradient)]
        index, level = self._index(bins, x, 0) if self.deriv else (estimate, gradient)
        with np.errstate(all="ignore"):
            value, slopes = self._through_link(index)
            if self.deriv:  # the marginal effect is η′(index) × the index's slope, and both factors move with β
                slopes = slopes * estimate[:, None]
                value, gradient = value * estimate, value[:, None] * gradient + slopes[:, :1] * level
            else:
                gradient = slopes[:, :1] * level
        if slopes.shape[1] == 1 or self.size == self.basis.size:
            return value, [Gradient(first, gradient)]
        return value, [Gradient(first, gradient), Gradient(np.full(len(bins), self.basis.size), slopes[:, 1:])]

    def _is_unidentified(self, bins: Array, gradient: Array) -> Array:
        found = np.zeros(len(bins), dtype=bool)
        affected = np.flatnonzero(self.basis.bins_of(moved_by(self.null_directions))[bins])
        local = gradient[affected]
        moved = np.einsum("na,nar->nr", local, self.null_directions[self.basis.active[bins[affected]]])
        found[affected] = ~(np.abs(moved).max(axis=1) <= 1e-6 * np.abs(local).max(axis=1))
        return found

    def _estimate(self, bins: Array, x: Array) -> tuple[Array, Array, Array]:
        """The estimate and its variance, with NaN where there is none, and its gradient."""
        estimate, gradients = self._linearise(bins, x)
        gradient, lost = gradients[0].values, ~np.isfinite(estimate)
        at_boundary: Array | float = np.nan
        if self.null_directions.shape[1]:
            lost |= self._is_unidentified(bins, gradient)
        if self._has_boundary:
            lost |= ~np.isnan(boundary := self.boundary[bins])
            if self.link is not None:  # at the end of its range the index is infinite, and the mean is flat
                at_boundary = boundary * 0 if self.deriv else boundary
        estimate = np.where(lost, at_boundary, estimate)
        if self.covariance is None:
            return estimate, np.full(len(bins), np.nan), gradient
        for marked in self.without_error.values():
            lost |= marked[bins]
        variance = self.basis.quadratic_form(self.covariance, bins, gradient)
        if len(gradients) > 1:
            variance = np.maximum(covariance_between(self.covariance, gradients, gradients), 0.0)
        return estimate, np.where(lost, np.nan, variance), gradient

    @cached_property
    def pooled_noise(self) -> Array:
        """ρ̄: the noise that the standard errors imply in each bin, pooled over its window."""
        assert self.correction is not None and self.correction.pooling is not None
        pooling = self.correction.pooling
        partition = self.basis.partition
        bins = np.arange(len(partition)).repeat(len(PLACES))
        _, variance, gradient = self._estimate(bins, partition.at_places(PLACES).ravel())
        known = ~np.isnan(variance)
        unit = np.bincount(bins, np.where(known, self.basis.quadratic_form(pooling.unit_covariance, bins, gradient), 0))
        mass = pooling.moments[:, 0] * (unit > 0)
        noise = pooling.windows.ratio(mass * divide(np.bincount(bins, np.where(known, variance, 0.0)), unit), mass)
        return noise if pooling.dispersion is None else np.maximum(noise, pooling.dispersion)

    @cached_property
    def _noise_and_skew(self) -> tuple[BinValues, BinValues]:
        assert self.correction is not None and self.correction.pooling is not None
        return self.basis.along(self.pooled_noise), self.basis.along(self.correction.pooling.skew * (self.deriv == 0))

    def _with_score_limits(self, means: Values, bins: Array) -> Values:
        """A bin without events has no index, but a mean of δ there would have a variance of about δ over its rows."""
        if self.correction is None or self.correction.pooling is None or not self._has_boundary:
            return means
        exposure = self.correction.pooling.exposure[bins, 1 * (self.boundary[bins] > 0)]
        unit = self.on_index.pooled_noise[bins] / exposure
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
        # At most the family's own variance: an overdispersed neighbour says nothing of a lone event here.
        least = np.minimum(noise, unit) * self.basis.along(pooling.sure_share).at(bins, t)
        return Values(estimate, std_error, df, noise, least, zeros, DRIFT * skew, misfit)

    def gradients(self, points: Points) -> list[Gradient]:
        bins = self.basis.partition.locate(points.anchor)
        gradients = self._linearise(bins, points.x)[1]
        if not self._has_boundary:
            return gradients
        is_fitted = np.isnan(self.boundary[bins, None])
        return [replace(own, values=np.where(is_fitted, own.values, 0.0)) for own in gradients]

    def loadings(self, points: Points) -> list[Loading]:
        return [Loading(self.root, self.stream, self.gradients(points))]
