"""What limits and tests need of a curve, or of anything made from curves: values, and how they move."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
from scipy.special import ndtr

from binsframe.core.arrays import Array, divide
from binsframe.core.splines.grids import Points


class Link(Protocol):
    """A link, its inverse, and the inverse's first two derivatives, as statsmodels spells them."""

    def __call__(self, mean: Any, /) -> Any: ...

    def inverse(self, index: Any, /) -> Any: ...

    def inverse_deriv(self, index: Any, /) -> Any: ...

    def inverse_deriv2(self, index: Any, /) -> Any: ...


def is_identity(link: Link | None) -> bool:
    return link is None or getattr(link, "power", None) == 1


def is_log(link: Link | None) -> bool:
    return "Log" in {kind.__name__ for kind in type(link).__mro__}


def bend_of(link: Link, index: Array) -> Array:
    """The inverse link's second derivative. Where a probability is flat, statsmodels' can be of any size."""
    bend = np.nan_to_num(link.inverse_deriv2(index), posinf=0, neginf=0)
    if hasattr(link, "power") or is_log(link):
        return np.asarray(bend)
    is_flat = np.abs(link.inverse_deriv(index)) < np.finfo(float).eps
    return np.where(is_flat & (np.abs(bend) > 1e-12), 0.0, bend)


def extreme_means(link: Link) -> Array:
    with np.errstate(all="ignore"):
        return np.sort(link.inverse(np.array([-1e12, 1e12])))


@dataclass(frozen=True)
class Gradient:
    """Of the estimate at each point, in a run of a curve's coefficients."""

    first: Array  # where each point's run begins
    values: Array  # point × coefficient

    @property
    def columns(self) -> Array:
        return np.asarray(self.first[:, None] + np.arange(self.values.shape[1]))

    def __neg__(self) -> Gradient:
        return Gradient(self.first, -self.values)


def covariance_between(matrix: Array, left: Sequence[Gradient], right: Sequence[Gradient]) -> Array:
    """At each point, from the covariance of the coefficients that the two sides' gradients are in."""
    total = np.zeros(len(left[0].first))
    for one in left:
        for other in right:
            if len(total) and not np.ptp(one.first) and not np.ptp(other.first):
                block = matrix[np.ix_(one.columns[0], other.columns[0])]
                total += ((one.values @ block) * other.values).sum(axis=1)
                continue
            columns = one.columns
            for step, values in enumerate(other.values.T):
                total += (matrix[columns, (other.first + step)[:, None]] * one.values).sum(axis=1) * values
    return total


@dataclass(frozen=True)
class Loading:
    """How normal draws move an estimate at each point."""

    root: Array  # of the coefficients' covariance: coefficient × draw
    stream: int  # which normal draws to use
    gradients: Sequence[Gradient]


Relation = Literal["independent", "same clusters", "same curve"]  # of two estimates


def weighted_total(weights: Array, column: Array) -> Array:
    """Along the first axis. A term of weight 0 may be unknown."""
    if np.isfinite(column).all():
        return np.asarray(np.einsum("a...,a...->...", weights, column))
    return np.asarray(np.where(weights != 0, weights * column, 0.0).sum(axis=0))


@dataclass(frozen=True)
class Values:
    """An estimand at some points. NaN marks what is not identified, or has no standard error."""

    estimate: Array
    std_error: Array
    index: tuple[Values, Link] | None = None  # a GLM's level takes its limits from here, which keeps them in range
    BY_POINT: ClassVar[tuple[str, ...]] = ("estimate", "std_error")

    def through(self, link: Link, boundary: Array) -> Values:
        """The mean, if these are values of the index."""
        with np.errstate(all="ignore"):
            mean, slope = link.inverse(self.estimate), link.inverse_deriv(self.estimate)
            # statsmodels overflows where a probability is flat.
            scaled = self._scaled(np.where(np.isfinite(mean), np.where(np.isnan(slope), 0.0, slope), np.nan))
        return replace(scaled, estimate=np.where(np.isfinite(mean), mean, boundary), index=(self, link))

    def _scaled(self, slope: Array) -> Values:
        return replace(self, std_error=np.abs(slope) * self.std_error)

    @property
    def has_room(self) -> Array:
        """Where limits lie apart."""
        return self.std_error > 0

    @property
    def reported_error(self) -> Array:
        return self.std_error

    def p_values(self) -> Array:
        """Of each point alone, against 0."""
        return np.asarray(2 * ndtr(-np.abs(divide(self.estimate, self.std_error, np.nan))))

    def limits(self, gaussian: float | Array, *, uniform: bool) -> tuple[Array, Array]:
        """`gaussian` is the critical value that would hold if the standard errors were known."""
        if self.index is None:
            return self._own_limits(gaussian, uniform)
        return self._limits_through(*self.index, gaussian, uniform)

    def _own_limits(self, gaussian: float | Array, uniform: bool) -> tuple[Array, Array]:
        return self.estimate - gaussian * self.std_error, self.estimate + gaussian * self.std_error

    def _limits_through(self, index: Values, link: Link, gaussian: float | Array, uniform: bool) -> tuple[Array, Array]:
        ends = index.limits(gaussian, uniform=uniform)
        if 0 < getattr(link, "power", 1) != 1:
            # Under a root such as the square root, the mean is 0 at an index of 0, and would fold back beyond it.
            side = np.where(index.estimate < 0, -1.0, 1.0)
            ends = side * np.maximum(side * ends[0], 0.0), side * np.maximum(side * ends[1], 0.0)
        with np.errstate(all="ignore"):
            first, second = link.inverse(ends[0]), link.inverse(ends[1])
            rising = ~(link.inverse_deriv(index.estimate) < 0)
        low, high = np.where(rising, first, second), np.where(rising, second, first)
        # Past the pole of an inverse link, that side of the interval is unbounded.
        return np.where(low <= self.estimate, low, np.nan), np.where(high >= self.estimate, high, np.nan)

    def _terms(self, join: Callable[[list[Array]], Array], *others: Values) -> Self:
        columns: Any = {name: join([getattr(own, name) for own in (self, *others)]) for name in self.BY_POINT}
        return replace(self, index=None, **columns)

    def where(self, keep: Array) -> Self:
        """As terms of sums, which have no index."""
        return self._terms(lambda columns: columns[0][keep])

    def _combined(self, weights: Array, variance: Array) -> Self:
        """Of terms that lie along the first axis."""
        apart = weighted_total(weights**2, self.std_error**2)
        variance = np.where(variance < 1e-12 * apart, 0.0, variance + 0 * apart)
        return replace(self, estimate=weighted_total(weights, self.estimate), std_error=np.sqrt(variance))

    def sums(self, weights: Array, variance: Array) -> Self:
        """`weights` is sum × point, and `variance` is each sum's own."""
        return self._terms(np.column_stack)._combined(weights.T, variance)

    def over_runs(self, terms: Values, weights: Array) -> Self:
        """Of sums that are means over runs of bins."""
        return self

    def less(self, other: Values, variance: Array, relation: Relation) -> Self:
        return self._terms(np.array, other)._combined(np.array([[1.0], [-1.0]]), variance)


class Estimand(Protocol):
    def at(self, points: Points) -> Values: ...

    def loadings(self, points: Points) -> list[Loading]: ...


class OfOneCurve(Estimand, Protocol):
    def gradients(self, points: Points) -> list[Gradient]: ...
