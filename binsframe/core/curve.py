"""A fitted curve: its value, gradient and standard error at any point."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from binsframe.core.arrays import Array, moved_by
from binsframe.core.average import Average
from binsframe.core.equations.cholesky import square_root
from binsframe.core.estimand import Gradient, Link, Loading, Values, bend_of, covariance_between
from binsframe.core.splines.basis import Basis, tilted_steps
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import clipped_edges
from binsframe.core.splines.stack import Stack


def joined(records: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """Each of these fields, with the records' arrays end to end."""
    fields = {name: [getattr(record, name) for record in records] for name in names}
    return {name: None if parts[0] is None else np.concatenate(parts) for name, parts in fields.items()}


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
    reach: tuple[float, float] = (-np.inf, np.inf)  # of bands and tests
    stream: int = 0  # which normal draws to use: curves that are compared need different ones
    average: Average | None = None  # over the rows' controls, whose coefficients then follow β in the covariance
    shared_root: Array | None = None  # its rows of the root of a covariance that it shares with another curve
    means: Array | None = None  # each bin's mean of x, for a test
    parts: tuple[Stack, Sequence[Curve]] | None = None  # of many groups' curves as one

    @property
    def size(self) -> int:
        return len(self.coefficients if self.covariance is None else self.covariance)

    @cached_property
    def trusted_edges(self) -> Array:
        """Of its pieces, as far as a band or a test goes."""
        return clipped_edges(self.basis.partition.edges, *self.reach)

    @cached_property
    def on_index(self) -> Self:
        return self if self.link is None else replace(self, link=None)

    @property
    def is_steps(self) -> bool:
        return not self.basis.degree.p and self.basis.size == len(self.basis.partition)

    @cached_property
    def between_means(self) -> Self:
        """A step of pooled values is the curve at its bin's mean of x. This is the curve at the bin's other x."""
        partition = self.basis.partition
        if not self.is_steps or partition.values is None:
            return self
        values = self.at(partition.middles)
        is_known = np.isnan(self.boundary) & ~np.isnan(values.estimate if self.covariance is None else values.std_error)
        return replace(self, basis=tilted_steps(partition, is_known))

    @cached_property
    def root(self) -> Array:
        assert self.covariance is not None
        if self.parts is not None:
            return self.parts[0].matrix([part.root for part in self.parts[1]])
        return square_root(self.covariance) if self.shared_root is None else self.shared_root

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
        if self.deriv and self.basis.degree.p:
            lost |= self.basis.is_constant[bins]
        if self.null_directions.shape[1]:
            lost |= self._is_unidentified(bins, gradient)
        lost |= ~np.isnan(boundary := self.boundary[bins])
        # At the end of its range the index is infinite, and the mean is flat.
        estimate = np.where(lost, np.nan if self.link is None else boundary * (self.deriv == 0), estimate)
        if self.covariance is None:
            return estimate, np.full(len(bins), np.nan), gradient
        for marked in self.without_error.values():
            lost |= marked[bins]
        variance = self.basis.quadratic_form(self.covariance, bins, gradient)
        if len(gradients) > 1:
            variance = np.maximum(covariance_between(self.covariance, gradients, gradients), 0.0)
        return estimate, np.where(lost, np.nan, variance), gradient

    def at(self, points: Points) -> Values:
        bins = self.basis.partition.locate(points.anchor)
        if self.link is not None and self.deriv == 0:
            return self.on_index.at(points).through(self.link, self.boundary[bins])
        return self._values(bins, points.x)

    def std_error(self, points: Points) -> Array:
        return self.at(points).std_error

    def _values(self, bins: Array, x: Array) -> Values:
        estimate, variance, _ = self._estimate(bins, x)
        return Values(estimate, np.sqrt(variance))

    def gradients(self, points: Points) -> list[Gradient]:
        bins = self.basis.partition.locate(points.anchor)
        if self.link is None and self.average is None:  # there is no need of the estimate
            gradients = [Gradient(self.basis.first[bins], self.basis.evaluate(bins, points.x, self.deriv))]
        else:
            gradients = self._linearise(bins, points.x)[1]
        if np.isnan(self.boundary).all():
            return gradients
        is_fitted = np.isnan(self.boundary[bins, None])
        return [replace(own, values=np.where(is_fitted, own.values, 0.0)) for own in gradients]

    def loadings(self, points: Points) -> list[Loading]:
        return [Loading(self.root, self.stream, self.gradients(points))]

    @property
    def kind(self) -> Hashable | None:
        """Curves of one kind can be stacked. None if it has more to it than values by bin and blocks by group."""
        is_plain = self.average is None and self.shared_root is None and not self.null_directions.size
        if not (is_plain and self.basis.partition.can_stack):
            return None
        return type(self).__name__, self.basis.degree, self.deriv, id(self.link), self.stream, self.covariance is None

    def stacked(self, stack: Stack, curves: Sequence[Self]) -> Self:
        """Curves of its kind, as one on their stack."""
        lacks_error = np.zeros(stack.bin_starts[-1], dtype=bool)
        for bins, curve in zip(stack.bins, curves, strict=True):
            for marked in curve.without_error.values():
                lacks_error[bins] |= marked
        covariances = [curve.covariance for curve in curves if curve.covariance is not None]
        return replace(
            self,
            basis=stack.basis,
            null_directions=np.zeros((stack.basis.size, 0)),
            covariance=stack.matrix(covariances) if covariances else None,
            without_error={"any": lacks_error},
            parts=(stack, curves),
            **joined(curves, ("coefficients", "origin", "boundary")),
        )
