"""One group's normal equations H θ = X'u, and the pieces of its sandwich."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array, Sparse
from binsframe.core.equations.cholesky import COLLINEAR, ArrowFactor
from binsframe.core.equations.regressors import Columns
from binsframe.core.equations.sums import KeyedTotals, Products, RawVector


@dataclass(frozen=True)
class Leverage:
    """A row's Xᵢ'H⁻¹Xᵢ, as a quadratic form in its raw values: powers of t, numeric controls, dummies."""

    powers: int
    square: Array
    by_level: Array | None = None  # absorbed level × raw column: the cross term
    of_level: Array | None = None

    def of_rows(self, bins: Array, t: Array, numeric: list[Array], levels: list[Array], n_bins: int) -> Array:
        """`bins` and `levels` are numbered within the group; an absorbed factor comes last."""
        start = n_bins * self.powers
        dummies = levels[:-1] if self.by_level is not None else levels
        entries: list[tuple[Array | int, Array | float]] = [
            *((bins * self.powers + power, t**power) for power in range(self.powers)),
            *((start + index, values) for index, values in enumerate(numeric)),
            *((start + len(numeric) + level, 1.0) for level in dummies),
        ]
        entries = [entry for entry in entries if np.max(entry[0]) < len(self.square)]
        total = np.zeros(len(t))
        for position, (row, left) in enumerate(entries):
            total += self.square[row, row] * left * left
            for column, right in entries[:position]:
                total += 2 * self.square[row, column] * left * right
        if self.by_level is not None and self.of_level is not None:
            level = levels[-1] - (len(self.square) - start - len(numeric))
            total += self.of_level[level]
            for column, right in entries:
                total -= 2 * self.by_level[level, column] * right
        return total


def raw_rows(columns: Columns, matrix: Array) -> Array:
    """Rewrite a matrix with a row for each column of X so that it has one for each raw column."""
    basis, controls = columns.basis, columns.controls
    terms = np.zeros((controls.n_numeric + controls.n_dummies, matrix.shape[1]))
    terms[controls.used] = matrix[basis.size : columns.size]
    return np.vstack([basis.operator(basis.degree.p + 1) @ matrix[: basis.size], terms])


def outer_sum(scores: Sparse) -> Array:
    """Σ sₖsₖ' over the rows of a sparse matrix."""
    if scores.nnz > 0.1 * scores.shape[0] * scores.shape[1]:
        dense: Array = scores.toarray()
        return dense.T @ dense
    product: Array = (scores.T.tocsr() @ scores).toarray()
    return product


class System:
    """The equations without absorbed effects.

    `dropped` names columns to leave out whatever their pivots, for a solver that has settled on them.
    """

    def __init__(
        self, columns: Columns, products: Products, dropped: Array | None = None, collinear: float = COLLINEAR
    ) -> None:
        self.columns = columns
        self._gram = columns.gram(products)
        floor = self._gram.diagonal() * collinear
        self._factor = ArrowFactor(self._gram, floor if dropped is None else np.where(dropped, np.inf, floor))
        self.dropped: Array = self._factor.dropped

    @property
    def rank(self) -> int:
        return int((~self.dropped).sum())

    @cached_property
    def blind(self) -> Array:
        """Changes to the spline coefficients that the rows cannot see: function × direction."""
        lost = np.flatnonzero(self._factor.basis.dropped)
        directions = -self._factor.basis.solve(self._gram.basis_columns(lost))
        directions[lost, np.arange(len(lost))] = 1.0
        return directions

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def regress(self, totals: RawVector) -> Array:
        """θ from Z'u."""
        return self.solve(self.columns.project(totals))

    def expand(self, theta: Array) -> RawVector:
        return self.columns.expand(theta)

    def curve(self, theta: Array) -> Array:
        """The spline coefficients at the evaluation point."""
        return self.columns.at_point(theta)

    def curve_influence(self, influence: Array) -> Array:
        """The same map for a matrix with a row for each column of the sandwich."""
        return self.columns.at_point(influence)

    def inverse(self) -> Array:
        return self.solve(np.eye(self.columns.size))

    def row_meat(self, squares: Products) -> Array:
        return self.columns.gram(squares).dense()

    def cluster_meat(self, scores: KeyedTotals) -> Array:
        return outer_sum(self.columns.cross(scores))

    def leverage(self) -> Leverage:
        square = raw_rows(self.columns, raw_rows(self.columns, self.inverse()).T)
        return Leverage(self.columns.basis.degree.p + 1, square)
