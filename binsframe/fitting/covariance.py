"""One group's covariance, and what it has in common with another group's where they share clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.equations.sums import KeyedTotals
from binsframe.core.equations.system import System
from binsframe.core.threads import blocks

_BLOCK_ENTRIES = 500_000


@dataclass(frozen=True)
class ClusterScores:
    """A sandwich's clusters: for each clustering, its sign, the clusters' pooled numbers and their scores."""

    system: System
    factor: float
    clusterings: list[tuple[int, Array, KeyedTotals]]

    def cross(self, other: ClusterScores) -> Array | None:
        meat = None
        for (sign, labels, scores), (_, other_labels, other_scores) in zip(
            self.clusterings, other.clusterings, strict=True
        ):
            _, own, theirs = np.intersect1d(labels, other_labels, assume_unique=True, return_indices=True)
            for some in blocks(len(own), max(_BLOCK_ENTRIES // self.system.regressors.size, 256)):
                left, right = (
                    self.system.cluster_rows(scores[own[some]]),
                    other.system.cluster_rows(other_scores[theirs[some]]),
                )
                meat = sign * left.T @ right + (0 if meat is None else meat)
        if meat is None:
            return None
        half = other.system.influence(other.system.solve(meat.T)).T
        return np.asarray(np.sqrt(self.factor * other.factor) * self.system.influence(self.system.solve(half)))


@dataclass(frozen=True)
class ClusterDraws:
    """A bootstrap's draws about their mean, scaled so that their cross-product is the covariance."""

    labels: Array
    deviations: Array

    def cross(self, other: ClusterDraws) -> Array | None:
        return self.deviations.T @ other.deviations if np.isin(self.labels, other.labels).any() else None


@dataclass(frozen=True)
class Covariance:
    whole: Array  # of the spline coefficients at the evaluation point, and then of the controls'
    without_curvature: Array  # spline coefficients that therefore have no standard error
    clusters: ClusterScores | ClusterDraws | None = None

    @property
    def curve(self) -> Array:
        return self.whole[: len(self.without_curvature), : len(self.without_curvature)]

    @property
    def controls(self) -> Array:
        """The variance of each control's coefficient."""
        return np.diag(self.whole)[len(self.without_curvature) :]

    def across(self, other: Covariance) -> Array | None:
        """With another group's coefficients. None if the two have no cluster in common."""
        return None if self.clusters is None else self.clusters.cross(other.clusters)  # type: ignore[arg-type]
