"""The direct plug-in: the bias from a pilot fit one degree up, and the variance from the pilot itself."""

from __future__ import annotations

from functools import partial

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines import imse
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.imse import Constants
from binsframe.core.splines.stack import stacks
from binsframe.fitting.bases import Shape, full_bases, with_level
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import GroupFit, coefficients_of
from binsframe.fitting.losses.least_squares import LeastSquares, least_squares_fits, solution_at
from binsframe.fitting.variances.base import Covariance, Fitted, Variance
from binsframe.fitting.variances.by_row import ByRow
from binsframe.fitting.variances.by_value import ByValue
from binsframe.fitting.variances.clustered import Clustered
from binsframe.fitting.variances.serial import Serial
from binsframe.groups import PerGroup
from binsframe.sample.sample import Sample


def _identified_fits(binned: Binned, groups: PerGroup[int], degree: Degree) -> PerGroup[GroupFit]:
    bases = full_bases(binned.partitions_of(groups), degree)
    fits = least_squares_fits(binned, bases.map(partial(with_level, shape=Shape((), lifts=bool(binned.doses)))))
    return fits.only(group for group, fit in fits.results.items() if not fit.null_directions.size)


def _kinds_of_variance(sample: Sample, distinct: Array, lags: int | None) -> list[tuple[Array, Variance]]:
    """Clustered on the user's clusters or on the values of x, whichever are fewer. Each comes with its groups."""
    if sample.roles.has_periods:
        return [(distinct > 0, Serial(lags, shares_periods=False, is_rough=True))]
    by_cluster = np.zeros(len(distinct), dtype=bool) if sample.n_clusters is None else sample.n_clusters < distinct
    by_value = ~by_cluster & (distinct < sample.count)
    return [(by_cluster, Clustered()), (by_value, ByValue()), (~by_cluster & ~by_value, ByRow())]


def _covariances(binned: Binned, fits: PerGroup[GroupFit], distinct: Array, lags: int | None) -> PerGroup[Covariance]:
    covariances: PerGroup[Covariance] = fits.failed()
    for applies, kind in _kinds_of_variance(binned.sample, distinct, lags):
        if groups := [group for group in fits.results if applies[group]]:
            solution = solution_at(binned, fits.only(groups))
            covariances = covariances.updated(kind.estimate(Fitted(binned, LeastSquares(), solution))[0])
    return covariances.only(covariances.results)


def _mean_errors(
    binned: Binned, fits: PerGroup[GroupFit], richer: PerGroup[GroupFit], deriv: int, covariances: dict[int, Covariance]
) -> dict[int, Array]:
    """Each group's mean over the rows of the squared bias, and of the variance."""
    found: dict[int, Array] = {}
    polynomials = binned.of_curve(coefficients_of(binned.layout, richer))

    def centred(group: int) -> Array:
        return fits[group].centred(fits[group].centred(covariances[group].curve).T).T

    for stack in stacks({group: fits[group].regressors.basis for group in covariances}):
        bins, matrix = stack.among(binned.layout.bin_starts), stack.matrix([centred(group) for group in stack.groups])
        moments = binned.sums.products.moments[bins]
        bias = imse.squared_bias(stack.basis, polynomials[bins, : stack.basis.degree.p + 2], moments, deriv)
        totals = stack.by_group(np.column_stack([bias, imse.variance(stack.basis, matrix, moments, deriv)]))
        found |= dict(zip(stack.groups, totals / stack.by_group(moments[:, :1]), strict=True))
    return found


def plug_in(
    binned: Binned, pilots: PerGroup[int], degree: Degree, deriv: int, size: Array, distinct: Array, lags: int | None
) -> PerGroup[Constants]:
    """`pilots` has the number of bins that each group was to have. A group whose pilot fails gets no constants."""
    richer = _identified_fits(binned, pilots.numbers(), degree.raised())
    fits = _identified_fits(binned, richer.numbers(), degree)

    def constants(mean_errors: Array, nbins: int, group: int) -> Constants:
        bias2, variance = (mean_errors * binned.partitions[group].width ** (2 * deriv)).tolist()  # x on [0, 1]
        if variance <= (1e-11 * binned.y_range[group] / binned.dose_unit[group]) ** 2:
            variance = 0.0
        return Constants(
            bias2 * float(nbins) ** (2 * (degree.p + 1 - deriv)),
            variance * size[group] / float(nbins) ** (1 + 2 * deriv),
        )

    mean_errors = _covariances(binned, fits, distinct, lags).together(
        partial(_mean_errors, binned, fits, richer, deriv)
    )
    found = mean_errors.map(constants, pilots, binned.groups)
    return found.only(group for group, own in found.results.items() if own.variance > 0)
