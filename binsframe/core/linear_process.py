"""The studentised process as a map from coefficients to points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array, as_run, divide, slices_of, starts_of
from binsframe.core.estimand import Loading

Map = tuple[Array, Array | slice]  # point × coefficient for the few that move some points, and which those are

_MOST_CANCELLING = 100  # a point's Σ|weight|, up to which single precision moves Z by about 1e-5 or less


@dataclass(frozen=True)
class LinearProcess:
    """Z at a point is a weighted sum of a few coefficients, each of variance 1. Several curves' are laid end to end."""

    columns: Array  # active coefficient × point
    weights: Array  # the same
    spread: Array  # each coefficient's standard deviation, by which its draws are divided
    roots: list[tuple[Array, int]]  # of each curve's covariance, with the stream of its normal draws

    @classmethod
    def of(cls, loadings: list[Loading], std_error: Array, groups: list[slice] | None = None) -> LinearProcess:
        """A stacked curve has `groups` of coefficients, which are drawn as they would be alone."""
        starts = starts_of([len(own.root) for own in loadings])
        parts = [(start, part) for start, own in zip(starts, loadings, strict=False) for part in own.gradients]
        columns = np.array([start + part.first + step for start, part in parts for step in range(part.values.shape[1])])
        spread = np.sqrt(np.concatenate([np.einsum("ab,ab->a", own.root, own.root) for own in loadings]))
        weights = np.concatenate([part.values.T for _, part in parts]) * spread.take(columns) / std_error
        roots = [(own.root, own.stream) for own in loadings]
        if groups is not None:
            roots = [(root[own, : own.stop - own.start], stream) for root, stream in roots for own in groups]
        return cls(columns, weights, spread, roots)

    def __len__(self) -> int:
        return int(self.weights.shape[1])

    @cached_property
    def precision(self) -> np.dtype:
        """To count or to rank draws, single precision will do, unless large weights cancel."""
        return np.dtype(float if np.abs(self.weights).sum(axis=0).max() > _MOST_CANCELLING else np.float32)

    def at(self, normals: list[Array]) -> Array:
        """Z at every point in full precision, from one draw for each root."""
        moved = np.concatenate([root @ own for (root, _), own in zip(self.roots, normals, strict=True)])
        return np.asarray(np.einsum("an,an->n", self.weights, divide(moved, self.spread).take(self.columns)))

    def far_apart(self, step: float) -> Array:
        """Marks the ends of each polynomial piece, and within it points so close that Z moves by about `step` between.

        Z is smooth there, so on average its supremum over them is short by under a share step²/24.
        """
        is_first = np.append(True, (self.columns[:, 1:] != self.columns[:, :-1]).any(axis=0))
        moved = np.zeros(len(self))
        moved[1:] = (np.abs(self.weights[:, 1:] - self.weights[:, :-1]).sum(axis=0) * ~is_first[1:]).cumsum()
        steps = np.floor((moved - np.maximum.accumulate(moved * is_first)) / step)
        is_first[1:-1] |= is_first[2:] | (steps[1:-1] > steps[:-2])
        is_first[-1] = True
        return is_first

    def maps(self, groups: list[list[Array]]) -> list[list[Map]]:
        """For each group, those of its blocks of neighbouring points."""
        blocks = [block for group in groups for block in group]
        points, sizes, size = np.concatenate(blocks), list(map(len, blocks)), len(self.spread)
        block = np.arange(len(blocks)).repeat(sizes)
        cells = (block * size + self.columns.take(points, axis=1)).ravel()
        used = np.sort(cells[np.append(True, cells[1:] != cells[:-1])])  # neighbours mostly share theirs
        used = used[np.append(True, used[1:] != used[:-1])]
        starts = used.searchsorted(np.arange(len(blocks) + 1) * size)
        dense = np.zeros((len(points), np.diff(starts).max()), self.precision)
        places = used.searchsorted(cells).reshape(-1, len(points)) - starts[block]
        dense[np.arange(len(points)), places] = self.weights.take(points, axis=1)
        runs, used = zip(slices_of(starts_of(sizes)), slices_of(starts), strict=True), used % size
        maps = [(dense[rows, : own.stop - own.start], as_run(used[own])) for rows, own in runs]
        return [maps[own] for own in slices_of(starts_of(list(map(len, groups))))]
