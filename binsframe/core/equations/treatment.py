"""The regressors of a treatment's effect: a spline of x alone, and one that multiplies each dose."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from binsframe.core.arrays import Array, Sparse, slices_of, starts_of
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

    @property
    def _lanes(self) -> list[Basis]:
        """What multiplies 1, and each dose. Their raw columns take turns."""
        return [self.level, *[self.basis] * self.n_doses]

    def operator(self, columns: int) -> Sparse:
        maps = [own.operator(columns // len(self._lanes)) for own in self._lanes]
        whole = sparse.csr_array(sparse.block_diag(maps, format="csr"))
        return whole[np.arange(whole.shape[0]).reshape(len(maps), -1).T.ravel()]

    def collect(self, sums: Array) -> Array:
        return np.concatenate([own.collect(sums[:, lane :: len(self._lanes)]) for lane, own in enumerate(self._lanes)])

    def polynomials(self, theta: Array) -> Array:
        found = np.zeros((len(self.basis.first), self.basis.order + 1, len(self._lanes)))
        for lane, (own, run) in enumerate(zip(self._lanes, self._runs, strict=True)):
            found[:, : own.degree.p + 1, lane] = own.polynomials(theta[run])
        return found.reshape(len(found), -1)

    @property
    def _runs(self) -> list[slice]:
        return slices_of(starts_of([own.size for own in self._lanes]))

    def gram(self, products: Products) -> Arrow:
        """The doses' splines are few, and join the controls in the dense part."""
        plain, size, by_dose = super().gram(products), self.level.size, products.doses.transpose(1, 2, 0, 3)
        with_level = [self.level.products(self.basis, first) for first, _ in by_dose]
        squares = block_diag(*(self.basis.products(self.basis, second) for _, second in by_dose))
        corner = np.block([[squares, plain.border[size:]], [plain.border[size:].T, plain.corner]])
        return Arrow(plain.band, np.hstack([*with_level, plain.border[:size]]), corner)

    def estimand(self, theta: Array, effects: Array | float = 0.0) -> Array:
        return theta[self.of_curve] / self.unit
