"""The studentised process as a map from coefficients to points, and a bound on it between a few of the points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binsframe.core.arrays import Array, starts_of
from binsframe.core.estimand import Loading

_STRIDES = (26, 5, 1)  # between anchors: the longest is taken whose gaps are nearly straight
_MOST_BEND = 0.5  # of the process, in a gap


@dataclass(frozen=True)
class LinearProcess:
    """Z at a point is a weighted sum of a few coefficients. Those of several curves are laid end to end."""

    columns: Array  # point × active coefficient
    weights: Array  # the same: the gradient over the standard error
    std_error: Array
    spread: Array  # each coefficient's standard deviation

    @classmethod
    def of(cls, loadings: list[Loading], std_error: Array) -> LinearProcess:
        starts = starts_of([len(own.root) for own in loadings])
        parts = [(start, part) for start, own in zip(starts, loadings, strict=False) for part in own.gradients]
        columns = [start + part.columns for start, part in parts]
        weights = np.hstack([part.values for _, part in parts]) / std_error[:, None]
        spread = np.sqrt(np.concatenate([np.einsum("ab,ab->a", own.root, own.root) for own in loadings]))
        return cls(np.hstack(columns), weights, std_error, spread)

    def __len__(self) -> int:
        return len(self.std_error)

    def at(self, points: Array, draws: Array) -> Array:
        """Point × draw, for neighbouring points, which only a few coefficients move."""
        columns = self.columns[points]
        is_used = np.bincount(columns.ravel(), minlength=len(draws)) > 0
        places = np.cumsum(is_used) - 1
        dense = np.zeros((len(points), places[-1] + 1))
        dense[np.arange(len(points))[:, None], places[columns]] = self.weights[points]
        return np.asarray(dense @ (draws if dense.shape[1] == len(draws) else draws[is_used]))

    def in_gaps(self, points: Array, gaps: Array, draws: Array, sims: Array) -> Array:
        """A row for each pair of a gap and a draw. `points` has a row for each gap, all in one piece."""
        coefficients = draws[self.columns[points[gaps, 0]], sims[:, None]]
        return np.asarray((self.weights[points][gaps] @ coefficients[:, :, None])[:, :, 0])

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
    points: Array  # gap × point; a short gap is filled up with its left anchor
    least_stretch: Array
    most_stretch: Array
    bend: Array

    @classmethod
    def of(cls, process: LinearProcess, largest_deviate: float) -> Gaps:
        changes = (process.columns[1:] != process.columns[:-1]).any(axis=1)
        is_first, is_last, points = np.append(True, changes), np.append(changes, True), np.arange(len(process))
        since_first = points - np.maximum.accumulate(np.where(is_first, points, 0))
        for stride in _STRIDES:
            gaps = cls._between(process, np.flatnonzero(is_last | (since_first % stride == 0)), largest_deviate)
            if gaps.bend.max(initial=0.0) <= _MOST_BEND:
                break
        return gaps

    @classmethod
    def _between(cls, process: LinearProcess, anchors: Array, largest_deviate: float) -> Gaps:
        left, right = anchors[:-1, None], anchors[1:, None]
        steps = np.arange((right - left).max(initial=1))
        steps = np.where(steps < right - left, steps, 0)
        points, share = left + steps, steps / (right - left)
        std_error, weights = process.std_error, process.weights
        from_left, from_right = (1 - share) * std_error[left], share * std_error[right]
        from_left, from_right = from_left / std_error[points], from_right / std_error[points]
        remainder = weights[points] - from_left[:, :, None] * weights[left] - from_right[:, :, None] * weights[right]
        bend = largest_deviate * (np.abs(remainder) @ process.spread[process.columns[anchors[:-1]]][:, :, None])
        stretch = from_left + from_right
        return cls(anchors, points, stretch.min(axis=1), stretch.max(axis=1), bend.max(axis=(1, 2)) + 1e-9)

    def needed_at_an_end(self, value: float) -> Array:
        """What Z must reach at one of each gap's anchors, if it is to reach this value within the gap."""
        rest = value - self.bend
        return np.asarray(np.minimum(rest / self.most_stretch, rest / self.least_stretch))
