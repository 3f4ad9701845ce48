"""What limits and tests need of a curve, or of the difference of two."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from binsframe.core import finite_sample
from binsframe.core.arrays import Array
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition


class Link(Protocol):
    """A link, its inverse, and the inverse's first two derivatives, as statsmodels spells them."""

    def __call__(self, mean: Any, /) -> Any: ...
    def inverse(self, index: Any, /) -> Any: ...
    def inverse_deriv(self, index: Any, /) -> Any: ...
    def inverse_deriv2(self, index: Any, /) -> Any: ...


def is_identity(link: Link | None) -> bool:
    return link is None or getattr(link, "power", None) == 1


@dataclass(frozen=True)
class Loading:
    """How one curve's coefficients move an estimate at each point."""

    root: Array  # of their covariance
    stream: int  # which normal draws to use
    first: Array
    gradient: Array  # point × function active there


@dataclass(frozen=True)
class Values:
    """An estimand at some points. NaN marks what is not identified, or has no standard error."""

    estimate: Array
    std_error: Array
    # What limits are built from. Without the finite-sample correction, the standard error and infinity.
    interval_error: Array
    band_error: Array
    df: Array
    index: tuple[Values, Link] | None = None  # a GLM's level takes its limits from here, which keeps them in range

    @classmethod
    def asymptotic(cls, estimate: Array, std_error: Array) -> Values:
        return cls(estimate, std_error, std_error, std_error, np.full(len(estimate), np.inf))

    def through(self, link: Link, boundary: Array) -> Values:
        """The mean, if these are values of the index."""
        with np.errstate(all="ignore"):
            mean, slope = link.inverse(self.estimate), np.abs(link.inverse_deriv(self.estimate))
            slope = np.where(np.isfinite(mean), slope, np.nan)
            return Values(
                np.where(np.isfinite(mean), mean, boundary),
                slope * self.std_error,
                slope * self.interval_error,
                slope * self.band_error,
                self.df,
                (self, link),
            )

    def limits(self, gaussian: float, *, uniform: bool) -> tuple[Array, Array]:
        """`gaussian` is the critical value that would hold if the standard errors were known."""
        if self.index is None:
            error = self.band_error if uniform else self.interval_error
            margin = finite_sample.t_critical_value(gaussian, self.df) * error
            return self.estimate - margin, self.estimate + margin
        index, link = self.index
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


class Estimand(Protocol):
    def at(self, points: Points) -> Values: ...
    def loadings(self, points: Points) -> list[Loading]: ...


@dataclass(frozen=True)
class Difference:
    """One group's curve less another's. The two are independent."""

    group: Estimand
    reference: Estimand

    def at(self, points: Points) -> Values:
        one, other = self.group.at(points), self.reference.at(points)
        return Values(
            one.estimate - other.estimate,
            np.hypot(one.std_error, other.std_error),
            np.hypot(one.interval_error, other.interval_error),
            np.hypot(one.band_error, other.band_error),
            finite_sample.welch((one.band_error**2, other.band_error**2), (one.df, other.df)),
        )

    def loadings(self, points: Points) -> list[Loading]:
        [other] = self.reference.loadings(points)
        return [*self.group.loadings(points), replace(other, gradient=-other.gradient)]


@dataclass(frozen=True)
class Restricted:
    """An estimand that is known only in some bins of a partition."""

    estimand: Estimand
    partition: Partition
    known: Array

    def at(self, points: Points) -> Values:
        values, known = self.estimand.at(points), self.known[self.partition.locate(points.anchor)]
        estimate, std_error, interval_error, band_error = (
            np.where(known, each, np.nan)
            for each in (values.estimate, values.std_error, values.interval_error, values.band_error)
        )
        return Values(estimate, std_error, interval_error, band_error, values.df)

    def loadings(self, points: Points) -> list[Loading]:
        return self.estimand.loadings(points)
