"""Estimands that are made from curves: differences, sums of a curve's bins, and parts of a curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.equations.cholesky import square_root
from binsframe.core.estimand import Estimand, Gradient, Loading, OfOneCurve, Relation, Values, covariance_between
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition


@dataclass(frozen=True)
class Difference:
    """One estimand less another. `cross` is the covariance of their curves' coefficients, if they have one."""

    group: OfOneCurve
    reference: OfOneCurve
    cross: Array | None = None
    dependence: Relation = "same clusters"

    def at(self, points: Points) -> Values:
        one, other = self.group.at(points), self.reference.at(points)
        variance = one.std_error**2 + other.std_error**2
        if self.cross is not None:
            variance -= 2 * covariance_between(
                self.cross, self.group.gradients(points), self.reference.gradients(points)
            )
        return one.less(other, variance, "independent" if self.cross is None else self.dependence)

    def loadings(self, points: Points) -> list[Loading]:
        [other] = self.reference.loadings(points)
        return [*self.group.loadings(points), replace(other, gradients=[-own for own in other.gradients])]


@dataclass(frozen=True)
class _Pinned:
    """A curve at points of its own, one for all or one for each, wherever it is asked for."""

    curve: Curve
    points: Points

    def _for(self, points: Points) -> Points:
        return self.points.where(np.arange(len(points)) % max(len(self.points), 1))

    def at(self, points: Points) -> Values:
        return self.curve.at(self._for(points))

    def gradients(self, points: Points) -> list[Gradient]:
        return self.curve.gradients(self._for(points))

    def loadings(self, points: Points) -> list[Loading]:
        return self.curve.loadings(self._for(points))


@dataclass(frozen=True)
class Contrast(Difference):
    """A curve less its own value elsewhere."""

    @classmethod
    def of(cls, curve: Curve, reference: Points) -> Contrast:
        return cls(curve, _Pinned(curve, reference), curve.covariance, "same curve")


def jointly(one: Curve, other: Curve, cross: Array) -> tuple[Curve, Curve, Array]:
    """The two curves with shared draws. Several cluster columns can leave negative eigenvalues, which become 0."""
    assert one.covariance is not None and other.covariance is not None
    size, cross = one.size, cross[: one.size, : other.size]
    root = square_root(np.block([[one.covariance, cross], [cross.T, other.covariance]]))
    first, second = (
        replace(curve, covariance=own @ own.T, shared_root=own, stream=one.stream)
        for curve, own in ((one, root[:size]), (other, root[size:]))
    )
    return first, second, root[:size] @ root[size:].T


def _dense(gradients: Sequence[Gradient], size: int) -> Array:
    """Point × coefficient."""
    dense = np.zeros((len(gradients[0].first), size))
    for gradient in gradients:
        is_whole = gradient.values.shape[1] == size
        places = slice(None) if is_whole else (np.arange(len(dense))[:, None], gradient.columns)
        dense[places] += gradient.values if np.isfinite(gradient.values).all() else np.nan_to_num(gradient.values)
    return dense


def _variance(loadings: list[Loading]) -> Array:
    moved: dict[int, Array] = {}
    for own in loadings:
        moved[own.stream] = _dense(own.gradients, len(own.root)) @ own.root + moved.get(own.stream, 0.0)
    return np.asarray(sum((own**2).sum(axis=1) for own in moved.values()))


@dataclass(frozen=True)
class Blend:
    """Weighted sums of any estimand that has a variance. With `is_taken`, the estimand itself less those."""

    estimand: Estimand
    terms: Points
    values: Values  # the estimand's, at the terms
    weights: Callable[[Points], Array]  # point × term
    is_taken: bool = False

    @cached_property
    def _of_terms(self) -> list[tuple[Loading, Array]]:
        return [(own, _dense(own.gradients, len(own.root))) for own in self.estimand.loadings(self.terms)]

    def _sums(self, points: Points, sign: float = 1.0) -> list[Loading]:
        weights, first = sign * self.weights(points), np.zeros(len(points), dtype=np.intp)
        return [replace(own, gradients=[Gradient(first, weights @ dense)]) for own, dense in self._of_terms]

    def loadings(self, points: Points) -> list[Loading]:
        return [*self.estimand.loadings(points), *self._sums(points, -1.0)] if self.is_taken else self._sums(points)

    def std_error(self, points: Points) -> Array:
        return np.asarray(np.sqrt(_variance(self.loadings(points))))

    def at(self, points: Points) -> Values:
        sums = self.values.sums(self.weights(points), _variance(self._sums(points)))
        if not self.is_taken:
            return sums
        return self.estimand.at(points).less(sums, _variance(self.loadings(points)), "same curve")


@dataclass(frozen=True)
class Combination:
    """Weighted sums of a curve at some points. The `bin` of a point where it is asked for says which sum."""

    curve: Curve
    weights: Array  # sum × term
    terms: Points | None = None  # by default, a step function's bins
    partition: Partition | None = None  # if instead there is a sum for each of these bins

    def _weights(self, points: Points) -> Array:
        return np.asarray(self.weights[points.bin if self.partition is None else self.partition.locate(points.anchor)])

    @cached_property
    def _of_terms(self) -> tuple[Values, Array]:
        """Each term's value, and its gradient in all coefficients."""
        points = self.curve.basis.partition.middles if self.terms is None else self.terms
        return self.curve.at(points), _dense(self.curve.gradients(points), self.curve.size)

    def gradients(self, points: Points) -> list[Gradient]:
        return [Gradient(np.zeros(len(points), dtype=np.intp), self._weights(points) @ self._of_terms[1])]

    def at(self, points: Points) -> Values:
        variance = np.full(len(points), np.nan)
        if self.curve.covariance is not None:
            gradients = self.gradients(points)
            variance = np.maximum(covariance_between(self.curve.covariance, gradients, gradients), 0.0)
        return self._of_terms[0].sums(self._weights(points), variance)

    def loadings(self, points: Points) -> list[Loading]:
        return [Loading(self.curve.root, self.curve.stream, self.gradients(points))]


@dataclass(frozen=True)
class Restricted:
    """An estimand that is known only in some bins of a partition."""

    estimand: Estimand
    partition: Partition
    known: Array

    def at(self, points: Points) -> Values:
        values, known = self.estimand.at(points), self.known[self.partition.locate(points.anchor)]
        return replace(
            values,
            estimate=np.where(known, values.estimate, np.nan),
            std_error=np.where(known, values.std_error, np.nan),
        )

    def loadings(self, points: Points) -> list[Loading]:
        return self.estimand.loadings(points)
