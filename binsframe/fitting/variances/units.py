"""How the bins' weight is spread over independent units, rows or clusters: a variance's degrees of freedom."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, Sparse, divide, hankel
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, over, powers_of_t, times, weight_term, weights
from binsframe.fitting.keyed_sums import cross_table
from binsframe.sample.factors import cluster_column


def effective(total: Array, squares: Array) -> Array:
    """From the sum of the units' weights and of their squares: their effective number, less one."""
    return np.asarray(np.maximum(divide(total**2, squares) - 1, 1.0))


def _of_shares(total: Array, squares: Array) -> Array:
    return np.where(total > 0, effective(total, squares), np.inf)


@dataclass(frozen=True)
class Shares:
    """At each of some points, by the units' shares of the estimate's variance there."""

    df: Array | float
    worst_df: Array  # if all of the variance is the units' own: a cluster's rows then share one shock
    largest: Array | float


class Units(ABC):
    """Make it before the rows are first summed, so that a scan takes its sums in the same pass.

    A row of `pools` has ones at a set of bins. `shares` may be asked for in the bins that were marked as `ends`.
    """

    advice: str  # their name, and what gives more of them
    spent_df = 0.0  # by fitting three bins. For rows, n/(n − k) has made up for that.

    def __init__(self, binned: Binned) -> None:
        self._binned = binned

    def df(self, pools: Sparse, bins: Array | slice = slice(None)) -> tuple[Array, Array]:
        """With the factor by which a variance falls short, for what fitting takes out of correlated residuals."""
        df = effective(pools @ self._binned.sums.products.moments[bins, 0], self._squares(pools, bins))
        return df, np.ones(len(df))

    @abstractmethod
    def _squares(self, pools: Sparse, bins: Array | slice) -> Array:
        """The sum of the squares of the units' weights in each pool."""

    def largest_share(self, pools: Sparse) -> Array:
        """Of a pool's weight, that one unit of several rows holds."""
        return np.zeros(pools.shape[0])

    @abstractmethod
    def shares(self, group: int, influence: Array, squared: Array) -> Iterator[Shares]:
        """The arrays are bin × power × point: a row's influence on the estimate, and its square, in powers of t."""


def _squared_weights(design: Design, batch: pl.DataFrame) -> Array:
    weight = times(weights(batch), np.ones(batch.height))
    return design.moments(batch, over(weight**2, frequencies(batch)))


class RowUnits(Units):
    advice = "rows. {only_fewer}"

    def __init__(self, binned: Binned, ends: Array) -> None:
        super().__init__(binned)
        design, self._moments = binned.design(4 * binned.order if ends.any() else 0), None
        if binned.weighted or design.order:
            self._moments = binned.source.later("summing weights", partial(_squared_weights, design))

    def _squares(self, pools: Sparse, bins: Array | slice) -> Array:
        moments = self._binned.sums.products.moments if self._moments is None else self._moments.result()
        return np.asarray(pools @ moments[bins, 0])

    def shares(self, group: int, influence: Array, squared: Array) -> Iterator[Shares]:
        assert self._moments is not None
        powers = squared.shape[1]
        total = np.einsum("ja,jan->n", self._binned.products[group].moments[:, :powers], squared)
        of_squares = hankel(self._moments.result()[self._binned.layout.bins[group]], powers, powers)
        yield Shares(np.inf, _of_shares(total, np.einsum("jan,jab,jbn->n", squared, of_squares, squared)), 0.0)


def _cluster_weights(
    n_clusters: list[int], is_end: Array, order: int, batch: pl.DataFrame
) -> tuple[tuple[Sparse, Sparse | None], ...]:
    """For each cluster column: bin × cluster, and at the ends each cluster's Σ ω tᵃ in each bin."""
    weight, n_bins = weight_term(batch), len(is_end)
    moments = powers_of_t(weight, 2 * order)
    columns = [cluster_column(index) for index in range(len(n_clusters))]
    ends = None
    if order:
        ends = batch.select("bin", "t", *weight, *columns).filter(pl.Series(is_end).gather(batch["bin"]))
    return tuple(
        (
            cross_table(batch, "bin", column, (n_bins, size), [weight]),
            None if ends is None else cross_table(ends, column, "bin", (size, n_bins), moments),
        )
        for column, size in zip(columns, n_clusters, strict=True)
    )


class ClusterUnits(Units):
    """With several cluster columns, the coarsest decides."""

    advice = "clusters. {fewer}luster on a finer column."
    spent_df = 2.0  # the third is the one that `effective` takes off

    def __init__(self, binned: Binned, ends: Array) -> None:
        super().__init__(binned)
        sizes = [factor.table.height for factor in binned.sample.clusters]
        self._tables = binned.source.later("weighing clusters", partial(_cluster_weights, sizes, ends, binned.order))

    def _squares(self, pools: Sparse, bins: Array | slice) -> Array:
        return np.asarray(np.max([((pools @ own[bins]) ** 2).sum(axis=1) for own, _ in self._tables.result()], axis=0))

    def largest_share(self, pools: Sparse) -> Array:
        pooled = [pools @ table for table, _ in self._tables.result()]
        largest = [np.maximum.reduceat(np.append(own.data, 0.0), own.indptr[:-1]) for own in pooled]
        return divide(np.max(largest, axis=0), pooled[0].sum(axis=1))

    def shares(self, group: int, influence: Array, squared: Array) -> Iterator[Shares]:
        bins, (_, powers, n_points) = self._binned.layout.bins[group], squared.shape
        for (_, moments), factor in zip(self._tables.result(), self._binned.sample.clusters, strict=True):
            assert moments is not None
            own = moments[factor.of(group), bins.start * powers : bins.stop * powers]
            own = own[np.flatnonzero(np.diff(own.indptr))]
            apart, together = own @ squared.reshape(-1, n_points), (own @ influence.reshape(-1, n_points)) ** 2
            df, worst_df = (_of_shares(each.sum(axis=0), (each**2).sum(axis=0)) for each in (apart, together))
            yield Shares(df, worst_df, divide(apart.max(axis=0), apart.sum(axis=0)))
