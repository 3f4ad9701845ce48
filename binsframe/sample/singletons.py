"""Drop the rows that are alone in a level of a fixed effect, repeatedly."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.effects import peel_singletons
from binsframe.errors import BinsError, DroppedRowsWarning, listing
from binsframe.sample.dataset import FREQUENCY, count_by_group
from binsframe.sample.sample import Encoder, Sample, build_sample
from binsframe.sources.source import Table, add, aggregate


def _combinations(levels: tuple[str, ...], batch: pl.DataFrame) -> Table:
    count = pl.col(FREQUENCY).sum() if FREQUENCY in batch.columns else pl.len().cast(pl.Float64)
    return Table(aggregate(batch, levels, [count.alias("count")]), levels)


def _is_singleton(encoder: Encoder, levels: tuple[str, ...], empty: Array, batch: pl.DataFrame) -> pl.Series:
    emptied = (pl.lit(pl.Series(empty)).gather(pl.col(level)).alias(level) for level in levels)
    return encoder.number_levels(batch).select(pl.any_horizontal(emptied)).to_series()


def without_singletons(sample: Sample) -> Sample:
    if not any((factor.table["count"] == 1).any() for factor in sample.absorbed):
        return sample
    dataset, variables = sample.dataset, sample.dataset.variables
    levels = tuple(f"level{index}" for index in range(len(sample.categorical), len(sample.factors)))
    table = sample.source.reduce("finding singletons", partial(_combinations, levels)).frame
    combinations = table.select(levels).cast(pl.Int64).to_numpy()
    empty = peel_singletons(combinations, table["count"].to_numpy(), int(sample.level_starts[-1]))
    names = listing(repr(factor.name) for factor in sample.absorbed)
    if empty.all() or empty[combinations].all():
        raise BinsError(f"absorb: no rows are left, since each is alone in a level of {names}. Use coarser effects.")
    is_singleton = partial(_is_singleton, sample.encoder, levels, empty)
    dropped = dataset.source.reduce(
        "counting singletons", lambda batch: count_by_group(variables, batch.filter(is_singleton(batch)))
    )
    sample.notes.add(
        DroppedRowsWarning,
        "singletons",
        f"Dropped {dropped.frame['dropped'].sum():,} singleton row(s), each alone in a level of {names}. "
        "Pass drop_singletons=False to keep them.",
    )
    source = dataset.source.map(lambda batch: batch.filter(~is_singleton(batch)))
    rest = replace(dataset, source=source, dropped=add(dataset.dropped, dropped))
    return replace(build_sample(rest), singletons=dropped)
