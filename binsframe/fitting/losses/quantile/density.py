"""The density of y at its quantile, which is the loss's curvature: f = 2h / (Q(τ + h) − Q(τ − h))."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide
from binsframe.core.equations.sums import RawVector
from binsframe.core.finite_sample import POOLED_REACH
from binsframe.core.splines.imse import NORMAL_975
from binsframe.core.splines.partition import BinValues, Partition
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, times, weight_term
from binsframe.fitting.keyed_sums import cross_table, sums_by_group
from binsframe.fitting.losses.base import GroupFit, coefficients_of
from binsframe.groups import PerGroup
from binsframe.sample.factors import spread
from binsframe.sources.source import Source

Density = Callable[[pl.DataFrame], Array]

_ROWS_A_DENSITY = 150  # between the two quantiles, which gives it a standard error of 8%

# Residuals are tallied in cells that are even in the logarithm of their size, so that one pass finds quantiles at
# any scale, to a part in a thousand.
_CELLS_AN_OCTAVE, _OCTAVES = 512, 64
_CELLS_A_SIDE = _CELLS_AN_OCTAVE * _OCTAVES


def hall_sheather(tau: float, n: Array) -> Array:
    normal = NormalDist()
    z = normal.inv_cdf(tau)
    bandwidth: Array = (NORMAL_975**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
    while (wide := bandwidth >= min(tau, 1 - tau)).any():
        bandwidth = np.where(wide, bandwidth / 2, bandwidth)
    return bandwidth


def _tally(design: Design, coefficients: RawVector, negligible: Array, batch: pl.DataFrame) -> Sparse:
    residual = design.residual(batch, coefficients)
    size = np.maximum(np.abs(residual) / spread(batch, negligible), 1.0)
    cell = np.copysign(np.minimum(np.rint(np.log2(size) * _CELLS_AN_OCTAVE), _CELLS_A_SIDE), residual) + _CELLS_A_SIDE
    rows = batch.with_columns(cell=pl.Series(cell.astype(np.uint32)))
    return cross_table(rows, "bin", "cell", (design.layout.n_bins, 2 * _CELLS_A_SIDE + 1), [weight_term(batch)])


def _tallied(binned: Binned, source: Source, fits: PerGroup[GroupFit], negligible: Array) -> Sparse:
    task = partial(_tally, binned.design(0), coefficients_of(binned.layout, fits), _positive(negligible))
    return sparse.csr_array(source.reduce("estimating the density", task))


def _positive(negligible: Array) -> Array:
    return np.where(negligible > 0, negligible, 1.0)


def _quantiles(binned: Binned, table: Sparse, taus: Array, negligible: Array) -> Array:
    """Of each row of a tally. `taus` and the result are level × bin."""
    table.sort_indices()
    cumulative = np.concatenate([[0.0], np.cumsum(table.data)])
    first, last = cumulative[table.indptr[:-1]], cumulative[table.indptr[1:]]
    passing = np.searchsorted(cumulative, first + taus * (last - first), side="right") - 1
    cell = table.indices[np.minimum(passing, table.indptr[1:] - 1)].astype(float) - _CELLS_A_SIDE
    return np.asarray(np.sign(cell) * 2 ** (np.abs(cell) / _CELLS_AN_OCTAVE) * binned.of_bins(_positive(negligible)))


def residual_quantiles(
    binned: Binned, source: Source, fits: PerGroup[GroupFit], taus: Array, negligible: Array
) -> Array:
    """Quantiles of each bin's residuals. `taus` and the result are level × bin."""
    return _quantiles(binned, _tallied(binned, source, fits, negligible), taus, negligible)


def _pooled_unless_wider(own: Array, pooled: Array, rows_between: Array) -> Array:
    """Tight neighbours must not narrow a dispersed bin. The log of its own gap has a variance of 1/`rows_between`."""
    excess = np.log(np.maximum(divide(own, pooled, np.inf), 1.0)) * np.sqrt(rows_between)  # in standard errors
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
            partition, bins, mean_x = binned.partitions[group], binned.layout.bins(group), binned.mean_x(group)
            slopes[:, bins] = _slopes(partition, mean_x, sparsity[bins])
            mean_t[bins] = partition.position(np.arange(len(partition)), mean_x)
    return partial(_along_bins, BinValues(sparsity, *slopes), mean_t)


def within_windows(
    binned: Binned, fits: PerGroup[GroupFit], tau: float, negligible: Array
) -> tuple[Density, Array, Array]:
    """From the residuals of each bin and its neighbours.

    Also gives each group's share of rows where there is no gap, and its mean density.
    """
    sample, layout = binned.sample, binned.layout
    rows_a_bin = sample.count / np.diff(layout.bin_starts)
    # A coefficient rests on the rows of about two bins.
    bandwidths = hall_sheather(tau, 2 * rows_a_bin)
    # Pooling blurs a density that changes with x, so full bins do less of it, or none.
    reaches = np.clip(np.ceil((_ROWS_A_DENSITY / (2 * bandwidths * rows_a_bin) - 1) / 2), 0, POOLED_REACH)
    windows = [own.windows(int(reach)) for own, reach in zip(binned.partitions, reaches, strict=True)]
    bandwidth = binned.of_bins(bandwidths)
    # The fit passes through a row for each parameter, and that heap of zeros is no part of the density.
    exact = np.zeros(layout.n_groups)
    for group, fit in fits.results.items():
        effects = fit.regressors.controls.absorbed
        n_parameters = fit.system.rank + (sum(effects) - len(effects) + 1 if effects else 0)
        exact[group] = min(n_parameters / sample.count[group], 0.5)
    rest = 1 - binned.of_bins(exact)
    taus = np.array([(tau - bandwidth) * rest, 1 - (1 - tau - bandwidth) * rest])
    table = _tallied(binned, binned.source, fits, negligible)
    own_low, own_high = _quantiles(binned, table, taus, negligible)
    low, high = _quantiles(binned, sparse.csr_array(sparse.block_diag(windows, format="csr") @ table), taus, negligible)
    count = np.concatenate([partition.count for partition in binned.partitions])
    sparsity = _pooled_unless_wider(own_high - own_low, high - low, 2 * bandwidth * count) / (2 * bandwidth)
    # Where a heap of y at the fit fills half of the window, there is no density to speak of.
    is_flat = (low == 0) | (high == 0) | (low == high)
    flat, mean = (
        np.add.reduceat(count * part, layout.bin_starts[:-1]) / sample.count
        for part in (is_flat, divide(1.0, sparsity))
    )
    return _between_bins(binned, fits, sparsity), flat, mean


def _from_gap(gap: Density, bandwidth: Array, negligible: Array, batch: pl.DataFrame) -> Array:
    width = gap(batch)
    return divide(2 * spread(batch, bandwidth), np.where(width > spread(batch, negligible), width, 0.0))


def _gap(design: Design, above: RawVector, below: RawVector, batch: pl.DataFrame) -> Array:
    return np.asarray(design.index(batch, above) - design.index(batch, below))


def _summary(gap: Density, density: Density, negligible: Array, batch: pl.DataFrame) -> Array:
    is_flat = np.abs(gap(batch)) <= spread(batch, negligible)
    parts = (times(frequencies(batch), values) for values in (is_flat * 1.0, density(batch)))
    return sums_by_group(batch, len(negligible), *parts)


def between_fits(
    binned: Binned, above: PerGroup[GroupFit], below: PerGroup[GroupFit], bandwidth: Array, negligible: Array
) -> tuple[Density, Array, Array]:
    """The same, row by row, from the gap between the fits at τ + h and τ − h."""
    gap = partial(_gap, binned.design(0), coefficients_of(binned.layout, above), coefficients_of(binned.layout, below))
    density = partial(_from_gap, gap, bandwidth, negligible)
    totals = binned.source.reduce("estimating the density", partial(_summary, gap, density, negligible))
    flat, mean = totals / binned.sample.count
    return density, flat, mean
