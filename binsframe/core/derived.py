"""Estimands that are made from curves: differences, sums of a curve's bins, and parts of a curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand, Gradient, Loading, Values, covariance_between
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition


@dataclass(frozen=True)
class Difference:
    """One estimand less another, each of which rests on one curve."""

    group: Estimand
    reference: Estimand

    def at(self, points: Points) -> Values:
        one, other = self.group.at(points), self.reference.at(points)
        variance = one.std_error**2 + other.std_error**2
        both: Any = map(np.column_stack, zip(one.columns, other.columns, strict=True))
        return Values(*both).combined(np.array([1.0, -1.0]), variance)

    def loadings(self, points: Points) -> list[Loading]:
        [other] = self.reference.loadings(points)
        return [*self.group.loadings(points), replace(other, gradients=[-own for own in other.gradients])]


@dataclass(frozen=True)
class Combination:
    """Weighted sums of a step function's bins. A point's `bin` says which sum, unless there is one for each bin."""

    curve: Curve
    weights: Array  # sum × bin
    has_sum_a_bin: bool = False

    def _weights(self, points: Points) -> Array:
        rows = self.curve.basis.partition.locate(points.anchor) if self.has_sum_a_bin else points.bin
        return np.asarray(self.weights[rows])

    @cached_property
    def _of_bins(self) -> tuple[Values, Array]:
        """Each bin's value, and its gradient in all coefficients."""
        points = self.curve.basis.partition.middles
        dense = np.zeros((len(points), self.curve.size))
        for gradient in self.curve.gradients(points):
            dense[np.arange(len(points))[:, None], gradient.columns] += np.nan_to_num(gradient.values)
        return self.curve.at(points), dense

    def _gradients(self, points: Points) -> list[Gradient]:
        return [Gradient(np.zeros(len(points), dtype=np.intp), self._weights(points) @ self._of_bins[1])]

    def at(self, points: Points) -> Values:
        variance = np.full(len(points), np.nan)
        if self.curve.covariance is not None:
            gradients = self._gradients(points)
            variance = np.maximum(covariance_between(self.curve.covariance, gradients, gradients), 0.0)
        return self._of_bins[0].combined(self._weights(points), variance)

    def loadings(self, points: Points) -> list[Loading]:
        return [Loading(self.curve.root, self.curve.stream, self._gradients(points))]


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
