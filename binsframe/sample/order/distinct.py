"""A sample of the distinct values, for a source with too many to hold."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, in_blocks
from binsframe.sample.factors import GROUP, spread
from binsframe.sources.source import Source
from binsframe.sources.totals import Table, tabulate


def uniform_hash(numbers: Array, seed: int = 0) -> Array:
    """A number in [0, 1) for each 64-bit value: the same in every pass, process and version of polars."""
    mixed = numbers.view(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64's finaliser
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    uniform: Array = (mixed >> np.uint64(11)).view(np.int64) * 2.0**-53  # signed ones convert faster
    return uniform


def is_sampled(batch: pl.DataFrame, column: str, rates: Array) -> Array:
    """Whether each row's value is among the sampled share of its group's values."""
    shares = np.broadcast_to(spread(batch, rates), batch.height)
    # The sum turns −0 into 0.
    return in_blocks(lambda values, own: [uniform_hash(values + 0.0) < own], batch[column].to_numpy(), shares)[0]


def _count_sampled(column: str, rates: Array, batch: pl.DataFrame) -> Table:
    keys = (GROUP, column) if len(rates) > 1 else (column,)
    return tabulate(batch.select(keys).filter(is_sampled(batch, column, rates)), keys, {"rows": None})


class ValueSample:
    """A share of the values, with all the rows of each, so that ties are seen whole. It rides on another pass."""

    def __init__(self, source: Source, column: str, rows: Array) -> None:
        self._rows = rows
        self.rates = np.minimum(limits.HELD_VALUES / 4 / len(rows) / rows, 1.0)
        self._table = source.later("counting distinct values", partial(_count_sampled, column, self.rates))

    @property
    def table(self) -> pl.DataFrame:
        """Each sampled value, its group if there are several, and its `rows`."""
        return self._table.result().frame

    def distinct(self) -> Array:
        table, rows, rates = self.table, self._rows, self.rates
        group = table[GROUP].to_numpy() if len(rows) > 1 else np.zeros(table.height, dtype=int)
        values = np.bincount(group, minlength=len(rows))
        repeats = np.bincount(group, table["rows"].to_numpy() - 1, len(rows))
        # Scaling up the repeats is the more precise when they are few, but it misses a large heap that the sample
        # passed over. It is used only where it agrees with the direct estimate.
        direct, from_repeats = np.minimum(values / rates, rows), rows - repeats / rates
        agree = np.abs(from_repeats - direct) <= 3 * np.sqrt(values) / rates
        return np.where((repeats < values) & agree, from_repeats, direct)
