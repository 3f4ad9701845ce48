"""A fitted curve: its value, gradient and standard error at any point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from binsframe.core.arrays import Array, moved_by
from binsframe.core.equations.cholesky import square_root
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition


class Link(Protocol):
    """An inverse link and its first two derivatives, as statsmodels spells them."""

    def inverse(self, index: Any, /) -> Any: ...
    def inverse_deriv(self, index: Any, /) -> Any: ...
    def inverse_deriv2(self, index: Any, /) -> Any: ...


@dataclass(frozen=True)
class Loading:
    """How one curve's coefficients move an estimate at each point."""

    root: Array  # of their covariance
    stream: int  # which normal draws to use: curves that are compared need different ones
    first: Array
    gradient: Array  # point × function alive there


@dataclass(frozen=True)
class Values:
    """An estimand at some points. NaN marks what is not identified, or has no standard error."""

    estimate: Array
    std_error: Array
    # A GLM's level takes its limits from those of the index, which keeps them in range.
    index: tuple[Array, Array, Link] | None = None

    def limits(self, critical_value: float) -> tuple[Array, Array]:
        if self.index is None:
            margin = critical_value * self.std_error
            return self.estimate - margin, self.estimate + margin
        index, std_error, link = self.index
        with np.errstate(all="ignore"):
            ends = [link.inverse(index + sign * critical_value * std_error) for sign in (-1, 1)]
            rising = link.inverse_deriv(index) >= 0
        low, high = np.where(rising, ends[0], ends[1]), np.where(rising, ends[1], ends[0])
        # Past the pole of an inverse link, that side of the interval is unbounded.
        return np.where(low <= self.estimate, low, np.nan), np.where(high >= self.estimate, high, np.nan)


class Estimand(Protocol):
    """What layers and tests need: a curve, or the difference of two."""

    def at(self, points: Points) -> Values: ...
    def loadings(self, points: Points) -> list[Loading]: ...


@dataclass(frozen=True)
class Curve:
    """The `deriv`-th derivative of link⁻¹(b(x)'β + origin), with the controls already folded into β."""

    basis: Basis
    coefficients: Array
    origin: float
    covariance: Array | None
    blind: Array  # directions of β that the rows cannot see
    silent: Array  # bins without a standard error
    boundary: Array  # bins where a GLM's mean is at the end of its range hold that value; others NaN
    link: Link | None = None
    deriv: int = 0
    stream: int = 0

    @cached_property
    def _root(self) -> Array:
        assert self.covariance is not None
        return square_root(self.covariance)

    def _std_error(self, bins: Array, gradient: Array) -> Array:
        if self.covariance is None:
            return np.full(len(bins), np.nan)
        alive = self.basis.alive
        blocks = self.covariance[alive[:, :, None], alive[:, None, :]]
        variance = np.einsum("na,nab,nb->n", gradient, blocks[bins], gradient)
        return np.where(self.silent[bins], np.nan, np.sqrt(np.maximum(variance, 0.0)))

    def _linearise(self, points: Points) -> tuple[Array, Array, Array, Array]:
        """The bins, the index, the estimate, and its gradient in the coefficients alive there."""
        bins = self.basis.partition.locate(points.anchor)
        local = self.coefficients[self.basis.alive[bins]]
        level = self.basis.evaluate(bins, points.x)
        index = np.einsum("na,na->n", level, local) + self.origin
        gradient = self.basis.evaluate(bins, points.x, self.deriv) if self.deriv else level
        estimate = np.einsum("na,na->n", gradient, local) if self.deriv else index
        if self.link is None:
            return bins, index, estimate, gradient
        with np.errstate(all="ignore"):
            slope = self.link.inverse_deriv(index)
            if self.deriv == 0:
                return bins, index, self.link.inverse(index), slope[:, None] * level
            bend = self.link.inverse_deriv2(index) * estimate
            return bins, index, slope * estimate, slope[:, None] * gradient + bend[:, None] * level

    def _unseen(self, bins: Array, gradient: Array) -> Array:
        unseen = np.zeros(len(bins), dtype=bool)
        affected = np.flatnonzero(self.basis.bins_of(moved_by(self.blind))[bins])
        if len(affected):
            local = gradient[affected]
            moved = np.einsum("na,nar->nr", local, self.blind[self.basis.alive[bins[affected]]])
            unseen[affected] = ~(np.abs(moved).max(axis=1) <= 1e-6 * np.abs(local).max(axis=1))
        return unseen

    def at(self, points: Points) -> Values:
        bins, index, estimate, gradient = self._linearise(points)
        boundary = self.boundary[bins]
        lost = self._unseen(bins, gradient) | ~np.isnan(boundary) | ~np.isfinite(estimate)
        # At the end of its range the index is infinite, and the mean is flat.
        stand_in = np.nan if self.link is None else boundary * (self.deriv == 0)
        estimate = np.where(lost, stand_in, estimate)
        std_error = np.where(lost, np.nan, self._std_error(bins, gradient))
        if self.link is None or self.deriv:
            return Values(estimate, std_error)
        on_index = np.where(lost, np.nan, self._std_error(bins, self.basis.evaluate(bins, points.x)))
        return Values(estimate, std_error, (index, on_index, self.link))

    def loadings(self, points: Points) -> list[Loading]:
        bins, _, _, gradient = self._linearise(points)
        return [Loading(self._root, self.stream, self.basis.first[bins], gradient)]


@dataclass(frozen=True)
class Difference:
    """One group's curve less another's. The two are independent."""

    group: Curve
    reference: Curve

    def at(self, points: Points) -> Values:
        one, other = self.group.at(points), self.reference.at(points)
        return Values(one.estimate - other.estimate, np.hypot(one.std_error, other.std_error))

    def loadings(self, points: Points) -> list[Loading]:
        [other] = self.reference.loadings(points)
        return [*self.group.loadings(points), Loading(other.root, other.stream, other.first, -other.gradient)]


@dataclass(frozen=True)
class Restricted:
    """An estimand that is known only in some bins of a partition."""

    estimand: Estimand
    partition: Partition
    known: Array

    def at(self, points: Points) -> Values:
        values, known = self.estimand.at(points), self.known[self.partition.locate(points.anchor)]
        return Values(np.where(known, values.estimate, np.nan), np.where(known, values.std_error, np.nan))

    def loadings(self, points: Points) -> list[Loading]:
        return self.estimand.loadings(points)
