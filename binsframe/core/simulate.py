"""The Gaussian process behind every band and p-value, and the statistics compared with it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.estimand import Loading
from binsframe.core.threads import blocks, in_parallel

Side = Literal["equal", "at_most", "at_least"]

# A block of the process this size stays in the processor's cache.
_DRAWS_A_BLOCK = 2048
_POINTS_A_BLOCK = 40
_POINTS_A_TASK = 2000


@dataclass(frozen=True)
class Extremes:
    """For each draw of the studentised process: its maximum, its minimum, and its Lq norm."""

    highest: Array
    lowest: Array
    norm: Array

    def critical_value(self, conf_level: float) -> float:
        """The value that sup|T| passes exactly when its p-value is at most 1 − conf_level."""
        suprema = np.sort(np.maximum(self.highest, -self.lowest))
        return float(suprema[critical_rank(conf_level, len(suprema)) - 1])

    def p_value(self, statistic: float, side: Side) -> float:
        if side == "at_least":
            beyond = self.lowest <= statistic
        else:
            beyond = (self.norm if side == "equal" else self.highest) >= statistic
        return float((1 + beyond.sum()) / (1 + len(beyond)))


def critical_rank(conf_level: float, nsims: int) -> int:
    return max(math.ceil(conf_level * (nsims + 1) - 1e-9), 1)


def _block(loading: Loading, points: slice, scale: Array, draws: Array) -> Array:
    """The process at neighbouring points, which only a few neighbouring coefficients move."""
    first, gradient = loading.first[points], loading.gradient[points]
    low, width = first.min(), gradient.shape[1]
    weights = np.zeros((len(first), first.max() - low + width))
    weights[np.arange(len(first))[:, None], (first - low)[:, None] + np.arange(width)] = gradient
    block: Array = (weights / scale[:, None]) @ draws[low : low + weights.shape[1]]
    return block


def _power_mean(sizes: Array, weights: Array, q: float) -> Array:
    """(Σ weight · sizeᵠ)^(1/q) down the first axis, safe from overflow."""
    largest = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
    mean: Array = largest * (weights @ (sizes / largest) ** q) ** (1 / q)
    return mean


def _extremes_over(loadings: list[Loading], std_error: Array, draws: list[Array], q: float, points: slice) -> Array:
    """Each draw's maximum, minimum and share of the Lq norm over some of the points."""
    highest, lowest, norm = found = np.zeros((3, draws[0].shape[1])) + np.array([[-np.inf], [np.inf], [0.0]])
    for first in range(points.start, points.stop, _POINTS_A_BLOCK):
        some = slice(first, min(first + _POINTS_A_BLOCK, points.stop))
        process = _block(loadings[0], some, std_error[some], draws[0])
        for loading, more in zip(loadings[1:], draws[1:], strict=True):
            process += _block(loading, some, std_error[some], more)
        np.maximum(highest, process.max(axis=0), out=highest)
        np.minimum(lowest, process.min(axis=0), out=lowest)
        if q < math.inf:
            weights = np.append(np.full(len(process), 1 / len(std_error)), 1.0)
            norm[:] = _power_mean(np.vstack([np.abs(process), norm]), weights, q)
    return np.asarray(found)


def simulate(loadings: list[Loading], std_error: Array, nsims: int, seed: int, q: float = math.inf) -> Extremes:
    generators = [np.random.default_rng([seed, loading.stream]) for loading in loadings]
    highest, lowest, norm = np.empty((3, nsims))
    for sims in blocks(nsims, _DRAWS_A_BLOCK):
        draws = [
            loading.root @ generator.standard_normal((len(loading.root), sims.stop - sims.start))
            for loading, generator in zip(loadings, generators, strict=True)
        ]
        task = partial(_extremes_over, loadings, std_error, draws, q)
        parts = np.array(list(in_parallel(task, blocks(len(std_error), _POINTS_A_TASK))))
        highest[sims], lowest[sims] = parts[:, 0].max(axis=0), parts[:, 1].min(axis=0)
        if q < math.inf:
            norm[sims] = _power_mean(parts[:, 2], np.ones(len(parts)), q)
    return Extremes(highest, lowest, norm if q < math.inf else np.maximum(highest, -lowest))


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
