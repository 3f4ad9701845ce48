"""The sums that a pass over the rows returns.

They refer to the raw design Z: the powers of t in each bin, the numeric controls, and a dummy for each
level of each factor. Every basis is a linear map of it, so one pass serves them all. Bins and levels are
numbered across groups, and each group owns a run of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from binsframe.core.arrays import Array, Sparse, slices_of
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.stack import stacks


@dataclass(frozen=True)
class RawVector:
    """A value for each column of Z: the totals Z'u, or coefficients to apply to the rows."""

    bins: Array  # bin × power
    numeric: Array  # group × control
    levels: Array
    on_basis: Array | None = None  # of totals: Σ u b, if it was worked out together with other groups'


@dataclass(frozen=True)
class KeyedTotals:
    """Z'u within each level of a key: a factor's cross tables, or the scores of clusters."""

    bins: Sparse  # key × (bin, power)
    numeric: Array  # key × control
    levels: Sparse  # key × level

    def __getitem__(self, keys: Array | slice) -> KeyedTotals:
        return KeyedTotals(self.bins[keys], self.numeric[keys], self.levels[keys])


@dataclass(frozen=True)
class BasisProducts:
    """What one basis makes of the bins' part of `Products`."""

    basis: Basis
    band: Array  # Σ c b b', in lower band storage
    border: Array  # function × numeric control
    mass: Array  # under each function
    totals: Array | None = None  # Σ u b

    @classmethod
    def of(cls, basis: Basis, moments: Array, mixed: Array) -> BasisProducts:
        return cls(basis, basis.band(moments), basis.collect(mixed), basis.mass_under(moments))


@dataclass(frozen=True)
class Products:
    """Z' diag(c) Z."""

    moments: Array  # bin × power, to twice the order
    mixed: Array  # bin × power × control
    numeric: Array  # group × control × control
    level_weights: Array  # the diagonal of the levels by the levels
    # The rest of their rows. The first absorbed factor's tables with the others are large, and are stored once.
    levels: KeyedTotals | None
    known: BasisProducts | None = None  # worked out together with other groups'

    def on(self, basis: Basis) -> BasisProducts:
        if self.known is not None and self.known.basis is basis:
            return self.known
        return BasisProducts.of(basis, self.moments, self.mixed)

    def knowing(self, known: BasisProducts) -> Products:
        if known is self.known:
            return self
        return Products(self.moments, self.mixed, self.numeric, self.level_weights, self.levels, known)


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
    def _runs(self) -> tuple[list[slice], list[slice]]:
        return slices_of(self.bin_starts), slices_of(self.level_starts)

    def bins(self, group: int) -> slice:
        return self._runs[0][group]

    def levels(self, group: int) -> slice:
        return self._runs[1][group]

    def vector_of(self, group: int, vector: RawVector, on_basis: Array | None = None) -> RawVector:
        bins, levels = self.bins(group), self.levels(group)
        return RawVector(vector.bins[bins], vector.numeric[group], vector.levels[levels], on_basis)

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
        bins, own = self.bins(group), self.levels(group)
        by_level = products.level_weights[own], products.levels and self.totals_of(group, products.levels, own)
        return Products(products.moments[bins], products.mixed[bins], products.numeric[group], *by_level)

    def on_bases(
        self, products: Products, bases: Mapping[int, Basis], totals: RawVector | None = None
    ) -> dict[int, BasisProducts]:
        """From all groups' products, and perhaps their totals, those of each group's basis."""
        found = {}
        for stack in stacks(bases):
            bins = stack.among(self.bin_starts)
            whole = BasisProducts.of(stack.basis, products.moments[bins], products.mixed[bins])
            right = None if totals is None else stack.basis.collect(totals.bins[bins])
            for group, basis, own in zip(stack.groups, stack.bases, stack.functions, strict=True):
                parts = whole.band[:, own], whole.border[own], whole.mass[own], None if right is None else right[own]
                found[group] = BasisProducts(basis, *parts)
        return found
