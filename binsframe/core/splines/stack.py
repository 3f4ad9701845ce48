"""Many groups' bins laid end to end, with a cutoff between groups, so that their splines are one spline.

Nothing crosses a cutoff. So whatever is written for one group's bins gives every group's result when it is run on a
stack of them, and costs Python's time once. A stack of one is the group itself.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array, slices_of, starts_of
from binsframe.core.splines.basis import Basis, Degree, spline_basis
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition

_MOST_BINS = 2048  # of a stack, whose arrays should stay in the processor's cache


def _with_cutoffs_between(inner_edges: Sequence[Array]) -> Array:
    between = np.ones(1, dtype=bool)
    return np.concatenate([part for own in inner_edges for part in (own, between)][:-1])


@dataclass(frozen=True, kw_only=True)
class _StackedBins(Partition):
    """x does not rise from one group to the next. So its edges only count the bins, and a point's anchor is its bin."""

    parts: Sequence[Partition]

    @cached_property
    def lows(self) -> Array:
        return np.concatenate([part.lows for part in self.parts])

    @cached_property
    def highs(self) -> Array:
        return np.concatenate([part.highs for part in self.parts])

    @cached_property
    def scale(self) -> Array:
        half_width = self.widths / 2
        return half_width if half_width.all() else np.concatenate([part.scale for part in self.parts])

    def locate(self, x: Array) -> Array:
        return x


def end_to_end(parts: Sequence[Partition]) -> Partition:
    if len(parts) == 1:
        return parts[0]
    count = np.concatenate([part.count for part in parts])
    edges, unreported = np.arange(len(count) + 1.0), np.zeros((5, 0))  # a stack's bins never reach a result
    return _StackedBins(edges, _with_cutoffs_between([own.is_cutoff for own in parts]), count, *unreported, parts=parts)


def alike(kinds: Mapping[int, Hashable | None], sizes: Mapping[int, float]) -> Iterator[list[int]]:
    """The keys in lists of one kind, whose sizes add up to at most 1. A key of no kind is alone."""
    filling: dict[Hashable, tuple[list[int], float]] = {}
    for key, kind in kinds.items():
        if kind is None or sizes[key] > 0.5:
            yield [key]
            continue
        keys, total = filling.get(kind, ([], 0.0))
        if total + sizes[key] > 1:
            yield keys
            keys, total = [], 0.0
        keys.append(key)
        filling[kind] = keys, total + sizes[key]
    yield from (keys for keys, _ in filling.values())


def share_of_a_stack(partition: Partition) -> float:
    return len(partition.count) / _MOST_BINS


@dataclass(frozen=True)
class Stack:
    """The bases of some groups, all of one degree."""

    groups: list[int]
    bases: list[Basis]

    @cached_property
    def bin_starts(self) -> Array:
        return starts_of([len(basis.first) for basis in self.bases])

    @cached_property
    def function_starts(self) -> Array:
        return np.append(self.basis.first[self.bin_starts[:-1]], self.basis.size)

    @cached_property
    def bins(self) -> list[slice]:
        return slices_of(self.bin_starts)

    @cached_property
    def functions(self) -> list[slice]:
        return slices_of(self.function_starts)

    @cached_property
    def basis(self) -> Basis:
        if len(self.bases) == 1:
            return self.bases[0]
        own_first = np.concatenate([basis.first for basis in self.bases])
        return Basis(
            end_to_end([basis.partition for basis in self.bases]),
            self.bases[0].degree,
            own_first + self.by_bin(starts_of([basis.size for basis in self.bases])[:-1]),
            np.concatenate([basis.maps for basis in self.bases]),
            own_first,
        )

    def by_bin(self, values: Sequence[float] | Array) -> Array:
        """From a value for each of its groups."""
        return np.repeat(values, self.bin_starts[1:] - self.bin_starts[:-1])

    def by_group(self, values: Array) -> Array:
        """The totals of a value for each bin."""
        return np.asarray(np.add.reduceat(values, self.bin_starts[:-1]))

    def among(self, bin_starts: Array) -> Array:
        """Its bins' numbers among those of all groups, which begin at `bin_starts`."""
        return np.arange(self.bin_starts[-1]) + self.by_bin(bin_starts[self.groups] - self.bin_starts[:-1])

    def points(self, each: Sequence[Points]) -> Points:
        if len(each) == 1:
            return each[0]
        bins = np.concatenate([basis.partition.locate(own.anchor) for basis, own in zip(self.bases, each, strict=True)])
        bins += np.repeat(self.bin_starts[:-1], [len(own) for own in each])
        return Points(np.concatenate([own.x for own in each]), bins, bins)

    def matrix(self, blocks: Sequence[Array]) -> Array:
        """A block-diagonal matrix over its functions, stored with every block moved to the left edge."""
        if len(blocks) == 1:
            return blocks[0]
        matrix = np.zeros((self.function_starts[-1], max(block.shape[1] for block in blocks)))
        for functions, block in zip(self.functions, blocks, strict=True):
            matrix[functions, : block.shape[1]] = block
        return matrix

    def blocks(self, matrix: Array) -> list[Array]:
        return [matrix[own, : own.stop - own.start] for own in self.functions]


def stacks(bases: Mapping[int, Basis]) -> Iterator[Stack]:
    """Each basis is in one."""
    kinds = {group: basis.degree if basis.partition.can_stack else None for group, basis in bases.items()}
    for groups in alike(kinds, {group: share_of_a_stack(basis.partition) for group, basis in bases.items()}):
        yield Stack(groups, [bases[group] for group in groups])


def spline_bases(wanted: Mapping[int, tuple[Partition, Degree, Array]]) -> dict[int, Basis]:
    """`spline_basis` of each group's arguments."""
    found: dict[int, Basis] = {}
    kinds = {group: degree if partition.can_stack else None for group, (partition, degree, _) in wanted.items()}
    for groups in alike(kinds, {group: share_of_a_stack(own[0]) for group, own in wanted.items()}):
        partitions, degrees, keeps = zip(*(wanted[group] for group in groups), strict=True)
        whole = spline_basis(end_to_end(partitions), degrees[0], _with_cutoffs_between(keeps))
        if len(groups) == 1:
            found[groups[0]] = whole
            continue
        starts = starts_of([len(partition.count) for partition in partitions])
        first = whole.first - whole.first[starts[:-1]].repeat(starts[1:] - starts[:-1])
        for group, partition, bins in zip(groups, partitions, slices_of(starts), strict=True):
            found[group] = Basis(partition, whole.degree, first[bins], whole.maps[bins])
    return found
