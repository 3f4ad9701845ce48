"""The direct plug-in: the bias from a pilot fit one degree up, and the variance from the pilot itself."""

from __future__ import annotations

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines import imse
from binsframe.core.splines.basis import Degree, full_basis
from binsframe.core.splines.imse import Constants
from binsframe.fitting.binned import Binned
from binsframe.fitting.covariance import Covariance
from binsframe.fitting.losses.base import GroupFit
from binsframe.fitting.losses.least_squares import LeastSquares, solution_at
from binsframe.fitting.sandwich import Sandwich
from binsframe.groups import PerGroup


def _identified_fits(binned: Binned, groups: PerGroup[int], degree: Degree) -> PerGroup[GroupFit]:
    fits = LeastSquares().solve(binned, groups.map(lambda group: full_basis(binned.partitions[group], degree))).fits
    return fits.only(group for group, fit in fits.results.items() if not fit.null_directions.size)


def _covariances(binned: Binned, fits: PerGroup[GroupFit], distinct: Array) -> PerGroup[Covariance]:
    """Clustered on the user's clusters or on the values of x, whichever are fewer."""
    sample = binned.sample
    by_cluster = np.zeros(len(distinct), dtype=bool) if sample.n_clusters is None else sample.n_clusters < distinct
    by_value = ~by_cluster & (distinct < sample.count)
    kinds = (
        (by_cluster, Sandwich.by_cluster),
        (by_value, Sandwich.by_value),
        (~by_cluster & ~by_value, Sandwich.by_row),
    )
    covariances: PerGroup[Covariance] = fits.failed()
    for applies, kind in kinds:
        if groups := [group for group in fits.results if applies[group]]:
            covariances = covariances.updated(kind(Sandwich(binned, solution_at(binned, fits.only(groups)))))
    return covariances.only(covariances.results)


def plug_in(
    binned: Binned, pilots: PerGroup[int], degree: Degree, deriv: int, size: Array, distinct: Array
) -> PerGroup[Constants]:
    """`pilots` has the number of bins that each group was to have. A group whose pilot fails gets no constants."""
    richer = _identified_fits(binned, pilots.numbers(), degree.raised())
    fits = _identified_fits(binned, richer.numbers(), degree)

    def constants(covariance: Covariance, fit: GroupFit, richer: GroupFit, nbins: int, group: int) -> Constants:
        basis, moments = fit.regressors.basis, binned.products[group].moments
        unit = basis.partition.width ** (2 * deriv)  # to x on the unit interval
        bias2 = unit * imse.mean_squared_bias(basis, richer.regressors.expand(richer.theta).bins, moments, deriv)
        variance = unit * imse.mean_variance(basis, covariance.curve, moments, deriv)
        if variance <= (1e-11 * binned.y_range[group]) ** 2:
            variance = 0.0
        return Constants(
            bias2 * float(nbins) ** (2 * (degree.p + 1 - deriv)),
            variance * size[group] / float(nbins) ** (1 + 2 * deriv),
        )

    found = _covariances(binned, fits, distinct).map(constants, fits, richer, pilots, binned.groups)
    return found.only(group for group, own in found.results.items() if own.variance > 0)
