"""The finite-sample correction: t in place of normal quantiles, and a floor under the variance.

A supremum finds the one place where a standard error came out too small. docs/methods.md gives the formulas.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from binsframe.core.arrays import Array, Sparse, divide
from binsframe.core.splines.partition import Partition

POOLED_REACH = 2  # bins on each side over which a variance, or a density, is pooled
_MOST_OVER_MEDIAN = 4.0  # keeps one wild bin from widening its neighbours without end
_FADES_AT = 30_000.0  # degrees of freedom at which half of the floor is left
_MOST_OF_ONE_CLUSTER = 0.8


@dataclass(frozen=True)
class Correction:
    """What a curve needs to correct its limits."""

    df: Array  # of each bin
    unit_covariance: Array | None  # (B'ΩB)⁻¹; None for a global polynomial, which has no floor
    is_clustered: bool


def degrees_of_freedom(total: Array, squares: Array) -> Array:
    """From the sum of the clusters' weights and of their squares: their effective number, less one."""
    return np.asarray(np.maximum(divide(total**2, squares) - 1, 1.0))


def rests_on_one_cluster(weights: Sparse) -> Array:
    """`weights` is bin × cluster."""
    return np.asarray(weights.max(axis=1).toarray().ravel() > _MOST_OF_ONE_CLUSTER * weights.sum(axis=1))


def pooled_ratio(partition: Partition, ratio: Array) -> Array:
    """Each bin's capped mean of the ratios around it. NaN marks a bin that has none."""
    around = np.sort(np.append(ratio, np.nan)[partition.neighbours(POOLED_REACH)], axis=1)
    known, bins = (~np.isnan(around)).sum(axis=1), np.arange(len(ratio))
    median = (around[bins, (known - 1) // 2] + around[bins, known // 2]) / 2
    capped = np.minimum(around, _MOST_OVER_MEDIAN * median[:, None])
    return divide(np.nansum(capped, axis=1), known, np.nan)


def floored(variance: Array, floor: Array, df: Array) -> Array:
    """The standard error se*. The floor fades as the bins fill, so the asymptotic theory still holds."""
    return np.asarray(np.sqrt(variance + np.fmax(floor - variance, 0.0) / (1 + df / _FADES_AT)))


def welch(variances: tuple[Array, Array], dfs: tuple[Array, Array]) -> Array:
    """The degrees of freedom of a sum of two independent variances."""
    total = variances[0] + variances[1]
    shares = [divide(variance, total, 0.5) for variance in variances]
    return divide(1.0, shares[0] ** 2 / dfs[0] + shares[1] ** 2 / dfs[1], np.inf)


def t_critical_value(gaussian: float, df: Array) -> Array:
    """The value with the same tail under t."""
    values, where = np.unique(df, return_inverse=True)
    with np.errstate(all="ignore"):
        student = -special.stdtrit(values, special.ndtr(-gaussian))
    return np.asarray(np.where(np.isfinite(values), np.maximum(student, gaussian), gaussian)[where])


def as_gaussian(t: Array, df: Array) -> Array:
    """The inverse: the normal value that has the tail of t."""
    if np.isinf(df).all():
        return t
    size = -special.ndtri(special.stdtr(df, -np.abs(t)))
    return np.asarray(np.sign(t) * np.minimum(size, np.abs(t)))
