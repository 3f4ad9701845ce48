"""A bin of pooled values is fitted with a slope, and reported as a step, at its mean of x.

A constant would leave the curve's slope in the residuals, where a control that goes with x would take it up.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from binsframe.core.arrays import Array, moved_by, starts_of
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Basis, Degree, spline_basis, with_constants
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import Loss, Solution
from binsframe.groups import PerGroup


def _links(binned: Binned, group: int) -> float:
    """How often a level has rows in one more bin, in a factor of many. That alone tells the bins from the levels."""
    if (tables := binned.products[group].levels) is None:
        return np.inf
    further = np.diff(tables.bins[:, :: binned.order + 1].indptr) - 1
    starts = starts_of([factor.n_levels[group] for factor in binned.sample.factors])
    many = [own.sum() for own in np.split(further, starts[1:-1]) if len(own) > len(binned.partitions[group])]
    return float(min(many, default=np.inf))


def _can_slope(binned: Binned, loss: Loss, basis: Basis, group: int) -> Array:
    partition, fewest = basis.partition, THRESHOLDS.rows_of_a_slope
    if basis.degree.p or not partition.is_pooled:
        return np.zeros(len(partition), dtype=bool)
    assert partition.values is not None
    shares = [np.ones(len(partition))]
    if loss.resists_outliers:  # a line goes through a row that is alone at one end, however wild its y
        above = partition.averages(1.0 * (partition.values > partition.mean_values[partition.locate(partition.values)]))
        shares += [above, 1 - above]
    if 1 in loss.bounds:  # a probability's slope rests on its events, or on the others
        events = binned.totals(group).bins[:, 0] / binned.products[group].moments[:, 0]
        shares += [events, 1 - events]
    slopes = (partition.distinct > 1) & (np.min(shares, axis=0) * partition.count > fewest - 1e-9)
    # Where many effects leave few links, more coefficients would fit the clusters' own noise, and hide it.
    is_crowded = binned.sample.clusters and _links(binned, group) < fewest * (len(partition) + slopes.sum())
    return np.asarray(slopes & (not is_crowded))


def _sloped(basis: Basis, slopes: Array) -> Basis:
    if not slopes.any():
        return basis
    return with_constants(spline_basis(basis.partition, Degree(1, 0), np.ones(len(slopes) - 1, dtype=bool)), ~slopes)


def solved(binned: Binned, loss: Loss, bases: PerGroup[Basis], compares: bool) -> Solution:
    """A slope that is infinite, or that the rows cannot see, is given up, and the fit repeated."""
    slopes = {group: _can_slope(binned, loss, basis, group) for group, basis in bases.results.items()}
    if compares:
        # A step without a neighbour cannot be moved to another group's x, so its error must hold the spread of its own.
        slopes = {group: own & ~bases[group].partition.is_alone for group, own in slopes.items()}
    while True:
        solution, is_settled = loss.solve(binned, bases.map(_sloped, slopes)), True
        for group in (group for group, own in slopes.items() if own.any()):
            fit = solution.fits.get(group)
            lost = slopes[group] if fit is None else fit.regressors.basis.bins_of(moved_by(fit.null_directions))
            is_settled &= not (slopes[group] & lost).any()
            slopes[group] = slopes[group] & ~lost
        if is_settled:
            return solution


def to_steps(basis: Basis, degree: Degree, matrix: Array) -> Array:
    """From a row for each coefficient of a fit that was to be of this degree, and then for any controls."""
    if basis.degree == degree:
        return matrix
    bins, steps = np.arange(len(basis.partition)), np.zeros((len(basis.partition), basis.size))
    steps[bins[:, None], basis.active] = basis.evaluate(bins, basis.partition.mean_values)
    return np.asarray(block_diag(steps, np.eye(len(matrix) - basis.size)) @ matrix)


def as_steps(curve: Curve, degree: Degree) -> Curve:
    basis, covariance = curve.basis, curve.covariance
    if basis.degree == degree:
        return curve
    return replace(
        curve,
        basis=spline_basis(basis.partition, degree, np.ones(len(basis.partition) - 1, dtype=bool)),
        coefficients=to_steps(basis, degree, curve.coefficients),
        null_directions=to_steps(basis, degree, curve.null_directions),
        covariance=None if covariance is None else to_steps(basis, degree, to_steps(basis, degree, covariance).T),
    )
