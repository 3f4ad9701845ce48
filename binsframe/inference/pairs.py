"""Pairs of groups: which to compare, where they overlap, and the pieces of their difference."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.core.curve import Curve, Difference
from binsframe.core.splines.partition import Partition
from binsframe.errors import BinsError, InferenceWarning, listing
from binsframe.fitting.problem import Problem
from binsframe.groups import Failure, report
from binsframe.request.records import Request
from binsframe.sample.labels import find_label
from binsframe.sample.sample import Sample
from binsframe.sources.text import as_text
from binsframe.verbs.reg import incomparable_levels


@dataclass(frozen=True)
class Pair:
    group: int
    reference: int
    names: tuple[str, str]
    label: str
    low: float
    high: float

    @property
    def failure(self) -> Failure | None:
        if self.low < self.high:
            return None
        return Failure("The groups' ranges of x do not overlap, so there is nowhere to compare them.")

    def difference(self, curves: list[Curve | Failure]) -> Difference | Failure:
        one, other = curves[self.group], curves[self.reference]
        if self.failure or isinstance(one, Failure) or isinstance(other, Failure):
            return next(found for found in (self.failure, one, other) if isinstance(found, Failure))
        return Difference(replace(one, stream=self.group + 1), replace(other, stream=self.reference + 1))

    def edges(self, partitions: list[Partition]) -> Array:
        """The union of both groups' knots, on their common support."""
        own = [partitions[group].edges for group in (self.group, self.reference)]
        heaps = np.unique(np.concatenate([edges[1:][np.diff(edges) == 0] for edges in own]))
        edges = np.sort(np.concatenate([np.union1d(*own), heaps]))
        return edges[(edges >= self.low) & (edges <= self.high)]

    def support(self, partitions: list[Partition]) -> Array | None:
        """Where a group has a bin for each value, its curve is known only at those values."""
        own = [partitions[group].values for group in (self.group, self.reference)]
        known = [values for values in own if values is not None]
        if not known:
            return None
        values = np.intersect1d(known[0], known[-1])
        return values[(values >= self.low) & (values <= self.high)]


def refuse_incomparable(sample: Sample, request: Request, problem: Problem | None = None) -> None:
    if not request.deriv and (text := incomparable_levels(sample, problem)):
        raise BinsError(text)


def find_pairs(sample: Sample, request: Request) -> list[Pair]:
    count, by = sample.n_groups, listing(repr(variable.name) for variable in sample.by)
    if count < 2:
        raise BinsError(f"by: {by} has only one group ({sample.label(0)}), and a comparison needs two or more.")
    if request.reference is None:
        remedy = "Compare each group with one, using reference=."
        limits.check_limit(
            count * (count - 1) // 2, limits.MAX_PAIRS, f"The number of pairs of {count:,} groups", remedy
        )
        indices = [(group, reference) for group in range(count) for reference in range(group)]
    else:
        limits.check_limit(count - 1, limits.MAX_PAIRS, "The number of pairs", "Group by a coarser column.")
        reference = find_label(request.reference, sample.keys, "reference")
        indices = [(group, reference) for group in range(count) if group != reference]
    refuse_incomparable(sample, request)
    names = [", ".join(map(as_text, key)) for key in sample.keys]
    low = sample.stat("min_x")
    high = sample.stat("max_x")
    title = ", ".join(variable.name for variable in sample.by)
    pairs = [
        Pair(
            a,
            b,
            (names[a], names[b]),
            f"{title}: {names[a]} vs {names[b]}",
            max(low[a], low[b]),
            min(high[a], high[b]),
        )
        for a, b in indices
    ]
    if all(pair.failure for pair in pairs):
        report(sample.notes, "", ((pair.label, pair.failure) for pair in pairs))
    _warn_of_shared_clusters(sample, pairs)
    return pairs


def _warn_of_shared_clusters(sample: Sample, pairs: list[Pair]) -> None:
    for factor in sample.clusterings[: len(sample.dataset.roles.clusters)]:
        membership = sparse.csr_array((np.ones(len(factor.group)), (factor.group, factor.pooled)))
        shared = membership[[pair.group for pair in pairs]].multiply(membership[[pair.reference for pair in pairs]])
        for index in np.flatnonzero(shared.sum(axis=1)):
            text = (
                f"Clusters of {factor.name!r} have rows in both groups, but the comparison takes the groups to be "
                "independent, so its standard errors may be too large or too small."
            )
            sample.notes.add(InferenceWarning, "shared clusters", text, pairs[index].label)
