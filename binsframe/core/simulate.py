"""The Gaussian process behind every band and p-value, and the statistics compared with it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.linear_process import Gaps, LinearProcess
from binsframe.core.threads import blocks, in_parallel

Side = Literal["equal", "at_most", "at_least"]

_DRAWS_A_BLOCK = 2048
_VALUES_A_BLOCK = 120_000  # of the process; so many stay in the processor's cache
_POINTS_A_BLOCK, _POINTS_A_TASK = 500, 2000
_MOST_KEPT_DRAWS = 20_000_000  # values
_MOST_CACHED_DRAWS = 150_000
_SIGNS = {"equal": slice(0, 2), "at_most": slice(0, 1), "at_least": slice(1, 2)}  # of a maximum and a minimum


def critical_rank(conf_level: float, nsims: int) -> int:
    return max(math.ceil(conf_level * (nsims + 1) - 1e-9), 1)


@lru_cache(maxsize=64)
def _few_normals(seed: int, stream: int, size: int, nsims: int) -> Array:
    """Every group's band uses the same draws, and each group's own serve all of its pairs."""
    return np.random.default_rng([seed, stream]).standard_normal((size, nsims))


def _draws(root: Array, stream: int, nsims: int, seed: int) -> Iterator[Array]:
    """Blocks of draws of a curve's coefficients."""
    size = root.shape[1]
    if nsims <= _DRAWS_A_BLOCK and size * nsims <= _MOST_CACHED_DRAWS:
        yield root @ _few_normals(seed, stream, size, nsims)
        return
    generator = np.random.default_rng([seed, stream])
    for sims in blocks(nsims, _DRAWS_A_BLOCK):
        yield root @ generator.standard_normal((size, sims.stop - sims.start))


def _power_mean(sizes: Array, weights: Array, q: float) -> Array:
    """(Σ weight · sizeᵠ)^(1/q) down the first axis, safe from overflow."""
    largest = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
    return np.asarray(largest * (weights @ (sizes / largest) ** q) ** (1 / q))


def _blocks_for(n_points: int, draws: Array) -> list[slice]:
    return blocks(n_points, min(_VALUES_A_BLOCK // draws.shape[1], _POINTS_A_BLOCK))


def _extremes_over(process: LinearProcess, draws: Array, q: float, points: Array) -> Array:
    """Each draw's maximum, its minimum with the sign changed, and its share of the Lq norm, over some points."""
    highest, deepest, norm = found = np.zeros((3, draws.shape[1]))
    found[:2] = -np.inf
    for some in _blocks_for(len(points), draws):
        values = process.at(points[some], draws)
        np.maximum(highest, values.max(axis=0), out=highest)
        np.maximum(deepest, -values.min(axis=0), out=deepest)
        if q < math.inf:
            weights = np.append(np.full(len(values), 1 / len(process)), 1.0)
            norm[:] = _power_mean(np.vstack([np.abs(values), norm]), weights, q)
    return np.asarray(found)


def _extremes(process: LinearProcess, draws: Array, q: float, points: Array) -> Array:
    task = partial(_extremes_over, process, draws, q)
    if len(points) <= _POINTS_A_TASK:
        return task(points)
    parts = np.array(list(in_parallel(task, [points[some] for some in blocks(len(points), _POINTS_A_TASK)])))
    found: Array = parts.max(axis=0)
    if q < math.inf:
        found[2] = _power_mean(parts[:, 2], np.ones(len(parts)), q)
    return found


class Extremes:
    """For each draw of the studentised process: its maximum, its minimum, and its Lq norm.

    Most draws are plainly above or below any value that is asked about. So the extremes are first taken over a few
    anchors, and the points between two anchors are visited only in the draws where they could change the answer.
    """

    def __init__(
        self, process: LinearProcess, nsims: int, seed: int, q: float = math.inf, gaps: Gaps | None = None
    ) -> None:
        self._process, each = process, [_draws(root, stream, nsims, seed) for root, stream in process.roots]
        draws: Iterable[Array] = each[0] if len(each) == 1 else map(np.vstack, zip(*each, strict=True))
        self._gaps, points = None, np.arange(len(process))
        if q == math.inf and nsims * len(process.spread) <= _MOST_KEPT_DRAWS:
            self._draws = draws = list(draws)
            self._gaps = (Gaps.of(process) if gaps is None else gaps).within(process, draws)
            points = self._gaps.anchors
        found = np.concatenate([_extremes(process, block, q, points) for block in draws], axis=1)
        self._at_anchors, self._norm = found[:2], found[2] if q < math.inf else None

    def _between_anchors(self, gaps: Gaps, side: Side, draws: Array, least: float) -> Array:
        """Each draw's greatest departure in the gaps where it could reach `least`."""
        found, needed = np.full(draws.shape[1], -np.inf), gaps.needed_at_an_end(least)[:, None]
        for some in _blocks_for(len(needed), draws):
            ends = departures(self._process.at(gaps.anchors[some.start : some.stop + 1], draws), side)
            gap, sim = np.divmod(np.flatnonzero(np.maximum(ends[:-1], ends[1:]) >= needed[some]), draws.shape[1])
            values = self._process.in_gaps(gaps.points[:, some], gap, draws, sim)
            np.maximum.at(found, sim, departures(values, side).max(axis=0))
        return found

    def _greatest(self, side: Side, exact_within: tuple[float, float]) -> Array:
        """Each draw's greatest departure. Outside the range it may be too low, but is on the right side of it."""
        found, (low, high) = self._at_anchors[_SIGNS[side]].max(axis=0), exact_within
        if self._gaps is None:
            return np.asarray(found)
        is_unsure = (found < high) & (found >= self._gaps.needed_at_an_end(low).min(initial=np.inf))
        for sims, draws in zip(blocks(len(found), _DRAWS_A_BLOCK), self._draws, strict=True):
            if len(unsure := np.flatnonzero(is_unsure[sims])):
                between = self._between_anchors(self._gaps, side, draws.take(unsure, axis=1), low)
                found[sims][unsure] = np.maximum(found[sims][unsure], between)
        return np.asarray(found)

    def critical_value(self, conf_level: float) -> float:
        """The value that sup|T| passes exactly when its p-value is at most 1 − conf_level."""
        rank = critical_rank(conf_level, self._at_anchors.shape[1]) - 1
        at_least = np.partition(self._at_anchors.max(axis=0), rank)[rank]
        at_most = at_least if self._gaps is None else self._gaps.most_within(at_least)
        return float(np.partition(self._greatest("equal", (at_least, at_most)), rank)[rank])

    def p_value(self, statistic: float, side: Side) -> float:
        departure = -statistic if side == "at_least" else statistic
        by_norm = side == "equal" and self._norm is not None
        draws: Any = self._norm if by_norm else self._greatest(side, (departure, departure))
        return float((1 + (draws >= departure).sum()) / (1 + len(draws)))


def departures(t: Array, side: Side) -> Array:
    """How far each value lies on the side that speaks against the null."""
    return np.abs(t) if side == "equal" else t if side == "at_most" else -t


def statistic(t: Array, side: Side, q: float) -> tuple[float, int]:
    """The test statistic, and the point of the largest departure from the null."""
    departure = departures(t, side)
    worst = int(np.argmax(np.isclose(departure, departure.max(), rtol=1e-9, atol=0)))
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
