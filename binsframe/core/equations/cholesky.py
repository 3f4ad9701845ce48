"""Cholesky factors that drop, in order, each column that the earlier ones explain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from binsframe.core.arrays import Array

# A column is collinear when under this share of its sum of squares is its own.
COLLINEAR = 1e-11
ROUNDING = 1e-14


def _first_weak_pivot(diagonal: Array, failed_at: int, floor: Array) -> int | None:
    is_strong = diagonal * diagonal > floor
    if failed_at:
        is_strong[failed_at - 1] = False
    first = int(is_strong.argmin())
    return None if is_strong[first] else first


def _zero_rows(values: Array, rows: Array) -> Array:
    return np.where(rows.reshape((-1,) + (1,) * (values.ndim - 1)), 0.0, values)


class DenseFactor:
    """Solves with a symmetric matrix. A column whose pivot is at most its `floor` gets coefficient 0."""

    def __init__(self, matrix: Array, floor: Array) -> None:
        self.dropped = np.isinf(floor)
        self._drops = bool(np.count_nonzero(self.dropped))
        if self._drops:
            matrix = _zero_rows(_zero_rows(matrix, self.dropped).T, self.dropped) + np.diag(self.dropped)
            floor = np.where(self.dropped, 0.0, floor)
        self._lower = matrix
        if len(matrix):
            self._lower, failed_at = lapack.dpotrf(matrix, lower=True)
            if _first_weak_pivot(self._lower.diagonal(), failed_at, floor) is not None:
                self._factor_by_columns(matrix, floor)

    def _factor_by_columns(self, matrix: Array, floor: Array) -> None:
        # LAPACK's pivoted Cholesky chooses by size, but the user's order must decide what goes.
        lower, self._drops = np.zeros_like(matrix), True
        for index in range(len(matrix)):
            column = matrix[index:, index] - lower[index:, :index] @ lower[index, :index]
            if column[0] > floor[index]:
                lower[index:, index] = column / np.sqrt(column[0])
            else:
                self.dropped[index] = True
                lower[index, :index], lower[index, index] = 0.0, 1.0
        self._lower = lower

    def solve(self, right: Array) -> Array:
        if right.size == 0:
            return right
        solution: Array = lapack.dpotrs(self._lower, _zero_rows(right, self.dropped) if self._drops else right, 1)[0]
        return solution


class BandFactor:
    """The same for a matrix in lower band storage."""

    def __init__(self, band: Array, floor: Array) -> None:
        self.dropped = np.zeros(band.shape[1], dtype=bool)
        self._lower, failed_at = lapack.dpbtrf(band, lower=True)
        self._drops = _first_weak_pivot(self._lower[0], failed_at, floor) is not None
        if self._drops:
            self._drop_weak_columns(band.copy(), floor)

    def _drop_weak_columns(self, band: Array, floor: Array) -> None:
        to_drop: list[int] = (~(band[0] > floor)).nonzero()[0].tolist()
        while True:
            for index in to_drop:
                above = np.arange(min(index + 1, len(band)))
                band[:, index] = band[above, index - above] = 0.0
                band[0, index], self.dropped[index] = 1.0, True
            self._lower, failed_at = lapack.dpbtrf(band, lower=True)
            weak = _first_weak_pivot(self._lower[0], failed_at, np.where(self.dropped, 0.0, floor))
            if weak is None:
                return
            to_drop = [weak]

    def solve(self, right: Array) -> Array:
        if right.size == 0:
            return right
        solution: Array = lapack.dpbtrs(self._lower, _zero_rows(right, self.dropped) if self._drops else right, 1)[0]
        return solution


@dataclass(frozen=True)
class Arrow:
    """A symmetric matrix that is banded for the basis and dense for the controls."""

    band: Array
    border: Array
    corner: Array

    def diagonal(self) -> Array:
        return np.concatenate([self.band[0], self.corner.diagonal()])

    def basis_columns(self, columns: Array) -> Array:
        """Some columns of the banded block, dense."""
        size = self.band.shape[1]
        block = np.zeros((size, len(columns)))
        for offset, diagonal in enumerate(self.band):
            below = np.flatnonzero(columns + offset < size)
            above = np.flatnonzero(columns >= offset)
            block[columns[below] + offset, below] = diagonal[columns[below]]
            block[columns[above] - offset, above] = diagonal[columns[above] - offset]
        return block

    def dense(self) -> Array:
        size, whole = len(self.border), len(self.border) + len(self.corner)
        matrix = np.zeros((whole, whole))
        for offset, diagonal in enumerate(self.band[:size]):
            for first in {offset, offset * whole}:  # of the diagonals above and below, in the flat matrix
                matrix.ravel()[first :: whole + 1][: size - offset] = diagonal[: size - offset]
        matrix[:size, size:], matrix[size:, :size], matrix[size:, size:] = self.border, self.border.T, self.corner
        return matrix


class ArrowFactor:
    """Solves with an `Arrow` in time linear in the size of the basis."""

    def __init__(self, arrow: Arrow, floor: Array) -> None:
        size, self._arrow = len(arrow.border), arrow
        self.basis = BandFactor(arrow.band, floor[:size])
        self._explained = self.basis.solve(arrow.border)
        self._controls = DenseFactor(arrow.corner - arrow.border.T.dot(self._explained), floor[size:])
        self.dropped = np.concatenate([self.basis.dropped, self._controls.dropped])

    def solve(self, right: Array) -> Array:
        explained, of_basis = self._explained, right[: len(self._explained)]
        controls = self._controls.solve(right[len(explained) :] - explained.T.dot(of_basis))
        return np.concatenate([self.basis.solve(of_basis) - explained.dot(controls), controls])

    def without_dropped(self, theta: Array) -> Array:
        """Dropped controls at 0. A dropped basis function keeps its value, which no row feels."""
        size = len(self._explained)
        return np.concatenate([theta[:size], _zero_rows(theta[size:], self._controls.dropped)])

    def null_directions(self) -> Array:
        lost = self.basis.dropped.nonzero()[0]
        if not len(lost):
            return np.zeros((len(self._explained), 0))
        directions = -self.basis.solve(self._arrow.basis_columns(lost))
        directions[lost, np.arange(len(lost))] = 1.0
        return directions


def square_root(covariance: Array) -> Array:
    """R with R R' = covariance, which rounding in the covariance moves only by rounding."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    unit = np.where(spread > 0, spread, 1.0)
    correlation = covariance / unit
    correlation /= unit[:, None]
    np.fill_diagonal(correlation, 1.0)
    root, failed_at = lapack.dpotrf(correlation, lower=True)
    if failed_at or np.diag(root).min() < 1e-4:
        # Few clusters make it singular. The symmetric root does not depend on the eigenvectors' signs.
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0.0))) @ vectors.T
    root *= spread[:, None]
    return np.asarray(root)
