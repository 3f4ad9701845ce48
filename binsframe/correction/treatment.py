"""A treatment's effect is corrected as a level is, with each row counted by its dose's distance from its bin's mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.core.splines.partition import Partition
from binsframe.correction.rare_values import pooled_knots, rows_needed
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.errors import BinningWarning, warn
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Binner, times, values_of, weights
from binsframe.fitting.keyed_sums import dense_sums
from binsframe.fitting.losses.base import RowTerms
from binsframe.fitting.variances.base import RowTask
from binsframe.sample.factors import of_group, of_key
from binsframe.sample.sample import Sample
from binsframe.sample.variables import FREQUENCY, WEIGHT


@dataclass(frozen=True)
class _Distances:
    """In the user's units, and 0 in the rows of other arms."""

    formula: pl.Expr

    @classmethod
    def of(cls, binned: Binned) -> _Distances:
        own, *others = (pl.col(dose.alias) for dose in binned.doses)
        distance = (own - of_key("bin", binned.dose_in_bins[0])) * of_group(binned.dose_unit)
        return cls(distance * (1 - pl.sum_horizontal(others)) if others else distance)

    def weighed(self, batch: pl.DataFrame) -> pl.DataFrame:
        return batch.with_columns(pl.Series(WEIGHT, times(weights(batch), values_of(batch, self.formula) ** 2)))

    def run(self, task: RowTask, batch: pl.DataFrame, row: RowTerms) -> Any:
        distance = values_of(batch, self.formula)
        square = None if row.square is None else row.square * distance**2
        return task(batch, RowTerms(times(row.curvature, distance**2), row.score * distance, square=square))


def as_a_level(binned: Binned) -> Binned:
    """The rows with the weight that they have in the curve. Only their sums by bin and cluster are of use."""
    if not binned.doses:
        return binned
    roles = replace(binned.sample.roles, controls=(), absorb=(), doses=())
    sample = replace(binned.sample, roles=roles, categorical=(), absorbed=())
    source = binned.source.map(_Distances.of(binned).weighed)
    return replace(binned, sample=sample, source=source, weighted=True, solvers={}, doses=())


def on_the_effect(binned: Binned, task: RowTask) -> RowTask:
    return partial(_Distances.of(binned).run, task) if binned.doses else task


def _rows_of_arms(binner: Binner, n_bins: int, arms: dict[str, pl.Expr], batch: pl.DataFrame) -> Array:
    frequency = (FREQUENCY,) if FREQUENCY in batch.columns else ()
    rows = binner(batch, *(is_in.cast(pl.Float64).alias(name) for name, is_in in arms.items()))
    return dense_sums(rows, "bin", n_bins, [(name, *frequency) for name in arms])


def _pooled(partition: Partition, counts: Array) -> Partition:
    """`counts` is bin × arm. An end of x that lacks an arm by more than chance is left alone, and has no estimate."""
    totals = counts.sum(axis=0)
    by_chance = np.outer(partition.count / partition.count.sum(), totals) < THRESHOLDS.fewest_rows
    by_chance &= totals > 0  # an arm that the group lacks needs no bins
    keep = pooled_knots((counts / rows_needed(totals) + 1e-12 * by_chance).T, partition.is_cutoff)
    return partition if keep.all() else partition.joined(keep)


def _warn_of_rare_arm(names: list[str], group: int, selected: Partition, pooled: Partition, counts: Array) -> None:
    if len(names) > 2 and len(pooled) < min(3, len(selected)):
        rows = np.where(counts.any(axis=0), counts.sum(axis=0), np.inf)
        text = f"The arms share their bins, and {names[rows.argmin()]} has {rows.min():,.0f} rows, which fill only "
        warn(BinningWarning, "rare arm", text + f"{len(pooled)}. Leave that arm out, or pass nbins.")


def with_every_arm(sample: Sample, partitions: list[Partition]) -> list[Partition]:
    """Bins pool until each has enough rows above the least of every dose, and enough under the greatest of all."""
    arms, is_reference = {}, pl.lit(True)
    for dose in sample.roles.doses:
        summary, slack = sample.encoder.controls[dose.alias], 1e-9
        low, high = ((end - summary.mean) / summary.scale for end in (summary.low, summary.high))
        arms[f"in {dose.alias}"] = pl.col(dose.alias) > of_group(low + slack)
        is_reference &= pl.col(dose.alias) < of_group(high - slack)
    starts, binner = starts_of(list(map(len, partitions))), Binner.of(partitions, with_position=False)
    task = partial(_rows_of_arms, binner, int(starts[-1]), arms | {"in the reference": is_reference})
    counts = np.split(sample.encoded.reduce("counting arms", task), starts[1:-1])
    pooled = list(map(_pooled, partitions, counts))
    names = [*(dose.name for dose in sample.roles.doses), sample.roles.reference_arm or "the reference"]
    sample.groups.map(partial(_warn_of_rare_arm, names), partitions, pooled, counts)
    return pooled
