"""The normal equations and sandwich once fixed effects are partialled out.

The demeaned columns are X̃ = X − F A. They are never formed: every product with them is a product of
level sums. The first factor's rows of A are worked out only a block at a time.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from binsframe.core.arrays import Array, Sparse, as_run, divide
from binsframe.core.equations.cholesky import COLLINEAR, ROUNDING
from binsframe.core.equations.effects import Effects
from binsframe.core.equations.regressors import Regressors
from binsframe.core.equations.steps import StepFactor
from binsframe.core.equations.sums import KeyedTotals, Products, RawVector
from binsframe.core.equations.system import Leverage, System, raw_rows
from binsframe.core.threads import blocks, in_parallel

_BLOCK_ENTRIES = 250_000
_CLUSTER_ENTRIES = 500_000  # of a block of clusters, each of which may touch every level
_LEAST_SQUARE = 1e-8  # of the largest column's


def _blocks(n_rows: int, n_columns: int, n_found: int = 0) -> list[slice]:
    """If each gives a result of `n_found` rows, it takes at least as many."""
    return blocks(n_rows, max(_BLOCK_ENTRIES // n_columns, n_found, 256))


class AbsorbedSystem(System):
    """The sandwich runs over X̃ and a constant. The basis sums to one, which the effects absorb, so its first
    step is left out. The system that this one is `like` also gives the solver its start.
    """

    def __init__(
        self,
        regressors: Regressors,
        products: Products,
        effects: Effects,
        like: System | None = None,
        *,
        strict: bool = False,
    ) -> None:
        assert products.levels is not None
        self.regressors, self.effects = regressors, effects
        self._offset, first = regressors.controls.n_dummies, effects.n_first
        self._levels = products.levels
        raw = regressors.gram(products).dense()
        within_first, right = raw.copy(), self._sums(slice(first, len(effects.weight)))
        for square, cross in in_parallel(self._explained_by_first, _blocks(first, len(raw), n_found=len(right))):
            within_first -= square
            right -= cross
        start = like._other_effects if isinstance(like, AbsorbedSystem) else None
        # The sums of a column without curvature are rounding, and no solve is exact relative to those.
        norms = np.sqrt(np.maximum(np.diag(raw), _LEAST_SQUARE * np.diag(raw).max()))
        others, residual = effects.solve_others(right, effects.tol * norms, start)
        self._other_effects: Array = others
        # In this form the solver's error enters only at second order.
        demeaned = within_first - right.T @ others - others.T @ residual
        demeaned = (demeaned + demeaned.T) / 2
        collinear = max(COLLINEAR, effects.tol**2) if like is None or strict else ROUNDING
        left_out = np.arange(regressors.size) == 0 if like is None else like.left_out
        self._factor = StepFactor(demeaned, raw, regressors.level.size, regressors.dummies, collinear, left_out)
        self.left_out = self.dropped if like is None else like.left_out

    def _keys(self, levels: slice | Array) -> slice | Array:
        """Absorbed levels among all of the group's."""
        offset = self._offset
        return slice(levels.start + offset, levels.stop + offset) if isinstance(levels, slice) else levels + offset

    def _sums(self, levels: slice | Array) -> Array:
        """Some rows of F'ΩX."""
        return self.regressors.dense_cross(self._levels, self._keys(levels))

    def _of_effects(self, effects: Array) -> Array:
        """X'ΩF times a value for each level."""
        levels, values = self._levels, np.concatenate([np.zeros(self._offset), effects])
        by_bin = (levels.bins.T @ values).reshape(len(self.regressors.basis.first), -1)
        by_level = levels.levels.T @ values if self._offset else values[:0]
        return self.regressors.project(RawVector(by_bin, values @ levels.numeric, by_level))

    def _of_fit(self, coefficients: Array) -> Array:
        """F'ΩX times the coefficients."""
        levels, raw = self._levels, self.regressors.expand(np.append(coefficients, 0 * self.effects.weight))
        by_bin = np.zeros((len(raw.bins), levels.bins.shape[1] // len(raw.bins)))
        by_bin[:, : raw.bins.shape[1]] = raw.bins
        fitted = levels.bins @ by_bin.ravel() + levels.numeric @ raw.numeric
        return np.asarray(fitted + levels.levels @ raw.levels if self._offset else fitted)[self._offset :]

    def _explained_by_first(self, levels: slice) -> tuple[Array, Array]:
        """What some levels of the first factor explain of X'ΩX, and of the other factors' sums of X."""
        sums, root = self._sums(levels), np.sqrt(self.effects.inverse_weight[levels, None])
        sums *= root
        square = sums.T @ sums
        sums *= root
        return square, self.effects.cross[levels].T @ sums

    def solve(self, right: Array) -> Array:
        size = self.regressors.size
        coefficients = self._factor.solve(right[:size])
        if len(right) == size:
            return coefficients
        return np.concatenate([coefficients, divide(right[size:], self._constant_square)])

    def regress(self, totals: RawVector, negligible: float = 0.0) -> Array:
        effects, by_level = self.effects, totals.levels[self._offset :]
        first, others = by_level[: effects.n_first], by_level[effects.n_first :]
        means = first * effects.inverse_weight[: effects.n_first]
        explained = self._of_effects(np.append(means, 0 * others))
        explained += self._other_effects.T @ (others - effects.cross.T @ means)
        coefficients = self.solve(self.regressors.project(totals) - explained)
        fitted = self._of_fit(coefficients)
        norm = np.sqrt((by_level**2 + fitted**2) @ effects.inverse_weight)
        return np.concatenate([coefficients, effects.solve(by_level - fitted, max(effects.tol * norm, negligible))])

    @cached_property
    def _constant(self) -> Array:
        """ρ, such that the column r = Fρ averages the rows as the evaluation point weighs the effects."""
        shares, effects = self.regressors.controls.shares, self.effects
        return effects.solve(shares, effects.tol * np.sqrt(shares**2 @ effects.inverse_weight))

    @cached_property
    def _constant_square(self) -> float:
        return float(self.regressors.controls.shares @ self._constant)

    @cached_property
    def _means(self) -> Array:
        """X'Ωr."""
        return self._of_effects(self._constant)

    def curve_influence(self, influence: Array) -> Array:
        level: Array = self._constant_square * influence[-1] - self._means @ influence[:-1]
        return self.regressors.estimand(influence, level)

    def inverse(self) -> Array:
        return self.solve(np.eye(self.regressors.size + 1))

    @cached_property
    def _on_others(self) -> Array:
        """The sandwich's columns as coefficients on the other factors' dummies."""
        return np.column_stack([-self._other_effects, self._constant[self.effects.n_first :]])

    def _on_first(self, on_others: Array, levels: slice | Array) -> Array:
        """The same on a block of the first factor's dummies. Its callers solve for `on_others` before threads start."""
        found = self.effects.cross[levels] @ on_others
        found[:, :-1] += self._sums(levels)
        found *= -self.effects.inverse_weight[levels, None]
        found[:, -1] = self._constant[levels]
        return np.asarray(found)

    def row_meat(self, squares: Products) -> Array:
        # Half of each symmetric term, so that one transpose at the end completes them all.
        half = np.pad(self.regressors.gram(squares).dense(), (0, 1)) / 2
        first, n_levels = self.effects.n_first, len(self.effects.weight)
        runs = [slice(first, n_levels), *_blocks(first, len(half))]
        half += sum(in_parallel(partial(self._half_meat, squares, self._on_others), runs))
        return np.asarray(half + half.T)

    def _half_meat(self, squares: Products, on_others: Array, levels: slice) -> Array:
        """The terms of a block of the first factor's levels, or of all the other levels."""
        assert squares.levels is not None
        keys, others = self._keys(levels), self._offset + self.effects.n_first
        is_first = levels.start < self.effects.n_first
        own = self._on_first(on_others, levels) if is_first else on_others
        crossed = squares.levels.levels[keys, others:] @ on_others
        if not is_first:
            crossed /= 2  # this table has each pair of levels twice
        crossed += own * (squares.level_weights[keys, None] / 2)
        crossed[:, :-1] += self.regressors.dense_cross(squares.levels, keys)
        return np.asarray(own.T @ crossed)

    def _through_first(self, by_level: Sparse, on_others: Array, levels: Array) -> Array:
        some = as_run(levels)
        return np.asarray(by_level[some].T @ self._on_first(on_others, some))

    def cluster_rows(self, scores: KeyedTotals) -> Array:
        by_x, first = self.regressors.cross(scores), self.effects.n_first
        by_x.resize((by_x.shape[0], self.regressors.size + 1))  # with a zero for the constant
        by_level = scores.levels.T.tocsr()[self._offset :]
        touched = np.flatnonzero(np.diff(by_level.indptr[: first + 1]))
        pieces = [touched[some] for some in _blocks(len(touched), by_x.shape[1], n_found=by_x.shape[0])]
        through_first = sum(in_parallel(partial(self._through_first, by_level, self._on_others), pieces))
        return np.asarray(by_x.toarray() + by_level[first:].T @ self._on_others + through_first)

    def cluster_meat(self, scores: KeyedTotals) -> Array:
        keys = blocks(len(scores.numeric), max(_CLUSTER_ENTRIES // (self.regressors.size + 1), 256))
        parts = (self.cluster_rows(scores[some] if len(keys) > 1 else scores) for some in keys)
        return np.asarray(sum(rows.T @ rows for rows in parts))

    def leverage(self) -> Leverage:
        """For one absorbed factor, where a row's share of its level is known exactly."""
        inverse = self.solve(np.eye(self.regressors.size))
        means = self._sums(first := slice(0, self.effects.n_first)) * self.effects.inverse_weight[first, None]
        solved = means @ inverse
        own = self.effects.inverse_weight + np.einsum("lc,lc->l", means, solved)
        square = raw_rows(self.regressors, raw_rows(self.regressors, inverse).T)
        return Leverage(self.regressors.raw_columns, square, raw_rows(self.regressors, solved.T).T, own)
