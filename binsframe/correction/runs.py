"""Hypotheses about an x with few values, as weighted sums of its bins' estimates."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.runs import Sums, run_means
from binsframe.core.splines.grids import Points, loose_points
from binsframe.core.splines.partition import Partition


def bin_points(partition: Partition) -> Points:
    return loose_points(partition.mean_values, np.arange(len(partition)))


def usable_bins(curve: Curve) -> list[Array]:
    """On each side of the cutoffs, the bins that have a standard error."""
    partition = curve.basis.partition
    is_usable = np.isnan(curve.boundary) & ~np.isnan(curve.at(bin_points(partition)).std_error)
    return [np.flatnonzero(is_usable & (partition.side == side)) for side in np.unique(partition.side)]


def polynomial_residuals(partition: Partition, sides: list[Array], degree: int) -> Sums:
    """Each is a run's distance from the polynomial through all bins on its side."""
    assert partition.values is not None
    roots, found = np.sqrt(partition.bin_mass), []
    for bins in (own for own in sides if len(own) > degree + 1):
        low, high = partition.mean_values[bins[[0, -1]]]
        powers = partition.averages(legvander((2 * partition.values - low - high) / (high - low), degree))[bins]
        span, residuals = np.linalg.qr(roots[bins, None] * powers)[0], np.eye(len(partition))
        residuals[np.ix_(bins, bins)] -= span @ span.T * roots[bins] / roots[bins, None]
        for run, means in run_means(roots**2, bins):
            found.append((run, means[:, 0] @ residuals, means[:, 0] @ partition.mean_values))
    return Sums.of(len(partition), found)
