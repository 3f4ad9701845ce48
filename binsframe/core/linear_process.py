"""The studentised process as a map from coefficients to points, and a bound on it between a few of the points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binsframe.core.arrays import Array, starts_of
from binsframe.core.estimand import Loading

_STRIDES = (26, 5, 1)  # between anchors: the longest is taken whose gaps are nearly straight
_MOST_BEND = 0.11  # of the process in a gap, for each standard deviation of its coefficients
_ROUNDING = 1e-9
_MORE_THAN_ANY_DEVIATE = 100


@dataclass(frozen=True)
class LinearProcess:
    """Z at a point is a weighted sum of a few coefficients. Those of several curves are laid end to end."""

    columns: Array  # active coefficient × point
    weights: Array  # the same: the gradient over the standard error
    std_error: Array
    spread: Array  # each coefficient's standard deviation
    roots: list[tuple[Array, int]]  # of each curve's covariance, with the stream of its normal draws

    @classmethod
    def of(cls, loadings: list[Loading], std_error: Array) -> LinearProcess:
        starts = starts_of([len(own.root) for own in loadings])
        parts = [(start, part) for start, own in zip(starts, loadings, strict=False) for part in own.gradients]
        columns = [start + part.first + step for start, part in parts for step in range(part.values.shape[1])]
        weights = np.concatenate([part.values.T for _, part in parts]) / std_error
        spread = np.sqrt(np.concatenate([np.einsum("ab,ab->a", own.root, own.root) for own in loadings]))
        return cls(np.array(columns), weights, std_error, spread, [(own.root, own.stream) for own in loadings])

    def __len__(self) -> int:
        return len(self.std_error)

    def part(self, points: slice, coefficients: slice) -> LinearProcess:
        """One group's, from that of a stacked curve."""
        [(root, stream)], first = self.roots, coefficients.start
        roots = [(root[coefficients, : coefficients.stop - first], stream)]
        columns, weights = self.columns[:, points] - first, np.ascontiguousarray(self.weights[:, points])
        return LinearProcess(columns, weights, self.std_error[points], self.spread[coefficients], roots)

    def at(self, points: Array, draws: Array) -> Array:
        """Point × draw, for neighbouring points, which only a few coefficients move."""
        columns = self.columns.take(points, axis=1)
        is_used = np.bincount(columns.ravel(), minlength=len(draws)) > 0
        places = is_used.cumsum() - 1
        dense = np.zeros((len(points), places[-1] + 1))
        dense[np.arange(len(points)), places[columns]] = self.weights.take(points, axis=1)
        return np.asarray(dense @ (draws if dense.shape[1] == len(draws) else draws[is_used]))

    def in_gaps(self, points: Array, gaps: Array, draws: Array, sims: Array) -> Array:
        """A column for each pair of a gap and a draw. `points` has a column for each gap, all in one piece."""
        coefficients = draws[self.columns.take(points[0, gaps], axis=1), sims]
        return np.asarray(np.einsum("asn,an->sn", self.weights.take(points, axis=1).take(gaps, axis=2), coefficients))

    def largest_deviate(self, draws: Array) -> float:
        """Of any coefficient in any draw, in standard deviations."""
        largest = np.maximum(draws.max(axis=1), -draws.min(axis=1))
        return float((largest / np.where(self.spread > 0, self.spread, 1.0)).max())


@dataclass(frozen=True)
class Gaps:
    """The points between neighbouring anchors, which are the ends of each polynomial piece and a few points within.

    Between anchors a and b, se·Z = (1 − λ) seₐZₐ + λ se_b Z_b + a remainder, which is 0 for a straight piece. So
    Z ≤ stretch · max(Zₐ, Z_b) + bend, with stretch = ((1 − λ) seₐ + λ se_b)/se.
    """

    anchors: Array
    points: Array  # point × gap; a short gap is filled up with its left anchor
    least_stretch: Array
    most_stretch: Array
    bend: Array  # if no coefficient is drawn beyond one standard deviation, until `within` says otherwise

    @classmethod
    def of(cls, process: LinearProcess) -> Gaps:
        begins, points = np.ones(len(process) + 1, dtype=bool), np.arange(len(process))
        begins[1:-1] = (process.columns[:, 1:] != process.columns[:, :-1]).any(axis=0)
        is_last, since_first = begins[1:], points - np.maximum.accumulate(points * begins[:-1])
        for stride in _STRIDES:
            gaps = cls._between(process, np.flatnonzero(is_last | (since_first % stride == 0)))
            if gaps.bend.max(initial=0.0) <= _MOST_BEND:
                break
        return gaps

    @classmethod
    def _between(cls, process: LinearProcess, anchors: Array) -> Gaps:
        left, right = anchors[:-1], anchors[1:]
        steps = np.arange((right - left).max(initial=1))[:, None]
        steps = steps * (steps < right - left)
        points, share = left + steps, steps / (right - left)
        std_error, weights = process.std_error, process.weights
        own_error = std_error.take(points)
        from_left, from_right = (1 - share) * std_error[left] / own_error, share * std_error[right] / own_error
        remainder = weights.take(points, axis=1)
        remainder -= from_left * weights.take(left, axis=1)[:, None]
        remainder -= from_right * weights.take(right, axis=1)[:, None]
        bend = np.einsum("asg,ag->sg", np.abs(remainder), process.spread[process.columns.take(left, axis=1)])
        stretch = from_left + from_right
        return cls(anchors, points, stretch.min(axis=0), stretch.max(axis=0), bend.max(axis=0))

    def part(self, points: slice) -> Gaps:
        """Those among a run of whole pieces."""
        first, stop = self.anchors.searchsorted([points.start, points.stop]).tolist()
        own = slice(first, stop - 1)
        anchors, within = self.anchors[first:stop] - points.start, self.points[:, own] - points.start
        return Gaps(anchors, within, self.least_stretch[own], self.most_stretch[own], self.bend[own])

    def within(self, process: LinearProcess, draws: list[Array]) -> Gaps:
        """With the bend that these draws can give. For straight pieces they need not be looked at."""
        deviate = 0.0
        if self.bend.max(initial=0.0) * _MORE_THAN_ANY_DEVIATE > _ROUNDING / 2:
            deviate = max(map(process.largest_deviate, draws))
        return Gaps(self.anchors, self.points, self.least_stretch, self.most_stretch, deviate * self.bend + _ROUNDING)

    def most_within(self, value: float) -> float:
        """What Z can reach anywhere, if it is at most this positive value at every anchor."""
        return float((self.most_stretch * value + self.bend).max(initial=value))

    def needed_at_an_end(self, value: float) -> Array:
        """What Z must reach at one of each gap's anchors, if it is to reach this value within the gap."""
        rest = value - self.bend
        return np.asarray(np.minimum(rest / self.most_stretch, rest / self.least_stretch))
