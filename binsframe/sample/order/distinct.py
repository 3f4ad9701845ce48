"""An estimate of the number of distinct values, for a source with too many to hold."""

from __future__ import annotations

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.sample.factors import GROUP, of_group
from binsframe.sources.source import Source, Table, aggregate


def uniform_hash(numbers: Array, seed: int = 0) -> Array:
    """A number in [0, 1) for each 64-bit value: the same in every pass, process and version of polars."""
    mixed = numbers.view(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64's finaliser
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    uniform: Array = (mixed >> np.uint64(11)) * 2.0**-53
    return uniform


def hash_of_values(column: pl.Series) -> pl.Series:
    return pl.Series(uniform_hash(column.to_numpy() + 0.0))  # the sum turns −0 into 0


def estimate_distinct(source: Source, column: str, rows: Array) -> Array:
    """From a sample of values, with all the rows of each, so that ties are seen whole."""
    rate = np.minimum(limits.HELD_VALUES / 4 / len(rows) / rows, 1.0)
    keys = (GROUP, column) if len(rows) > 1 else (column,)

    def sampled(batch: pl.DataFrame) -> Table:
        chosen = batch.select(keys).filter(pl.lit(hash_of_values(batch[column])) < of_group(rate))
        return Table(aggregate(chosen, keys, [pl.len().cast(pl.Int64)]), keys)

    table = source.reduce("counting distinct values", sampled).frame
    group = table[GROUP].to_numpy() if len(rows) > 1 else np.zeros(table.height, dtype=int)
    values = np.bincount(group, minlength=len(rows))
    repeats = np.bincount(group, table["len"].to_numpy() - 1, len(rows))
    # Scaling up the repeats is the more precise when they are few, but it misses a large heap that the sample
    # passed over. It is used only where it agrees with the direct estimate.
    direct, from_repeats = np.minimum(values / rate, rows), rows - repeats / rate
    agree = np.abs(from_repeats - direct) <= 3 * np.sqrt(values) / rate
    return np.where((repeats < values) & agree, from_repeats, direct)
