"""The Gaussian process behind every band and p-value, and the statistics compared with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Literal

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.estimand import Loading
from binsframe.core.threads import blocks, in_parallel

Side = Literal["equal", "at_most", "at_least"]

_DRAWS_A_BLOCK = 2048
_VALUES_A_BLOCK = 80_000  # of the process; so many stay in the processor's cache
_POINTS_A_TASK = 2000
_MOST_KEPT_DRAWS = 20_000_000  # values
_MOST_CACHED_DRAWS = 150_000
_STRIDES = (26, 5, 1)  # between the points at which a draw is evaluated, at each stage


def critical_rank(conf_level: float, nsims: int) -> int:
    return max(math.ceil(conf_level * (nsims + 1) - 1e-9), 1)


@lru_cache(maxsize=64)
def _few_normals(seed: int, stream: int, size: int, nsims: int) -> Array:
    """Every group's band uses the same draws, and each group's own serve all of its pairs."""
    return np.random.default_rng([seed, stream]).standard_normal((size, nsims))


def _draws(loading: Loading, nsims: int, seed: int) -> Iterator[Array]:
    """Blocks of draws of a curve's coefficients."""
    size = len(loading.root)
    if nsims <= _DRAWS_A_BLOCK and size * nsims <= _MOST_CACHED_DRAWS:
        yield loading.root @ _few_normals(seed, loading.stream, size, nsims)
        return
    generator = np.random.default_rng([seed, loading.stream])
    for sims in blocks(nsims, _DRAWS_A_BLOCK):
        yield loading.root @ generator.standard_normal((size, sims.stop - sims.start))


def _block(loadings: list[Loading], points: Array, scale: Array, draws: list[Array]) -> Array:
    """The process at neighbouring points, which only a few neighbouring coefficients move."""
    weights, coefficients = [], []
    for loading, own in zip(loadings, draws, strict=True):
        first, gradient = loading.first[points], loading.gradient[points]
        low, width = first.min(), gradient.shape[1]
        dense = np.zeros((len(first), first.max() - low + width))
        dense[np.arange(len(first))[:, None], (first - low)[:, None] + np.arange(width)] = gradient
        weights.append(dense)
        coefficients.append(own[low : low + dense.shape[1]])
    return np.asarray((np.hstack(weights) / scale[points, None]) @ np.vstack(coefficients))


def _power_mean(sizes: Array, weights: Array, q: float) -> Array:
    """(Σ weight · sizeᵠ)^(1/q) down the first axis, safe from overflow."""
    largest = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
    return np.asarray(largest * (weights @ (sizes / largest) ** q) ** (1 / q))


def _extremes_over(loadings: list[Loading], std_error: Array, draws: list[Array], q: float, points: Array) -> Array:
    """Each draw's maximum, its minimum with the sign changed, and its share of the Lq norm, over some points."""
    n_draws = draws[0].shape[1]
    highest, deepest, norm = found = np.zeros((3, n_draws)) + np.array([[-np.inf], [-np.inf], [0.0]])
    for some in blocks(len(points), min(_VALUES_A_BLOCK // n_draws, 500)):
        process = _block(loadings, points[some], std_error, draws)
        np.maximum(highest, process.max(axis=0), out=highest)
        np.maximum(deepest, -process.min(axis=0), out=deepest)
        if q < math.inf:
            weights = np.append(np.full(len(process), 1 / len(std_error)), 1.0)
            norm[:] = _power_mean(np.vstack([np.abs(process), norm]), weights, q)
    return np.asarray(found)


def _extremes(loadings: list[Loading], std_error: Array, draws: list[Array], q: float, points: Array) -> Array:
    task = partial(_extremes_over, loadings, std_error, draws, q)
    parts = np.array(list(in_parallel(task, [points[some] for some in blocks(len(points), _POINTS_A_TASK)])))
    found: Array = parts.max(axis=0)
    if q < math.inf:
        found[2] = _power_mean(parts[:, 2], np.ones(len(parts)), q)
    return found


def _anchors(loadings: list[Loading], stride: int) -> Array:
    """The ends of each polynomial piece, and a few points between them."""
    changes = np.any([np.diff(loading.first) != 0 for loading in loadings], axis=0)
    is_first, is_last, points = np.append(True, changes), np.append(changes, True), np.arange(len(changes) + 1)
    since_first = points - np.maximum.accumulate(np.where(is_first, points, 0))
    return np.flatnonzero(is_last | (since_first % stride == 0))


def _ceilings(
    loadings: list[Loading], std_error: Array, draws: list[Array], anchors: Array, at_anchors: Array
) -> Array:
    """What each draw's extremes over all points cannot pass, given those over the anchors.

    Between anchors a and b, se·Z = (1 − λ) seₐZₐ + λ se_b Z_b + a remainder, which is 0 for a straight piece.
    """
    points = np.arange(len(std_error))
    left, right = anchors[np.searchsorted(anchors, points, side="right") - 1], anchors[np.searchsorted(anchors, points)]
    share = (points - left) / np.maximum(right - left, 1)
    stretch = ((1 - share) * std_error[left] + share * std_error[right]) / std_error
    ceilings = np.maximum(stretch.max() * at_anchors, stretch.min() * at_anchors) + 1e-9
    for loading, own in zip(loadings, draws, strict=True):
        gradient, spread = loading.gradient, np.sqrt(np.einsum("ab,ab->a", loading.root, loading.root))
        remainder = gradient - (1 - share[:, None]) * gradient[left] - share[:, None] * gradient[right]
        spreads = spread[loading.first[:, None] + np.arange(gradient.shape[1])]
        if (size := (np.einsum("na,na->n", np.abs(remainder), spreads) / std_error).max()) > 1e-11:
            ceilings += size * (np.abs(own) / np.where(spread > 0, spread, 1.0)[:, None]).max(axis=0)
    return np.asarray(ceilings)


class Extremes:
    """For each draw of the studentised process: its maximum, its minimum, and its Lq norm.

    Most draws are plainly above or below any value that is asked about. So the extremes are first bracketed from a
    few of the points, and made exact only where the bracket holds that value. The answers are those of all points.
    """

    def __init__(self, loadings: list[Loading], std_error: Array, nsims: int, seed: int, q: float = math.inf) -> None:
        self._loadings, self._std_error, self._points = loadings, std_error, np.arange(len(std_error))
        draws_by_block = zip(*(_draws(loading, nsims, seed) for loading in loadings), strict=True)
        self._norm: Array | None = None
        if q < math.inf or nsims * sum(len(loading.root) for loading in loadings) > _MOST_KEPT_DRAWS:
            found = np.hstack([_extremes(loadings, std_error, list(own), q, self._points) for own in draws_by_block])
            self._floors = self._ceilings = found[:2]
            self._stages = np.full(nsims, len(_STRIDES))
            self._norm = found[2] if q < math.inf else None
            return
        self._draws = [own[0] if len(own) == 1 else np.hstack(own) for own in zip(*draws_by_block, strict=True)]
        self._stages = np.full(nsims, -1)
        self._floors, self._ceilings = np.empty((2, 2, nsims))
        self._refine(0, np.arange(nsims))

    def _refine(self, stage: int, sims: Array) -> None:
        loadings, is_exact = self._loadings, _STRIDES[stage] == 1
        anchors = self._points if is_exact else _anchors(loadings, _STRIDES[stage])
        for some in (sims[block] for block in blocks(len(sims), _DRAWS_A_BLOCK)):
            draws = self._draws if len(some) == len(self._stages) else [own[:, some] for own in self._draws]
            floors = self._floors[:, some] = _extremes(loadings, self._std_error, draws, math.inf, anchors)[:2]
            self._ceilings[:, some] = (
                floors if is_exact else _ceilings(loadings, self._std_error, draws, anchors, floors)
            )
        self._stages[sims] = stage

    def _exact_near(self, rows: list[int], bracket: Callable[[Array, Array], tuple[float, float]]) -> Array:
        """The greatest of these extremes in each draw, which is exact wherever it may lie within the bracket."""
        for stage in range(1, len(_STRIDES)):
            floors, ceilings = self._floors[rows].max(axis=0), self._ceilings[rows].max(axis=0)
            low, high = bracket(floors, ceilings)
            unsure = np.flatnonzero((self._stages < stage) & (ceilings >= low) & (floors <= high))
            # A stage has a fixed cost, which little work does not repay.
            if _STRIDES[stage] == 1 or len(unsure) * len(self._points) > 4 * _VALUES_A_BLOCK:
                self._refine(stage, unsure)
        return np.asarray(self._floors[rows].max(axis=0))

    def critical_value(self, conf_level: float) -> float:
        """The value that sup|T| passes exactly when its p-value is at most 1 − conf_level."""
        rank = critical_rank(conf_level, self._floors.shape[1]) - 1

        def at_rank(values: Array) -> float:
            return float(np.partition(values, rank)[rank])

        return at_rank(self._exact_near([0, 1], lambda floors, ceilings: (at_rank(floors), at_rank(ceilings))))

    def p_value(self, statistic: float, side: Side) -> float:
        departure = -statistic if side == "at_least" else statistic
        if side == "equal" and self._norm is not None:
            draws = self._norm
        else:
            rows = {"equal": [0, 1], "at_most": [0], "at_least": [1]}[side]
            draws = self._exact_near(rows, lambda floors, ceilings: (departure, departure))
        return float((1 + (draws >= departure).sum()) / (1 + len(draws)))


def statistic(t: Array, side: Side, q: float) -> tuple[float, int]:
    """The test statistic, and the point of the largest departure from the null."""
    departure = {"equal": np.abs(t), "at_most": t, "at_least": -t}[side]
    worst = int(np.flatnonzero(departure >= departure.max() - 1e-9 * abs(departure.max()))[0])
    if side != "equal":
        return float(t.max() if side == "at_most" else t.min()), worst
    if q == math.inf:
        return float(departure.max()), worst
    return float(_power_mean(departure, np.full(len(t), 1 / len(t)), q)), worst


def holm(p_values: Array) -> Array:
    """Holm's step-down adjustment, over the p-values that are not NaN."""
    known = np.flatnonzero(~np.isnan(p_values))
    order = known[np.argsort(p_values[known])]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1.0)
    return adjusted
