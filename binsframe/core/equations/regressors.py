"""The regressors X of one group's model, and how sums over the raw design map onto them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse
from binsframe.core.equations.cholesky import Arrow
from binsframe.core.equations.sums import KeyedTotals, Layout, Products, RawVector
from binsframe.core.splines.basis import Basis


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

    @cached_property
    def used_point(self) -> Array:
        return self.point[self.used]

    @cached_property
    def shares(self) -> Array:
        """Of the absorbed levels."""
        return self.point[self.n_numeric + self.n_dummies :][: sum(self.absorbed)]


@dataclass(frozen=True)
class Regressors:
    """X = [basis, controls]. θ holds its coefficients, and then any absorbed effects."""

    basis: Basis
    controls: Controls

    @property
    def level(self) -> Basis:
        """The first columns, which sum to one."""
        return self.basis

    @property
    def n_splines(self) -> int:
        """The columns before the controls."""
        return self.basis.size

    @property
    def raw_columns(self) -> int:
        """That it uses in each bin."""
        return self.basis.degree.p + 1

    @property
    def of_curve(self) -> slice:
        return slice(0, self.basis.size)

    @property
    def of_controls(self) -> slice:
        return slice(self.n_splines, self.size)

    @cached_property
    def size(self) -> int:
        return self.n_splines + len(self.controls.used)

    @property
    def dummies(self) -> Array:
        return np.asarray(self.n_splines + np.flatnonzero(self.controls.used >= self.controls.n_numeric))

    def operator(self, columns: int) -> Sparse:
        """From so many raw columns a bin to the splines."""
        return self.basis.operator(columns)

    def collect(self, sums: Array) -> Array:
        return self.basis.collect(sums)

    def polynomials(self, theta: Array) -> Array:
        """Each bin's coefficients on its raw columns."""
        return self.basis.polynomials(theta[: self.basis.size])

    def gram(self, products: Products) -> Arrow:
        """X' diag(c) X."""
        used, dummies = self.controls.used, self.controls.n_dummies
        band, border, *_ = products.on_basis or (self.level.band(products.moments), self.collect(products.mixed))
        corner = products.numeric
        if products.levels is not None and dummies and len(used):
            tables = products.levels
            by_basis = tables.bins[:dummies] @ self.operator(products.mixed.shape[1])
            border = np.hstack([border, by_basis.toarray().T])
            by_numeric = tables.numeric[:dummies]
            by_level = tables.levels[:dummies, :dummies].toarray() + np.diag(products.level_weights[:dummies])
            corner = np.block([[corner, by_numeric.T], [by_numeric, by_level]])
        if len(used) < len(corner) or dummies:  # numeric controls alone are in the user's order already
            border, corner = border[:, used], corner[used[:, None], used]
        return Arrow(band, border, corner)

    def cross(self, totals: KeyedTotals) -> Sparse:
        """X'u within each key: key × column."""
        by_basis = totals.bins @ self.operator(totals.bins.shape[1] // len(self.basis.first))
        if not len(self.controls.used):
            return by_basis
        terms = sparse.csr_array(totals.numeric)
        if self.controls.n_dummies:
            terms = sparse.hstack([terms, totals.levels[:, : self.controls.n_dummies]], format="csr")
            terms = terms[:, self.controls.used]
        return sparse.hstack([by_basis, terms], format="csr")

    def dense_cross(self, totals: KeyedTotals, keys: slice | Array | None = None) -> Array:
        """The same for a block of keys: these, or all."""

        def block_of(table: Any) -> Any:
            return table if keys is None else table[keys]  # a sparse table is copied even by a whole slice

        terms, operator = block_of(totals.numeric), self.operator(totals.bins.shape[1] // len(self.basis.first))
        if self.controls.n_dummies:
            terms = np.hstack([terms, block_of(totals.levels)[:, : self.controls.n_dummies].toarray()])
        operator.resize((operator.shape[0], self.size))  # with room for the controls
        block: Array = (block_of(totals.bins) @ operator).toarray()
        block[:, self.of_controls] = terms[:, self.controls.used]
        return block

    def project(self, totals: RawVector) -> Array:
        """X'u from Z'u."""
        terms = np.concatenate([totals.numeric, totals.levels[: self.controls.n_dummies]])
        return np.concatenate([self.collect(totals.bins), terms[self.controls.used]])

    def gradient(self, totals: RawVector) -> Array:
        """The same with an entry for each of θ."""
        by_level = totals.levels[self.controls.n_dummies :][: sum(self.controls.absorbed)]
        return np.concatenate([self.project(totals), by_level])

    def expand(self, theta: Array) -> RawVector:
        """The coefficients on Z that give the index."""
        terms = np.zeros(len(self.controls.point))
        terms[self.controls.used] = theta[self.of_controls]
        terms[len(terms) - sum(self.controls.absorbed) :] = theta[self.size :]
        split = self.controls.n_numeric
        return RawVector(self.polynomials(theta), terms[:split], terms[split:])

    def at_point(self, theta: Array, effects: Array | float = 0.0) -> Array:
        """Spline coefficients of the curve at the evaluation point, for a vector or each column.

        The basis sums to one, so the controls' contribution shifts every coefficient alike. All inference
        works on these K numbers, which is why none of it depends on the controls' origin or unit.
        """
        controls = self.controls.used_point.dot(theta[self.of_controls])
        return np.asarray(theta[: self.level.size] + controls + effects)

    def estimand(self, theta: Array, effects: Array | float = 0.0) -> Array:
        """The same of the curve that is reported."""
        return self.at_point(theta, effects)

    def mean_effect(self, theta: Array) -> float:
        """Of the absorbed levels, at their shares."""
        return float(self.controls.shares @ theta[self.size :])

    def curve(self, theta: Array) -> Array:
        return self.estimand(theta, self.mean_effect(theta))


def expanded(layout: Layout, fits: Mapping[int, tuple[Regressors, Array]]) -> RawVector:
    """Every group's `Regressors.expand` of its θ as one vector, with zeros for the groups that have none."""
    order = max((own.basis.order for own, _ in fits.values()), default=0)
    bins = np.zeros((layout.n_bins, (order + 1) * (1 + layout.n_doses)))
    numeric, levels = np.zeros((layout.n_groups, layout.n_numeric)), np.zeros(layout.n_levels)
    for group, (regressors, theta) in fits.items():
        own = regressors.expand(theta)
        bins[layout.bins[group], : own.bins.shape[1]] = own.bins
        numeric[group], levels[layout.levels[group]] = own.numeric, own.levels
    return RawVector(bins, numeric, levels)
