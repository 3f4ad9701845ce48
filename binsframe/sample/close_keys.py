"""Keys that are whole numbers close together can index an array, several times faster than they are hashed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array

_KINDS = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32)  # all within Int64
_NONE = 2**32 - 1


@dataclass(frozen=True)
class CloseKeys:
    column: pl.Series
    low: int
    span: int
    places: Array  # each row's key, less the lowest

    @classmethod
    def of(cls, batch: pl.DataFrame, keys: Sequence[str]) -> CloseKeys | None:
        if len(keys) != 1 or batch.height < max(limits.FEWEST_QUERY_ROWS, 1):
            return None
        if (column := batch[keys[0]]).dtype not in _KINDS or column.has_nulls():
            return None
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low >= len(values):
            return None
        return cls(column, low, high - low + 1, np.subtract(values, low, dtype=np.int64))

    def counts(self) -> tuple[pl.Series, Array]:
        """The keys that occur, and their rows."""
        counts = np.bincount(self.places, minlength=self.span)
        occurs = np.flatnonzero(counts)
        return pl.Series(self.column.name, occurs + self.low).cast(self.column.dtype), counts[occurs]

    def numbers(self, known: pl.Series, numbers: pl.Series) -> pl.Series | None:
        """Each row's number, from those of some distinct keys. None unless every row has one."""
        if known.dtype != self.column.dtype or numbers.dtype != pl.UInt32 or known.has_nulls() or numbers.has_nulls():
            return None
        keys, by_place = known.to_numpy().astype(np.int64), np.full(self.span, _NONE, dtype=np.uint32)
        within = (keys >= self.low) & (keys <= self.low + self.span - 1)
        by_place[keys[within] - self.low] = numbers.to_numpy()[within]
        found = by_place.take(self.places)
        return pl.Series(numbers.name, found) if found.max() < _NONE else None
