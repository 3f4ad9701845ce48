"""What limits and tests need of a curve, or of anything made from curves: values, and how they move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from binsframe.core import finite_sample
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


@dataclass(frozen=True)
class Values:
    """An estimand at some points. NaN marks what is not identified, or has no standard error."""

    estimate: Array
    std_error: Array
    # The finite-sample correction's. Without it they are infinity and zeros.
    df: Array
    pooled: Array  # the variance that the noise around each point implies
    least: Array  # as much of it as a GLM keeps in any case
    skew: Array  # how the variance moves with the mean
    drift: Array  # how that of a GLM's index does, which no neighbour bounds
    misfit: Array  # what a band adds to the variance, for the bias in a thin tail of x
    index: tuple[Values, Link] | None = None  # a GLM's level takes its limits from here, which keeps them in range
    largest: float = np.inf  # that a limit can be in size

    @classmethod
    def asymptotic(cls, estimate: Array, std_error: Array) -> Values:
        zeros = np.zeros(len(estimate))
        return cls(estimate, std_error, zeros + np.inf, zeros, zeros, zeros, zeros, zeros)

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.estimate, self.std_error, self.df, self.pooled, self.least, self.skew, self.drift, self.misfit

    def through(self, link: Link, boundary: Array) -> Values:
        """The mean, if these are values of the index."""
        with np.errstate(all="ignore"):
            mean, slope = link.inverse(self.estimate), link.inverse_deriv(self.estimate)
            slope = np.where(np.isfinite(mean), slope, np.nan)
            return Values(
                np.where(np.isfinite(mean), mean, boundary),
                np.abs(slope) * self.std_error,
                self.df,
                slope**2 * self.pooled,
                slope**2 * self.least,
                slope * (self.skew + self.drift / finite_sample.DRIFT),
                0 * self.drift,
                slope**2 * self.misfit,
                (self, link),
            )

    def error_at(self, distance: Array) -> Array:
        """se*, by which a band or a test judges a bound that lies so far above the estimate."""
        suggested, explained = finite_sample.bounds_on_variance(self.std_error**2, self.pooled, self.least, self.df)
        variance = np.minimum(suggested, explained + np.maximum(self.skew * distance, 0))
        return np.asarray(np.sqrt(variance + np.maximum(self.drift * distance, 0) + self.misfit))

    @property
    def has_room(self) -> Array:
        """Where limits lie apart. Among events they can, even where no row has one."""
        return np.asarray((self.std_error > 0) | ((self.std_error == 0) & (self.pooled * np.abs(self.skew) > 0)))

    @property
    def is_probability(self) -> bool:
        return self.index is not None and np.allclose(extreme_means(self.index[1]), [0, 1])

    def limits(self, gaussian: float | Array, *, uniform: bool) -> tuple[Array, Array]:
        """`gaussian` is the critical value that would hold if the standard errors were known."""
        if self.index is None:
            low, high = np.clip(self._own_limits(gaussian, uniform), -self.largest, self.largest)
            return low, high
        index, link = self.index
        limits = np.array(self._limits_through(index, link, gaussian, uniform))
        if (lacks_index := np.isnan(index.std_error) & self.has_room).any():
            limits = np.where(lacks_index, np.clip(self._own_limits(gaussian, uniform), *extreme_means(link)), limits)
        return limits[0], limits[1]

    @property
    def reported_error(self) -> Array:
        """A mean that has no index has limits, but no standard error."""
        return self.std_error if self.index is None else self.std_error + 0 * self.index[0].std_error

    def _own_limits(self, gaussian: float | Array, uniform: bool) -> tuple[Array, Array]:
        t, misfit = finite_sample.t_critical_value(gaussian, self.df), self.misfit if uniform else 0.0
        suggested, explained = finite_sample.bounds_on_variance(self.std_error**2, self.pooled, self.least, self.df)
        skew, drift = (np.maximum([-own, own], 0) for own in (self.skew, self.drift))

        def distance(variance: Array, slope: Array) -> Array:
            """The δ at which δ² = t²(variance + slope × δ)."""
            half = t**2 * slope / 2
            return np.asarray(half + np.sqrt(half**2 + t**2 * (variance + misfit)))

        below, above = np.minimum(distance(suggested, drift), distance(explained, skew + drift))
        return self.estimate - below, self.estimate + above

    def _limits_through(self, index: Values, link: Link, gaussian: float | Array, uniform: bool) -> tuple[Array, Array]:
        ends = index.limits(gaussian, uniform=uniform)
        if 0 < getattr(link, "power", 1) != 1:
            # Under a root such as the square root, the mean is 0 at an index of 0, and would fold back beyond it.
            side = np.where(index.estimate < 0, -1.0, 1.0)
            ends = side * np.maximum(side * ends[0], 0.0), side * np.maximum(side * ends[1], 0.0)
        with np.errstate(all="ignore"):
            first, second = link.inverse(ends[0]), link.inverse(ends[1])
            rising = link.inverse_deriv(index.estimate) >= 0
        low, high = np.where(rising, first, second), np.where(rising, second, first)
        # Past the pole of an inverse link, that side of the interval is unbounded.
        return np.where(low <= self.estimate, low, np.nan), np.where(high >= self.estimate, high, np.nan)

    def combined(self, weights: Array, variance: Array) -> Values:
        """Weighted sums along the first axis, whose own variance is given. A term of weight 0 may be unknown."""

        def total(column: Array, power: int) -> Array:
            return np.asarray(np.where(weights != 0, weights**power * column, 0.0).sum(axis=0))

        apart, pooled = total(self.std_error**2, 2), total(self.pooled, 2)
        # What correlation does to the estimated variance, it is taken to do to the pooled one.
        variance = np.where(variance < 1e-12 * apart, 0.0, variance + 0 * apart)
        correlated, largest = divide(variance, apart, 1.0), np.maximum(self.std_error**2, self.pooled)
        shares = divide(np.where(weights != 0, weights**2 * largest, 0.0), total(largest, 2))
        return Values(
            total(self.estimate, 1),
            np.sqrt(variance),
            df=divide(1.0, np.where(shares > 0, shares**2 / self.df, 0.0).sum(axis=0), np.inf),  # Welch's
            pooled=pooled * correlated,
            least=total(self.least, 2) * correlated,
            skew=divide(total(self.skew * self.pooled, 3), pooled),
            drift=divide(total(self.drift * self.pooled, 3), pooled),
            misfit=total(self.misfit, 2) * np.minimum(correlated, 1.0),
        )


class Estimand(Protocol):
    def at(self, points: Points) -> Values: ...

    def loadings(self, points: Points) -> list[Loading]: ...


class OfOneCurve(Estimand, Protocol):
    def gradients(self, points: Points) -> list[Gradient]: ...
