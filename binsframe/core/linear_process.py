"""The studentised process as a map from coefficients to points, and a bound on it between a few of the points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from binsframe.core.arrays import Array, slices_of, starts_of
from binsframe.core.estimand import Loading

_STRIDES = (26, 5, 1)  # between anchors: the longest is taken whose gaps are nearly straight
_MOST_BEND = 0.11  # of the process in a gap, for each standard deviation of its coefficients
_ROUNDING = 1e-9
_MORE_THAN_ANY_DEVIATE = 10  # the bounds on rounding assume it; a normal draw passes it once in 10²³
_BYTES_A_BLOCK = 800_000  # of the process's values; so many stay in the processor's cache
_FEWEST_POINTS, _MOST_POINTS = 16, 500  # of a block
_MOST_BYTES = 8_000_000


def points_a_block(n_draws: int, precision: type) -> int:
    """With very many draws, a block outgrows the cache rather than have only a point or two."""
    a_point: int = n_draws * np.dtype(precision).itemsize
    fewest = min(_FEWEST_POINTS, max(_MOST_BYTES // a_point, 1))
    return min(max(_BYTES_A_BLOCK // a_point, fewest), _MOST_POINTS)


@dataclass(frozen=True)
class LinearProcess:
    """Z at a point is a weighted sum of a few coefficients, each of variance 1. Several curves' are laid end to end."""

    columns: Array  # active coefficient × point
    weights: Array  # the same
    std_error: Array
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
        return cls(columns, weights, std_error, spread, roots)

    def __len__(self) -> int:
        return len(self.std_error)

    def maps(self, blocks: list[Array], precision: type) -> list[tuple[Array, Array]]:
        """For each block of neighbouring points: point × coefficient for the few that move it, and their numbers."""
        points, sizes, size = np.concatenate(blocks), list(map(len, blocks)), len(self.spread)
        block = np.arange(len(blocks)).repeat(sizes)
        used, places = np.unique((block * size + self.columns[:, points]).ravel(), return_inverse=True)
        starts = used.searchsorted(np.arange(len(blocks) + 1) * size)
        dense: Array = np.zeros((len(points), np.diff(starts).max()), precision)
        dense[np.arange(len(points)), places.reshape(-1, len(points)) - starts[block]] = self.weights[:, points]
        runs, used = zip(slices_of(starts_of(sizes)), slices_of(starts), strict=True), used % size
        return [(dense[rows, : own.stop - own.start], used[own]) for rows, own in runs]


@dataclass(frozen=True)
class Gaps:
    """The points from each anchor up to the next. Anchors are the ends of each polynomial piece and a few within.

    Between anchors a and b, se·Z = (1 − λ) seₐZₐ + λ se_b Z_b + a remainder, which is 0 for a straight piece. So
    Z ≤ stretch · max(Zₐ, Z_b, 0) + bend, where stretch is the most of ((1 − λ) seₐ + λ se_b)/se.
    """

    anchors: Array
    columns: Array  # active coefficient × gap
    weights: Array  # gap × active coefficient × point; a short gap is filled up with its anchor
    stretch: Array
    bend: Array  # if no coefficient is drawn beyond 1

    @classmethod
    def of(cls, process: LinearProcess) -> Gaps:
        begins, points = np.ones(len(process) + 1, dtype=bool), np.arange(len(process))
        begins[1:-1] = (process.columns[:, 1:] != process.columns[:, :-1]).any(axis=0)
        is_last, since_first = begins[1:], points - np.maximum.accumulate(points * begins[:-1])
        for stride in _STRIDES:
            gaps = cls._between(process, np.flatnonzero(is_last | (since_first % stride == 0)))
            if gaps.bend.max() <= _MOST_BEND:
                break
        return gaps

    @classmethod
    def _between(cls, process: LinearProcess, left: Array) -> Gaps:
        right = np.append(left[1:], left[-1])
        is_long = right - left > 1
        weights, std_error = process.weights, process.std_error
        first, last = left[is_long], right[is_long]
        steps = np.arange((last - first).max(initial=1))[:, None]
        steps = steps * (steps < last - first)
        points, share = first + steps, steps / (last - first)
        own_error, within = std_error.take(points), weights.take(points, axis=1)
        from_left, from_right = (1 - share) * std_error[first] / own_error, share * std_error[last] / own_error
        remainder = within - from_left * weights.take(first, axis=1)[:, None]
        remainder -= from_right * weights.take(last, axis=1)[:, None]
        by_gap = weights.take(left, axis=1).T[:, :, None].repeat(len(steps), axis=2)
        stretch, bend = np.ones(len(left)), np.zeros(len(left))
        by_gap[is_long], stretch[is_long] = within.transpose(2, 0, 1), (from_left + from_right).max(axis=0)
        bend[is_long] = np.abs(remainder, out=remainder).sum(axis=0).max(axis=0)
        return cls(left, process.columns.take(left, axis=1), by_gap, stretch, bend)

    def bend_in(self, draws: Array) -> Array:
        """What these draws of the coefficients can give. For straight pieces they need not be looked at."""
        is_straight = self.bend.max() * _MORE_THAN_ANY_DEVIATE < _ROUNDING / 2
        return np.asarray(_ROUNDING + self.bend * (0.0 if is_straight else max(draws.max(), -draws.min())))

    def rounding(self, precision: type[np.floating[Any]]) -> float:
        """The most that Z at an anchor is off in this precision."""
        terms = np.abs(self.weights[:, :, 0]).sum(axis=1).max() * _MORE_THAN_ANY_DEVIATE
        return float(terms * (len(self.columns) + 2) * np.finfo(precision).eps)

    def at(self, gaps: Array, draws: Array, sims: Array) -> Array:
        """Z at the points of each of these gaps, in the draw that goes with it: point × gap."""
        coefficients = draws.take(self.columns.take(gaps, axis=1) * draws.shape[1] + sims)
        return np.ascontiguousarray(np.einsum("nas,an->ns", self.weights.take(gaps, axis=0), coefficients).T)
