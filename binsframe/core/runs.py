"""Runs of neighbouring bins. Single bins show a sharp departure from a null, and only long runs a gentle one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.splines.grids import Points, loose_points

_MOST_RUNS = 128  # side by side, of the shortest length that is worth averaging


def run_means(mass: Array, bins: Array, count: int = 1, *, whole: bool = False) -> Iterator[tuple[int, Array]]:
    """Each length 1, 2, 4 … with start × run × bin: the weights of the means of `count` adjoining runs.

    With `whole`, a last run holds all the bins, and the shortest are left to the points.
    """
    longest = len(bins) // max(count, 2)
    lengths = {2**power for power in range(longest.bit_length())} | {longest} - {0}
    if whole:
        lengths = {run for run in lengths | {len(bins)} if run >= max(2, len(bins) / _MOST_RUNS)}
    for run in sorted(lengths):
        starts = np.arange(0, len(bins) - count * run + 1, max(run // 4, 1))[:, None, None]
        place = np.arange(len(bins)) - starts - run * np.arange(count)[:, None]
        means = np.zeros((len(starts), count, len(mass)))
        means[:, :, bins] = ((place >= 0) & (place < run)) * mass[bins]
        means /= means.sum(axis=2, keepdims=True)
        yield run, means


class Sums(NamedTuple):
    """Of bins' estimates, in order of the length of their runs."""

    weights: Array  # sum × bin
    points: Points
    lengths: Array

    @classmethod
    def of(cls, n_bins: int, found: list[tuple[int, Array, Array]]) -> Sums:
        """From a length with its weights and their x, and so on."""
        runs, weights, x = zip((0, np.zeros((0, n_bins)), np.zeros(0)), *sorted(found, key=itemgetter(0)), strict=True)
        lengths = np.repeat(runs, list(map(len, x)))
        return cls(np.vstack(weights), loose_points(np.concatenate(x), np.arange(len(lengths))), lengths)


def divided_differences(x: Array, mass: Array, sides: list[Array], order: int) -> Sums:
    """They stand for a derivative where x has few values. `sides` lists the bins between each pair of cutoffs."""
    found = []
    for run, means in (own for bins in sides for own in run_means(mass, bins, order + 1)):
        at = means @ x
        gaps = (at[:, :, None] - at[:, None, :] + np.eye(order + 1)).prod(axis=2)
        found.append((run, math.factorial(order) * (means / gaps[:, :, None]).sum(axis=1), at.mean(axis=1)))
    return Sums.of(len(x), found)


@dataclass(frozen=True)
class Runs:
    """Means over the rows in runs of bins, as weights on some of a test's points."""

    terms: Array  # those points
    weights: Array  # run × term
    lengths: Array

    @classmethod
    def of(cls, curves: Sequence[Curve], x: Array, usable: Array, *, with_all: bool) -> Runs | None:
        """A bin is the point nearest to its mean of x. Of two groups, the one with fewer rows counts more."""
        finest = max(curves, key=lambda curve: len(curve.basis.partition))
        assert finest.means is not None
        partitions, places = [curve.basis.partition for curve in curves], np.flatnonzero(usable)
        own, places = finest.basis.partition, places[np.argsort(x[places], kind="stable")]
        below = (
            np.interp(own.edges, each.edges, np.append(0, each.count.cumsum()))
            for each in partitions
            if each is not own
        )
        mass = 1 / (1 / own.count + sum(1 / np.maximum(np.diff(rows), 1.0) for rows in below))
        nearest = places[np.searchsorted((x[places][1:] + x[places][:-1]) / 2, finest.means)]
        is_near = (x[nearest] >= own.lows) & (x[nearest] <= own.highs)
        terms, shared = np.unique(nearest[is_near], return_inverse=True)
        if len(terms) < (2 if with_all else 4):
            return None
        found = list(run_means(np.bincount(shared, mass[is_near]), np.arange(len(terms)), whole=True))
        found = found if with_all else found[:-1]
        lengths = np.repeat([run for run, _ in found], [len(means) for _, means in found])
        return cls(terms, np.vstack([means[:, 0] for _, means in found]), lengths)
