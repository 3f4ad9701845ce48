"""A curve that knows its degrees of freedom and the noise around each point, which its values' limits need."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from binsframe.core.arrays import Array, divide
from binsframe.core.curve import Curve, joined
from binsframe.core.estimand import Values, is_log
from binsframe.core.splines.grids import Points
from binsframe.core.splines.stack import Stack
from binsframe.correction.degrees_of_freedom import PLACES, df_at
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.correction.values import CorrectedValues
from binsframe.correction.windows import Noise


@dataclass(frozen=True, kw_only=True)
class CorrectedCurve(Curve):
    df: Array  # bin × place; NaN where the curve rests on one cluster
    shortfall: Array  # of each bin's variance, as a factor
    bounds: Array  # bin × 2: where limits stop
    overall_df: float
    spent_df: float = 0.0  # those that fitting takes from the clusters around a point
    noise: Noise | None = None  # a global polynomial has none

    @classmethod
    def of(cls, curve: Curve, **added: Any) -> CorrectedCurve:
        return cls(**{name: getattr(curve, name) for name in curve.__dataclass_fields__} | added)

    def without_misfit(self) -> CorrectedCurve:
        return self if self.noise is None else replace(self, noise=replace(self.noise, misfit=None))

    @cached_property
    def pooled_noise(self) -> Array:
        """ρ̄: the noise that the standard errors imply in each bin, pooled over its window."""
        noise, partition = self.noise, self.basis.partition
        assert noise is not None
        bins = np.arange(len(partition)).repeat(len(PLACES))
        _, variance, gradient = self._estimate(bins, partition.at_places(PLACES).ravel())
        known = ~np.isnan(variance)
        unit = np.bincount(bins, np.where(known, self.basis.quadratic_form(noise.unit_covariance, bins, gradient), 0))
        mass = noise.moments[:, 0] * (unit > 0)
        pooled = noise.windows.ratio(mass * divide(np.bincount(bins, np.where(known, variance, 0.0)), unit), mass)
        return pooled if noise.dispersion is None else np.maximum(pooled, noise.dispersion)

    def _values(self, bins: Array, x: Array) -> CorrectedValues:
        (estimate, variance, gradient), noise = self._estimate(bins, x), self.noise
        t = self.basis.partition.position(bins, x)
        df, zeros = df_at(self.df, bins, t), np.zeros(len(t))
        found: Any = dict.fromkeys(("pooled", "least", "skew", "drift", "misfit"), zeros)
        if noise is not None:
            unit = self.basis.quadratic_form(noise.unit_covariance, bins, gradient)
            found["pooled"] = unit * self.basis.along(self.pooled_noise).at(bins, t)
            skew = zeros if self.deriv else unit * self.basis.along(noise.skew).at(bins, t)
            if noise.misfit is not None:
                found["misfit"] = self.basis.quadratic_form(noise.misfit, bins, gradient)
            if noise.sure_share is None:
                found["skew"] = skew
            else:
                # At most the family's own variance: an overdispersed neighbour says nothing of a lone event here.
                found["least"] = np.minimum(found["pooled"], unit) * self.basis.along(noise.sure_share).at(bins, t)
                found["drift"] = THRESHOLDS.drift * skew
        if self.shortfall.max() > 1:
            shortfall = self.basis.along(self.shortfall).at(bins, t)
            found["pooled"] = shortfall * np.maximum(variance, found["pooled"])
            found["least"] = shortfall * np.maximum(variance * (1 + THRESHOLDS.doubt / df) ** 2, found["least"])
        found["unseen"] = found["pooled"] * self.spent_df / df
        std_error = np.where(np.isnan(df), np.nan, np.sqrt(variance))
        bounds = self.bounds[:, 0][bins], self.bounds[:, 1][bins]
        return CorrectedValues(estimate, std_error, df=df, overall_df=self.overall_df, bounds=bounds, **found)

    def at(self, points: Points) -> Values:
        """A bin without events has no index, but a mean of δ there would have a variance of about δ over its rows."""
        means = super().at(points)
        if self.noise is None or means.index is None or np.isnan(self.boundary).all():
            return means
        assert isinstance(means, CorrectedValues)
        bins = self.basis.partition.locate(points.anchor)
        exposure = self.noise.exposure[bins, 1 * (self.boundary[bins] > 0)]
        unit = self.on_index.pooled_noise[bins] / exposure
        # The mean whose variance caps the limit: 1 for a probability, and for a rate one event in each row.
        most = unit * self.basis.partition.count[bins] if is_log(self.link) else 1.0
        fills = ~np.isnan(self.boundary[bins]) & (unit > 0) & ~np.isnan(means.df)
        for marked in self.without_error.values():
            fills &= ~marked[bins]
        return replace(
            means,
            std_error=np.where(fills, 0.0, means.std_error),
            pooled=np.where(fills, unit * most, means.pooled),
            skew=np.where(fills, np.where(self.boundary[bins] > 0, -unit, unit), means.skew),
            least=np.where(fills, 0.0, means.least),
            misfit=np.where(fills, 0.0, means.misfit),
            unseen=np.where(fills, 0.0, means.unseen),
        )

    def std_error(self, points: Points) -> Array:
        """Where it is above 0, it owes nothing to the neighbours' noise."""
        return replace(self, noise=None).at(points).std_error

    @property
    def kind(self) -> Hashable | None:
        of_noise = None if self.noise is None else self.noise.dispersion is None
        return None if (plain := super().kind) is None else (plain, of_noise)

    def stacked(self, stack: Stack, curves: Sequence[Self]) -> Self:
        noises = [curve.noise for curve in curves if curve.noise is not None]
        noise = Noise.stacked(stack, noises) if noises else None
        return replace(super().stacked(stack, curves), noise=noise, **joined(curves, ["df", "shortfall", "bounds"]))
