"""The rule: t in place of normal quantiles, and a standard error that may rise to its neighbours'.

A supremum finds the one place where a standard error came out too small.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from binsframe.core.arrays import Array, divide
from binsframe.core.estimand import Relation, Values, extreme_means, weighted_total
from binsframe.core.student import as_gaussian, t_critical_value
from binsframe.correction.thresholds import THRESHOLDS


@dataclass(frozen=True, kw_only=True)
class CorrectedValues(Values):
    df: Array
    pooled: Array  # the variance that the noise around each point implies
    least: Array  # as much of it as a GLM keeps in any case
    skew: Array  # how the variance moves with the mean
    drift: Array  # how that of a GLM's index does, which no neighbour bounds
    misfit: Array  # what a band adds to the variance, for the bias in a thin tail of x
    unseen: Array  # the variance that fitting takes out of clusters' residuals, which a point's t allows for
    overall_df: float  # of all the rows
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)  # at which limits stop
    BY_POINT: ClassVar = (*Values.BY_POINT, "df", "pooled", "least", "skew", "drift", "misfit", "unseen")

    @property
    def _bounds_on_variance(self) -> tuple[Array, Array]:
        """The most that the neighbours' noise suggests, and the most that its own sampling error explains."""
        variance = self.std_error**2
        return np.maximum(variance, self.pooled), np.maximum(
            variance * (1 + THRESHOLDS.doubt / self.df) ** 2, self.least
        )

    def t_against(self, bound: Array | float) -> Array:
        """The estimate's distance from a bound in se*, by which a band or a test judges it."""
        (suggested, explained), distance = self._bounds_on_variance, bound - self.estimate
        variance = np.minimum(suggested, explained + np.maximum(self.skew * distance, 0))
        return divide(-distance, np.sqrt(variance + np.maximum(self.drift * distance, 0) + self.misfit), np.nan)

    def _own_limits(self, gaussian: float | Array, uniform: bool) -> tuple[Array, Array]:
        t, misfit = t_critical_value(gaussian, self.df), self.misfit if uniform else 0.0
        suggested, explained = self._bounds_on_variance
        skew, drift = (np.maximum([-own, own], 0) for own in (self.skew, self.drift))

        def distance(variance: Array, slope: Array) -> Array:
            """The δ at which δ² = t²(variance + slope × δ)."""
            half = t**2 * slope / 2
            return np.asarray(half + np.sqrt(half**2 + t**2 * (variance + misfit)))

        below, above = np.minimum(distance(suggested, drift), distance(explained, skew + drift))
        low, high = np.clip([self.estimate - below, self.estimate + above], *self.bounds)
        return low, high

    def limits(self, gaussian: float | Array, *, uniform: bool) -> tuple[Array, Array]:
        low, high = super().limits(gaussian, uniform=uniform)
        if self.index is not None and (lacks_index := np.isnan(self.index[0].std_error) & self.has_room).any():
            own = np.clip(self._own_limits(gaussian, uniform), *extreme_means(self.index[1]))
            low, high = np.where(lacks_index, own, (low, high))
        return low, high

    def p_values(self) -> Array:
        t = replace(self, misfit=0 * self.misfit).t_against(0.0)  # as for an interval
        return np.asarray(2 * special.ndtr(-np.abs(as_gaussian(t, self.df))))

    @property
    def has_room(self) -> Array:
        """Among events, limits can lie apart even where no row has one."""
        return np.asarray((self.std_error > 0) | ((self.std_error == 0) & (self.pooled * np.abs(self.skew) > 0)))

    @property
    def reported_error(self) -> Array:
        """A mean that has no index has limits, but no standard error."""
        return self.std_error if self.index is None else self.std_error + 0 * self.index[0].std_error

    def _scaled(self, slope: Array) -> Values:
        variances: Any = {name: slope**2 * getattr(self, name) for name in ("pooled", "least", "misfit", "unseen")}
        skew = slope * (self.skew + self.drift / THRESHOLDS.drift)
        return replace(self, std_error=np.abs(slope) * self.std_error, skew=skew, drift=0 * self.drift, **variances)

    def _combined(self, weights: Array, variance: Array) -> Self:
        squares = weights**2
        total, of_cubes = partial(weighted_total, squares), partial(weighted_total, squares * weights)
        plain, pooled = super()._combined(weights, variance), total(self.pooled)
        # What correlation does to the estimated variance, it is taken to do to the pooled one.
        correlated = divide(plain.std_error**2, total(self.std_error**2), 1.0)
        largest = np.maximum(self.std_error**2, self.pooled)
        shares = divide(np.where(weights != 0, squares * largest, 0.0), total(largest))
        return replace(
            plain,
            bounds=(-np.inf, np.inf),
            df=divide(1.0, np.where(shares > 0, shares**2 / self.df, 0.0).sum(axis=0), np.inf),  # Welch's
            pooled=pooled * correlated,
            least=total(self.least) * correlated,
            skew=divide(of_cubes(self.skew * self.pooled), pooled),
            drift=divide(of_cubes(self.drift * self.pooled), pooled),
            unseen=total(self.unseen) * correlated,
            misfit=total(self.misfit) * np.minimum(correlated, 1.0),
        )

    def over_runs(self, terms: Values, weights: Array) -> Self:
        """A run holds its own neighbours, so their noise is no bound on the skew. Nor has it more units than all.

        Its degrees of freedom grow with its length, while the share of its variance that is unseen does not shrink.
        """
        assert isinstance(terms, CorrectedValues)
        # Each point counts the clusters of three bins. So k points have those of k + 2, where Welch's sum has 3k.
        shared = (self.df + 2 * weighted_total(weights.T, terms.df[:, None])) / 3
        df = np.minimum(np.where(self.unseen > 0, np.minimum(shared, self.df), self.df), self.overall_df)
        drift = self.drift + self.skew
        return replace(self, df=df, skew=0 * self.skew, drift=drift, misfit=self.misfit + self.unseen)

    def less(self, other: Values, variance: Array, relation: Relation) -> Self:
        assert isinstance(other, CorrectedValues)
        found = super().less(other, variance, relation)
        if self.index is not None and np.allclose(extreme_means(self.index[1]), [0, 1]) and np.isfinite(found.df).any():
            found = replace(found, bounds=(-1.0, 1.0))
        if relation == "same clusters":  # the two have no more of them than either has
            return replace(found, df=np.minimum(found.df, np.maximum(self.df, other.df)))
        if relation == "same curve":
            # The two skews are taken to cancel, unless a side has no events, and so nothing but its skew.
            skew = found.skew * ((self.std_error == 0) | (other.std_error == 0))
            return replace(found, df=np.minimum(found.df, self.overall_df), skew=skew, drift=0 * found.drift)
        return found
