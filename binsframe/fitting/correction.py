"""What the finite-sample correction needs from the rows: how each bin's weight and variance are spread over them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core import finite_sample, thin_tails
from binsframe.core.arrays import Array, Sparse
from binsframe.core.finite_sample import Correction, degrees_of_freedom
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, over, times, weights
from binsframe.fitting.keyed_sums import cross_table
from binsframe.fitting.losses.base import RowTerms
from binsframe.sample.factors import cluster_column
from binsframe.sample.variables import WEIGHT


def _cluster_weights(n_bins: int, n_clusters: list[int], batch: pl.DataFrame) -> tuple[Sparse, ...]:
    weight = (WEIGHT,) if WEIGHT in batch.columns else ()
    return tuple(
        cross_table(batch, "bin", cluster_column(index), (n_bins, size), [weight])
        for index, size in enumerate(n_clusters)
    )


def _squared_weights(design: Design, batch: pl.DataFrame) -> Array:
    weight = weights(batch)
    assert weight is not None
    return design.moments(batch, over(weight**2, frequencies(batch)))[:, 0]


@dataclass(frozen=True)
class ScoreSums:
    powers: Array  # each bin's Σu² and Σu⁴
    curvature: Array | None  # under a link or with thin tails, each bin's Σ c tᵃ
    scores: Array | None  # with thin tails, each bin's Σ u tᵃ
    squares: Array | None  # and its Σ u² tᵃ


def score_sums(design: Design, has_link: bool, has_thin_tails: bool, batch: pl.DataFrame, row: RowTerms) -> ScoreSums:
    frequency, bins = frequencies(batch), batch["bin"].to_numpy().astype(np.intp)
    square = over(row.score**2, frequency) if row.square is None else row.square
    powers = [np.bincount(bins, part, design.layout.n_bins) for part in (square, over(square**2, frequency))]
    curvature = scores = squares = None
    if has_thin_tails:
        design = replace(design, order=design.order + 1)
        scores = design.moments(batch, row.score)
        squares = replace(design, order=2 * design.order).moments(batch, square)
    if has_link or has_thin_tails:
        curvature = replace(design, order=2 * design.order).moments(batch, times(row.curvature, np.ones(batch.height)))
    return ScoreSums(np.column_stack(powers), curvature, scores, squares)


class Corrector:
    """Make it before the rows are first summed, so that a scan takes its sums in the same pass."""

    def __init__(self, binned: Binned) -> None:
        self._binned, self._clusters = binned, binned.sample.clusters
        self._by_cluster = self._squares = None
        if self._clusters:
            task = partial(_cluster_weights, binned.layout.n_bins, [factor.table.height for factor in self._clusters])
            self._by_cluster = binned.source.later("weighing clusters", task)
        elif binned.weighted:
            self._squares = binned.source.later("summing weights", partial(_squared_weights, binned.design(0)))

    def _cluster_tables(self, group: int) -> list[Sparse]:
        """Bin × cluster, for each cluster column."""
        tables, bins = self._by_cluster.result() if self._by_cluster else (), self._binned.layout.bins(group)
        return [table[bins, factor.of(group)] for table, factor in zip(tables, self._clusters, strict=True)]

    def _df(self, group: int, pools: Sparse | Array) -> Array:
        """`pools` has a row of ones and zeros for each set of bins."""
        mass = self._binned.products[group].moments[:, 0]
        if not self._clusters:
            squares = mass if self._squares is None else self._squares.result()[self._binned.layout.bins(group)]
            return degrees_of_freedom(pools @ mass, pools @ squares)
        squares = np.max([((pools @ table) ** 2).sum(axis=1) for table in self._cluster_tables(group)], axis=0)
        return degrees_of_freedom(pools @ mass, squares)

    def overall_df(self, group: int) -> float:
        return float(self._df(group, np.ones((1, len(self._binned.partitions[group]))))[0])

    def of_polynomial(self, group: int) -> Correction:
        partition = self._binned.partitions[group]
        return Correction(self._df(group, partition.sides())[partition.side])

    def of_spline(self, group: int, basis: Basis, sums: ScoreSums, has_link: bool) -> Correction:
        partition, bins = basis.partition, self._binned.layout.bins(group)
        squares, fourths = sums.powers[bins].T
        # A continuous spline leans on the bins on either side.
        df = self._df(group, partition.windows(min(basis.degree.s, 1)))
        df, share = finite_sample.with_tails(df, squares, fourths, partition)
        # A GLM's sandwich collapses where it fits a lone event exactly, while its inverse curvature grows there.
        moments = self._binned.products[group].moments
        curvature = moments if sums.curvature is None else sums.curvature[bins]
        unit_covariance = basis.factor(curvature if has_link else moments).solve(np.eye(basis.size))
        dispersion = finite_sample.pooled_dispersion(partition, squares, curvature[:, 0]) if has_link else None
        misfit = None
        if sums.scores is not None and sums.squares is not None and thin_tails.has_any(basis):
            misfit = thin_tails.misfit_covariance(basis, sums.scores[bins], curvature, sums.squares[bins])
        return Correction(df, unit_covariance, 1.0 if self._clusters else share, dispersion, misfit)

    def rests_on_one_cluster(self, group: int, is_global: bool) -> Array:
        partition = self._binned.partitions[group]
        found = np.zeros(len(partition), dtype=bool)
        for table in self._cluster_tables(group):
            if is_global:
                found |= finite_sample.rests_on_one_cluster(partition.sides() @ table)[partition.side]
            else:
                found |= finite_sample.rests_on_one_cluster(table)
        return found
