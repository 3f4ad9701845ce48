"""The values of x that several rows share, on which the selector clusters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.sample.factors import GROUP
from binsframe.sample.order.distinct import hash_of_values
from binsframe.sample.sample import Sample
from binsframe.sources.source import Source, Table, aggregate

_RARE = 0.01


def ties_skipped(sample: Sample) -> bool:
    """Whether a source has too many values to hold, and under 1% of its rows repeat one."""
    distinct, estimated = sample.order.distinct, sample.order.estimated
    return bool(estimated.any() and (distinct >= (1 - _RARE) * sample.stat("rows")).all())


def _share_of_values(index: int, shares: int, batch: pl.DataFrame) -> pl.DataFrame:
    return batch.filter((hash_of_values(batch["x"]) * shares).floor() == index)


def _count_values(keys: tuple[str, ...], batch: pl.DataFrame) -> Table:
    return Table(aggregate(batch, keys, [pl.len().cast(pl.Int64)]), keys)


def tied_values(sample: Sample, source: Source) -> Iterator[tuple[Source, pl.DataFrame]]:
    """Parts of the source that no value straddles, each with its tied values sorted by group.

    There is one part unless the values are too many to hold at once.
    """
    order, keys = sample.order, (GROUP, "x") if sample.n_groups > 1 else ("x",)
    if ties_skipped(sample):
        yield source, pl.DataFrame(schema={GROUP: pl.UInt32, "x": pl.Float64}).select(keys)
    elif not order.estimated.any():
        values = [buckets.low[buckets.rows > 1] for buckets in order.groups]
        groups = np.repeat(np.arange(len(values), dtype=np.uint32), list(map(len, values)))
        yield source, pl.DataFrame({GROUP: groups, "x": np.concatenate(values)}).select(keys)
    else:
        shares = math.ceil(order.distinct.sum() / limits.HELD_VALUES)
        for index in range(shares):
            part = source.map(partial(_share_of_values, index, shares))
            counts = part.reduce("finding ties", partial(_count_values, keys)).frame
            yield part, counts.filter(pl.col("len") > 1).select(keys).sort(keys)
