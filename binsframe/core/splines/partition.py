"""One group's bins, and the rules that form them from knots."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, starts_of
from binsframe.core.splines.grids import Points, loose_points


def thresholds(knots: Array, is_cutoff: Array) -> Array:
    """The largest x left of each knot. A row on a knot goes left, unless that is marked, as a cutoff is."""
    return np.where(is_cutoff, np.nextafter(knots, -np.inf), knots) if np.count_nonzero(is_cutoff) else knots


def incidence(members: Array, n_columns: int) -> Sparse:
    """A table of ones from a row of column numbers for each of its rows. A negative number is skipped."""
    present = members >= 0
    return sparse.csr_array(
        (np.ones(present.sum()), members[present], starts_of(present.sum(axis=1))), shape=(len(members), n_columns)
    )


def runs_table(starts: Array) -> Sparse:
    """The same for consecutive runs of columns."""
    return sparse.csr_array((np.ones(starts[-1]), np.arange(starts[-1]), starts), shape=(len(starts) - 1, starts[-1]))


def _shifted(side: Array, bins: Array, steps: Array) -> Array:
    around = bins[:, None] + steps
    is_inside = (around >= 0) & (around < len(side))
    return np.where(is_inside & (side.take(around, mode="clip") == side[bins, None]), around, -1)


@dataclass(frozen=True)
class BinValues:
    """A value at a point of each bin, and its slope in t on either side. `at` measures t from that point."""

    middle: Array
    left: Array
    right: Array

    def at(self, bins: Array, t: Array) -> Array:
        return np.asarray(self.middle[bins] + t * np.where(t < 0, self.left[bins], self.right[bins]))


@dataclass(frozen=True)
class Partition:
    """J bins that tile a group's support. Within a bin, t = (x − centre) / scale runs from −1 to 1."""

    edges: Array  # J + 1
    is_cutoff: Array  # for each of the J − 1 inner edges
    count: Array
    distinct: Array  # exact up to the most that any basis needs
    segment: Array
    # How the bins are reported. Bins shared between groups keep their pooled numbers and edges.
    number: Array
    left: Array
    right: Array
    # Where each bin is one value of x, or a few rare ones: all the values, and their weights.
    values: Array | None = None
    mass: Array | None = None
    reach: tuple[float, float] = (-np.inf, np.inf)  # of a derivative's limits, in bins that were split for a thin tail
    closes_left: bool = False
    noun: ClassVar[str] = "bin"
    can_stack: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def thresholds(self) -> Array:
        return thresholds(self.edges[1:-1], self.is_cutoff | self.closes_left)

    @property
    def cutoffs(self) -> Array:
        return np.asarray(self.edges[1:-1][self.is_cutoff])

    @property
    def lows(self) -> Array:
        return self.edges[:-1]

    @property
    def highs(self) -> Array:
        return self.edges[1:]

    @cached_property
    def widths(self) -> Array:
        return np.asarray(self.highs - self.lows)

    @cached_property
    def centre(self) -> Array:
        return np.asarray(self.lows + self.widths / 2)

    @cached_property
    def scale(self) -> Array:
        # In a bin of no width t is 0, and any scale of the right size will do.
        half_width = self.widths / 2
        return half_width if half_width.all() else np.where(half_width > 0, half_width, half_width.max() or 1.0)

    @property
    def width(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def middles(self) -> Points:
        return loose_points(self.centre, np.arange(len(self)))

    def at_places(self, t: Array) -> Array:
        """Bin × place: x at these values of t."""
        return np.asarray(self.lows[:, None] + self.widths[:, None] * ((t + 1) / 2))

    def locate(self, x: Array) -> Array:
        return self.thresholds.searchsorted(x)

    def position(self, bins: Array, x: Array) -> Array:
        """t."""
        return np.asarray((x - self.centre[bins]) / self.scale[bins])

    @cached_property
    def side(self) -> Array:
        """For each bin, the number of cutoffs to its left."""
        return starts_of(self.is_cutoff)

    @property
    def has_knots(self) -> bool:
        return bool(not self.is_cutoff.all())

    def neighbours(self, reach: int) -> Array:
        """A row for each bin: itself and the bins within reach, with −1 for those past an end or a cutoff."""
        return _shifted(self.side, np.arange(len(self)), np.arange(-reach, reach + 1))

    def beyond(self, bins: Array, reach: int, step: int) -> Array | None:
        """For these bins, those that lie so many steps past their neighbours. None once there are no more."""
        found = _shifted(self.side, bins, np.array([-reach - step, reach + step]))
        return found if (found >= 0).any() else None

    def windows(self, reach: int) -> Sparse:
        """The same as a bin × bin table of ones."""
        return incidence(self.neighbours(reach), len(self))

    def sides(self) -> Sparse:
        """A table of ones, with a row for each stretch between cutoffs."""
        return runs_table(starts_of(np.bincount(self.side)))

    def interpolated(self, values: Array) -> BinValues:
        """Straight lines between the bins' midpoints, and flat towards an end, a cutoff or a NaN."""
        slopes = np.zeros(len(values) + 1)
        slopes[1:-1] = (values[1:] - values[:-1]) / self._between_centres
        slopes[np.isnan(slopes)] = 0.0
        return BinValues(values, slopes[:-1] * self.scale, slopes[1:] * self.scale)

    @cached_property
    def _between_centres(self) -> Array:
        """NaN where no line is to join them."""
        distances = self.centre[1:] - self.centre[:-1]
        return np.where(self.is_cutoff | (distances <= 0), np.nan, distances)

    def within_bins(self, means: Array) -> Array:
        """Each bin's mean of x, with any rounding that took it out of the bin undone."""
        if self.values is not None and len(self.values) == len(self):
            return self.values
        lowest = np.concatenate([self.edges[:1], np.nextafter(self.thresholds, np.inf)])
        means = np.minimum(np.maximum(means, lowest), np.concatenate([self.thresholds, self.edges[-1:]]))
        return means if self.values is None else np.where(self.distinct == 1, self.mean_values, means)

    def averages(self, heights: Array) -> Array:
        """Each bin's mean of something that is given for each of `values`, along the first axis."""
        assert self.values is not None and self.mass is not None
        bins = self.locate(self.values)
        shares = (self.mass / self.bin_mass[bins]).reshape((-1,) + (1,) * (heights.ndim - 1))
        return np.asarray(np.add.reduceat(shares * heights, np.flatnonzero(np.diff(bins, prepend=-1))))

    @cached_property
    def bin_mass(self) -> Array:
        return self.count if self.values is None else np.bincount(self.locate(self.values), self.mass)

    @cached_property
    def mean_values(self) -> Array:
        assert self.values is not None
        return self.averages(self.values)

    @property
    def is_pooled(self) -> bool:
        """Whether its bins are whole values of x, and one has several."""
        return self.values is not None and len(self.values) > len(self)

    @property
    def is_alone(self) -> Array:
        """The bins that are a whole side of the cutoffs."""
        return np.asarray(np.bincount(self.side)[self.side] == 1)

    @property
    def has_one_value(self) -> Array:
        """The bins that are a whole side of the cutoffs, and hold one value of x."""
        return np.asarray(merged(self.distinct, self.is_cutoff)[self.side] == 1)

    def lacks_rows(self, x: Array) -> Array:
        """Whether each x lies in an empty interval, between given or shared knots, that has joined a bin."""
        bins = self.locate(x)
        x = np.nextafter(x, np.inf) if self.closes_left else x
        is_below, is_above = (x <= self.left[bins]) & (self.left > self.lows)[bins], x > self.right[bins]
        return np.asarray(is_below | is_above & (self.right < self.highs)[bins])

    def joined(self, keep: Array) -> Partition:
        """With only the kept inner edges, and the bins numbered anew."""
        edges = self.edges[np.concatenate([[True], keep, [True]])]
        return replace(
            self,
            edges=edges,
            is_cutoff=self.is_cutoff[keep],
            count=merged(self.count, keep),
            distinct=merged(self.distinct, keep),
            segment=self.segment[np.append(True, keep)],
            number=np.arange(1, len(edges)),
            left=edges[:-1],
            right=edges[1:],
        )


def surviving_knots(amounts: Array, least: float, is_cutoff: Array) -> Array:
    """Which inner knots stay when each bin with under `least` joins its right neighbour.

    The last bin of a segment joins its left neighbour instead: no bin crosses a cutoff.
    """
    keep = np.ones(len(amounts), dtype=bool)
    if amounts.min() >= least:
        return keep[:-1]
    gathered, last_kept = 0.0, None
    for index, ends_segment in enumerate([*is_cutoff, True]):
        gathered += amounts[index]
        if ends_segment:
            if gathered < least and last_kept is not None:
                keep[last_kept] = False
            gathered, last_kept = 0.0, None
        elif gathered >= least:
            gathered, last_kept = 0.0, index
        else:
            keep[index] = False
    return keep[:-1]


def clipped_edges(edges: Array, low: float, high: float) -> Array:
    """Of what the bins have between two points. An end within their range is kept as it is, with any heap on it."""
    if low > edges[0]:
        edges = np.append(low, edges[edges > low])
    return np.append(edges[edges < high], high) if high < edges[-1] else edges


def merged(amounts: Array, keep: Array) -> Array:
    """The totals of the bins that remain between the kept knots."""
    if np.count_nonzero(keep) == len(keep):
        return amounts
    return np.asarray(np.add.reduceat(amounts, np.concatenate([[True], keep]).nonzero()[0]))


def share_bins(nbins: int, rows: Array) -> Array:
    """Apportion the bins by the segments' row counts, leaving none without a bin."""
    if len(rows) == 1:
        return np.array([max(nbins, 1)])
    ideal = nbins * rows / rows.sum()
    shares = np.maximum(np.floor(ideal), 1).astype(np.int64)
    while shares.sum() < nbins:
        shares[np.argmax(ideal - shares)] += 1
    while shares.sum() > max(nbins, len(rows)):
        shares[np.argmax(np.where(shares > 1, shares - ideal, -np.inf))] -= 1
    return np.asarray(shares)


def even_steps(bounds: Array, shares: Array) -> Array:
    """The points that cut each interval between `bounds` into its share of equal parts."""
    intervals = zip(itertools.pairwise(bounds.tolist()), shares.tolist(), strict=True)
    # Multiplying before dividing keeps a rank that is a whole number exact.
    return np.concatenate([low + (high - low) * np.arange(1, share) / share for (low, high), share in intervals])
