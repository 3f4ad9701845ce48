"""What the losses of a residual share: their start, the residuals' size, and levels that have no curvature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.sums import RawVector
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, over, times, weights
from binsframe.fitting.losses.base import DensityRule, GroupFit, Loss, RowTerms, Solution, Terms, coefficients_of
from binsframe.groups import PerGroup
from binsframe.sample.factors import spread
from binsframe.sample.order.statistics import weighted_quantiles
from binsframe.sample.variables import WEIGHT

NORMAL_MEDIAN_SIZE = 0.6745  # the median of |e| under a standard normal
_WILD = 1000  # spreads from the median


@dataclass(frozen=True)
class ResidualTerms:
    """Rows' terms from `rho(y, fitted, scale)`, which gives curvature, score and loss for a unit weight."""

    design: Design
    rho: Callable[[Array, Array, Array], tuple[Array, Array, Array]]
    scales: Array  # of each group

    def at(self, coefficients: RawVector) -> Terms:
        return partial(self._of_batch, coefficients)

    def _of_batch(self, coefficients: RawVector, batch: pl.DataFrame) -> RowTerms:
        fitted, weight = self.design.index(batch, coefficients), weights(batch)
        curvature, score, loss = self.rho(batch["y"].to_numpy(), fitted, spread(batch, self.scales))
        dispersion = (times(weight, score**2), curvature)
        return RowTerms(times(weight, curvature), times(weight, score), times(weight, loss), dispersion=dispersion)


def _tamed_totals(design: Design, low: Array, high: Array, batch: pl.DataFrame) -> RawVector:
    y = np.clip(batch["y"].to_numpy(), spread(batch, low), spread(batch, high))
    return design.totals(batch, times(weights(batch), y))


def tamed_least_squares(binned: Binned, bases: PerGroup[Basis]) -> PerGroup[GroupFit]:
    """Least squares with any wild y pulled in, as a start for a loss that resists them."""
    median, usual = binned.typical_y
    totals = binned.sums.totals
    if (binned.y_range > _WILD * usual).any():
        task = partial(_tamed_totals, binned.design_for(bases), median - _WILD * usual, median + _WILD * usual)
        totals = binned.source.reduce("finding a start", task)

    def fit(basis: Basis, group: int) -> GroupFit:
        system = binned.least_squares(binned.regressors(basis, group), group)
        return GroupFit(system, system.regress(binned.layout.vector_of(group, totals)))

    return bases.map(fit, binned.groups)


def residual_size(binned: Binned, fits: PerGroup[GroupFit], share: float | Array = 0.5) -> Array:
    """Each group's weighted quantile of |e|."""
    design, coefficients = binned.design(0), coefficients_of(binned.layout, fits)
    sizes = binned.source.map(lambda rows: rows.with_columns(size=np.abs(design.residual(rows, coefficients))))
    shares = np.broadcast_to(share, binned.layout.n_groups)
    return weighted_quantiles(sizes, "size", WEIGHT if binned.weighted else None, shares)


def _curvature_totals(design: Design, terms: Terms, batch: pl.DataFrame) -> RawVector:
    return design.totals(batch, times(terms(batch).curvature, np.ones(batch.height)))


def _with_usual_curvature(
    levels: list[str], is_flat: Array, usual: Array, terms: Terms, batch: pl.DataFrame
) -> RowTerms:
    row = terms(batch)
    assert row.curvature is not None
    in_flat_level = np.any([is_flat[batch[level].to_numpy()] for level in levels], axis=0)
    return replace(row, curvature=np.where(in_flat_level, times(weights(batch), spread(batch, usual)), row.curvature))


def with_curved_levels(binned: Binned, solution: Solution) -> Solution:
    """A small level may by chance have no row near the curve. Its rows then take their group's mean curvature."""
    if not binned.sample.factors:
        return solution
    design, starts = binned.design(0), binned.layout.bin_starts[:-1]
    totals = binned.source.reduce("summing curvature", partial(_curvature_totals, design, solution.terms))
    if totals.levels.all():
        return solution
    usual = over(np.add.reduceat(totals.bins[:, 0], starts), binned.sample.count)
    return replace(
        solution, terms=partial(_with_usual_curvature, design.levels, totals.levels == 0, usual, solution.terms)
    )


class ResistantLoss(Loss):
    """It has no curvature beyond a threshold."""

    resists_outliers = True

    def __init__(self, threshold: float | None) -> None:
        self._threshold = threshold

    def for_sandwich(self, binned: Binned, solution: Solution, density: DensityRule | None, is_even: bool) -> Solution:
        return with_curved_levels(binned, solution)
