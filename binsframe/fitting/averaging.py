"""at="average": the pass that sums every row's controls under each group's coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import FULL, Array, Sparse, divide
from binsframe.core.average import Average
from binsframe.core.estimand import Link, is_log
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import times, weights
from binsframe.fitting.losses.base import GroupFit
from binsframe.fitting.point import unshared_effects
from binsframe.groups import PerGroup
from binsframe.sample.factors import GROUP, level_column, spread
from binsframe.sample.sample import Sample
from binsframe.sample.variables import aliases
from binsframe.sources.totals import tabulate

_CELL = 1 / 64  # of an index without units, which leaves a relative error of about 10⁻⁵
_FEWEST_CELLS, _MOST_CELLS = 2_000, 100_000
_ALIKE = 1 / 16  # of a cell. Merging rows that are this close in every group's index adds an error under 10⁻⁷.
_FEWEST_TO_MERGE = 8  # groups; fewer go through all the rows in less time than merging takes


@dataclass(frozen=True)
class _Pooled:
    """What reads an encoded row, of any group, in columns that all groups share: 1, the numbers, and the dummies."""

    numeric: tuple[str, ...]
    means: Array  # control × group, less the first group's
    scales: Array
    dummies: Array  # the column of each group's levels
    n_factors: int
    mean_weight: Array

    @classmethod
    def of(cls, sample: Sample) -> _Pooled:
        summaries = [sample.summary(variable) for variable in sample.roles.numeric]
        means, scales = (
            np.reshape([getattr(own, name) for own in summaries], (-1, sample.n_groups)) for name in ("mean", "scale")
        )
        dummies, first = np.zeros(sample.level_starts[-1], dtype=np.intp), 1 + len(summaries)
        for index, factor in enumerate(sample.factors):
            dummies[factor.numbering(sample.first_levels(index))] = first + factor.pooled
            first += factor.labels.height
        names, mean_weight = aliases(sample.roles.numeric), sample.encoder.mean_weight
        return cls(names, means - means[:, :1], scales, dummies, len(sample.factors), mean_weight)

    def rows(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Each row's weight, its numbers, and the columns of its dummies."""
        columns = {"weight": times(weights(batch), np.ones(batch.height)) * spread(batch, self.mean_weight)}
        for name, mean, scale in zip(self.numeric, self.means, self.scales, strict=True):
            columns[name] = batch[name].to_numpy() * spread(batch, scale) + spread(batch, mean)
        for name in map(level_column, range(self.n_factors)):
            columns[name] = self.dummies[batch[name].to_numpy()]
        return pl.DataFrame(columns)

    def design(self, rows: pl.DataFrame) -> Array | Sparse:
        numbers = np.column_stack([np.ones(rows.height), *(rows[name].to_numpy() for name in self.numeric)])
        if not self.n_factors:
            return numbers
        dummies = rows[:, numbers.shape[1] :].to_numpy()
        values = np.hstack([numbers, np.ones(dummies.shape)])
        columns = np.hstack([np.broadcast_to(np.arange(numbers.shape[1]), numbers.shape), dummies])
        starts, width = np.arange(rows.height + 1) * values.shape[1], self.dummies.max() + 1
        design = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(rows.height, width))
        return design.toarray() if values.shape[1] > FULL * width else design


@dataclass(frozen=True)
class _Target:
    """One group's index, less that at the evaluation point, and the grid for it. The log link needs none."""

    group: int
    columns: Array  # the pooled ones that it has
    coefficients: Array  # on those
    has_own_rows: bool
    cell: float  # a cell's width
    half: int  # the cells on each side of the centre, or 0 without a grid


def _merged(rows: pl.DataFrame, numeric: tuple[str, ...], targets: list[_Target]) -> pl.DataFrame:
    """Rows that no group's index can tell apart become one, at their mean. With few controls, few rows are left."""
    steepest = np.max([np.abs(own.coefficients[1 : 1 + len(numeric)]) / own.cell for own in targets], axis=0)
    places = {
        f"{name} place": (pl.col(name) * slope / _ALIKE).floor() for name, slope in zip(numeric, steepest, strict=True)
    }
    levels, weight = rows.columns[1 + len(numeric) :], pl.col("weight")
    sums = {"weight": weight} | {name: weight * pl.col(name) for name in numeric}
    merged = tabulate(rows.with_columns(**places), [*places, *levels], sums).frame
    return merged.select(weight, *(pl.col(name) / weight for name in numeric), *levels)


def _cell_sums(target: _Target, design: Array | Sparse, weight: Array) -> tuple[Sparse, float]:
    """Cell × the target's columns, and the total weight. Without a grid, a row counts by its prediction."""
    height, width = design.shape
    if len(target.columns) < width:
        # A group cannot predict for a level that it lacks.
        is_lacking = np.ones(width)
        is_lacking[target.columns] = 0
        weight = weight * (design @ is_lacking == 0)
    shift = design @ np.bincount(target.columns, target.coefficients, width)
    if not target.half:
        sums = ((weight * np.exp(shift, where=weight > 0, out=shift)) @ design)[None]
    else:
        shift /= target.cell  # in place, since this runs for every group
        shift += target.half + 0.5
        cells = shift.clip(0, 2 * target.half, out=shift).astype(np.int32)
        starts = np.arange(height + 1, dtype=np.int32)
        sums = sparse.csc_array((weight, cells, starts), shape=(2 * target.half + 1, height)) @ design
    return sparse.csr_array(sums)[:, target.columns], float(weight.sum())


def _sums(pooled: _Pooled, targets: list[_Target], batch: pl.DataFrame) -> tuple[tuple[Sparse, float], ...]:
    found = {}
    if sharing := [target for target in targets if not target.has_own_rows]:
        rows = pooled.rows(batch)
        rows = _merged(rows, pooled.numeric, sharing) if len(sharing) >= _FEWEST_TO_MERGE else rows
        design, weight = pooled.design(rows), rows["weight"].to_numpy()
        found = {target.group: _cell_sums(target, design, weight) for target in sharing}
    if apart := [target for target in targets if target.has_own_rows]:
        batch = batch.sort(GROUP, maintain_order=True)
        rows, starts = pooled.rows(batch), np.searchsorted(batch[GROUP], np.arange(len(pooled.mean_weight) + 1))
        design, weight = pooled.design(rows), rows["weight"].to_numpy()
        for target in apart:
            own = slice(starts[target.group], starts[target.group + 1])
            found[target.group] = _cell_sums(target, design[own], weight[own])
    return tuple(found[target.group] for target in targets)


def _target(binned: Binned, pooled: _Pooled, link: Link, is_apart: bool, fit: GroupFit, group: int) -> _Target:
    raw, sample = fit.regressors.expand(fit.theta), binned.sample
    slopes, cell, half = raw.numeric / pooled.scales[:, group], _CELL, 0
    if not is_log(link):
        ranges = [own.high.max() - own.low.min() for own in map(sample.summary, sample.roles.numeric)]
        reach = np.abs(slopes) @ ranges + pooled.n_factors * np.ptp(np.append(raw.levels, 0))
        half = int(_FEWEST_CELLS if hasattr(link, "power") else min(reach / _CELL, _MOST_CELLS)) + 1
        cell = reach / half or 1.0
    at_point = fit.regressors.controls.point @ np.concatenate([raw.numeric, raw.levels])
    coefficients = np.concatenate([[-at_point - slopes @ pooled.means[:, group]], slopes, raw.levels])
    columns = np.concatenate([np.arange(1 + len(slopes)), pooled.dummies[binned.layout.levels[group]]])
    has_own_rows = sample.n_groups > 1 and (is_apart or group in binned.unreachable_shares)
    return _Target(group, columns, coefficients, has_own_rows, cell, half)


def _averaged(pooled: _Pooled, link: Link, fit: GroupFit, target: _Target, totals: tuple[Sparse, float]) -> GroupFit:
    (sums, weight), controls, n_numeric = totals, fit.regressors.controls, len(pooled.numeric)
    table = sums[sums[:, [0]].nonzero()[0]].toarray()
    shares, means = table[:, 0] / weight, divide(table, table[:, :1])
    shifts, terms = means @ target.coefficients, means[:, 1:]
    terms[:, :n_numeric] = (terms[:, :n_numeric] - pooled.means[:, target.group]) / pooled.scales[:, target.group]
    if not target.half:
        # The average is the curve times a constant, and moves as the curve does at the controls' tilted means.
        return replace(fit, held=replace(controls, point=terms[0]), lift=float(np.log(shares[0]) - shifts[0]))
    distances = np.column_stack([np.ones(len(shares)), (terms - controls.point)[:, controls.used]])
    return replace(fit, average=Average(link, shifts, shares[:, None] * distances))


def averaged(binned: Binned, fits: PerGroup[GroupFit], link: Link) -> PerGroup[GroupFit]:
    # Where the groups' effects cannot be compared, neither can their rows.
    pooled, is_apart = _Pooled.of(binned.sample), bool(unshared_effects(binned.sample))
    targets = fits.map(partial(_target, binned, pooled, link, is_apart), binned.groups)
    sums = binned.source.reduce("averaging", partial(_sums, pooled, list(targets.results.values())))
    return fits.map(partial(_averaged, pooled, link), targets, dict(zip(targets.results, sums, strict=True)))
