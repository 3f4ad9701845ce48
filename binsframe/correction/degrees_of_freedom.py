"""The degrees of freedom at each place in each bin, from the variance's independent units."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array, Sparse
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition, runs_table
from binsframe.core.splines.stack import end_to_end
from binsframe.correction import thin_tails
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.fitting.binned import Binned
from binsframe.fitting.variances.base import Variance

PLACES = np.linspace(-1, 1, 5)  # the values of t at which a bin is looked at


def df_at(df: Array, bins: Array, t: Array) -> Array:
    """Between the places of a bin."""
    steps = np.fmin(np.fmax((t + 1) * ((len(PLACES) - 1) / 2), 0), len(PLACES) - 1)  # a NaN becomes 0
    below = steps.astype(np.intp)
    beyond, place = steps - below, bins * len(PLACES) + below
    low, high = df.take(place), df.take(place + (beyond > 0))
    return np.asarray(low + beyond * (high - low))


def _influence(basis: Basis, unit_covariance: Array, bins: Array, deriv: int, powers: int) -> tuple[Array, Array]:
    """Bin × power × point: a row's influence at each place in these bins, and its square, as polynomials in t."""
    partition, p = basis.partition, basis.degree.p
    at = np.repeat(bins, len(PLACES))
    gradient = basis.evaluate(at, partition.at_places(PLACES)[bins].ravel(), deriv)
    coefficients = np.einsum("nak,na->kn", unit_covariance[basis.active[at]], gradient)
    influence, squares = np.zeros((2, len(partition), powers, len(at)))
    influence[:, : p + 1] = np.einsum("jfa,jfn->jan", basis.maps, coefficients[basis.active])
    for power in range(p + 1):
        squares[:, power : power + p + 1] += influence[:, power, None] * influence[:, : p + 1]
    return influence, squares


def _continuous(df: Array, partition: Partition) -> Array:
    """Where one side of a knot has fewer, the bin on its other side goes over to them, so that limits do not step."""
    doubt, ramp = 1 / df, (PLACES + 1) / 2
    step = np.nan_to_num(doubt[1:, :1] - doubt[:-1, -1:]) * ~partition.is_cutoff[:, None]
    doubt[:-1] += np.maximum(step, 0) * ramp
    doubt[1:] += np.maximum(-step, 0) * ramp[::-1]
    return np.asarray(1 / doubt)


class DegreesOfFreedom:
    """Make it before the rows are first summed, so that a scan takes its sums in the same pass."""

    def __init__(self, binned: Binned, variance: Variance) -> None:
        self._binned = binned
        self._ends = np.concatenate(list(map(self._near_a_doubtful_end, binned.partitions)))
        self._units = variance.units(binned, self._ends)
        self.advice, self.spent = self._units.advice, self._units.spent_df

    def _near_a_doubtful_end(self, partition: Partition) -> Array:
        """A cutoff makes two ends. Without clusters, only a thin tail can rest on few rows."""
        if not self._binned.order or not (self._binned.sample.clusters or thin_tails.has_wide_end(partition)):
            return np.zeros(len(partition), dtype=bool)
        return np.asarray((partition.neighbours(THRESHOLDS.bins_of_an_end) < 0).any(axis=1))

    @cached_property
    def overall(self) -> list[list[float]]:
        """Of each group, with its shortfall."""
        return list(np.transpose(self._units.df(runs_table(self._binned.layout.bin_starts))).tolist())

    def rests_on_one_cluster(self, pools: Sparse) -> Array:
        return self._units.largest_share(pools) > THRESHOLDS.most_of_one_cluster

    def of_polynomials(self) -> tuple[Array, Array, Array]:
        """For all groups' bins, by side of the cutoffs. With the shortfall, and the bins that rest on one cluster."""
        bins = end_to_end(self._binned.partitions)
        df, shortfall = (own[bins.side] for own in self._units.df(bins.sides()))
        return np.tile(df[:, None], len(PLACES)), shortfall, self.rests_on_one_cluster(bins.sides())[bins.side]

    def of_spline(self, basis: Basis, bins: Array) -> tuple[Array, Array]:
        """With each bin's shortfall. A continuous spline leans on the bins on either side."""
        df, shortfall = self._units.df(basis.partition.windows(min(basis.degree.s, 1)), bins)
        return basis.along(df).at(np.arange(len(basis.partition))[:, None], PLACES), shortfall

    def at_the_ends(self, df: Array, group: int, curve: Curve, unit_covariance: Array) -> Array:
        """A few far rows can carry a spline's end, so there the units count by their share of its variance."""
        basis, is_doubtful = curve.basis, self._ends[self._binned.layout.bins[group]]
        if not basis.degree.p or not is_doubtful.any():
            return df
        is_outer, df = (basis.partition.neighbours(1) < 0).any(axis=1), df.copy()
        ends = np.flatnonzero(np.isin(basis.first, basis.first[is_outer]) & is_doubtful)
        influence, squared = _influence(basis, unit_covariance, ends, curve.deriv, 2 * self._binned.order + 1)
        for shares in self._units.shares(group, influence, squared):
            # The worst case is held off the lowest values: there the window's variance sets the limits.
            found = np.minimum(shares.df, np.maximum(shares.worst_df, THRESHOLDS.fewest_effective))
            found = np.where(shares.largest > THRESHOLDS.most_of_one_cluster, np.nan, found)
            df[ends] = np.minimum(df[ends], found.reshape(len(ends), -1))
        return _continuous(df, basis.partition) if basis.degree.s else df
