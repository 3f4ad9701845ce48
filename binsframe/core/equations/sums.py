"""The sums that a pass over the rows returns.

They refer to the raw design Z: the powers of t in each bin, the numeric controls, and a dummy for each
level of each factor. Every basis is a linear map of it, so one pass serves them all. Bins and levels are
numbered across groups, and each group owns a run of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binsframe.core.arrays import Array, Sparse


@dataclass(frozen=True)
class RawVector:
    """A value for each column of Z: the totals Z'u, or coefficients to apply to the rows."""

    bins: Array  # bin × power
    numeric: Array  # group × control
    levels: Array


@dataclass(frozen=True)
class KeyedTotals:
    """Z'u within each level of a key: a factor's cross tables, or the scores of clusters."""

    bins: Sparse  # key × (bin, power)
    numeric: Array  # key × control
    levels: Sparse  # key × level

    def __getitem__(self, keys: Array | slice) -> KeyedTotals:
        return KeyedTotals(self.bins[keys], self.numeric[keys], self.levels[keys])


@dataclass(frozen=True)
class Products:
    """Z' diag(c) Z."""

    moments: Array  # bin × power, to twice the order
    mixed: Array  # bin × power × control
    numeric: Array  # group × control × control
    levels: KeyedTotals | None


@dataclass(frozen=True)
class Sums:
    """Both sides of the normal equations."""

    products: Products
    totals: RawVector
    also: Array  # bin × any further sums that were asked for


@dataclass(frozen=True)
class Layout:
    """Which bins and levels belong to each group."""

    bin_starts: Array
    level_starts: Array
    n_numeric: int
    n_factors: int

    @property
    def n_groups(self) -> int:
        return len(self.bin_starts) - 1

    @property
    def n_bins(self) -> int:
        return int(self.bin_starts[-1])

    @property
    def n_levels(self) -> int:
        return int(self.level_starts[-1])

    def bins(self, group: int) -> slice:
        return slice(int(self.bin_starts[group]), int(self.bin_starts[group + 1]))

    def levels(self, group: int) -> slice:
        return slice(int(self.level_starts[group]), int(self.level_starts[group + 1]))

    def vector_of(self, group: int, vector: RawVector) -> RawVector:
        return RawVector(vector.bins[self.bins(group)], vector.numeric[group], vector.levels[self.levels(group)])

    def totals_of(self, group: int, totals: KeyedTotals, keys: slice) -> KeyedTotals:
        if self.n_groups == 1:
            return totals
        bins, powers = self.bins(group), totals.bins.shape[1] // self.n_bins
        return KeyedTotals(
            totals.bins[keys, bins.start * powers : bins.stop * powers],
            totals.numeric[keys],
            totals.levels[keys, self.levels(group)],
        )

    def products_of(self, group: int, products: Products) -> Products:
        bins = self.bins(group)
        levels = products.levels and self.totals_of(group, products.levels, self.levels(group))
        return Products(products.moments[bins], products.mixed[bins], products.numeric[group], levels)

    def stack(self, vectors: dict[int, RawVector]) -> RawVector:
        """The groups' coefficients as one vector, with zeros for the groups that have none."""
        powers = max((vector.bins.shape[1] for vector in vectors.values()), default=1)
        stacked = RawVector(
            np.zeros((self.n_bins, powers)),
            np.zeros((self.n_groups, self.n_numeric)),
            np.zeros(self.n_levels),
        )
        for group, vector in vectors.items():
            stacked.bins[self.bins(group), : vector.bins.shape[1]] = vector.bins
            stacked.numeric[group] = vector.numeric
            stacked.levels[self.levels(group)] = vector.levels
        return stacked
