"""The level-sized equations of fixed effects: exact for the largest factor, iterative for the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csgraph

from binsframe.core.arrays import Array, Sparse, divide, starts_of
from binsframe.core.equations.table_squares import difference, n_pairs, scaled_rows, weighted_square
from binsframe.core.stopping import Stopping
from binsframe.errors import ConvergenceError

_DIAGONAL_ITERATIONS = 40  # before a stronger preconditioner is worth building
_MOST_ENTRIES = 40_000_000  # of a matrix built only to speed the solve up


def _components(links: Sparse) -> tuple[Array, Array]:
    """The label of each row and of each column."""
    height, size = links.shape[0], sum(links.shape)
    parts = links.data, links.indices + height, np.pad(links.indptr, (0, size - height), "edge")
    labels = csgraph.connected_components(sparse.csr_array(parts, (size, size)), directed=False)[1]
    return labels[:height], labels[height:]


class Effects:
    """Solves F'ΩF a = b for one group, given its diagonal and the rest. `sizes` counts each factor's levels.

    The `table` need not have the first factor's columns: its rows for that factor say the same.
    """

    def __init__(self, weight: Array, table: Sparse, sizes: tuple[int, ...], stopping: Stopping) -> None:
        self._table, self._starts, self._stopping = table, starts_of(sizes), stopping
        self.n_first = first = sizes[0]
        self.tol, self.weight = stopping.tol, weight
        self.inverse_weight = divide(1.0, self.weight)  # a loss can leave a level without curvature
        self._inverse_first = self.inverse_weight[:first]
        self._inner = table[first:, first:] + sparse.diags_array(weight[first:], format="csr")
        self.cross = table[:first, first:]  # the first factor's levels by the others'
        self.iterations = 0
        self._n_components: dict[tuple[int, int], int] = {}

    def _links(self, one: int, other: int) -> Sparse:
        rows, columns = (slice(*self._starts[factor : factor + 2]) for factor in (one, other))
        return self._table[rows, columns] if one < other else self._table[columns, rows].T.tocsr()

    def components(self, one: int, other: int) -> tuple[Array, Array]:
        """The connected component of each level of two factors."""
        return _components(self._links(one, other))

    def n_components(self, one: int, other: int) -> int:
        pair = min(one, other), max(one, other)
        if pair not in self._n_components:
            self._n_components[pair] = int(self.components(*pair)[0].max()) + 1
        return self._n_components[pair]

    def solve(self, totals: Array, allowed: float) -> Array:
        """Every factor's effects on one column, from its totals by level. `allowed` is the norm of the residual."""
        means, rest = totals[: self.n_first] * self._inverse_first, totals[self.n_first :]
        others = self.solve_others((rest - self.cross.T @ means)[:, None], np.array([allowed]))[0][:, 0]
        return np.concatenate([means - self._inverse_first * (self.cross @ others), others])

    @cached_property
    def _reduced(self) -> Sparse | Array | None:
        """The equations left once the first factor is eliminated, unless they are too many to hold."""
        pairs, size = n_pairs(self.cross), self._inner.shape[0]
        if min(pairs, size**2) > _MOST_ENTRIES or pairs > 20 * _MOST_ENTRIES or not pairs:
            return None
        return difference(self._inner, weighted_square(self.cross, self._inverse_first))

    def apply(self, vectors: Array) -> Array:
        if (reduced := self._reduced) is None:
            means = self._inverse_first[:, None] * (self.cross @ vectors)
            return np.asarray(self._inner @ vectors - self.cross.T @ means)
        return np.asarray(reduced @ vectors)

    @cached_property
    def _diagonal_preconditioner(self) -> Callable[[Array], Array]:
        weight, cross = self.weight[self.n_first :], self.cross
        if self._reduced is None:
            shares = scaled_rows(cross, self._inverse_first)
            diagonal = weight - np.bincount(cross.indices, cross.data * shares.data, len(weight))
        else:
            diagonal = self._reduced.diagonal()
        # A level that the first factor explains in full has no equation of its own.
        inverse = divide(1.0, np.where(diagonal > 1e-13 * weight, diagonal, 0.0))[:, None]
        return lambda residual: inverse * residual

    @cached_property
    def _band_preconditioner(self) -> Callable[[Array], Array] | None:
        """A near-exact solve. Weakly connected designs are chain-like, so reordered they are banded."""
        if self._reduced is None:
            return None
        reduced = sparse.csr_array(self._reduced)
        order = csgraph.reverse_cuthill_mckee(reduced, symmetric_mode=True)
        lower = sparse.tril(reduced[order][:, order], format="coo")
        width = int((lower.row - lower.col).max(initial=0)) + 1
        if width * len(order) > _MOST_ENTRIES:
            return None
        band = np.zeros((width, len(order)))
        band[lower.row - lower.col, lower.col] = lower.data
        weight = self.weight[self.n_first :][order]
        band[0] += np.where(weight > 0, 1e-10 * weight, 1.0)  # the equations themselves are singular
        factor = cholesky_banded(band, lower=True, overwrite_ab=True)
        restore = np.argsort(order)
        return lambda residual: cho_solve_banded((factor, True), residual[order])[restore]

    def solve_others(self, right: Array, allowed: Array, start: Array | None = None) -> tuple[Array, Array]:
        """The other factors' effects on many columns at once, by conjugate gradients, and the residual."""
        solution, residual = (np.zeros_like(right), right) if start is None else (start, right - self.apply(start))
        inverse_weight = self.inverse_weight[self.n_first :]
        most = self._stopping.max_iter or max(1000, 2 * len(right))
        direction, previous = np.zeros_like(right), np.zeros(right.shape[1])
        precondition = self._diagonal_preconditioner

        def unmet(errors: Array) -> Array:
            result: Array = ~(inverse_weight @ errors**2 <= allowed**2)
            return result

        for iteration in range(most + 1):
            active = unmet(residual)
            if not active.any():
                # The running residual drifts from the true one, which has the last word.
                residual = right - self.apply(solution) if iteration else residual
                active, previous = unmet(residual), np.zeros_like(previous)
                if not active.any():
                    self.iterations = max(self.iterations, iteration)
                    return solution, residual
            if iteration == _DIAGONAL_ITERATIONS and self._band_preconditioner is not None:
                precondition, previous = self._band_preconditioner, np.zeros_like(previous)
            guess = precondition(residual) * active
            current = np.einsum("lc,lc->c", residual, guess)
            direction = guess + divide(current, previous) * direction
            image = self.apply(direction)
            step = divide(current, np.einsum("lc,lc->c", direction, image))
            solution = solution + step * direction
            residual = residual - step * image
            previous = current
        cause = "The factors are weakly connected. "
        raise ConvergenceError(self._stopping.failure("absorb: the fixed effects", most, cause))


def peel_singletons(combinations: Array, counts: Array, n_levels: int) -> Array:
    """Which levels are left empty when rows alone in a level are dropped, repeatedly.

    `combinations` lists the distinct tuples of level numbers, and `counts` the rows of each.
    """
    n_factors = combinations.shape[1]
    rows = np.bincount(combinations.ravel(), np.repeat(counts, n_factors), n_levels)
    # Once a level has a single row, the sum of its combinations' numbers is that row's.
    number_sum = np.zeros(n_levels, dtype=np.int64)
    np.add.at(number_sum, combinations, np.arange(len(combinations))[:, None])
    alone = np.flatnonzero(rows == 1)
    while len(alone):
        leaving = np.unique(number_sum[alone])
        touched = combinations[leaving]
        np.subtract.at(rows, touched, 1.0)
        np.subtract.at(number_sum, touched, leaving[:, None])
        alone = touched[rows[touched] == 1]
    empty: Array = rows == 0
    return empty
