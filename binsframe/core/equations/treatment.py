"""The regressors of a treatment's effect: a spline of x alone, and one that multiplies each dose."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, hankel
from binsframe.core.equations.cholesky import Arrow
from binsframe.core.equations.regressors import Regressors
from binsframe.core.equations.sums import Products
from binsframe.core.splines.basis import Basis


@dataclass(frozen=True)
class TreatedRegressors(Regressors):
    """X = [level, basis × each dose, controls]. The curve is the first dose's spline, which no control shifts."""

    n_doses: int
    unit: float  # of that dose, in the user's units

    @property
    def level(self) -> Basis:
        return self.basis.beside or self.basis

    @property
    def n_splines(self) -> int:
        return self.level.size + self.n_doses * self.basis.size

    @property
    def raw_columns(self) -> int:
        return (self.basis.order + 1) * (1 + self.n_doses)

    @property
    def of_curve(self) -> slice:
        return slice(self.level.size, self.level.size + self.basis.size)

    def operator(self, columns: int) -> Sparse:
        lanes = 1 + self.n_doses
        maps = [own.operator(columns // lanes) for own in (self.level, *[self.basis] * self.n_doses)]
        whole = sparse.csr_array(sparse.block_diag(maps, format="csr"))
        return whole[np.arange(whole.shape[0]).reshape(lanes, -1).T.ravel()]

    def collect(self, sums: Array) -> Array:
        n_bins, columns = sums.shape[:2]
        return np.asarray(self.operator(columns).T @ sums.reshape(n_bins * columns, *sums.shape[2:]))

    def polynomials(self, theta: Array) -> Array:
        return np.asarray(self.operator(self.raw_columns) @ theta[: self.n_splines]).reshape(-1, self.raw_columns)

    def _of_splines(self, products: Products) -> Array:
        """Their block of X' diag(c) X."""
        n_bins, powers, lanes = len(products.moments), self.basis.order + 1, 1 + self.n_doses
        raw = np.zeros((n_bins, powers, lanes, powers, lanes))
        raw[:, :, 0, :, 0] = hankel(products.moments, powers, powers)
        for lane, (first, second) in enumerate(products.doses.transpose(1, 2, 0, 3), start=1):
            raw[:, :, 0, :, lane] = raw[:, :, lane, :, 0] = hankel(first, powers, powers)
            raw[:, :, lane, :, lane] = hankel(second, powers, powers)
        columns, operator = powers * lanes, self.operator(powers * lanes)
        by_bin = sparse.bsr_array((raw.reshape(n_bins, columns, columns), np.arange(n_bins), np.arange(n_bins + 1)))
        return np.asarray((operator.T @ by_bin @ operator).toarray())

    def gram(self, products: Products) -> Arrow:
        """The doses' splines are few, and join the controls in the dense part."""
        plain, splines, size = super().gram(products), self._of_splines(products), self.level.size
        corner = np.block([[splines[size:, size:], plain.border[size:]], [plain.border[size:].T, plain.corner]])
        return Arrow(plain.band, np.hstack([splines[:size, size:], plain.border[:size]]), corner)

    def estimand(self, theta: Array, effects: Array | float = 0.0) -> Array:
        return theta[self.of_curve] / self.unit
