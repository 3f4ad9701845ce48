"""B-splines as a small map, in each bin, from the powers of t to the functions active there.

scipy evaluates B-splines at points. Sums over rows need the maps themselves, so they are built here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide, hankel, starts_of
from binsframe.core.equations.cholesky import COLLINEAR, ROUNDING, BandFactor
from binsframe.core.splines.partition import BinValues, Partition


class Degree(NamedTuple):
    """Polynomial degree p, and s continuity constraints at each knot."""

    p: int
    s: int

    def raised(self) -> Degree:
        """The basis one step richer, whose fit corrects this one's bias."""
        return Degree(self.p + 1, self.s + 1)

    def size(self, nbins: int) -> int:
        return (self.p + 1) * nbins - self.s * (nbins - 1)

    def __str__(self) -> str:
        return f"({self.p}, {self.s})"


_lower_triangle = cache(np.tril_indices)


def differentiate(polynomials: Array, order: int, scale: Array) -> Array:
    """The derivative in x of each bin's polynomials in t, whose powers run along the last axis."""
    powers = range(order, polynomials.shape[-1])
    if not powers:
        return np.zeros_like(polynomials[..., :1])
    factors = np.array([math.perm(power, order) for power in powers], dtype=float)
    per_bin = scale.reshape((-1,) + (1,) * (polynomials.ndim - 1))
    derivative: Array = polynomials[..., order:] * factors / per_bin**order
    return derivative


@dataclass(frozen=True)
class Basis:
    """A spline basis on a partition. Its functions sum to one everywhere."""

    partition: Partition
    degree: Degree
    first: Array  # the first function active in each bin
    maps: Array  # bin × function × power
    own_first: Array | None = None  # in a `Stack`: `first`, counted within the bin's group
    beside: Basis | None = None  # where this is a treatment's effect: the spline of x alone, if it is a richer one

    @cached_property
    def size(self) -> int:
        return int(self.first[-1]) + self.degree.p + 1

    @property
    def order(self) -> int:
        """The highest power of t in a fit with it."""
        return (self.beside or self).degree.p

    @cached_property
    def active(self) -> Array:
        """The functions active in each bin: bin × (p + 1)."""
        return self.first[:, None] + np.arange(self.degree.p + 1)

    @cached_property
    def _block_places(self) -> tuple[Array, Array]:
        own = self.active if self.own_first is None else self.own_first[:, None] + np.arange(self.degree.p + 1)
        return self.active.T[:, None], own.T

    def blocks(self, matrix: Array) -> Array:
        """Function × function × bin: a matrix over the functions, at those that are active together."""
        return np.asarray(matrix[self._block_places])

    def identity(self) -> Array:
        """As a `Stack` stores it."""
        rows, columns = self._block_places
        matrix = np.zeros((self.size, columns[-1].max() + 1))
        matrix[rows[:, 0], columns] = 1.0
        return matrix

    @cached_property
    def reaches(self) -> Array:
        """Which of `active` are not 0 in their bin. A bin with fewer functions also lists its neighbours'."""
        return np.asarray(self.maps.any(axis=2))

    @cached_property
    def is_constant(self) -> Array:
        """The bins in which every function is."""
        return ~np.asarray(self.maps[:, :, 1:].any(axis=(1, 2)))

    def bins_of(self, functions: Array) -> Array:
        """The bins in which any of the marked functions is active."""
        return np.asarray((functions[self.active] & self.reaches).any(axis=1))

    def band(self, moments: Array) -> Array:
        """Σ b b' from each bin's sums of powers, in LAPACK's lower band storage."""
        width = self.degree.p + 1
        if width == 1:
            return np.bincount(self.first, moments[:, 0], self.size)[None]
        blocks = self.maps @ hankel(moments, width, width) @ self.maps.transpose(0, 2, 1)
        row, column = _lower_triangle(width)
        places = (row - column) * self.size + self.active[:, column]
        band = np.bincount(places.ravel(), blocks[:, row, column].ravel(), width * self.size)
        return band.reshape(width, self.size)

    def products(self, other: Basis, moments: Array) -> Array:
        """Σ b a′ with another basis on the same bins, dense."""
        blocks = self.maps @ hankel(moments, self.degree.p + 1, other.degree.p + 1) @ other.maps.transpose(0, 2, 1)
        places = self.active[:, :, None] * other.size + other.active[:, None]
        return np.bincount(places.ravel(), blocks.ravel(), self.size * other.size).reshape(self.size, other.size)

    def mass_under(self, moments: Array) -> Array:
        """For each function, the weight of the bins where it is active. Its sum of squares rounds on that scale."""
        return np.bincount(self.active.ravel(), moments[:, 0].repeat(self.degree.p + 1), self.size)

    def factor(self, moments: Array) -> BandFactor:
        """Solves with Σ b b', less the functions that the rows cannot tell from others, or from 0."""
        band = self.band(moments)
        return BandFactor(band, np.maximum(COLLINEAR * band[0], ROUNDING * self.mass_under(moments)))

    def scatter(self, local: Array) -> Array:
        """Add values held by bin and active function into one for each function."""
        if local.ndim == 2:
            return np.bincount(self.active.ravel(), local.ravel(), self.size)
        width = local.shape[2]
        places = self.active[:, :, None] * width + np.arange(width)
        return np.bincount(places.ravel(), local.ravel(), self.size * width).reshape(self.size, width)

    def collect(self, sums: Array) -> Array:
        """Σ b·v from each bin's sums of tᵃ·v: bin × power (× column) to function (× column)."""
        if not self.degree.p:
            return np.bincount(self.first, sums[:, 0], self.size) if sums.ndim == 2 else self.scatter(sums[:, :1])
        sums = sums[:, : self.degree.p + 1]
        return self.scatter(self.maps @ sums if sums.ndim == 3 else (self.maps @ sums[:, :, None])[:, :, 0])

    def polynomials(self, coefficients: Array) -> Array:
        """The spline as a polynomial in t in each bin."""
        if not self.degree.p:
            return np.asarray(coefficients[self.first][:, None])
        result: Array = np.einsum("jfa,jf->ja", self.maps, coefficients[self.active])
        return result

    def operator(self, powers: int) -> Sparse:
        """The maps as one sparse matrix, from `powers` powers a bin to the functions."""
        n_bins, width = self.active.shape
        lengths = np.tile(width * (np.arange(powers) < width), n_bins)
        # With wider indices here, scipy would widen those of the large table that it is multiplied with.
        places = (own.astype(np.int32) for own in (self.active.repeat(width, axis=0).ravel(), starts_of(lengths)))
        return sparse.csr_array((self.maps.transpose(0, 2, 1).ravel(), *places), shape=(n_bins * powers, self.size))

    def evaluate(self, bins: Array, x: Array, deriv: int = 0) -> Array:
        """The functions active in `bins`, or their derivatives, at x: point × (p + 1)."""
        maps = differentiate(self.maps, deriv, self.partition.scale) if deriv else self.maps
        t = self.partition.position(bins, x)
        # With the points along the last axis, each step runs over one long row.
        by_power = maps.transpose(2, 1, 0).take(bins, axis=2)
        values: Array = by_power[-1]
        for coefficients in by_power[-2::-1]:
            values = values * t + coefficients
        return values.T

    def quadratic_form(self, matrix: Array, bins: Array, local: Array) -> Array:
        """g'Mg at each point, for a g that is zero but for the functions active there."""
        blocks = self.blocks(matrix).take(bins, axis=2)
        return np.asarray(np.maximum(np.einsum("abn,an,bn->n", blocks, local.T, local.T), 0.0))

    def along(self, values: Array) -> BinValues:
        """A value for each bin as a function of x, which is continuous if the spline is."""
        if self.degree.s:
            return self.partition.interpolated(values)
        return BinValues(values, np.zeros(len(values)), np.zeros(len(values)))


def spline_basis(partition: Partition, degree: Degree, keep: Array) -> Basis:
    """The basis whose knots are the kept inner edges. No smoothness holds across a cutoff."""
    p = degree.p
    repeats = np.where(partition.is_cutoff, p + 1, np.where(keep, p - degree.s + 1, 0))
    first, maps = starts_of(repeats), np.ones((len(partition), 1, 1))
    if not p:
        return Basis(partition, degree, first, maps)
    # Where each function's support begins, and where it ends.
    begins, ends = partition.lows.repeat(np.append(p + 1, repeats)), partition.highs.repeat(np.append(repeats, p + 1))
    centre, scale = partition.centre[:, None], partition.scale[:, None, None]
    # The Cox–de Boor recursion, carried out on polynomials in t.
    for order in range(1, p + 1):
        functions = first[:, None] + np.arange(order)
        low, high = begins[functions + p + 1 - order], ends[functions]
        term = divide(maps, (high - low)[:, :, None])  # a side of a cutoff can have no width
        maps = np.zeros((len(partition), order + 1, order + 1))
        maps[:, :-1, :-1] = (high - centre)[:, :, None] * term
        maps[:, 1:, :-1] += (centre - low)[:, :, None] * term
        term *= scale
        maps[:, :-1, 1:] -= term
        maps[:, 1:, 1:] += term
    return Basis(partition, degree, first, maps)


def with_constants(basis: Basis, is_constant: Array) -> Basis:
    """The marked bins, which share no function with another, keep one function each. Some bin must be unmarked."""
    if not basis.degree.p or not is_constant.any():
        return basis
    is_kept = np.ones(basis.size, dtype=bool)
    is_kept[basis.active[is_constant, 1:]] = False
    own = starts_of(is_kept)[basis.first]
    first, maps = np.minimum(own, is_kept.sum() - basis.degree.p - 1), basis.maps * ~is_constant[:, None, None]
    maps[is_constant, (own - first)[is_constant], 0] = 1.0
    return Basis(basis.partition, basis.degree, first, maps)


def tilted_steps(partition: Partition, is_known: Array) -> Basis:
    """For a step function's coefficients on bins of values: each step is turned, about its bin's mean of x, to the
    slope between its known neighbours.
    """
    x, bins, width = partition.mean_values, np.arange(len(partition)), min(len(partition), 3)
    before, _, after = partition.neighbours(1).T
    before, after = (np.where((own >= 0) & is_known[own] & is_known, own, bins) for own in (before, after))
    first, maps = np.clip(bins - 1, 0, len(partition) - width), np.zeros((len(partition), width, max(width, 2)))
    distance = np.column_stack([partition.centre - x, partition.scale])  # from the mean, as a line in t
    maps[bins, bins - first, 0] = 1.0
    maps[bins, after - first, :2] += divide(distance, (x[after] - x[before])[:, None])
    maps[bins, before - first, :2] -= divide(distance, (x[after] - x[before])[:, None])
    return Basis(partition, Degree(width - 1, 0), first, maps[:, :, :width])


def global_basis(partition: Partition, degree: int) -> Basis:
    """One polynomial between each pair of cutoffs."""
    return spline_basis(partition, Degree(degree, degree), partition.is_cutoff)
