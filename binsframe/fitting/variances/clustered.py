"""The variance of independent clusters, in one column or several."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.sums import KeyedTotals
from binsframe.core.equations.system import System
from binsframe.core.threads import blocks
from binsframe.fitting.design import Design, times
from binsframe.fitting.losses.base import RowTerms
from binsframe.fitting.variances.nested import NestedEffects
from binsframe.fitting.variances.sandwich import Middle, MiddleOf, Sandwich, SandwichVariance
from binsframe.sample.factors import cluster_column
from binsframe.sample.sample import cluster_subsets

_BLOCK_ENTRIES = 500_000


@dataclass(frozen=True)
class ClusterScores:
    """A sandwich's clusters: for each clustering, its sign, the clusters' pooled numbers and their scores."""

    system: System
    factor: float
    clusterings: list[tuple[int, Array, KeyedTotals]]

    def meat(self, other: Self) -> Array | None:
        """The covariance of the two groups' scores."""
        meat = None
        for (sign, labels, scores), (_, other_labels, other_scores) in zip(
            self.clusterings, other.clusterings, strict=True
        ):
            _, own, theirs = np.intersect1d(labels, other_labels, assume_unique=True, return_indices=True)
            for some in blocks(len(own), max(_BLOCK_ENTRIES // self.system.regressors.size, 256)):
                left = self.system.cluster_rows(scores[own[some]])
                right = other.system.cluster_rows(other_scores[theirs[some]])
                meat = sign * left.T @ right + (0 if meat is None else meat)
        return meat

    def cross(self, other: Self) -> Array | None:
        if (meat := self.meat(other)) is None:
            return None
        half = other.system.influence(other.system.solve(meat.T)).T
        return np.asarray(np.sqrt(self.factor * other.factor) * self.system.influence(self.system.solve(half)))


def cluster_scores(
    design: Design, sizes: list[int], nested: NestedEffects | None, batch: pl.DataFrame, row: RowTerms
) -> tuple[KeyedTotals, ...]:
    def score(index: int) -> Array:
        return (
            row.score
            if nested is None
            else row.score + times(row.curvature, nested.of_rows(index, design.levels, batch))
        )

    return tuple(
        design.keyed_totals(batch, score(index), cluster_column(index), size) for index, size in enumerate(sizes)
    )


def cluster_factor(n_clusters: float, n: float, k: int) -> float:
    return float(n_clusters / (n_clusters - 1) * (n - 1) / (n - k))


@dataclass(frozen=True)
class Clustered(SandwichVariance):
    is_scaled: bool = True  # for the small sample
    is_clustered = True

    def middles(self, sandwich: Sandwich) -> MiddleOf:
        sample, layout = sandwich.binned.sample, sandwich.binned.layout
        clusterings, is_shared = sample.clusterings, any(factor.is_shared for factor in sample.clusters)
        sizes = [own.table.height for own in clusterings]
        scores = sandwich.sum(partial(cluster_scores, sandwich.design, sizes, sandwich.nested))
        signs = [1 if len(subset) % 2 else -1 for subset in cluster_subsets(len(sample.clusters))]

        def middle(system: System, group: int, n: float, k: int) -> Middle:
            assert sample.n_clusters is not None
            parts = [
                (sign, factor.pooled[factor.of(group)], layout.totals_of(group, own, factor.of(group)))
                for sign, factor, own in zip(signs, clusterings, scores, strict=True)
            ]
            factor = cluster_factor(sample.n_clusters[group], n, k) if self.is_scaled else 1.0
            matrix = factor * sum(sign * system.cluster_meat(own) for sign, _, own in parts)
            return Middle(matrix, len(parts) > 1, ClusterScores(system, factor, parts) if is_shared else None)

        return middle
