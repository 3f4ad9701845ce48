"""One group's bins, and the rules that form them from knots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide, starts_of


def thresholds(knots: Array, is_cutoff: Array) -> Array:
    """The largest x left of each knot. Bins close on the right, but a row at a cutoff goes right."""
    return np.where(is_cutoff, np.nextafter(knots, -np.inf), knots)


def _incidence(members: Array, n_columns: int) -> Sparse:
    """A table of ones from a row of column numbers for each of its rows. A negative number is skipped."""
    present = members >= 0
    return sparse.csr_array(
        (np.ones(present.sum()), members[present], starts_of(present.sum(axis=1))), shape=(len(members), n_columns)
    )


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
    values: Array | None = None  # the x of each bin, when there is one bin per distinct x
    noun: ClassVar[str] = "bin"

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def thresholds(self) -> Array:
        return thresholds(self.edges[1:-1], self.is_cutoff)

    @cached_property
    def centre(self) -> Array:
        return self.edges[:-1] + np.diff(self.edges) / 2

    @cached_property
    def scale(self) -> Array:
        # In a bin of no width t is 0, and any scale of the right size will do.
        half_width = np.diff(self.edges) / 2
        return np.where(half_width > 0, half_width, half_width.max() or 1.0)

    @property
    def width(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    def locate(self, x: Array) -> Array:
        return np.searchsorted(self.thresholds, x, side="left")

    def position(self, bins: Array, x: Array) -> Array:
        """t."""
        return np.asarray((x - self.centre[bins]) / self.scale[bins])

    @cached_property
    def side(self) -> Array:
        """For each bin, the number of cutoffs to its left."""
        return starts_of(self.is_cutoff)

    def neighbours(self, reach: int) -> Array:
        """A row for each bin: itself and the bins within reach, with −1 for those past an end or a cutoff."""
        around = np.arange(len(self))[:, None] + np.arange(-reach, reach + 1)
        clipped = np.clip(around, 0, len(self) - 1)
        return np.where((around == clipped) & (self.side[clipped] == self.side[:, None]), around, -1)

    def windows(self, reach: int) -> Sparse:
        """The same as a bin × bin table of ones."""
        return _incidence(self.neighbours(reach), len(self))

    def sides(self) -> Sparse:
        """The bins between each pair of cutoffs, as a side × bin table of ones."""
        return _incidence(self.side[:, None], self.side[-1] + 1).T

    def interpolated(self, values: Array) -> BinValues:
        """Straight lines between the bins' midpoints, and flat towards an end, a cutoff or a NaN."""
        slopes = divide(np.diff(values), np.diff(self.centre))
        slopes[self.is_cutoff | np.isnan(slopes)] = 0.0
        return BinValues(values, np.append(0.0, slopes) * self.scale, np.append(slopes, 0.0) * self.scale)

    def within_bins(self, means: Array) -> Array:
        """Each bin's mean of x, with any rounding that took it out of the bin undone."""
        if self.values is not None:
            return self.values
        lowest = np.append(self.edges[0], np.nextafter(self.thresholds, np.inf))
        return np.asarray(np.clip(means, lowest, np.append(self.thresholds, self.edges[-1])))


def surviving_knots(amounts: Array, least: float, is_cutoff: Array) -> Array:
    """Which inner knots stay when each bin with under `least` joins its right neighbour.

    The last bin of a segment joins its left neighbour instead: no bin crosses a cutoff.
    """
    keep = np.ones(len(amounts), dtype=bool)
    if (amounts >= least).all():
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


def merged(amounts: Array, keep: Array) -> Array:
    """The totals of the bins that remain between the kept knots."""
    totals: Array = np.add.reduceat(amounts, np.flatnonzero(np.concatenate([[True], keep])))
    return totals


def share_bins(nbins: int, rows: Array) -> Array:
    """Apportion the bins by the segments' row counts, leaving none without a bin."""
    ideal = nbins * rows / rows.sum()
    shares = np.maximum(np.floor(ideal), 1).astype(np.int64)
    while shares.sum() < nbins:
        shares[np.argmax(ideal - shares)] += 1
    while shares.sum() > max(nbins, len(rows)):
        shares[np.argmax(np.where(shares > 1, shares - ideal, -np.inf))] -= 1
    return np.asarray(shares)


def even_steps(bounds: Array, shares: Array) -> Array:
    """The points that cut each interval between `bounds` into its share of equal parts."""
    parts = shares - 1
    segment = np.repeat(np.arange(len(shares)), parts)
    step = np.arange(parts.sum()) - starts_of(parts)[segment] + 1
    # Multiplying before dividing keeps a rank that is a whole number exact.
    steps: Array = bounds[segment] + np.diff(bounds)[segment] * step / shares[segment]
    return steps
