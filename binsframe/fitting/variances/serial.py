"""Newey and West's variance, and Driscoll and Kraay's: clusters that are periods, and correlated up to some lags."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide, starts_of
from binsframe.core.equations.system import System
from binsframe.core.threads import blocks, in_parallel
from binsframe.fitting.binned import Binned
from binsframe.fitting.variances.clustered import ClusterScores, cluster_factor, cluster_scores
from binsframe.fitting.variances.sandwich import Middle, MiddleOf, Sandwich, SandwichVariance
from binsframe.fitting.variances.units import ClusterUnits, Units, effective
from binsframe.groups import Failure
from binsframe.sample.factors import Factor, cluster_column
from binsframe.sample.sample import Sample

_BLOCK_ENTRIES = 2_000_000
_POOL_ENTRIES = 30_000
_STRIDE = 16
_STEPS_A_WINDOW, _STEPS_A_SERIES = 16, 8192
_FEWEST_PERIODS = 5  # the default has no lag with fewer


def _running_sums(changes: Array) -> Array:
    """In place, of place in a stride × stride × column. That is three times as fast as `cumsum` down the columns."""
    changes[0, 1:] += changes[:, :-1].sum(axis=0).cumsum(axis=0)
    for place in range(1, _STRIDE):
        changes[place] += changes[place - 1]
    return changes


class _Steps(NamedTuple):
    """Runs of neighbouring periods, numbered through all groups."""

    of_periods: Array
    starts: Array  # of each group's
    ranks: Array  # within a group, as of its periods
    widths: Array  # of each group's window

    @classmethod
    def of(cls, time: Factor, ranks: Array, lags: Array, *, is_rough: bool) -> _Steps:
        """If rough, a long series' periods are joined while it and its window keep enough. The width moves under 3%."""
        size = np.maximum(np.minimum((lags + 1) // _STEPS_A_WINDOW, time.n_levels // _STEPS_A_SERIES) * is_rough, 1)
        ranks = ranks // size.repeat(time.n_levels)
        is_first = np.diff(ranks, prepend=-1) != 0
        is_first[time.starts[:-1][time.n_levels > 0]] = True
        before = starts_of(is_first)
        return cls(before[1:] - 1, before[time.starts], ranks[is_first], (lags + 1 + size // 2) // size)


@dataclass(frozen=True)
class _PeriodScores(ClusterScores):
    """Its one clustering is numbered by the periods' ranks. M is the mean square of moving sums of `lags` + 1."""

    lags: int

    def _moving_sums(self, ends: slice) -> Array:
        """A period enters the sum at its own rank, and leaves after the lags. Those changes are sparse.

        The sums come by their place in a stride, since M does not mind their order.
        """
        [(_, ranks, scores)], count = self.clusterings, ends.stop - ends.start
        own = slice(*ranks.searchsorted([ends.start - self.lags, ends.stop]))
        times = np.maximum((ranks[own, None] - ends.start + [0, self.lags + 1]).astype(np.int32), 0)
        signs, starts = (times < count) * [1.0, -1.0], 2 * np.arange(len(times) + 1, dtype=np.int32)
        stride, place = np.divmod(np.minimum(times, count - 1).ravel(), _STRIDE)
        changes = sparse.csc_array((signs.ravel(), place * (count // _STRIDE) + stride, starts), (count, len(times)))
        rows = self.system.cluster_rows(scores[own].combined(changes.tocsr()))
        return _running_sums(rows.reshape(_STRIDE, -1, rows.shape[1])).reshape(rows.shape)

    def meat(self, other: Self) -> Array | None:
        def products(ends: slice) -> Array:
            own = self._moving_sums(ends)
            return np.asarray(own.T @ (own if other is self else other._moving_sums(ends)))

        last = min(own.clusterings[0][1][-1] for own in (self, other)) + self.lags
        strides = max(_BLOCK_ENTRIES // self.system.regressors.size, self.lags) // _STRIDE + 1
        runs = blocks((last // _STRIDE + 1) * _STRIDE, strides * _STRIDE)
        return np.asarray(sum(in_parallel(products, runs)) / (self.lags + 1))


def _kernel_sums(table: Sparse, ranks: Array, widths: Array) -> Iterator[Array]:
    """ΣΣ k(t − r) WₜWᵣ in each row of a table of weights, and then the same with k². The arrays are by column.

    Time is cut into blocks of `widths` periods. Within one, and between neighbours, k is a line in the position u.
    """
    table.sort_indices()
    weight, width, rank = table.data, widths[table.indices], ranks[table.indices]
    row = np.arange(table.shape[0]).repeat(np.diff(table.indptr))
    key, u = row * (rank.max(initial=0) + 2 * width.max(initial=0)) + rank, rank % width / width
    first, middle = key.searchsorted(key - width, side="right"), key.searchsorted(key - rank % width)
    totals = np.pad(np.cumsum([weight, weight * u, weight * u**2], axis=1), ((0, 0), (1, 0)))
    at_middle = totals.take(middle, axis=1)
    earlier = [(1 - u, totals[:, :-1] - at_middle), (-u, at_middle - totals.take(first, axis=1))]
    for power in (1, 2):
        pairs = sum(
            math.comb(power, a) * start ** (power - a) * sums[a] for start, sums in earlier for a in range(power + 1)
        )
        yield np.bincount(row, weight * (weight + 2 * pairs), table.shape[0])


class _PeriodUnits(ClusterUnits):
    spent_df = 4.5  # each coefficient takes a window of periods, which Bartlett's weights count as 1.5

    def __init__(self, binned: Binned, ends: Array, steps: _Steps) -> None:
        super().__init__(binned, ends)
        self._steps, self._widths = steps, steps.widths.repeat(np.diff(steps.starts))
        self.advice = "periods. " + ("{fewer}hoose fewer lags." if steps.widths.max() > 1 else "{only_fewer}")

    @cached_property
    def _by_step(self) -> Sparse:
        [(table, _)], steps = self._tables.result(), self._steps
        parts = table.data, steps.of_periods[table.indices], table.indptr
        joined = sparse.csr_array(parts, (table.shape[0], len(steps.ranks)), copy=True)
        joined.sum_duplicates()
        return joined

    def df(self, pools: Sparse, bins: Array | slice = slice(None)) -> tuple[Array, Array]:
        table = self._by_step[bins]

        def sums(some: slice) -> Array:
            pooled = pools[some] @ table
            return np.array([pooled.sum(axis=1), *_kernel_sums(pooled, self._steps.ranks, self._widths)])

        runs = blocks(pools.shape[0], _POOL_ENTRIES * table.shape[0] // max(table.nnz, 1) + 1)
        total, correlated, squares = np.hstack(list(in_parallel(sums, runs)))
        df = effective(total, squares)
        # With a degree of freedom, half of the variance is left.
        return df, 1 / np.maximum(1 - divide(correlated, total**2), 0.5 * (df == 1) + 1e-3)


@dataclass(frozen=True)
class Serial(SandwichVariance):
    lags: int | None
    shares_periods: bool  # groups that are compared count the periods of all
    is_rough: bool = False  # as will do for choosing bins
    is_clustered = True

    def _periods(self, sample: Sample) -> tuple[Array, Array]:
        """The rank of each group's periods, and each group's lags."""
        [time] = sample.clusters
        ranks, counts = np.arange(len(time.group)) - time.starts[time.group], time.n_levels
        if self.shares_periods:
            ranks, counts = time.pooled, np.full(sample.n_groups, time.labels.height)
        if self.lags is not None:
            return ranks, np.minimum(counts, min(self.lags, counts.max()))  # which is too many, and will fail
        return ranks, np.minimum(1.3 * np.sqrt(counts) + 1e-9, (counts - 1) // 4).astype(int)

    def described(self, sample: Sample, group: int) -> str:
        lags = self._periods(sample)[1][group] if self.lags is None else self.lags
        return f"Newey–West, {lags:,} lag{'' if lags == 1 else 's'}"

    def units(self, binned: Binned, ends: Array) -> Units:
        [time] = binned.sample.clusters
        return _PeriodUnits(binned, ends, _Steps.of(time, *self._periods(binned.sample), is_rough=True))

    def middles(self, sandwich: Sandwich) -> MiddleOf:
        sample, layout, key = sandwich.binned.sample, sandwich.binned.layout, cluster_column(0)
        [time] = sample.clusters
        steps = _Steps.of(time, *self._periods(sample), is_rough=self.is_rough)
        numbers = pl.Series(key, steps.of_periods, dtype=pl.UInt32)
        scores_of = partial(cluster_scores, sandwich.design, [len(steps.ranks)], sandwich.nested)
        [scores] = sandwich.sum(lambda batch, row: scores_of(batch.with_columns(numbers.gather(batch[key])), row))

        def middle(system: System, group: int, n: float, k: int) -> Middle:
            own = slice(*steps.starts[group : group + 2].tolist())
            parts = [(1, steps.ranks[own], layout.totals_of(group, scores, own))]
            found = _PeriodScores(system, cluster_factor(time.n_levels[group], n, k), parts, steps.widths[group] - 1)
            return Middle(found.factor * np.asarray(found.meat(found)), shared=found if self.shares_periods else None)

        return middle

    def require_clusters(self, sample: Sample, group: int) -> None:
        [time], needed = sample.clusters, max(_FEWEST_PERIODS, (self.lags or 0) + 2)
        if (count := time.n_levels[group]) < needed:
            remedy = "Choose fewer lags." if count >= _FEWEST_PERIODS else "Use a finer time, or another variance."
            raise Failure(f"{time.term[0].what} has {count:,} period(s), and this needs at least {needed:,}. {remedy}")
