"""From a number of bins, or knots, to each group's partition of x."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from binsframe import limits
from binsframe.bins.edges import as_typed, in_single, reach, slack_of
from binsframe.core.arrays import Array, midpoint, starts_of
from binsframe.core.splines.partition import Partition, even_steps, merged, share_bins, surviving_knots, thresholds
from binsframe.errors import BinningWarning, BinsError, listing, warn
from binsframe.request.records import Binning
from binsframe.sample.numbers import Axis
from binsframe.sample.order.statistics import Order
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable

DISTINCT = 0  # as a number of bins: one for each distinct x


def _positions(
    sample: Sample, x: Variable, order: Order, values: Sequence[object], what: str, *, goes_right: bool, is_inner: bool
) -> Array:
    if not len(values):
        return np.zeros(0)
    axis, low, high = x.axis, sample.summary(x).low.min(), sample.summary(x).high.max()
    points = np.sort(axis.floats(values, what))
    if not is_inner:
        points = points[~np.isinf(points)]  # the outer bins are open in any case
    if np.isfinite(points).all() and len(points):
        # Rows at 0.7 in single precision, or at 7 × 0.1, are not at the double 0.7, but the user means them.
        each = ([own] * sample.n_groups for own in (points, in_single(points, axis), slack_of(points, axis)))
        least, greatest = np.stack(reach(order, *each), axis=1)
        on_rows = np.fmin.reduce(least) if goes_right else np.fmax.reduce(greatest)
        points = np.sort(np.where(np.isnan(on_rows), points, on_rows))
    if is_inner and len(outside := points[(points <= low) | (points > high)]):
        raise BinsError(
            f"{what}: {listing(map(axis.show, outside))} must lie inside the range of {axis.name!r}, which runs "
            f"from {axis.show(low)} to {axis.show(high)} in the rows used. Give inner points only."
        )
    return points


@dataclass(frozen=True)
class Spacing:
    """How to place knots among the values of an `Order`."""

    order: Order
    knot_order: Order | None  # whose quantiles are the knots; None for even bins
    cutoffs: Array
    knots: Array | None
    least: int  # rows in a bin
    axis: Axis
    closes_left: bool
    outer: Array | None  # the edges to report for the outer bins, if not the least and greatest x
    # Of bins that are selected for limits:
    fewest: int = 1  # rows in any but those of single values
    parts_top_heap: bool = False  # a heap at the maximum that would fill a bin gets its own
    needs_knot: bool = False  # as a test does, or its spline would be a polynomial

    @classmethod
    def of(cls, sample: Sample, binning: Binning) -> Spacing:
        order = sample.weighted_order if binning.spacing == "weighted" else sample.order
        x, knots, outer = sample.roles.x, binning.knots, None
        if binning.calendar and knots:
            knots, outer = knots[1:-1], x.axis.floats([knots[0], knots[-1]], "spacing")
        positions = partial(_positions, sample, x, sample.order)
        return cls(
            sample.order,
            None if binning.spacing == "even" else order,
            np.unique(positions(binning.cutoffs, "cutoffs", goes_right=True, is_inner=binning.inherited_from is None)),
            None if knots is None else positions(knots, "spacing", goes_right=binning.closes_left, is_inner=False),
            binning.min_bin_size or 1,
            x.axis,
            binning.closes_left and knots is not None,
            outer,
        )

    def _segment_mass(self, order: Order) -> list[Array]:
        if not len(self.cutoffs):
            return [buckets.cumulative[-1:] for buckets in order.groups]
        return order.mass_between([np.nextafter(self.cutoffs, -np.inf)] * len(order.groups))

    def _even_knots(self, rows: list[Array], shares: list[Array]) -> list[Array]:
        knots, singles, slacks = [], [], []
        for buckets, own, share in zip(self.order.groups, rows, shares, strict=True):
            bounds = np.concatenate([buckets.low[:1], self.cutoffs, buckets.high[-1:]])
            bounds = np.r_[bounds[0], bounds[np.flatnonzero(own)[1:]], bounds[-1]]
            knots.append(even_steps(bounds, share))
            typed = as_typed(bounds)
            singles.append(knots[-1] if typed is None else in_single(even_steps(typed, share), self.axis))
            slacks.append(slack_of(np.abs(bounds).max(), self.axis))
        found = reach(self.order, knots, singles, slacks)
        return [np.sort(np.fmax(own, greatest)) for own, (_, greatest) in zip(knots, found, strict=True)]

    def _with_a_knot(self, knots: list[Array]) -> list[Array]:
        """Where one bin was selected, or heaps at the ends took every knot, add the median of the rows between them."""
        if not self.needs_knot:
            return knots
        ends = [np.array([own.low[0], np.nextafter(own.high[-1], -np.inf)]) for own in self.order.groups]
        lacks = [not ((own > low) & (own <= high)).any() for own, (low, high) in zip(knots, ends, strict=True)]
        if not any(lacks):
            return knots
        masses = self.order.mass_between(ends)
        added = self.order.quantiles([own[: int(lack)] + own[1] / 2 for own, lack in zip(masses, lacks, strict=True)])
        return [np.sort(np.append(own, median)) for own, median in zip(knots, added, strict=True)]

    def _below_top_heaps(self, knots: list[Array], shares: list[Array]) -> list[Array]:
        """Move the knots that lie on the maximum under it. Were that all of them, there would be one bin."""
        is_heaped = [
            share[-1] > 1
            and buckets.low[0] < own[-1] == buckets.high[-1] > self.cutoffs.max(initial=-np.inf)
            and (self.parts_top_heap or (len(share) == 1 and own[0] == own[-1]))
            for buckets, own, share in zip(self.order.groups, knots, shares, strict=True)
        ]
        if not any(is_heaped):
            return knots
        tops = [own[-1:] if heaped else own[:0] for own, heaped in zip(knots, is_heaped, strict=True)]
        masses = self.order.mass_between([np.nextafter(top, -np.inf) for top in tops])
        below = self.order.quantiles([mass[:-1] for mass in masses])
        return [
            np.sort(np.append(own[own < own[-1]], lower)) if len(lower) else own
            for own, lower in zip(knots, below, strict=True)
        ]

    def _inner_knots(self, nbins: Sequence[int], rows: list[Array]) -> list[Array]:
        """Each group's knots, cutoffs aside. `rows` counts its rows between cutoffs."""
        if self.knots is not None:
            return [np.setdiff1d(self.knots, self.cutoffs)] * len(nbins)
        shares = [share_bins(count, own[own > 0]) for count, own in zip(nbins, rows, strict=True)]
        if self.knot_order is None:
            knots = self._even_knots(rows, shares)
        else:
            masses = self._segment_mass(self.knot_order)
            bounds_of = [
                np.concatenate([[0.0], mass[own > 0].cumsum()]) for mass, own in zip(masses, rows, strict=True)
            ]
            knots = self.knot_order.quantiles(list(map(even_steps, bounds_of, shares)))
            knots = self._below_top_heaps(self._with_a_knot(knots), shares)
        if DISTINCT in nbins:
            self.order.distinct_upto(np.where(np.array(nbins) == DISTINCT, np.inf, 0))
        for group in np.flatnonzero(np.array(nbins) == DISTINCT):
            values = self.order.groups[group].low
            same_side = np.diff(np.searchsorted(self.cutoffs, values, side="right")) == 0
            knots[group] = midpoint(values[:-1], values[1:])[same_side]
        return knots

    def partitions(self, nbins: Sequence[int], shared: Partition | None = None) -> list[Partition]:
        """With `shared`, every group takes those bins, and keeps their numbers."""
        rows = self._segment_mass(self.order)
        knots = [shared.edges[1:-1][~shared.is_cutoff]] * len(nbins) if shared else self._inner_knots(nbins, rows)
        return self.between(knots, [count == DISTINCT for count in nbins], shared, rows)

    def between(
        self,
        own_knots: list[Array],
        by_value: Sequence[bool] = (),
        shared: Partition | None = None,
        rows: list[Array] | None = None,
    ) -> list[Partition]:
        """From each group's knots, cutoffs aside."""
        rows, by_value = rows or self._segment_mass(self.order), by_value or [False] * len(own_knots)
        drafts = [_Draft.of(knots, self.cutoffs, own) for knots, own in zip(own_knots, rows, strict=True)]
        breaks = [thresholds(draft.knots, draft.is_cutoff | self.closes_left) for draft in drafts]
        counts = self.order.mass_between(breaks)
        # Enough values for the richest pilot spline in each bin, and for the richest polynomial in each segment.
        enough = np.full(len(drafts), limits.MAX_DEGREE + 2)
        distinct = self.order.distinct_between(breaks, enough)
        few = [merged(own, draft.separates).min() for own, draft in zip(distinct, drafts, strict=True)]
        if min(few) <= limits.MAX_POLY_DEGREE:
            needed = np.where(np.array(few) <= limits.MAX_POLY_DEGREE, limits.MAX_POLY_DEGREE + 1, enough)
            distinct = self.order.distinct_between(breaks, needed)
        return [
            draft.settle(self, group, counts[group], distinct[group], by_value[group], shared)
            for group, draft in enumerate(drafts)
        ]


@dataclass(frozen=True)
class _Draft:
    """Knots before empty and small bins are merged."""

    knots: Array
    is_cutoff: Array
    separates: Array  # the cutoffs that have this group's rows on both sides

    @classmethod
    def of(cls, knots: Array, cutoffs: Array, rows: Array) -> _Draft:
        # A knot on a cutoff comes after it, and so closes a bin of no width for a heap there.
        both = np.concatenate([cutoffs, knots])
        order = both.argsort(kind="stable")
        separates = np.zeros(len(both), dtype=bool)
        separates[rows.nonzero()[0][1:] - 1] = True
        return cls(both[order], order < len(cutoffs), separates[order])

    def settle(
        self,
        spacing: Spacing,
        group: int,
        counts: Array,
        distinct: Array,
        by_value: bool,
        shared: Partition | None,
    ) -> Partition:
        buckets, least = spacing.order.groups[group], max(spacing.least, 1 if by_value else spacing.fewest)
        keep = surviving_knots(counts, least, self.separates)
        edges = np.concatenate([buckets.low[:1], self.knots[keep], buckets.high[-1:]])
        # The first and last of the draft's bins that give rows to each final bin.
        first = last = filled = counts.nonzero()[0]
        if len(filled) >= len(edges):  # some were merged
            final = starts_of(keep)[filled]
            begins = np.concatenate([[True], final[1:] > final[:-1], [True]])
            first, last = filled[begins[:-1]], filled[begins[1:]]
        if shared is not None:
            # A draft has every cutoff, and the shared bins only those with rows on both sides.
            own = thresholds(self.knots, self.is_cutoff | spacing.closes_left)
            pooled = np.searchsorted(shared.thresholds, np.append(own, np.inf))
            reported = shared.number[pooled[last]], shared.left[pooled[first]], shared.right[pooled[last]]
        elif spacing.knots is not None:  # a bin is the same interval in any frame, whichever others are empty
            low, high = edges[[0, -1]] if spacing.outer is None else spacing.outer
            bounds = np.r_[low, self.knots, high]
            reported = last + 1, bounds[first], bounds[last + 1]
        else:
            reported = np.arange(1, len(edges)), edges[:-1], edges[1:]
        segment = starts_of(self.is_cutoff)[first] + 1
        sizes = merged(counts, keep), merged(distinct, keep)
        return Partition(edges, self.is_cutoff[keep], *sizes, segment, *reported, closes_left=spacing.closes_left)


def warn_of_bins(sample: Sample, spacing: Spacing, partitions: list[Partition], asked: Sequence[int]) -> None:
    """Say where a group lacks a side of a cutoff, or has fewer bins than the user asked for."""

    def check(group: int, partition: Partition, wanted: int) -> None:
        if partition.is_cutoff.sum() < len(spacing.cutoffs):
            warn(BinningWarning, "cutoffs", "There are no rows on one side of a cutoff.")
        if spacing.least > 1 or len(partition) >= wanted:
            return
        if spacing.knots is not None:
            if len(partition) == 1 or np.ptp(partition.number) >= len(partition):
                text = f"There are {len(partition)} bins, not the {wanted} asked for: the others have no rows."
                warn(BinningWarning, "fewer", text)
        else:
            text = (
                f"There are {len(partition)} bins, not the {wanted} asked for: equal values of "
                f"{sample.roles.x.name!r} share a bin, and an empty bin joins its neighbour."
            )
            warn(BinningWarning, "fewer", text)

    sample.groups.map(check, partitions, asked)
