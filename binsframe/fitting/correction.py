"""What the finite-sample correction needs from the rows: how each bin's weight is spread over rows or clusters."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from binsframe.core import finite_sample
from binsframe.core.arrays import Array, Sparse
from binsframe.core.equations.cholesky import COLLINEAR, BandFactor
from binsframe.core.finite_sample import Correction, degrees_of_freedom
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, over, weights
from binsframe.fitting.keyed_sums import cross_table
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

    def correction(self, group: int, basis: Basis, is_global: bool) -> Correction:
        partition, is_clustered = basis.partition, bool(self._clusters)
        if is_global:
            return Correction(self._df(group, partition.sides())[partition.side], None, is_clustered)
        band = basis.band(self._binned.products[group].moments)
        unit_covariance = BandFactor(band, COLLINEAR * band[0]).solve(np.eye(basis.size))
        # A continuous spline leans on the bins on either side.
        return Correction(self._df(group, partition.windows(min(basis.degree.s, 1))), unit_covariance, is_clustered)

    def rests_on_one_cluster(self, group: int, is_global: bool) -> Array:
        partition = self._binned.partitions[group]
        found = np.zeros(len(partition), dtype=bool)
        for table in self._cluster_tables(group):
            if is_global:
                found |= finite_sample.rests_on_one_cluster(partition.sides() @ table)[partition.side]
            else:
                found |= finite_sample.rests_on_one_cluster(table)
        return found
