"""One group's normal equations H θ = X'u, and the pieces of its sandwich."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binsframe.core.arrays import FULL, Array, Sparse, moved_by
from binsframe.core.equations.cholesky import COLLINEAR, ROUNDING, ArrowFactor
from binsframe.core.equations.regressors import Regressors
from binsframe.core.equations.steps import StepFactor
from binsframe.core.equations.sums import KeyedTotals, Products, RawVector
from binsframe.core.equations.treatment import TreatedRegressors


@dataclass(frozen=True)
class Leverage:
    """A row's Xᵢ'H⁻¹Xᵢ, as a quadratic form in its raw values: powers of t, numeric controls, dummies."""

    powers: int  # raw columns a bin
    square: Array
    by_level: Array | None = None  # absorbed level × raw column: the cross term
    of_level: Array | None = None

    def of_rows(
        self, bins: Array, within: list[Array], numeric: list[Array], levels: list[Array], n_bins: int
    ) -> Array:
        """`within` has a bin's raw columns. `bins` and `levels` count within the group, an absorbed factor last."""
        start = n_bins * self.powers
        dummies = levels[:-1] if self.by_level is not None else levels
        entries: list[tuple[Array | int, Array | float]] = [
            *((bins * self.powers + power, within[power]) for power in range(self.powers)),
            *((start + index, values) for index, values in enumerate(numeric)),
            *((start + len(numeric) + level, 1.0) for level in dummies),
        ]
        entries = [entry for entry in entries if np.max(entry[0]) < len(self.square)]
        total = np.zeros(len(bins))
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


def raw_rows(regressors: Regressors, matrix: Array) -> Array:
    """Rewrite a matrix with a row for each column of X so that it has one for each raw column."""
    controls = regressors.controls
    terms = np.zeros((controls.n_numeric + controls.n_dummies, matrix.shape[1]))
    terms[controls.used] = matrix[regressors.of_controls]
    return np.vstack([regressors.operator(regressors.raw_columns) @ matrix[: regressors.n_splines], terms])


def outer_sum(scores: Sparse) -> Array:
    """Σ sₖsₖ' over the rows of a sparse matrix."""
    if scores.nnz > FULL * scores.shape[0] * scores.shape[1]:
        dense: Array = scores.toarray()
        return dense.T @ dense
    product: Array = (scores.T.tocsr() @ scores).toarray()
    return product


class System:
    """The equations without absorbed effects.

    A solver whose curvature changes passes the system that it began with as `like`. The same columns are then left
    out, and another only if its pivot is pure rounding, unless the system is `strict`.
    """

    has_lost_level = False  # checked only if `strict`

    def __init__(
        self, regressors: Regressors, products: Products, like: System | None = None, *, strict: bool = False
    ) -> None:
        self.regressors, gram = regressors, regressors.gram(products)
        collinear = COLLINEAR if like is None or strict else ROUNDING
        left_out = np.zeros(regressors.size, dtype=bool) if like is None else like.left_out
        n_basis = regressors.level.size

        def in_steps() -> StepFactor:
            return StepFactor(gram.dense(), gram.dense(), n_basis, regressors.dummies, collinear, left_out)

        self._factor: ArrowFactor | StepFactor
        if isinstance(regressors, TreatedRegressors) or (like is not None and isinstance(like._factor, StepFactor)):
            self._factor = in_steps()
        else:
            floor = gram.diagonal() * collinear
            # A function that is 0 at all of its rows but for rounding must not fit them with a huge coefficient.
            mass = products.on_basis.mass if products.on_basis else regressors.basis.mass_under(products.moments)
            np.maximum(floor[:n_basis], ROUNDING * mass, out=floor[:n_basis])
            self._factor = ArrowFactor(gram, floor if like is None else np.where(left_out, np.inf, floor))
        if like is None and regressors.controls.n_dummies and self.dropped[regressors.dummies].any():
            # If it is the basis that explains a dummy, some bins cannot be told from the dummies.
            steps = in_steps()
            if steps.dropped[:n_basis].sum() > self.dropped[:n_basis].sum():
                self._factor = steps
        self.left_out: Array = self.dropped if like is None else like.left_out
        if strict and len(dummies := regressors.dummies):
            # If the level without a dummy has no curvature, the pivots may miss it. The inflation of variance cannot.
            inflation = (self.inverse().diagonal() * gram.diagonal())[dummies]
            is_lost = (self.dropped & ~left_out)[dummies] | (np.abs(inflation) * COLLINEAR > 1)
            self.has_lost_level = bool(is_lost.any())

    @property
    def dropped(self) -> Array:
        return self._factor.dropped

    @property
    def rank(self) -> int:
        return len(self.dropped) - int(np.count_nonzero(self.dropped))

    @cached_property
    def null_directions(self) -> Array:
        """Changes to the spline coefficients that the rows cannot see: function × direction."""
        if not isinstance(regressors := self.regressors, TreatedRegressors):
            return self._factor.null_directions()
        # The spline of x alone may be lost at no cost, and a numeric control gives way.
        assert isinstance(self._factor, StepFactor)
        columns = np.append(np.arange(regressors.level.size, regressors.n_splines), regressors.dummies)
        directions = self._factor.explained(columns)[regressors.of_curve]
        return directions[:, moved_by(directions.T)]

    def without_dropped(self, theta: Array) -> Array:
        """A starting value in which nothing is left on the columns that are dropped."""
        size = self.regressors.size
        return np.concatenate([self._factor.without_dropped(theta[:size]), theta[size:]])

    def solve(self, right: Array) -> Array:
        return self._factor.solve(right)

    def regress(self, totals: RawVector, negligible: float = 0.0) -> Array:
        """θ from Z'u. An iterative solve may leave a residual whose norm is `negligible`."""
        return self.solve(self.regressors.project(totals))

    def curve_influence(self, influence: Array) -> Array:
        """`Regressors.curve` for a matrix with a row for each column of the sandwich."""
        return self.regressors.estimand(influence)

    def influence(self, matrix: Array) -> Array:
        """The same, followed by the controls' own rows."""
        return np.concatenate([self.curve_influence(matrix), matrix[self.regressors.of_controls]])

    def inverse(self) -> Array:
        return self.solve(np.eye(self.regressors.size))

    def row_meat(self, squares: Products) -> Array:
        return self.regressors.gram(squares).dense()

    def cluster_rows(self, scores: KeyedTotals) -> Array:
        """Cluster × column of the sandwich. It is dense, so take the clusters a block at a time."""
        return self.regressors.dense_cross(scores)

    def cluster_meat(self, scores: KeyedTotals) -> Array:
        return outer_sum(self.regressors.cross(scores))

    def leverage(self) -> Leverage:
        square = raw_rows(self.regressors, raw_rows(self.regressors, self.inverse()).T)
        return Leverage(self.regressors.raw_columns, square)
