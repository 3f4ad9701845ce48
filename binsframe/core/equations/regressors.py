"""The regressors X of one group's model, and how sums over the raw design map onto them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse
from binsframe.core.equations.cholesky import Arrow
from binsframe.core.equations.sums import KeyedTotals, Layout, Products, RawVector
from binsframe.core.sparse_rows import rows_of, some_rows
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.stack import stacks
from binsframe.core.threads import blocks

_TERMS_FOR_AN_ENTRY = 200  # of a dense product, in the time that a sparse one takes over one entry
_FUNCTIONS_AT_ONCE = 16
_CACHED_ENTRIES = 1 << 16


@dataclass(frozen=True)
class Controls:
    """A group's controls. Its raw terms are the numeric controls, the dummies, then absorbed levels."""

    n_numeric: int
    n_dummies: int
    used: Array  # the terms that are columns of X, in the user's order
    names: tuple[str, ...]  # of the used terms
    point: Array  # the value at which every term is held; for a level, its share
    absorbed: tuple[int, ...] = ()  # the number of levels of each absorbed factor, the largest first

    def none(self) -> Controls:
        return replace(self, used=self.used[:0], names=(), absorbed=())

    def factors_only(self) -> Controls:
        dummies = np.flatnonzero(self.used >= self.n_numeric)
        return replace(self, used=self.used[dummies], names=tuple(self.names[index] for index in dummies))

    @property
    def shares(self) -> Array:
        """Of the absorbed levels."""
        return self.point[self.n_numeric + self.n_dummies :][: sum(self.absorbed)]


@dataclass(frozen=True)
class Regressors:
    """X = [basis, controls]. θ holds its coefficients, and then any absorbed effects."""

    basis: Basis
    controls: Controls

    @cached_property
    def size(self) -> int:
        return self.basis.size + len(self.controls.used)

    @property
    def dummies(self) -> Array:
        return np.asarray(self.basis.size + np.flatnonzero(self.controls.used >= self.controls.n_numeric))

    def gram(self, products: Products) -> Arrow:
        """X' diag(c) X."""
        basis, used, dummies = self.basis, self.controls.used, self.controls.n_dummies
        of_basis = products.on(basis)
        border, corner = of_basis.border, products.numeric
        if products.levels is not None and dummies and len(used):
            tables = products.levels
            by_basis = tables.bins[:dummies] @ basis.operator(products.mixed.shape[1])
            border = np.hstack([border, by_basis.toarray().T])
            by_numeric = tables.numeric[:dummies]
            by_level = tables.levels[:dummies, :dummies].toarray() + np.diag(products.level_weights[:dummies])
            corner = np.block([[corner, by_numeric.T], [by_numeric, by_level]])
        if len(used) < len(corner) or dummies:  # numeric controls alone are in the user's order already
            border, corner = border[:, used], corner[used[:, None], used]
        return Arrow(of_basis.band, border, corner)

    def cross(self, totals: KeyedTotals) -> Sparse:
        """X'u within each key: key × column."""
        by_basis = totals.bins @ self.basis.operator(totals.bins.shape[1] // len(self.basis.first))
        if not len(self.controls.used):
            return by_basis
        terms = sparse.csr_array(totals.numeric)
        if self.controls.n_dummies:
            terms = sparse.hstack([terms, totals.levels[:, : self.controls.n_dummies]], format="csr")
            terms = terms[:, self.controls.used]
        return sparse.hstack([by_basis, terms], format="csr")

    def dense_cross(self, totals: KeyedTotals, keys: slice | Array) -> Array:
        """The same for a block of keys."""
        table, terms, size = some_rows(totals.bins, keys), totals.numeric[keys], self.basis.size
        if self.controls.n_dummies:
            terms = np.hstack([terms, some_rows(totals.levels, keys)[:, : self.controls.n_dummies].toarray()])
        block = self._through_basis(table)
        block[:, size:] = terms[:, self.controls.used]
        return block

    def _through_basis(self, table: Sparse) -> Array:
        """Key × column of X, from key × (bin, power). The controls' columns are left to be filled."""
        basis, (height, width) = self.basis, table.shape
        powers = width // len(basis.first)
        if height * width * min(basis.size, 2 * _FUNCTIONS_AT_ONCE) >= _TERMS_FOR_AN_ENTRY * table.nnz:
            operator = basis.operator(powers)
            operator.resize((width, self.size))
            return np.asarray((table @ operator).toarray())
        # A function is zero in most bins, so a few at a time need few of the table's columns.
        is_by_bin = basis.degree.p == 0 and basis.size == len(basis.first)
        few = [] if is_by_bin else blocks(basis.size, _FUNCTIONS_AT_ONCE)
        pieces, found = [(some, *basis.operator_block(powers, some)) for some in few], np.empty((height, self.size))
        for keys in blocks(height, max(_CACHED_ENTRIES // width, 64)):
            dense = rows_of(table, keys.start, keys.stop).toarray()
            if is_by_bin:
                found[keys, : basis.size] = dense[:, ::powers]
            for functions, columns, piece in pieces:
                np.matmul(dense[:, columns], piece, out=found[keys, functions])
        return found

    def project(self, totals: RawVector) -> Array:
        """X'u from Z'u."""
        terms = np.concatenate([totals.numeric, totals.levels[: self.controls.n_dummies]])
        on_basis = self.basis.collect(totals.bins) if totals.on_basis is None else totals.on_basis
        return np.concatenate([on_basis, terms[self.controls.used]])

    def gradient(self, totals: RawVector) -> Array:
        """The same with an entry for each of θ."""
        by_level = totals.levels[self.controls.n_dummies :][: sum(self.controls.absorbed)]
        return np.concatenate([self.project(totals), by_level])

    def on_terms(self, theta: Array) -> Array:
        """The coefficients on the numeric controls and the levels of Z."""
        terms = np.zeros(len(self.controls.point))
        terms[self.controls.used] = theta[self.basis.size : self.size]
        terms[len(terms) - sum(self.controls.absorbed) :] = theta[self.size :]
        return terms

    def expand(self, theta: Array) -> RawVector:
        """The coefficients on Z that give the index."""
        terms, split = self.on_terms(theta), self.controls.n_numeric
        return RawVector(self.basis.polynomials(theta[: self.basis.size]), terms[:split], terms[split:])

    def at_point(self, theta: Array) -> Array:
        """Spline coefficients of the curve at the evaluation point, for a vector or each column.

        The basis sums to one, so the controls' contribution shifts every coefficient alike. All inference
        works on these K numbers, which is why none of it depends on the controls' origin or unit.
        """
        size = self.basis.size
        shifted: Array = theta[:size] + self.controls.point[self.controls.used] @ theta[size : self.size]
        return shifted

    def curve(self, theta: Array) -> Array:
        """The same for θ, with the effects at their shares."""
        return self.at_point(theta) + float(self.controls.shares @ theta[self.size :])


def expanded(layout: Layout, fits: Mapping[int, tuple[Regressors, Array]]) -> RawVector:
    """Every group's `Regressors.expand` of its θ as one vector, with zeros for the groups that have none."""
    bases, split = {group: regressors.basis for group, (regressors, _) in fits.items()}, layout.n_numeric
    bins = np.zeros((layout.n_bins, max((basis.degree.p for basis in bases.values()), default=0) + 1))
    for stack in stacks(bases):
        coefficients = np.concatenate([fits[group][1][: bases[group].size] for group in stack.groups])
        bins[stack.among(layout.bin_starts), : stack.basis.degree.p + 1] = stack.basis.polynomials(coefficients)
    numeric, levels = np.zeros((layout.n_groups, split)), np.zeros(layout.n_levels)
    for group, (regressors, theta) in fits.items():
        terms = regressors.on_terms(theta)
        numeric[group], levels[layout.levels(group)] = terms[:split], terms[split:]
    return RawVector(bins, numeric, levels)
