"""Formulas over a batch's rows. They are polars expressions, unless the batch is too small to repay a query."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.sources.totals import AS_WRITTEN


class Operands:
    """What a formula is written in, with the operators that expressions and arrays share."""

    def __init__(self, batch: pl.DataFrame) -> None:
        self._batch, self._is_small = batch, batch.height < limits.FEWEST_QUERY_ROWS

    def __getitem__(self, column: str) -> Any:
        return self._batch.get_column(column).to_numpy() if self._is_small else pl.col(column)

    def by(self, key: str, values: Array) -> Any:
        """Each row's value, from one for each number in a column."""
        if len(values) == 1:
            return float(values[0])
        return values.take(self[key]) if self._is_small else pl.lit(pl.Series(values)).gather(self[key])


def computed(batch: pl.DataFrame, formula: Callable[[Operands], Any]) -> Array:
    with np.errstate(all="ignore"):  # as in polars: a solver's trial step may overflow
        found = formula(Operands(batch))
    if isinstance(found, pl.Expr):
        found = batch.lazy().select(found).collect(engine="in-memory", optimizations=AS_WRITTEN).to_series().to_numpy()
    return np.broadcast_to(found, batch.height)  # a constant comes back as one value
