"""Newey and West's variance, and Driscoll and Kraay's: clusters that are periods, and correlated up to some lags."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide
from binsframe.core.equations.system import System
from binsframe.core.splines.partition import runs_table
from binsframe.core.threads import blocks, in_parallel
from binsframe.fitting.binned import Binned
from binsframe.fitting.variances.clustered import ClusterScores, cluster_factor, cluster_scores
from binsframe.fitting.variances.sandwich import Middle, MiddleOf, Sandwich, SandwichVariance
from binsframe.fitting.variances.units import ClusterUnits, Units, effective
from binsframe.groups import Failure
from binsframe.sample.sample import Sample

_BLOCK_ENTRIES = 2_000_000
_POOL_ENTRIES = 30_000
_STRIDE = 16
_STEPS_A_WINDOW = 64
_FEWEST_PERIODS = 5  # the default has no lag with fewer


def _running_sums(changes: Array) -> Array:
    """In place, and in strides, which is three times as fast as `cumsum` down the columns."""
    strides = changes.reshape(-1, _STRIDE, changes.shape[1])
    strides[1:, 0] += strides[:-1].sum(axis=1).cumsum(axis=0)
    for place in range(1, _STRIDE):
        strides[:, place] += strides[:, place - 1]
    return strides.reshape(changes.shape)


def _in_steps(ranks: Array, widths: Array) -> tuple[Array, Array]:
    """Periods are joined while the window keeps enough steps, which moves its width by under 1%."""
    step = np.maximum(widths // _STEPS_A_WINDOW, 1)
    return ranks // step, (widths + step // 2) // step


@dataclass(frozen=True)
class _PeriodScores(ClusterScores):
    """Its one clustering is numbered by the periods' ranks. M is the mean square of moving sums of `lags` + 1."""

    lags: int

    def _moving_sums(self, ends: slice) -> Array:
        """A period enters the sum at its own rank, and leaves after the lags. Those changes are sparse."""
        [(_, ranks, scores)], count = self.clusterings, ends.stop - ends.start
        own = slice(*ranks.searchsorted([ends.start - self.lags, ends.stop]))
        places = np.clip(ranks[own, None] - ends.start + [0, self.lags + 1], 0, count)
        signs, starts = np.tile([1.0, -1.0], len(places)), 2 * np.arange(len(places) + 1)
        changes = sparse.csc_array((signs, places.ravel(), starts), (count + 1, len(places))).tocsr()[:count]
        return _running_sums(self.system.cluster_rows(scores[own].combined(changes)))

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
    advice = "periods. {fewer}hoose fewer lags."
    spent_df = 1.5  # a coefficient takes a window of periods, and Bartlett's weights count that as so many

    def __init__(self, binned: Binned, ends: Array, ranks: Array, widths: Array) -> None:
        super().__init__(binned, ends)
        steps = np.array(_in_steps(ranks, widths))
        firsts = np.flatnonzero(np.diff(steps, prepend=-1).any(axis=0))
        self._joined, (self._ranks, self._widths) = runs_table(np.append(firsts, len(ranks))).T, steps[:, firsts]

    @cached_property
    def _by_step(self) -> Sparse:
        [(table, _)] = self._tables.result()
        return table @ self._joined

    def df(self, pools: Sparse, bins: Array | slice = slice(None)) -> tuple[Array, Array]:
        table = self._by_step[bins]

        def sums(some: slice) -> Array:
            pooled = pools[some] @ table
            return np.array([pooled.sum(axis=1), *_kernel_sums(pooled, self._ranks, self._widths)])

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
        ranks, lags = self._periods(binned.sample)
        return _PeriodUnits(binned, ends, ranks, lags[binned.sample.clusters[0].group] + 1)

    def middles(self, sandwich: Sandwich) -> MiddleOf:
        sample, layout = sandwich.binned.sample, sandwich.binned.layout
        [time], (ranks, lags) = sample.clusters, self._periods(sample)
        [scores] = sandwich.sum(partial(cluster_scores, sandwich.design, [len(ranks)], sandwich.nested))

        def middle(system: System, group: int, n: float, k: int) -> Middle:
            own, count = time.of(group), time.n_levels[group]
            steps, width = ranks[own], lags[group] + 1
            if self.is_rough:
                steps, width = _in_steps(steps, width)
            parts = [(1, steps, layout.totals_of(group, scores, own))]
            found = _PeriodScores(system, cluster_factor(count, n, k), parts, int(width) - 1)
            return Middle(found.factor * np.asarray(found.meat(found)), shared=found if self.shares_periods else None)

        return middle

    def require_clusters(self, sample: Sample, group: int) -> None:
        [time], needed = sample.clusters, max(_FEWEST_PERIODS, (self.lags or 0) + 2)
        if (count := time.n_levels[group]) < needed:
            remedy = "Choose fewer lags." if count >= _FEWEST_PERIODS else "Use a finer time, or another variance."
            raise Failure(f"{time.term[0].what} has {count:,} period(s), and this needs at least {needed:,}. {remedy}")
