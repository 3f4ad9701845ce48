"""Normal equations solved for the steps from each basis function to the next.

Dummies or effects can coincide with a set of bins, whose level the rows then cannot tell. Dropping a step ties
those bins to their neighbour, whereas dropping a dummy would make the curve depend on the levels' names.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.equations.cholesky import ROUNDING, DenseFactor


def tied_together(directions: Array, mass: Array) -> Array:
    """The heaviest set of functions that every null direction moves alike."""
    kind = np.unique(directions.round(6) + 0.0, axis=0, return_inverse=True)[1].ravel()
    return np.asarray(kind == np.argmax(np.bincount(kind, mass)))


class StepFactor:
    """Step 0 is the constant, and step j is the sum of the functions from j on.

    `gram` is the matrix to solve with, and `raw` the same before any effects were partialled out. A column is
    dropped when under `collinear` of its raw square is its own, or when it is among `left_out`.
    """

    def __init__(
        self, gram: Array, raw: Array, n_basis: int, dummies: Array, collinear: float, left_out: Array
    ) -> None:
        self._n_basis, self._dummies = n_basis, dummies
        self._gram = self._to_steps(self._to_steps(gram).T)
        self._mass = raw[:n_basis, :n_basis].sum(axis=1)
        squares = np.diag(self._to_steps(self._to_steps(raw).T))
        self._floor = np.where(left_out, np.inf, squares * collinear)
        self._floor[:n_basis] = np.maximum(self._floor[:n_basis], ROUNDING * squares[0])
        self._factor = DenseFactor(self._gram, self._floor)
        if (self._factor.dropped & ~left_out)[dummies].any():
            self._floor[self._tied] = np.inf
            self._factor = DenseFactor(self._gram, self._floor)
        self.dropped = self._factor.dropped

    def _to_steps(self, matrix: Array) -> Array:
        return np.concatenate([np.cumsum(matrix[self._n_basis - 1 :: -1], axis=0)[::-1], matrix[self._n_basis :]])

    def _from_steps(self, steps: Array) -> Array:
        return np.concatenate([np.cumsum(steps[: self._n_basis], axis=0), steps[self._n_basis :]])

    @cached_property
    def _dummies_first(self) -> tuple[Array, DenseFactor]:
        order = np.concatenate([[0], self._dummies, np.arange(1, self._n_basis)])
        return order, DenseFactor(self._gram[np.ix_(order, order)], self._floor[order])

    @property
    def _tied(self) -> Array:
        """The steps that the constant, the dummies and the earlier steps explain."""
        order, factor = self._dummies_first
        return np.asarray(order[factor.dropped & (order > 0) & (order < self._n_basis)])

    def solve(self, right: Array) -> Array:
        return self._from_steps(self._factor.solve(self._to_steps(right)))

    def without_dropped(self, theta: Array) -> Array:
        steps = np.concatenate([np.diff(theta[: self._n_basis], prepend=0.0), theta[self._n_basis :]])
        steps[1:] = np.where(self.dropped[1:], 0.0, steps[1:])
        return self._from_steps(steps)

    def explained(self, columns: Array) -> Array:
        """For each of these columns that was dropped, a change of the coefficients that the rows cannot see."""
        lost = columns[self.dropped[columns]]
        steps = -self._factor.solve(self._gram[:, lost])
        steps[lost, np.arange(len(lost))] = 1.0
        return self._from_steps(steps)

    def null_directions(self) -> Array:
        """Relative to the largest set of functions that the rows do tie together."""
        if not self.dropped[1 : self._n_basis].any():
            return np.zeros((self._n_basis, 0))
        (order, factor), tied = self._dummies_first, self._tied
        steps = np.zeros((len(self._gram), len(tied)))
        steps[order] = -factor.solve(self._gram[np.ix_(order, tied)])
        steps[tied, np.arange(len(tied))] = 1.0
        directions = self._from_steps(steps)[: self._n_basis]
        return np.asarray(directions - directions[tied_together(directions, self._mass)][0])
