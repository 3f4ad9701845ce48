"""The Gaussian process behind every band and p-value, and the statistics compared with it."""

from __future__ import annotations

import math
from collections.abc import Iterator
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
_ANCHOR_STRIDE = 17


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


def _block(loading: Loading, points: Array, scale: Array, draws: Array) -> Array:
    """The process at neighbouring points, which only a few neighbouring coefficients move."""
    first, gradient = loading.first[points], loading.gradient[points]
    low, width = first.min(), gradient.shape[1]
    weights = np.zeros((len(first), first.max() - low + width))
    weights[np.arange(len(first))[:, None], (first - low)[:, None] + np.arange(width)] = gradient / scale[points, None]
    return np.asarray(weights @ draws[low : low + weights.shape[1]])


def _power_mean(sizes: Array, weights: Array, q: float) -> Array:
    """(Σ weight · sizeᵠ)^(1/q) down the first axis, safe from overflow."""
    largest = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
    return np.asarray(largest * (weights @ (sizes / largest) ** q) ** (1 / q))


def _extremes_over(loadings: list[Loading], std_error: Array, draws: list[Array], q: float, points: Array) -> Array:
    """Each draw's maximum, its minimum with the sign changed, and its share of the Lq norm, over some points."""
    n_draws = draws[0].shape[1]
    highest, deepest, norm = found = np.zeros((3, n_draws)) + np.array([[-np.inf], [-np.inf], [0.0]])
    for some in blocks(len(points), min(_VALUES_A_BLOCK // n_draws, 500)):
        process = _block(loadings[0], points[some], std_error, draws[0])
        for loading, more in zip(loadings[1:], draws[1:], strict=True):
            process += _block(loading, points[some], std_error, more)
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


def _anchors(loadings: list[Loading]) -> Array:
    """The ends of each polynomial piece, and a few points between them."""
    changes = np.any([np.diff(loading.first) != 0 for loading in loadings], axis=0)
    is_first, is_last, points = np.append(True, changes), np.append(changes, True), np.arange(len(changes) + 1)
    since_first = points - np.maximum.accumulate(np.where(is_first, points, 0))
    return np.flatnonzero(is_last | (since_first % _ANCHOR_STRIDE == 0))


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
            self._norm = found[2] if q < math.inf else None
            return
        self._draws = [own[0] if len(own) == 1 else np.hstack(own) for own in zip(*draws_by_block, strict=True)]
        anchors = _anchors(loadings)
        self._floors = self._over(anchors, np.arange(nsims))
        self._ceilings = _ceilings(loadings, std_error, self._draws, anchors, self._floors)

    def _over(self, points: Array, sims: Array) -> Array:
        parts = []
        for some in blocks(len(sims), _DRAWS_A_BLOCK):
            is_all = len(sims) == self._draws[0].shape[1]
            draws = [own[:, some] if is_all else own[:, sims[some]] for own in self._draws]
            parts.append(_extremes(self._loadings, self._std_error, draws, math.inf, points)[:2])
        return np.hstack(parts)

    def _exact_between(self, rows: list[int], low: float, high: float) -> Array:
        """The greatest of these extremes in each draw, which is exact wherever it may lie from `low` to `high`."""
        floors, ceilings = self._floors[rows].max(axis=0), self._ceilings[rows].max(axis=0)
        if len(unsure := np.flatnonzero((floors < ceilings) & (ceilings >= low) & (floors <= high))):
            self._floors[:, unsure] = self._ceilings[:, unsure] = self._over(self._points, unsure)
        return np.asarray(self._floors[rows].max(axis=0))

    def critical_value(self, conf_level: float) -> float:
        """The value that sup|T| passes exactly when its p-value is at most 1 − conf_level."""
        rank = critical_rank(conf_level, self._floors.shape[1]) - 1
        low, high = (np.partition(bounds.max(axis=0), rank)[rank] for bounds in (self._floors, self._ceilings))
        return float(np.partition(self._exact_between([0, 1], low, high), rank)[rank])

    def p_value(self, statistic: float, side: Side) -> float:
        departure = -statistic if side == "at_least" else statistic
        if side == "equal" and self._norm is not None:
            draws = self._norm
        else:
            draws = self._exact_between({"equal": [0, 1], "at_most": [0], "at_least": [1]}[side], departure, departure)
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
