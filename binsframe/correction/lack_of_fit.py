"""A spline less the polynomial that is nearest to it: what the corrected test of a polynomial null looks at.

The papers take the fitted polynomial as known. But it follows the noise, which hides departures if that is even,
and it carries the noise of one stretch of x into another, which invents them if it is not.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines.basis import Basis, global_basis
from binsframe.correction.curve import CorrectedCurve
from binsframe.correction.thresholds import THRESHOLDS


def _holds_more(basis: Basis, degree: int) -> bool:
    """Than the polynomials of this degree, on each side of its cutoffs."""
    side = basis.partition.side
    has_knot = np.bincount(side[1:], np.diff(basis.first) * (np.diff(side) == 0), side[-1] + 1) > 0
    return basis.degree.p > degree or (basis.degree.p == degree and bool(has_knot.all()))


def less_polynomial(curve: CorrectedCurve, degree: int, *, by_noise: bool = True) -> CorrectedCurve | None:
    """On the index. None unless the spline is whole and holds more than such polynomials."""
    basis, around, covariance = curve.basis, curve.noise, curve.covariance
    if around is None or covariance is None or not _holds_more(basis, degree):
        return None
    lacks_errors = any(marked.any() for marked in curve.without_error.values()) or np.isnan(curve.df).any()
    if lacks_errors or curve.null_directions.size or not np.isnan(curve.boundary).all():
        return None
    polynomial, noise = global_basis(basis.partition, degree), curve.on_index.pooled_noise
    if not noise.max() > 0:
        return None
    in_basis = around.unit_covariance @ basis.products(polynomial, around.moments)
    moments = around.moments / np.maximum(noise / noise.max(), THRESHOLDS.least_noise)[:, None]
    if not by_noise:  # as if each bin's rows were spread evenly
        powers = np.arange(moments.shape[1])
        moments = np.outer(basis.partition.count, (1 - powers % 2) / (powers + 1))
    weighted = basis.products(polynomial, moments)
    fitting = np.linalg.lstsq(weighted.T @ in_basis, weighted.T, rcond=None)[0]

    def rest(matrix: Array) -> Array:
        return np.asarray(matrix - in_basis @ (fitting @ matrix))

    return replace(
        curve.on_index,
        coefficients=rest(curve.coefficients),
        origin=0 * curve.origin,
        average=None,
        covariance=rest(rest(covariance[: basis.size, : basis.size]).T),
        noise=replace(around, unit_covariance=rest(rest(around.unit_covariance).T), misfit=None),
    )
