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
from binsframe.core.splines.partition import BinValues
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, times
from binsframe.fitting.keyed_sums import cross_table
from binsframe.fitting.losses.base import GroupFit, coefficients_of
from binsframe.groups import PerGroup
from binsframe.sample.factors import spread, sum_by_group
from binsframe.sample.variables import WEIGHT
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
    weight = (WEIGHT,) if WEIGHT in batch.columns else ()
    return cross_table(rows, "bin", "cell", (design.layout.n_bins, 2 * _CELLS_A_SIDE + 1), [weight])


def residual_quantiles(
    binned: Binned, source: Source, fits: PerGroup[GroupFit], taus: Array, reaches: Array, negligible: Array
) -> Array:
    """Quantiles of the residuals of the bins within reach of each. `taus` and the result are level × bin."""
    negligible = np.where(negligible > 0, negligible, 1.0)
    task = partial(_tally, binned.design(0), coefficients_of(binned.layout, fits), negligible)
    windows = sparse.block_diag(
        [own.windows(int(reach)) for own, reach in zip(binned.partitions, reaches, strict=True)], format="csr"
    )
    table = sparse.csr_array(windows @ source.reduce("estimating the density", task))
    table.sort_indices()
    cumulative = np.concatenate([[0.0], np.cumsum(table.data)])
    first, last = cumulative[table.indptr[:-1]], cumulative[table.indptr[1:]]
    passing = np.searchsorted(cumulative, first + taus * (last - first), side="right") - 1
    cell = table.indices[np.minimum(passing, table.indptr[1:] - 1)].astype(float) - _CELLS_A_SIDE
    return np.asarray(np.sign(cell) * 2 ** (np.abs(cell) / _CELLS_AN_OCTAVE) * binned.of_bins(negligible))


def _along_bins(values: BinValues, batch: pl.DataFrame) -> Array:
    bins = batch["bin"].to_numpy()
    return values.at(bins, batch["t"].to_numpy()) if "t" in batch.columns else np.asarray(values.middle[bins])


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
    bandwidth = binned.of_bins(bandwidths)
    # The fit passes through a row for each parameter, and that heap of zeros is no part of the density.
    exact = np.zeros(layout.n_groups)
    for group, fit in fits.results.items():
        effects = fit.regressors.controls.absorbed
        n_parameters = fit.system.rank + (sum(effects) - len(effects) + 1 if effects else 0)
        exact[group] = min(n_parameters / sample.count[group], 0.5)
    rest = 1 - binned.of_bins(exact)
    taus = np.array([(tau - bandwidth) * rest, 1 - (1 - tau - bandwidth) * rest])
    low, high = residual_quantiles(binned, binned.source, fits, taus, reaches, negligible)
    # Where a heap of y at the fit fills half of the window, there is no density to speak of.
    density, is_flat = divide(2 * bandwidth, high - low), (low == 0) | (high == 0) | (low == high)
    parts = []
    for group in range(layout.n_groups):
        own, found = density[layout.bins(group)], fits.get(group)
        parts.append(BinValues(own, 0 * own, 0 * own) if found is None else found.regressors.basis.along(own))
    count = np.concatenate([partition.count for partition in binned.partitions])
    flat, mean = (np.add.reduceat(count * part, layout.bin_starts[:-1]) / sample.count for part in (is_flat, density))
    return partial(_along_bins, BinValues.joined(parts)), flat, mean


def _from_gap(gap: Density, bandwidth: Array, negligible: Array, batch: pl.DataFrame) -> Array:
    width = gap(batch)
    return divide(2 * spread(batch, bandwidth), np.where(width > spread(batch, negligible), width, 0.0))


def _gap(design: Design, above: RawVector, below: RawVector, batch: pl.DataFrame) -> Array:
    return np.asarray(design.index(batch, above) - design.index(batch, below))


def _summary(gap: Density, density: Density, negligible: Array, batch: pl.DataFrame) -> Array:
    is_flat = np.abs(gap(batch)) <= spread(batch, negligible)
    parts = (times(frequencies(batch), values) for values in (is_flat * 1.0, density(batch)))
    return np.array([sum_by_group(batch, len(negligible), part) for part in parts])


def between_fits(
    binned: Binned, above: PerGroup[GroupFit], below: PerGroup[GroupFit], bandwidth: Array, negligible: Array
) -> tuple[Density, Array, Array]:
    """The same, row by row, from the gap between the fits at τ + h and τ − h."""
    gap = partial(_gap, binned.design(0), coefficients_of(binned.layout, above), coefficients_of(binned.layout, below))
    density = partial(_from_gap, gap, bandwidth, negligible)
    totals = binned.source.reduce("estimating the density", partial(_summary, gap, density, negligible))
    flat, mean = totals / binned.sample.count
    return density, flat, mean
