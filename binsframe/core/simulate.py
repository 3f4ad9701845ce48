"""The Gaussian process behind every band and p-value, and the statistics compared with it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import numpy as np

from binsframe.core.arrays import Array, divide, slices_of, starts_of
from binsframe.core.linear_process import LinearProcess, Map
from binsframe.core.sides import Side, departures
from binsframe.core.threads import blocks

_DRAWS_A_BLOCK = 2048
_VALUES_A_BLOCK = 150_000  # of the process; so many stay in the processor's cache
_MOST_CACHED_BYTES = 1_200_000
_SIGNS = {"equal": slice(0, 2), "at_most": slice(0, 1), "at_least": slice(1, 2)}  # of a maximum and a minimum


def critical_rank(conf_level: float, nsims: int) -> int:
    return max(math.ceil(conf_level * (nsims + 1) - 1e-9), 1)


@lru_cache(maxsize=64)
def _few_normals(seed: int, stream: int, size: int, nsims: int, dtype: np.dtype) -> Array:
    """Every group's band uses the same draws, and each group's own serve all of its pairs."""
    normals = np.random.default_rng([seed, stream]).standard_normal((size, nsims)).astype(dtype, copy=False)
    normals.flags.writeable = False
    return normals


def _normals(size: int, stream: int, nsims: int, seed: int, dtype: np.dtype) -> Iterator[Array]:
    if nsims <= _DRAWS_A_BLOCK and size * nsims * dtype.itemsize <= _MOST_CACHED_BYTES:
        # A table begins with any shorter one, so sizes that are near each other share it.
        return iter([_few_normals(seed, stream, size + -size % 8, nsims, dtype)[:size]])
    generator = np.random.default_rng([seed, stream])
    counts = (sims.stop - sims.start for sims in blocks(nsims, _DRAWS_A_BLOCK))
    return (generator.standard_normal((size, count)).astype(dtype, copy=False) for count in counts)


def _draws(process: LinearProcess, nsims: int, seed: int) -> Iterator[Array]:
    """Blocks of draws of the coefficients."""
    runs, unit = slices_of(starts_of([len(root) for root, _ in process.roots])), divide(1.0, process.spread[:, None])
    dtype = process.precision
    streams = (_normals(root.shape[1], stream, nsims, seed, dtype) for root, stream in process.roots)
    for normals in zip(*streams, strict=True):
        draws = np.empty((len(unit), normals[0].shape[1]), dtype)
        for (root, _), own, run in zip(process.roots, normals, runs, strict=True):
            np.matmul((root * unit[run]).astype(dtype, copy=False), own, out=draws[run])
        yield draws


def _power_mean(sizes: Array, weights: Array, q: float) -> Array:
    """(Σ weight · sizeᵠ)^(1/q) down the first axis, safe from overflow."""
    largest = np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
    return np.asarray(largest * (weights @ (sizes / largest) ** q) ** (1 / q))


def _extremes(maps: list[Map], draws: Array, q: float, n_points: int) -> Array:
    """Each draw's maximum, its minimum with the sign changed, and its Lq norm, over the points of some maps."""
    highest, lowest = np.full((2, draws.shape[1]), [[-np.inf], [np.inf]], draws.dtype)
    norm = np.zeros(draws.shape[1])
    for dense, used in maps:
        values = dense @ draws[used]
        np.maximum(highest, values.max(axis=0), out=highest)
        np.minimum(lowest, values.min(axis=0), out=lowest)
        if q < math.inf:
            weights = np.append(np.full(len(values), 1 / n_points), 1.0)
            norm = _power_mean(np.vstack([np.abs(values), norm]), weights, q)
    return np.array([highest, -lowest, norm])


class Extremes:
    """The law of the studentised process's supremum, or of its Lq norm, from draws.

    Each group of a stack, or each scale of a test, has its own supremum, over the points from its entry in `starts`.
    """

    def __init__(
        self, process: LinearProcess, nsims: int, seed: int, q: float = math.inf, starts: Array | None = None
    ) -> None:
        # With this step, the points that a supremum skips lower it by under a tenth of its simulation error.
        points = np.arange(len(process)) if q < math.inf else np.flatnonzero(process.far_apart(nsims**-0.25))
        groups = [points] if starts is None else np.split(points, points.searchsorted(starts[1:-1]))
        size = min(_VALUES_A_BLOCK // min(nsims, _DRAWS_A_BLOCK), 500)
        maps = process.maps([[own[some] for some in blocks(len(own), size)] for own in groups])
        found = [[_extremes(own, draws, q, len(points)) for own in maps] for draws in _draws(process, nsims, seed)]
        self._found: Array = np.concatenate(found, axis=2)  # group × extreme × draw
        self._process, self._groups, self._nsims, self._seed, self._q = process, groups, nsims, seed, q

    def greatest(self, side: Side) -> Array:
        """Group × draw."""
        return np.asarray(self._found[:, _SIGNS[side]].max(axis=1))

    def critical_values(self, conf_level: float) -> Array:
        """For each group, the value that sup|T| passes exactly when its p-value is at most 1 − conf_level."""
        rank = critical_rank(conf_level, self._nsims) - 1
        # The draw of that rank is taken again, so that the value's digits do not depend on single precision.
        roots, ranked = self._process.roots, np.argpartition(self.greatest("equal"), rank)[:, rank]
        sims = np.broadcast_to(ranked, len(roots))  # each group has a root, or a lone one has them all
        sizes = np.abs(self._process.at(list(map(self._normals_of, sims, roots))))
        return np.array([sizes.take(own).max(initial=-np.inf) for own in self._groups])

    def _normals_of(self, sim: int, root: tuple[Array, int]) -> Array:
        (block, place), (matrix, stream) = divmod(sim, _DRAWS_A_BLOCK), root
        normals = _normals(matrix.shape[1], stream, self._nsims, self._seed, np.dtype(float))
        return np.asarray(next(islice(normals, block, None))[:, place].copy())

    def p_value(self, statistic: float, side: Side) -> float:
        draws = self._found[:, 2] if side == "equal" and self._q < math.inf else self.greatest(side).max(axis=0)
        return float((1 + (draws >= (-statistic if side == "at_least" else statistic)).sum()) / (1 + self._nsims))


def statistic(t: Array, side: Side, q: float) -> tuple[float, int]:
    """The test statistic, and the point of the largest departure from the null."""
    top = float((departure := departures(t, side)).max())
    worst = int(np.argmax(departure >= top * (1 - math.copysign(1e-9, top))))
    if side != "equal":
        return float(t.max() if side == "at_most" else t.min()), worst
    if q == math.inf:
        return top, worst
    return float(_power_mean(departure, np.full(len(t), 1 / len(t)), q)), worst


def least_p_value(observed: Array, draws: Array) -> tuple[float, int]:
    """Of the least of several scales' p-values, which their draws calibrate in turn. With that scale.

    `draws` is scale × draw, of the largest departure.
    """
    beyond = (draws >= observed[:, None]).sum(axis=1)
    scale = int(np.lexsort((-observed, beyond))[0])
    if not (rank := beyond[scale]):
        return 1 / (1 + draws.shape[1]), scale
    as_extreme = (draws >= np.partition(draws, -rank, axis=1)[:, [-rank]]).any(axis=0)
    return float((1 + as_extreme.sum()) / (1 + draws.shape[1])), scale


def holm(p_values: Array) -> Array:
    """Holm's step-down adjustment, over the p-values that are not NaN."""
    known = np.flatnonzero(~np.isnan(p_values))
    order = known[np.argsort(p_values[known])]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1.0)
    return adjusted
