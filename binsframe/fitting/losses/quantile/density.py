"""The density of y at its quantile, which is the loss's curvature: f = 2h / (Q(τ + h) − Q(τ − h))."""

from __future__ import annotations

from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide
from binsframe.core.equations.sums import RawVector
from binsframe.core.splines.imse import NORMAL_975
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, times, weight_term
from binsframe.fitting.keyed_sums import cross_table, sums_by_group
from binsframe.fitting.losses.base import Density, GroupFit, coefficients_of
from binsframe.groups import PerGroup
from binsframe.sample.factors import spread
from binsframe.sources.source import Source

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


def tallied(binned: Binned, source: Source, fits: PerGroup[GroupFit], negligible: Array) -> Sparse:
    task = partial(_tally, binned.design(0), coefficients_of(binned.layout, fits), _positive(negligible))
    return sparse.csr_array(source.reduce("estimating the density", task))


def _positive(negligible: Array) -> Array:
    return np.where(negligible > 0, negligible, 1.0)


def tally_quantiles(binned: Binned, table: Sparse, taus: Array, negligible: Array) -> Array:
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
    return tally_quantiles(binned, tallied(binned, source, fits, negligible), taus, negligible)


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
    """Row by row, from the gap between the fits at τ + h and τ − h. It gives what a `DensityRule` does."""
    gap = partial(_gap, binned.design(0), coefficients_of(binned.layout, above), coefficients_of(binned.layout, below))
    density = partial(_from_gap, gap, bandwidth, negligible)
    totals = binned.source.reduce("estimating the density", partial(_summary, gap, density, negligible))
    flat, mean = totals / binned.sample.count
    return density, flat, mean
