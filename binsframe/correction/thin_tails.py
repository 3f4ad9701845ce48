"""The bias that a spline keeps in a long thin tail of x, which bands and tests allow for.

An end bin of equal count is many times wider than the others there, and its one polynomial cannot follow the curve.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polypow

from binsframe.core.arrays import Array, hankel
from binsframe.core.equations.cholesky import COLLINEAR
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.correction.thresholds import THRESHOLDS


def _end_widths(partition: Partition) -> tuple[float, float]:
    """Over the bins' mean."""
    mean = partition.width / len(partition) or 1.0
    return partition.widths[0] / mean, partition.widths[-1] / mean


def _end_shares(partition: Partition) -> Array:
    """How much of the allowance the first and the last bin get."""
    return np.interp(_end_widths(partition), [THRESHOLDS.wide, THRESHOLDS.very_wide], [0.0, 1.0])


def has_wide_end(partition: Partition) -> bool:
    return max(_end_widths(partition)) > THRESHOLDS.wide


def has_any(basis: Basis) -> bool:
    """A step function is left alone: it is biased in every bin, and is not offered as a correction of bias."""
    return bool(basis.degree.p and has_wide_end(basis.partition))


def misfit_covariance(basis: Basis, scores: Array, curvature: Array, squares: Array) -> Array:
    """What the coefficients' covariance would gain if the squared scores of each wide end bin counted z² times.

    `scores`, `curvature` and `squares` are each bin's Σ u tᵃ, Σ c tᵃ and Σ u² tᵃ. With q one more power of x in the
    bin, less its projection on the spline, z² = (Σuq)²/Σu²q² measures the lack of fit, and is 1 on average without any.
    """
    powers, factor = basis.degree.p + 2, basis.factor(curvature)
    gram, of_squares = hankel(curvature, powers, powers), hankel(squares, powers, powers)
    meat = np.zeros((basis.size, basis.size))
    for end, outward, share in zip((0, -1), (-1.0, 1.0), _end_shares(basis.partition), strict=True):
        q = np.zeros((len(gram), powers))
        q[end] = polypow([1.0, outward], powers - 1)  # it leaves the bin's inner edge smoothly
        whole = q[end] @ of_squares[end] @ q[end]
        q[:, :-1] -= basis.polynomials(factor.solve(basis.collect(np.einsum("jab,jb->ja", gram, q))))
        variance = np.einsum("ja,jab,jb->", q, of_squares, q)
        if variance > COLLINEAR * whole > 0:  # or else the bin has too few values of x to bend
            excess = max((q * scores[:, :powers]).sum() ** 2 / variance - 1, 0.0)
            own = basis.maps[end] @ of_squares[end, :-1, :-1] @ basis.maps[end].T
            meat[np.ix_(basis.active[end], basis.active[end])] += share * excess * own
    return factor.solve(factor.solve(meat).T)
