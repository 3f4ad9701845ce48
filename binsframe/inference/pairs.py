"""Pairs of groups: which to compare, where they overlap, and the pieces of their difference."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.derived import Combination, Difference, jointly
from binsframe.core.splines.grids import loose_points
from binsframe.core.splines.partition import Partition, clipped_edges
from binsframe.errors import BinsError, ControlWarning, listing, warn
from binsframe.fitting.binned import Binned
from binsframe.fitting.point import incomparable_levels
from binsframe.fitting.slips.gaps import Gaps
from binsframe.groups import Failure, PerGroup, report
from binsframe.sample.sample import Sample
from binsframe.sources.text import as_text

Across = Callable[[int, int], Array | None]  # the covariance of two groups' coefficients, if they share clusters


def _cells(common: Partition, own: Partition) -> tuple[Array, Array, Array]:
    """Where the bins of two partitions meet: the first's bin, its weight there, and that weight's mean of x."""
    assert common.values is not None and common.mass is not None
    x, mass = common.values[common.mass > 0], common.mass[common.mass > 0]
    bins = common.locate(x)
    _, firsts, cells = np.unique(bins * len(own) + own.locate(x), return_index=True, return_inverse=True)
    total = np.bincount(cells, mass)
    return bins[firsts], total, x[firsts] + np.bincount(cells, mass * (x - x[firsts][cells])) / total  # exact for one


def _on_common_bins(curve: Curve, common: Partition) -> Combination:
    """Two groups fill a bin of pooled values differently, and so would differ there even if their curves did not."""
    bins, mass, x = _cells(common, curve.basis.partition)
    weights = (bins == np.arange(len(common))[:, None]) * mass / np.bincount(bins, mass)[bins]
    return Combination(curve.between_means, weights, loose_points(x), common)


@dataclass(frozen=True)
class Paired:
    """Two groups' curves, and what their difference needs."""

    curves: tuple[Curve, Curve]
    cross: Array | None
    common: Partition | None

    def difference(self, one: Curve, other: Curve) -> Difference:
        """Of the curves, or of the same on another scale."""
        if self.common is None:
            return Difference(one, other, self.cross)
        return Difference(_on_common_bins(one, self.common), _on_common_bins(other, self.common), self.cross)


@dataclass(frozen=True)
class Pair:
    group: int
    reference: int
    names: tuple[str, str]
    low: float
    high: float
    common: Partition | None = None  # bins of pooled values for both groups, whose `mass` weighs the values

    def overlapping(self) -> Pair:
        if not self.low < self.high:
            raise Failure("The groups' ranges of x do not overlap, so there is nowhere to compare them.")
        return self

    def curves(self, curves: PerGroup[Curve]) -> tuple[Curve, Curve]:
        return curves[self.group], curves[self.reference]

    def edges(self, own: Sequence[Array]) -> Array:
        """The union of the two groups' edges, on their common range."""
        low, high = max(edges[0] for edges in own), min(edges[-1] for edges in own)
        heaps = np.unique(np.concatenate([edges[1:][np.diff(edges) == 0] for edges in own]))
        edges = np.sort(np.concatenate([np.union1d(*own), heaps]))
        return np.asarray(edges[(edges >= low) & (edges <= high)])

    def trusted_edges(self, curves: PerGroup[Curve]) -> Array:
        """As far as both curves are trusted. If they meet only beyond that, there is nothing better than all of it."""
        if self.common is not None:
            return clipped_edges(self.common.edges, self.low, self.high)
        both = self.curves(curves)
        edges = self.edges([curve.trusted_edges for curve in both])
        return edges if len(edges) > 1 else self.edges([curve.basis.partition.edges for curve in both])

    def support(self, partitions: list[Partition]) -> Array | None:
        """Where a group's bins are values of x, its curve is known only there. Pooled ones count at their mean."""
        own = [partitions[group] for group in (self.group, self.reference)]
        if self.common is not None:
            return _cells(self.common, self.common)[2]
        known = [partition.values for partition in own if partition.values is not None]
        if not known:
            return None
        values = np.intersect1d(known[0], known[-1])
        return values[(values >= self.low) & (values <= self.high)]

    def lacks_rows(self, partitions: list[Partition], x: Array) -> Array:
        """Where a step of either group would only be its neighbour's."""
        return np.asarray(partitions[self.group].lacks_rows(x) | partitions[self.reference].lacks_rows(x))

    def paired(self, curves: PerGroup[Curve], across: Across) -> Paired:
        """The curves are those of `with_own_draws`. Two groups that share clusters come to share their draws."""
        one, other = self.curves(curves)
        cross = None if one.covariance is None else across(self.group, self.reference)
        if cross is not None:
            one, other, cross = jointly(one, other, cross)
        return Paired((one, other), cross, self.common if one.is_steps and other.is_steps else None)


def with_own_draws(curves: PerGroup[Curve]) -> PerGroup[Curve]:
    return curves.map(lambda curve, group: replace(curve, stream=group + 1), curves.numbers())


def check_comparable(binned: Binned, pairs: PerGroup[Pair], has_level: bool, is_through_link: bool) -> None:
    if text := incomparable_levels(binned.sample, bool(binned.unreachable_shares), of_slopes=not has_level):
        if has_level:
            raise BinsError(text)
        if is_through_link:
            warn(ControlWarning, "incomparable", text)
    gaps = Gaps(binned)
    pairs.map(lambda pair: gaps.warn(pair.group, pair.reference))


def _indices(sample: Sample, reference: Any) -> list[tuple[int, int]]:
    count = sample.n_groups
    if count < 2:
        by = listing(repr(variable.name) for variable in sample.roles.by)
        raise BinsError(f"by: {by} has only one group ({sample.groups.labels[0]}), and a comparison needs two or more.")
    if reference is None:
        what, remedy = f"The number of pairs of {count:,} groups", "Compare each group with one, using reference=."
        limits.check_limit(count * (count - 1) // 2, limits.MAX_PAIRS, what, remedy)
        return [(group, other) for group in range(count) for other in range(group)]
    limits.check_limit(count - 1, limits.MAX_PAIRS, "The number of pairs", "Group by a coarser column.")
    other = sample.find_group(reference, "reference")
    return [(group, other) for group in range(count) if group != other]


def find_pairs(sample: Sample, reference: Any, has_level: bool) -> PerGroup[Pair]:
    """All of them, whether they overlap or not. It is an error if none does."""
    indices = _indices(sample, reference)
    if has_level and (text := incomparable_levels(sample)):  # before any fit
        raise BinsError(text)
    names, x = [", ".join(map(as_text, key)) for key in sample.group_keys], sample.summary(sample.roles.x)
    title = ", ".join(variable.name for variable in sample.roles.by)
    pairs = PerGroup.of(
        [f"{title}: {names[a]} vs {names[b]}" for a, b in indices],
        (Pair(a, b, (names[a], names[b]), max(x.low[a], x.low[b]), min(x.high[a], x.high[b])) for a, b in indices),
    )
    if not (overlapping := pairs.map(Pair.overlapping)).results:
        report("", overlapping)
    return pairs
