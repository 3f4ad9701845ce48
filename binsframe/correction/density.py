"""A quantile's density from the residuals of each bin and its neighbours, which is steadier than the papers'."""

from __future__ import annotations

from functools import partial
from operator import methodcaller

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide
from binsframe.core.splines.partition import BinValues, Partition
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import values_of
from binsframe.fitting.losses.base import Density, GroupFit
from binsframe.fitting.losses.quantile.density import hall_sheather, tallied, tally_quantiles
from binsframe.groups import PerGroup


def _pooled_unless_wider(own: Array, pooled: Array, rows_between: Array) -> Array:
    """Tight neighbours must not narrow a dispersed bin. The log of its own gap has a variance of 1/`rows_between`."""
    ratio = divide(own, pooled, np.finfo(float).max)
    excess = np.log(np.maximum(ratio, 1.0)) * np.sqrt(rows_between)  # in standard errors
    return np.asarray(pooled + (own - pooled) * np.clip(excess - 1, 0, 1))


def _slopes(partition: Partition, mean_x: Array, sparsity: Array) -> Array:
    """In t, left and right of each bin's mean x. Towards an end or a cutoff a line goes on only if it rises."""
    slopes = divide(np.diff(sparsity), np.diff(mean_x))
    is_joined = ~partition.is_cutoff & (sparsity[:-1] > 0) & (sparsity[1:] > 0)
    left, right = np.append(0.0, slopes * is_joined), np.append(slopes * is_joined, 0.0)
    outward = np.minimum(right, 0.0), np.maximum(left, 0.0)
    return np.asarray(
        np.where([np.append(False, is_joined), np.append(is_joined, False)], [left, right], outward) * partition.scale
    )


def _along_bins(sparsity: BinValues, mean_t: Array, batch: pl.DataFrame) -> Array:
    bins = batch["bin"].to_numpy()
    t = batch["t"].to_numpy() if "t" in batch.columns else mean_t[bins]
    return divide(1.0, sparsity.at(bins, t - mean_t[bins]))


def _between_bins(binned: Binned, fits: PerGroup[GroupFit], sparsity: Array) -> Density:
    """The sparsity, 1/f, is a scale of the noise, so it is what runs in lines through the bins' mean x.

    The far rows of a wide last bin fix its slope, and are often much more dispersed than the bin as a whole.
    """
    slopes, mean_t = np.zeros((2, len(sparsity))), np.zeros(len(sparsity))
    for group, fit in fits.results.items():
        if fit.regressors.basis.degree.p:
            partition, bins, mean_x = binned.partitions[group], binned.layout.bins[group], binned.mean_x(group)
            slopes[:, bins] = _slopes(partition, mean_x, sparsity[bins])
            mean_t[bins] = partition.position(np.arange(len(partition)), mean_x)
    return partial(_along_bins, BinValues(sparsity, *slopes), mean_t)


def _from_tally(
    binned: Binned, fits: PerGroup[GroupFit], tau: float, negligible: Array, table: Sparse, count: Array
) -> tuple[Density, Array, Array]:
    """Of one arm, which has `count` rows in each bin."""
    sample, layout = binned.sample, binned.layout
    rows = np.maximum(np.add.reduceat(count, layout.bin_starts[:-1]), 1.0)
    rows_a_bin = rows / np.diff(layout.bin_starts)
    # A coefficient rests on the rows of about two bins.
    bandwidths = hall_sheather(tau, 2 * rows_a_bin)
    # Pooling blurs a density that changes with x, so full bins do less of it, or none.
    reaches = np.clip(
        np.ceil((THRESHOLDS.rows_a_density / (2 * bandwidths * rows_a_bin) - 1) / 2), 0, THRESHOLDS.window_reach
    )
    windows = [own.windows(int(reach)) for own, reach in zip(binned.partitions, reaches, strict=True)]
    bandwidth = binned.of_bins(bandwidths)
    # The fit passes through a row for each parameter, and that heap of zeros is no part of the density.
    exact = np.zeros(layout.n_groups)
    for group, fit in fits.results.items():
        effects = fit.regressors.controls.absorbed
        n_parameters = fit.system.rank + (sum(effects) - len(effects) + 1 if effects else 0)
        exact[group] = min(n_parameters / (1 + len(binned.doses)) / rows[group], 0.5)
    rest = 1 - binned.of_bins(exact)
    taus = np.array([(tau - bandwidth) * rest, 1 - (1 - tau - bandwidth) * rest])
    own_low, own_high = tally_quantiles(binned, table, taus, negligible)
    low, high = tally_quantiles(
        binned, sparse.csr_array(sparse.block_diag(windows, format="csr") @ table), taus, negligible
    )
    sparsity = _pooled_unless_wider(own_high - own_low, high - low, 2 * bandwidth * count) / (2 * bandwidth)
    # Where a heap of y at the fit fills half of the window, there is no density to speak of.
    is_flat = (low == 0) | (high == 0) | (low == high)
    flat, mean = (
        np.add.reduceat(count * part, layout.bin_starts[:-1]) / sample.count
        for part in (is_flat, divide(1.0, sparsity))
    )
    return _between_bins(binned, fits, sparsity), flat, mean


def _by_arm(arm: pl.Expr, densities: tuple[Density, ...], batch: pl.DataFrame) -> Array:
    return np.asarray(np.choose(values_of(batch, arm), [density(batch) for density in densities]))


def within_windows(
    binned: Binned, fits: PerGroup[GroupFit], tau: float, negligible: Array
) -> tuple[Density, Array, Array]:
    """A `DensityRule`. Each arm of a treatment has its own, and a number makes two arms, on either side of its mean."""
    count = np.concatenate([partition.count for partition in binned.partitions])
    if not binned.doses:
        return _from_tally(binned, fits, tau, negligible, tallied(binned, binned.source, fits, negligible), count)
    arm = pl.sum_horizontal((pl.col(dose.alias) > 0) * place for place, dose in enumerate(binned.doses, start=1))
    sources = (binned.source.map(methodcaller("filter", arm == own)) for own in range(len(binned.doses) + 1))
    tables = [tallied(binned, source, fits, negligible) for source in sources]
    mass = np.array([table.sum(axis=1) for table in tables])
    each = zip(tables, count * mass / mass.sum(axis=0), strict=True)
    densities, flat, mean = zip(*(_from_tally(binned, fits, tau, negligible, *own) for own in each), strict=True)
    return partial(_by_arm, arm, densities), np.sum(flat, axis=0), np.sum(mean, axis=0)
