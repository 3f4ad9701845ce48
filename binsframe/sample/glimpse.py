"""What the first pass keeps to tell whether the data was misread: a few rows, the last row, and the columns' sums."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from binsframe.core.arrays import Array

MOST_ROWS = 4096


def _step(count: int) -> int:
    return -(-count // MOST_ROWS) or 1


@dataclass(frozen=True)
class Glimpse:
    """Of the numeric columns. Only complete rows are kept, but the sums have every value that is not missing."""

    aliases: tuple[str, ...]
    values: Array  # column × row, evenly spread
    last: Array | None
    sums: Array

    @classmethod
    def of(cls, batch: pl.DataFrame, sums: dict[str, float], complete: Array | None = None) -> Glimpse:
        """`complete` lists the rows that are, unless all are."""
        count = batch.height if complete is None else len(complete)
        rows = np.arange(count - 1, -1, -_step(count))[::-1]
        rows = rows if complete is None else complete[rows]
        columns = (batch[alias] if len(rows) == batch.height else batch[alias].gather(rows) for alias in sums)
        values = np.array([column.to_numpy() for column in columns])
        return cls(tuple(sums), values, values[:, -1] if count else None, np.array(list(sums.values())))

    def __add__(self, later: Glimpse) -> Glimpse:
        last = self.last if later.last is None else later.last
        with np.errstate(invalid="ignore", over="ignore"):  # such values are about to be refused
            sums = self.sums + later.sums
        values = np.hstack([self.values, later.values])
        return Glimpse(self.aliases, values[:, :: _step(values.shape[1])], last, sums)

    def column(self, alias: str) -> Array:
        values: Array = self.values[self.aliases.index(alias)]
        return values

    def ends_in_total(self, alias: str, tolerance: float) -> bool:
        """Whether a column's last value is the sum of the others."""
        if self.last is None:
            return False
        last, total = (float(each[self.aliases.index(alias)]) for each in (self.last, self.sums))
        return abs(total - 2 * last) < tolerance * abs(last)

    def ends_above(self, alias: str, times: float) -> bool:
        """Whether a column's last value is over so many times the size of any other here."""
        last = 0.0 if self.last is None else abs(self.last[self.aliases.index(alias)])
        return bool((np.abs(self.column(alias)) >= last / times).sum() <= 1)
