"""A fitted curve: its value, gradient and standard error at any point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binsframe.core import finite_sample
from binsframe.core.arrays import Array, divide, moved_by
from binsframe.core.equations.cholesky import square_root
from binsframe.core.estimand import Link, Loading, Values
from binsframe.core.finite_sample import Correction
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import BinValues

_POINTS_OF_A_BIN = np.linspace(0, 1, 5)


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
    without_error: Array | None = None  # the bins that have no standard error
    correction: Correction | None = None
    stream: int = 0  # which normal draws to use: curves that are compared need different ones

    @cached_property
    def on_index(self) -> Curve:
        return self if self.link is None else replace(self, link=None)

    @cached_property
    def _root(self) -> Array:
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
        if self.without_error is not None:
            lost |= self.without_error[bins]
        return estimate, np.where(lost, np.nan, self.basis.quadratic_form(self.covariance, bins, gradient)), gradient

    def _unit_variance(self, bins: Array, gradient: Array) -> Array:
        """d(x): the variance that the spline alone would have under noise of variance 1."""
        assert self.correction is not None and self.correction.unit_covariance is not None
        return self.basis.quadratic_form(self.correction.unit_covariance, bins, gradient)

    @cached_property
    def _df(self) -> BinValues:
        assert self.correction is not None
        return self.basis.along(self.correction.df)

    @cached_property
    def _noise(self) -> BinValues:
        """ρ̄: the noise that the standard errors imply in each bin, pooled with its neighbours'."""
        partition = self.basis.partition
        bins = np.repeat(np.arange(len(partition)), len(_POINTS_OF_A_BIN))
        x = (partition.edges[:-1, None] + np.diff(partition.edges)[:, None] * _POINTS_OF_A_BIN).ravel()
        _, variance, gradient = self._estimate(bins, x)
        known = ~np.isnan(variance)
        ratio = divide(
            np.bincount(bins, np.where(known, variance, 0.0)),
            np.bincount(bins, np.where(known, self._unit_variance(bins, gradient), 0.0)),
            np.nan,
        )
        noise = finite_sample.pooled_ratio(partition, ratio)
        if self.correction is not None and self.correction.dispersion is not None:
            noise = np.fmax(noise, self.correction.dispersion)
        return self.basis.along(noise)

    def at(self, points: Points) -> Values:
        bins = self.basis.partition.locate(points.anchor)
        if self.link is not None and self.deriv == 0:
            return self.on_index.at(points).through(self.link, self.boundary[bins])
        estimate, variance, gradient = self._estimate(bins, points.x)
        std_error, correction = np.sqrt(variance), self.correction
        if correction is None:
            return Values.asymptotic(estimate, std_error)
        t = self.basis.partition.position(bins, points.x)
        df = self._df.at(bins, t)
        if correction.unit_covariance is None:
            return Values(estimate, std_error, std_error, std_error, df)
        floor = self._noise.at(bins, t) * self._unit_variance(bins, gradient)
        floored = finite_sample.floored(variance, floor, df)
        interval_error = std_error + correction.interval_share * (floored - std_error)
        if correction.misfit is not None:
            misfit = self.basis.quadratic_form(correction.misfit, bins, gradient)
            floored = finite_sample.floored(variance, floor, df, misfit)
        return Values(estimate, std_error, interval_error, floored, df)

    def loadings(self, points: Points) -> list[Loading]:
        bins = self.basis.partition.locate(points.anchor)
        return [Loading(self._root, self.stream, self.basis.first[bins], self._linearise(bins, points.x)[1])]
