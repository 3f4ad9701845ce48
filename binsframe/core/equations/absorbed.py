"""The normal equations and sandwich once fixed effects are partialled out.

The demeaned columns are X̃ = X − F A. They are never formed: every product with them is a product of
level sums. The first factor's rows of A stay sparse, and are made dense only a block at a time.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from binsframe.core.arrays import Array, Sparse
from binsframe.core.equations.cholesky import COLLINEAR, DenseFactor
from binsframe.core.equations.effects import Effects
from binsframe.core.equations.regressors import Columns
from binsframe.core.equations.sums import KeyedTotals, Products, RawVector
from binsframe.core.equations.system import Leverage, System, raw_rows
from binsframe.core.threads import blocks, in_parallel

_BLOCK_ENTRIES = 500_000


def _blocks(n_rows: int, n_columns: int) -> list[slice]:
    return blocks(n_rows, max(_BLOCK_ENTRIES // n_columns, 256))


class AbsorbedSystem(System):
    """θ holds the coefficients of X and then the effects. The sandwich runs over X̃ and a constant.

    The basis sums to one, which the effects absorb, so it is solved for as steps from each function to the
    next. Dropping a step then ties a function that the effects cut off to its neighbour.
    """

    def __init__(self, columns: Columns, products: Products, effects: Effects, tol: float) -> None:
        assert products.levels is not None
        self.columns, self._effects = columns, effects
        self._offset, first = columns.controls.n_dummies, effects.n_first
        self._by_level = columns.cross(products.levels)[self._offset :]
        self._first_means = effects.first_means(self._by_level[:first])
        raw = columns.gram(products).dense()
        within_first, right = raw.copy(), self._by_level[first:].toarray()
        for square, cross in in_parallel(self._explained_by_first, _blocks(first, len(raw))):
            within_first -= square
            right -= cross
        self._other_effects = others = effects.solve_others(right, np.sqrt(np.diag(raw)))
        # In this form the solver's error enters only at second order.
        explained = right.T @ others
        demeaned = within_first - explained - explained.T + others.T @ effects.apply(others)
        self._step_gram = self._to_steps(self._to_steps(demeaned).T)
        squares = np.diag(self._to_steps(self._to_steps(raw).T))
        self._steps = DenseFactor(self._step_gram, squares * max(COLLINEAR, tol**2))
        self.dropped = np.concatenate([[True], self._steps.dropped])

    def _explained_by_first(self, levels: slice) -> tuple[Array, Array]:
        """What some levels of the first factor explain of X'ΩX, and of the other factors' sums of X."""
        sums = self._by_level[levels].toarray()
        return sums.T @ (sums / self._effects.weight[levels, None]), self._effects.shares[levels].T @ sums

    def _to_steps(self, matrix: Array) -> Array:
        size = self.columns.basis.size
        return np.concatenate([np.cumsum(matrix[size - 1 : 0 : -1], axis=0)[::-1], matrix[size:]])

    def _from_steps(self, steps: Array) -> Array:
        size = self.columns.basis.size - 1
        zero = np.zeros((1, *steps.shape[1:]))
        return np.concatenate([zero, np.cumsum(steps[:size], axis=0), steps[size:]])

    @cached_property
    def blind(self) -> Array:
        """Relative to the largest set of functions that the rows do tie together."""
        size = self.columns.basis.size
        lost = np.flatnonzero(self._steps.dropped[: size - 1])
        if not len(lost):
            return np.zeros((size, 0))
        steps = -self._steps.solve(self._step_gram[:, lost])
        steps[lost, np.arange(len(lost))] = 1.0
        directions = self._from_steps(steps)[:size]
        _, kind = np.unique(directions.round(6) + 0.0, axis=0, return_inverse=True)
        mass = self._by_level[: self._effects.n_first, :size].sum(axis=0)
        main = np.flatnonzero(kind.ravel() == np.argmax(np.bincount(kind.ravel(), mass)))[0]
        relative: Array = directions - directions[main]
        return relative

    def solve(self, right: Array) -> Array:
        size = self.columns.size
        coefficients = self._from_steps(self._steps.solve(self._to_steps(right[:size])))
        if len(right) == size:
            return coefficients
        return np.concatenate([coefficients, right[size:] / self._constant_square])

    def regress(self, totals: RawVector) -> Array:
        effects, by_level = self._effects, totals.levels[self._offset :]
        first, others = by_level[: effects.n_first], by_level[effects.n_first :]
        explained = self._first_means.T @ first + self._other_effects.T @ (others - effects.shares.T @ first)
        coefficients = self.solve(self.columns.project(totals) - explained)
        fitted = self._by_level @ coefficients
        norm = np.sqrt(((by_level**2 + fitted**2) / effects.weight).sum())
        return np.concatenate([coefficients, effects.solve(by_level - fitted, float(norm))])

    def expand(self, theta: Array) -> RawVector:
        raw = self.columns.expand(theta[: self.columns.size])
        raw.levels[self._offset :] = theta[self.columns.size :]
        return raw

    @property
    def _shares(self) -> Array:
        controls = self.columns.controls
        return controls.point[controls.n_numeric + controls.n_dummies :]

    def curve(self, theta: Array) -> Array:
        level = float(self._shares @ theta[self.columns.size :])
        return self.columns.at_point(theta) + level

    @cached_property
    def _constant(self) -> Array:
        """ρ, such that the column r = Fρ averages the rows as the evaluation point weighs the effects."""
        norm = np.sqrt((self._shares**2 / self._effects.weight).sum())
        return self._effects.solve(self._shares, float(norm))

    @cached_property
    def _constant_square(self) -> float:
        return float(self._shares @ self._constant)

    def curve_influence(self, influence: Array) -> Array:
        means = self._by_level.T @ self._constant
        level: Array = self._constant_square * influence[-1] - means @ influence[:-1]
        return self.columns.at_point(influence) + level

    def inverse(self) -> Array:
        return self.solve(np.eye(self.columns.size + 1))

    @cached_property
    def _on_others(self) -> Array:
        """The sandwich's columns as coefficients on the other factors' dummies."""
        return np.column_stack([-self._other_effects, self._constant[self._effects.n_first :]])

    def _on_first(self, levels: slice | Array) -> Array:
        """The same on a block of the first factor's dummies."""
        on_x = self._effects.shares[levels] @ self._other_effects - self._first_means[levels].toarray()
        return np.column_stack([on_x, self._constant[levels]])

    def _split(self, totals: KeyedTotals) -> tuple[Sparse, Sparse, Sparse]:
        """Keyed totals of X (with a zero for the constant), of the first factor, and of the others."""
        by_x = self.columns.cross(totals)
        by_x.resize((by_x.shape[0], self.columns.size + 1))
        split = self._offset + self._effects.n_first
        return by_x, totals.levels[:, self._offset : split], totals.levels[:, split:]

    def row_meat(self, squares: Products) -> Array:
        assert squares.levels is not None
        by_x, by_first, by_others = (part[self._offset :] for part in self._split(squares.levels))
        first, others = self._effects.n_first, self._on_others
        # Half of each symmetric term, so that one transpose at the end completes them all.
        half = np.pad(self.columns.gram(squares).dense(), (0, 1)) / 2
        half += others.T @ (by_x[first:].toarray() + by_others[first:] @ others / 2)
        own = by_first.diagonal()
        for levels in _blocks(first, len(half)):
            block = self._on_first(levels)
            half += block.T @ (by_x[levels].toarray() + by_others[levels] @ others + own[levels, None] * block / 2)
        return np.asarray(half + half.T)

    def _through_first(self, by_level: Sparse, levels: Array) -> Array:
        return np.asarray(by_level[:, levels] @ self._on_first(levels))

    def cluster_meat(self, scores: KeyedTotals) -> Array:
        by_x, by_first, by_others = self._split(scores)
        size = self.columns.size + 1
        meat = np.zeros((size, size))
        for keys in _blocks(by_x.shape[0], size):
            block = by_x[keys].toarray() + by_others[keys] @ self._on_others
            by_level = by_first[keys].tocsc()
            touched = np.flatnonzero(np.diff(by_level.indptr))
            pieces = [touched[some] for some in _blocks(len(touched), size)]
            block += sum(in_parallel(partial(self._through_first, by_level), pieces))
            meat += block.T @ block
        return meat

    def leverage(self) -> Leverage:
        """For one absorbed factor, where a row's share of its level is known exactly."""
        inverse = self.solve(np.eye(self.columns.size))
        solved = self._first_means @ inverse
        own = 1 / self._effects.weight + self._first_means.multiply(solved).sum(axis=1)
        square = raw_rows(self.columns, raw_rows(self.columns, inverse).T)
        return Leverage(self.columns.basis.degree.p + 1, square, raw_rows(self.columns, solved.T).T, own)
