"""A quantile fit to many rows from a slice of them, after Portnoy and Koenker.

A rough fit shows which rows lie surely above or below the solution. Only their total score matters, so they are
folded into it. The rest are solved exactly, and a last pass verifies that no folded row changed sides.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.core.equations.sums import RawVector
from binsframe.core.equations.system import System
from binsframe.core.splines.basis import Basis
from binsframe.core.stopping import Stopping
from binsframe.fitting.binned import Binned, build_system
from binsframe.fitting.design import Design, times, weights
from binsframe.fitting.keyed_sums import sums_by_group
from binsframe.fitting.losses.base import GroupFit, coefficients_of
from binsframe.fitting.losses.quantile.density import hall_sheather, residual_quantiles
from binsframe.fitting.losses.quantile.programme import solve_programme
from binsframe.groups import PerGroup
from binsframe.sample.order.distinct import uniform_hash
from binsframe.sample.variables import WEIGHT

_MARGINS = (2.5, 6.0, 18.0, 60.0)  # standard errors of the local fit, within which rows are kept; tried in turn
_MOST_KEPT = 0.35  # share of the rows, beyond which folding saves nothing
_MOST_STEPS = 8


@dataclass(frozen=True)
class _Cells:
    """The rows of every bin and level. A row is only as well placed as the smallest that it belongs to."""

    of_bins: Array
    of_levels: Array
    levels: list[str]

    @classmethod
    def of(cls, binned: Binned) -> _Cells:
        sample = binned.sample
        count = np.concatenate([partition.count for partition in binned.partitions])
        if binned.doses:  # an effect is only as well placed as the rarest arm allows
            mass, doses = binned.sums.products.moments[:, :1], binned.sums.products.doses[..., 0]
            variances = doses[..., 1] / mass - (doses[..., 0] / mass) ** 2
            count = np.maximum(count * 4 * variances.min(axis=1), 1.0)
        of_levels = np.zeros(binned.layout.n_levels)
        for index, factor in enumerate(sample.factors):
            of_levels[factor.numbering(sample.first_levels(index))] = factor.table["rows"].to_numpy()
        return cls(count * binned.of_bins(sample.sizes.rows / sample.count), of_levels, binned.design(0).levels)

    def smallest(self, batch: pl.DataFrame) -> Array:
        rows = self.of_bins[batch["bin"].to_numpy()]
        for level in self.levels:
            rows = np.minimum(rows, self.of_levels[batch[level].to_numpy()])
        return np.asarray(rows)

    def kept(self, margin: float, balance: float) -> float:
        """About how many rows lie within that many standard errors."""
        rows = np.concatenate([self.of_bins, self.of_levels])
        return float(np.minimum(rows, 2 * margin * np.sqrt(balance * rows)).sum())


def _pilot_rows(rows: Array, balance: float) -> Array:
    return np.asarray(np.minimum(np.maximum(40 / balance, 3 * np.sqrt(rows)), rows))


def _subsample(cells: _Cells, balance: float, batch: pl.DataFrame) -> list[pl.DataFrame]:
    """Chosen by their values, so that neither the rows' order nor the batches matter, and weighted to stand for all."""
    y_bits = batch["y"].to_numpy().astype(np.float32).view(np.uint32).astype(np.uint64)
    draws = uniform_hash((batch["x"].to_numpy() + 0.0).view(np.uint64) + y_bits)
    rows = cells.smallest(batch)
    rate = _pilot_rows(rows, balance) / rows
    chosen = batch.filter(draws < rate)
    return [chosen.with_columns(pl.Series(WEIGHT, times(weights(chosen), 1 / rate[draws < rate])))]


@dataclass(frozen=True)
class _Fold:
    design: Design
    cells: _Cells
    taus: Array  # of each bin
    coefficients: RawVector
    reach: Array  # of each bin: the margin, times √(τ(1 − τ)) over the density

    def _sides(self, batch: pl.DataFrame) -> tuple[Array, Array]:
        """Each row's residual, and whether it is folded."""
        residual = self.design.residual(batch, self.coefficients)
        return residual, residual**2 * self.cells.smallest(batch) > (self.reach**2)[batch["bin"].to_numpy()]

    def split(self, batch: pl.DataFrame) -> tuple[RawVector, list[pl.DataFrame]]:
        residual, is_folded = self._sides(batch)
        score = np.where(is_folded, self.taus[batch["bin"].to_numpy()] - (residual < 0), 0.0)
        return self.design.totals(batch, times(weights(batch), score)), [batch.filter(~is_folded)]

    def crossed(self, coefficients: RawVector, batch: pl.DataFrame) -> Array:
        residual, is_folded = self._sides(batch)
        has_crossed = is_folded & (residual * self.design.residual(batch, coefficients) < 0)
        return sums_by_group(batch, self.design.layout.n_groups, has_crossed).ravel()


def _score_totals(design: Design, taus: Array, coefficients: RawVector, batch: pl.DataFrame) -> RawVector:
    score = taus[batch["bin"].to_numpy()] - (design.residual(batch, coefficients) < 0)
    return design.totals(batch, times(weights(batch), score))


def _polished(
    binned: Binned, fits: PerGroup[GroupFit], hessians: PerGroup[System], taus: Array, density: Array
) -> PerGroup[GroupFit]:
    """Newton's steps on all rows, until they are well under a standard error. A step that overshoots is halved."""
    layout, design = binned.layout, binned.design_for(fits.map(lambda fit: fit.regressors.basis))
    lengths, last = np.ones(layout.n_groups), np.full(layout.n_groups, np.inf)

    def step(fit: GroupFit, hessian: System, group: int, totals: RawVector) -> GroupFit:
        own = layout.vector_of(group, totals)
        change = hessian.regress(own)
        # The step's mean square, in standard errors.
        size = change @ fit.regressors.gradient(own) * np.median(density[layout.bins[group]])
        size /= taus[group] * (1 - taus[group]) * len(change)
        lengths[group] /= 2 if size > last[group] else 1
        last[group] = size
        return replace(fit, theta=fit.theta + lengths[group] * change)

    for _ in range(_MOST_STEPS):
        task = partial(_score_totals, design, binned.of_bins(taus), coefficients_of(layout, fits))
        fits = fits.map(partial(step, totals=binned.source.reduce("iterating", task)), hessians, binned.groups)
        if last[list(fits.results)].max() < 1:
            break
    return fits


def _rough_fit(
    binned: Binned, bases: PerGroup[Basis], taus: Array, cells: _Cells, balance: float
) -> tuple[PerGroup[GroupFit], Array] | None:
    """A fit within about a standard error, and each bin's density. None if y is too discrete to have one."""
    layout, design = binned.layout, binned.design_for(bases)
    pilot = binned.with_rows(pl.concat(binned.source.reduce("sampling", partial(_subsample, cells, balance))))
    rows = pilot.source.collect()
    if rows["bin"].n_unique() < layout.n_bins:
        return None
    fits = solve_programme(binned, bases, taus, rows, Stopping(0.1, None))
    if len(fits.results) < len(bases.results):
        return None
    bandwidth = hall_sheather(float(taus[np.argmin(taus * (1 - taus))]), _pilot_rows(cells.of_bins, balance))
    levels = binned.of_bins(taus) + np.array([-bandwidth, bandwidth])
    low, high = residual_quantiles(binned, pilot.source, fits, levels, 1e-15 * binned.y_range)
    is_used = binned.of_bins(np.isin(np.arange(layout.n_groups), list(bases.results)))
    if not (high - low > 1e-2 * np.median((high - low)[is_used]))[is_used].all():
        return None
    width, bins = np.where(is_used, high - low, 1.0), rows["bin"].to_numpy()
    residual = design.residual(rows, coefficients_of(layout, fits))
    # Counting the rows near the fit follows a density that varies with the controls. The bin's own steadies that.
    near = 0.7 * ((residual >= low[bins]) & (residual <= high[bins])) + 0.3 * 2 * bandwidth[bins]
    products = design.products(rows, times(weights(rows), near / width[bins]))

    def on_all_rows(fit: GroupFit, group: int) -> GroupFit:
        system = binned.least_squares(fit.regressors, group)
        return GroupFit(system, system.without_dropped(fit.theta))

    fits = fits.map(on_all_rows, binned.groups)
    hessians = fits.map(
        lambda fit, group: build_system(
            fit.regressors, layout.products_of(group, products), binned.stopping, fit.system
        ),
        binned.groups,
    )
    density = 2 * bandwidth / width
    return _polished(binned, fits, hessians, taus, density), density


def solve_by_folding(binned: Binned, bases: PerGroup[Basis], taus: Array) -> PerGroup[GroupFit] | None:
    """None where it would not pay, or does not succeed: the caller then solves on all rows."""
    n_rows, balance = binned.sample.sizes.rows.sum(), float((taus * (1 - taus)).min())
    if n_rows < limits.FEWEST_FOLDED_ROWS:
        return None
    cells, layout = _Cells.of(binned), binned.layout
    most = _MOST_KEPT * n_rows if binned.source.in_memory else min(_MOST_KEPT * n_rows, limits.MAX_COLLECTED_ROWS)
    margins = [margin for margin in _MARGINS if cells.kept(margin, balance) <= most]
    rough = _rough_fit(binned, bases, taus, cells, balance) if margins else None
    if rough is None:
        return None
    (starts, density), fits = rough, bases.failed()
    stopping = replace(binned.stopping, max_iter=min(binned.stopping.max_iter or 60, 60))
    for margin in margins:
        reach = margin * np.sqrt(binned.of_bins(taus * (1 - taus))) / density
        fold = _Fold(binned.design_for(bases), cells, binned.of_bins(taus), coefficients_of(layout, starts), reach)
        score, kept = binned.source.reduce("folding rows", fold.split)
        rows = pl.concat(kept, rechunk=True)
        if binned.of_bins(np.isin(np.arange(layout.n_groups), list(starts.results)))[
            np.setdiff1d(np.arange(layout.n_bins), rows["bin"])
        ].any():
            continue
        # If too few rows were kept the programme has no solution, and its iterates overflow.
        with np.errstate(all="ignore"):
            solved = solve_programme(binned, bases.only(starts.results), taus, rows, stopping, (starts, score))
        crossed = binned.source.reduce("verifying", partial(fold.crossed, coefficients_of(layout, solved)))
        fits = fits.updated(solved.only(group for group in solved.results if not crossed[group]))
        starts = starts.only(group for group in starts.results if group not in fits.results)
        if not starts.results:
            return fits
    return None
