"""at="average": the pass that sums every row's controls under each group's coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, divide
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

_CELL = 1 / 64  # of an index without units, which leaves a relative error of about 10⁻⁵
_FEWEST_CELLS, _MOST_CELLS = 2_000, 100_000


@dataclass(frozen=True)
class _Pooled:
    """What reads an encoded row, of any group, in the units and labels that all groups share."""

    numeric: tuple[str, ...]
    means: Array  # control × group
    scales: Array
    labels: Array  # of each level, numbered across the factors
    n_factors: int
    mean_weight: Array

    @classmethod
    def of(cls, sample: Sample) -> _Pooled:
        summaries = [sample.summary(variable) for variable in sample.roles.numeric]
        means, scales = (
            np.reshape([getattr(own, name) for own in summaries], (-1, sample.n_groups)) for name in ("mean", "scale")
        )
        labels, first = np.zeros(sample.level_starts[-1], dtype=np.intp), 0
        for index, factor in enumerate(sample.factors):
            labels[factor.numbering(sample.first_levels(index))] = first + factor.pooled
            first += factor.labels.height
        return cls(
            aliases(sample.roles.numeric), means, scales, labels, len(sample.factors), sample.encoder.mean_weight
        )


@dataclass(frozen=True)
class _Target:
    """One group's coefficients on its raw terms, and the grid for its index. The log link needs none."""

    group: int
    terms: Array
    centre: float  # the index at the evaluation point
    levels: slice
    has_own_rows: bool
    grid: tuple[float, int] | None  # a cell's width, and the cells on each side of the centre


def _sums(pooled: _Pooled, targets: list[_Target], batch: pl.DataFrame) -> tuple[Sparse, ...]:
    """For each target, cell × (weight, raw terms, mass). Under the log link, one cell's mass is the prediction."""
    groups = batch[GROUP].to_numpy() if GROUP in batch.columns else np.zeros(batch.height, dtype=np.intp)
    weight = times(weights(batch), np.ones(batch.height)) * spread(batch, pooled.mean_weight)
    numeric = np.reshape([batch[name].to_numpy() for name in pooled.numeric], (len(pooled.numeric), batch.height))
    levels = [batch[level_column(index)].to_numpy() for index in range(pooled.n_factors)]
    labels = pooled.labels[np.reshape(levels, (len(levels), batch.height)).astype(np.intp)]
    n_numeric, found = len(numeric), []
    for target in targets:
        level_of = np.full(pooled.labels.max(initial=0) + 1, -1)
        level_of[pooled.labels[target.levels]] = np.arange(target.levels.stop - target.levels.start)
        # A group cannot predict for a level that it lacks.
        rows = np.flatnonzero(
            (level_of[labels] >= 0).all(axis=0) & ((groups == target.group) | (not target.has_own_rows))
        )
        own, columns = groups[rows], n_numeric + level_of[labels[:, rows]]
        values = numeric[:, rows] * pooled.scales[:, own] + (pooled.means[:, own] - pooled.means[:, [target.group]])
        values /= pooled.scales[:, [target.group]]
        shift = target.terms[:n_numeric] @ values + target.terms[columns].sum(axis=0) - target.centre
        width, half = target.grid or (np.inf, 0)
        cells = (np.clip(np.rint(shift / width), -half, half) + half).astype(np.intp)
        mass = weight[rows] if target.grid else weight[rows] * np.exp(shift)
        entries = np.vstack([weight[rows], mass * values, np.broadcast_to(mass, columns.shape), mass])
        places = np.vstack(
            [
                np.broadcast_to(np.arange(1 + n_numeric)[:, None], (1 + n_numeric, len(rows))),
                1 + columns,
                np.full(len(rows), len(target.terms) + 1),
            ]
        )
        coordinates = np.broadcast_to(cells, places.shape).ravel(), places.ravel()
        found.append(sparse.csr_array((entries.ravel(), coordinates), shape=(2 * half + 1, len(target.terms) + 2)))
    return tuple(found)


def _target(binned: Binned, pooled: _Pooled, link: Link, fit: GroupFit, group: int) -> _Target:
    raw, sample, grid = fit.regressors.expand(fit.theta), binned.sample, None
    terms = np.concatenate([raw.numeric, raw.levels])
    if not is_log(link):
        ranges = [own.high.max() - own.low.min() for own in map(sample.summary, sample.roles.numeric)]
        reach = np.abs(raw.numeric) @ (ranges / pooled.scales[:, group]) + pooled.n_factors * np.ptp(
            np.append(raw.levels, 0)
        )
        cells = _FEWEST_CELLS if hasattr(link, "power") else min(reach / _CELL, _MOST_CELLS)
        half = int(cells) + 1
        grid = (reach / half or 1.0, half)
    # Where the groups' effects cannot be compared, neither can their rows.
    has_own_rows = bool(unshared_effects(sample)) or group in binned.unreachable_shares
    centre = float(fit.regressors.controls.point @ terms)
    return _Target(group, terms, centre, binned.layout.levels(group), has_own_rows, grid)


def _averaged(link: Link, fit: GroupFit, target: _Target, sums: Sparse) -> GroupFit:
    controls = fit.regressors.controls
    table = sums[np.flatnonzero(np.diff(sums.indptr))].toarray()
    weight, mass = table[:, 0], table[:, -1]
    means = divide(table[:, 1:-1], mass[:, None])
    shifts = means @ target.terms - target.centre
    if target.grid is None:
        # The average is the curve times a constant, and moves as the curve does at the controls' tilted means.
        return replace(fit, held=replace(controls, point=means[0]), lift=float(np.log(mass[0] / weight[0]) - shifts[0]))
    shares = (
        weight[:, None]
        / weight.sum()
        * np.column_stack([np.ones(len(weight)), (means - controls.point)[:, controls.used]])
    )
    return replace(fit, average=Average(link, shifts, shares))


def averaged(binned: Binned, fits: PerGroup[GroupFit], link: Link) -> PerGroup[GroupFit]:
    pooled = _Pooled.of(binned.sample)
    targets = fits.map(partial(_target, binned, pooled, link), binned.groups)
    sums = binned.source.reduce("averaging", partial(_sums, pooled, list(targets.results.values())))
    return fits.map(partial(_averaged, link), targets, dict(zip(targets.results, sums, strict=True)))
