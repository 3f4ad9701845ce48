"""The sums that a pass over the rows returns.

They refer to the raw design Z: the powers of t in each bin, the numeric controls, and a dummy for each
level of each factor. Every basis is a linear map of it, so one pass serves them all. Bins and levels are
numbered across groups, and each group owns a run of them. With a treatment, each power is followed by its products
with the doses: the treatment itself, or a dummy for each arm.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from binsframe.core.arrays import Array, Sparse, slices_of
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.stack import stacks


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

    def combined(self, weights: Sparse) -> KeyedTotals:
        return KeyedTotals(weights @ self.bins, weights @ self.numeric, weights @ self.levels)


class OnBasis(NamedTuple):
    """The products' sums for each function of a basis."""

    band: Array
    border: Array  # with the numeric controls
    mass: Array  # of the bins where it is active


@dataclass(frozen=True)
class Products:
    """Z' diag(c) Z."""

    moments: Array  # bin × power, to twice the order
    mixed: Array  # bin × power × control
    numeric: Array  # group × control × control
    level_weights: Array  # the diagonal of the levels by the levels
    # The rest of their rows. The first absorbed factor's tables with the others are large, and are stored once.
    levels: KeyedTotals | None
    doses: Array  # bin × dose × 2 × power: `moments` times the dose, and times its square. No row has two doses.
    on_basis: OnBasis | None = None  # one group's, if they were formed with others'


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
    n_categorical: int  # the first of the factors; the rest are absorbed
    n_doses: int

    @property
    def n_groups(self) -> int:
        return len(self.bin_starts) - 1

    @property
    def n_bins(self) -> int:
        return int(self.bin_starts[-1])

    @property
    def n_levels(self) -> int:
        return int(self.level_starts[-1])

    @cached_property
    def bins(self) -> list[slice]:
        return slices_of(self.bin_starts)

    @cached_property
    def levels(self) -> list[slice]:
        return slices_of(self.level_starts)

    def vector_of(self, group: int, vector: RawVector) -> RawVector:
        bins, levels = self.bins[group], self.levels[group]
        return RawVector(vector.bins[bins], vector.numeric[group], vector.levels[levels])

    def totals_of(self, group: int, totals: KeyedTotals, keys: slice) -> KeyedTotals:
        if self.n_groups == 1:
            return totals
        bins, powers = self.bins[group], totals.bins.shape[1] // self.n_bins
        return KeyedTotals(
            totals.bins[keys, bins.start * powers : bins.stop * powers],
            totals.numeric[keys],
            totals.levels[keys, self.levels[group]],
        )

    def products_of(self, group: int, products: Products, on_basis: OnBasis | None = None) -> Products:
        bins, own = self.bins[group], self.levels[group]
        by_level = products.level_weights[own], products.levels and self.totals_of(group, products.levels, own)
        by_bin = products.moments[bins], products.mixed[bins]
        return Products(*by_bin, products.numeric[group], *by_level, products.doses[bins], on_basis)

    def products_for(self, bases: Mapping[int, Basis], products: Products) -> dict[int, Products]:
        """Each group's, to be used with its basis alone. Forming all bands at once saves Python's time."""
        if self.n_doses:
            return {group: self.products_of(group, products) for group in bases}
        found = {}
        for stack in stacks(bases):
            bins, basis = stack.among(self.bin_starts), stack.basis
            moments = products.moments[bins]
            band, border, mass = basis.band(moments), basis.collect(products.mixed[bins]), basis.mass_under(moments)
            for group, own in zip(stack.groups, stack.functions, strict=True):
                found[group] = self.products_of(group, products, OnBasis(band[:, own], border[own], mass[own]))
        return found
