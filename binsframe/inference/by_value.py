"""Hypotheses about an x with few values, as weighted sums of its bins' estimates."""

from __future__ import annotations

import math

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


def divided_differences(partition: Partition, sides: list[Array], order: int) -> tuple[Array, Array]:
    """Sums that stand for a derivative, and the x of each.

    They run over neighbouring bins, and over neighbouring runs of 2, 4, 8 … bins, which alone show a gentle trend.
    """
    mass, x, sums, places = _masses(partition), partition.mean_values, [np.zeros((0, len(partition)))], [np.zeros(0)]
    for bins in sides:
        longest = len(bins) // (order + 1)
        for run in sorted({2**power for power in range(longest.bit_length())} | {longest} - {0}):
            starts = np.arange(len(bins) - (order + 1) * run + 1)
            members = bins[starts[:, None, None] + run * np.arange(order + 1)[:, None] + np.arange(run)]
            shares = mass[members] / mass[members].sum(axis=2, keepdims=True)
            at = (shares * x[members]).sum(axis=2)
            gaps = (at[:, :, None] - at[:, None, :] + np.eye(order + 1)).prod(axis=2)
            sums.append(np.zeros((len(starts), len(partition))))
            sums[-1][starts[:, None, None], members] = math.factorial(order) * shares / gaps[:, :, None]
            places.append(at.mean(axis=1))
    return np.vstack(sums), np.concatenate(places)


def polynomial_residuals(partition: Partition, sides: list[Array], degree: int) -> tuple[Array, Array]:
    """Sums that are each bin's distance from the polynomial through all bins on its side, and the x of each."""
    assert partition.values is not None
    roots, sums, places = np.sqrt(_masses(partition)), [np.zeros((0, len(partition)))], [np.zeros(0)]
    for bins in (own for own in sides if len(own) > degree + 1):
        low, high = partition.mean_values[bins[[0, -1]]]
        powers = partition.averages(legvander((2 * partition.values - low - high) / (high - low), degree))[bins]
        span = np.linalg.qr(roots[bins, None] * powers)[0]
        sums.append(np.zeros((len(bins), len(partition))))
        sums[-1][:, bins] = np.eye(len(bins)) - span @ span.T * roots[bins] / roots[bins, None]
        places.append(partition.mean_values[bins])
    return np.vstack(sums), np.concatenate(places)


def moved_to(curve: Curve, targets: Array) -> Array:
    """Sums that move each bin's estimate from its own mean of x to the target in it, along the line to a neighbour.

    Two groups fill a bin of pooled values differently, and so would differ there even if their curves did not.
    """
    partition = curve.basis.partition
    x, sums = partition.mean_values, np.eye(len(partition))
    wanted = x.copy()
    wanted[partition.locate(targets)] = targets
    for bins in (own for own in usable_bins(curve) if len(own) > 1):
        places = np.arange(len(bins))
        steps = np.where(wanted[bins] > x[bins], 1, -1)
        others = bins[np.where((places + steps < 0) | (places + steps == len(bins)), places - steps, places + steps)]
        share = (wanted[bins] - x[bins]) / (x[others] - x[bins])
        sums[bins, bins], sums[bins, others] = 1 - share, share
    return sums
