"""Hypotheses about an x with few values, as weighted sums of its bins' estimates."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.legendre import legvander

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.splines.grids import Points, loose_points
from binsframe.core.splines.partition import Partition


def bin_points(partition: Partition) -> Points:
    return loose_points(partition.mean_values, np.arange(len(partition)))


def usable_bins(curve: Curve, x_range: tuple[float, float] = (-np.inf, np.inf)) -> list[Array]:
    """On each side of the cutoffs, the bins in range that have an estimate and, if the curve has any, an error."""
    partition = curve.basis.partition
    points = bin_points(partition)
    values = curve.at(points)
    is_usable = (points.x >= x_range[0]) & (points.x <= x_range[1]) & np.isnan(curve.boundary)
    is_usable &= ~np.isnan(values.estimate if curve.covariance is None else values.std_error)
    return [np.flatnonzero(is_usable & (partition.side == side)) for side in np.unique(partition.side)]


def _masses(partition: Partition) -> Array:
    assert partition.values is not None
    return np.bincount(partition.locate(partition.values), partition.mass)


def _runs(partition: Partition, bins: Array, count: int) -> Iterator[Array]:
    """Start × run × bin: the weights of the means of `count` adjoining runs of 1, 2, 4 … bins, from every start.

    Single bins show a sharp departure, and only long runs a gentle one.
    """
    mass, longest = _masses(partition), len(bins) // max(count, 2)
    for run in sorted({2**power for power in range(longest.bit_length())} | {longest} - {0}):
        starts = np.arange(0, len(bins) - count * run + 1, max(run // 4, 1))[:, None, None]
        members = bins[starts + run * np.arange(count)[:, None] + np.arange(run)]
        means = np.zeros((len(starts), count, len(partition)))
        np.put_along_axis(means, members, mass[members] / mass[members].sum(axis=2, keepdims=True), axis=2)
        yield means


def divided_differences(partition: Partition, sides: list[Array], order: int) -> tuple[Array, Array]:
    """Sums that stand for a derivative, and the x of each."""
    sums, places = [np.zeros((0, len(partition)))], [np.zeros(0)]
    for means in (own for bins in sides for own in _runs(partition, bins, order + 1)):
        at = means @ partition.mean_values
        gaps = (at[:, :, None] - at[:, None, :] + np.eye(order + 1)).prod(axis=2)
        sums.append(math.factorial(order) * (means / gaps[:, :, None]).sum(axis=1))
        places.append(at.mean(axis=1))
    return np.vstack(sums), np.concatenate(places)


def polynomial_residuals(partition: Partition, sides: list[Array], degree: int) -> tuple[Array, Array]:
    """Sums that are a run's distance from the polynomial through all bins on its side, and the x of each."""
    assert partition.values is not None
    roots, sums, places = np.sqrt(_masses(partition)), [np.zeros((0, len(partition)))], [np.zeros(0)]
    for bins in (own for own in sides if len(own) > degree + 1):
        low, high = partition.mean_values[bins[[0, -1]]]
        powers = partition.averages(legvander((2 * partition.values - low - high) / (high - low), degree))[bins]
        span, residuals = np.linalg.qr(roots[bins, None] * powers)[0], np.eye(len(partition))
        residuals[np.ix_(bins, bins)] -= span @ span.T * roots[bins] / roots[bins, None]
        for means in _runs(partition, bins, 1):
            sums.append(means[:, 0] @ residuals)
            places.append(means[:, 0] @ partition.mean_values)
    return np.vstack(sums), np.concatenate(places)
