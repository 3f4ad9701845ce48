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
_LIGHT_TAILS, _HEAVY_TAILS = 0.02, 0.1  # concentrations at which allowance for tails begins, and is complete


@dataclass(frozen=True)
class Correction:
    """What a curve needs to correct its limits. A global polynomial has only `df`."""

    df: Array  # of each bin
    unit_covariance: Array | None = None  # (B'ΩB)⁻¹, or (B'CB)⁻¹ under a link
    interval_share: float = 0.0  # of the floor, that intervals take
    dispersion: Array | None = None  # under a link, the least noise that each bin's floor assumes
    misfit: Array | None = None  # a covariance that stands for the bias in thin tails of x


def degrees_of_freedom(total: Array, squares: Array) -> Array:
    """From the sum of the clusters' weights and of their squares: their effective number, less one."""
    return np.asarray(np.maximum(divide(total**2, squares) - 1, 1.0))


def with_tails(df: Array, squares: Array, fourths: Array, partition: Partition) -> tuple[Array, float]:
    """The degrees of freedom less those lost to heavy tails, and the share of the floor that intervals then need.

    `squares` and `fourths` are each bin's Σu² and Σu⁴.
    """
    # How far a bin's variance rests on a few rows, beyond what normal scores give. It is that variance's squared error.
    excess = (divide(fourths, squares**2) - 3 / partition.count)[squares > 0]
    concentration = max(float(excess.mean()) - _LIGHT_TAILS, 0.0) if len(excess) else 0.0
    pooled_bins = partition.neighbours(POOLED_REACH).shape[1]
    return np.maximum(1 / (1 / df + concentration / (2 * pooled_bins)), 1.0), min(concentration / _HEAVY_TAILS, 1.0)


def rests_on_one_cluster(weights: Sparse) -> Array:
    """`weights` is bin × cluster."""
    return np.asarray(weights.max(axis=1).toarray().ravel() > _MOST_OF_ONE_CLUSTER * weights.sum(axis=1))


def pooled_ratio(partition: Partition, ratio: Array) -> Array:
    """Each bin's capped mean of the ratios around it. NaN marks a bin that has none."""
    around = np.sort(np.append(ratio, np.nan)[partition.neighbours(POOLED_REACH)], axis=1)
    known, bins = (~np.isnan(around)).sum(axis=1), np.arange(len(ratio))
    median = (around[bins, (known - 1) // 2] + around[bins, known // 2]) / 2
    # Among rare events most bins of a window can have none, and the median alone would cap them all at 0.
    ordered = np.sort(ratio[~np.isnan(ratio)])
    upper_quartile = ordered[3 * (len(ordered) - 1) // 4] if len(ordered) else 0.0
    capped = np.minimum(around, np.maximum(_MOST_OVER_MEDIAN * median, upper_quartile)[:, None])
    return divide(np.nansum(capped, axis=1), known, np.nan)


def pooled_dispersion(partition: Partition, squares: Array, curvature: Array) -> Array:
    """A GLM's Σu²/Σc over each bin's window. A bin counts by its curvature, since one without events says little."""
    ratio = divide(squares, curvature, np.nan)
    capped = np.nan_to_num(np.minimum(ratio, _MOST_OVER_MEDIAN * pooled_ratio(partition, ratio)))
    windows = partition.windows(POOLED_REACH)
    pooled, overall = (
        divide(windows @ (capped * curvature), windows @ curvature),
        divide(squares.sum(), curvature.sum()),
    )
    return np.where(pooled > 1e-6 * overall, pooled, overall)  # a window can be fitted exactly


def floored(variance: Array, floor: Array, df: Array, misfit: Array | float = 0.0) -> Array:
    """The standard error se*. What is added fades as the bins fill, so the asymptotic theory still holds."""
    return np.asarray(np.sqrt(variance + (np.fmax(floor - variance, 0.0) + misfit) / (1 + df / _FADES_AT)))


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
