"""Convert the columns in use, and find and drop the incomplete rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError, DroppedRowsWarning, listing, warn
from binsframe.sample.glimpse import Glimpse
from binsframe.sample.numbers import STATA_MISSING, to_float
from binsframe.sample.rounding import rounded
from binsframe.sample.variables import FREQUENCY, WEIGHT, Roles, Variable, aliases
from binsframe.sources.infinities import finite_dates
from binsframe.sources.text import as_strings
from binsframe.sources.totals import Table, tabulate


def _without_stata_missing(labels: pl.Series) -> pl.Series:
    text = labels.dtype.categories if isinstance(labels.dtype, pl.Enum) else labels
    if not text.str.starts_with(".").any():
        return labels
    is_label = ~labels.cast(pl.String).is_in(list(STATA_MISSING))
    return pl.select(pl.when(pl.lit(is_label)).then(pl.lit(labels))).to_series()


def _key(variable: Variable, column: pl.Series) -> pl.Series:
    if column.dtype != variable.dtype:
        raise BinsError(
            f"{variable.what} is declared as {variable.dtype}, but some partitions hold {column.dtype}. "
            "Give it one type first, with astype."
        )
    column = finite_dates(variable.what, column)
    if column.dtype.is_float():
        return column.fill_nan(None)
    column = column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Null) else column
    return _without_stata_missing(column) if column.dtype in (pl.String, pl.Enum) else column


def _is_missing(column: pl.Series) -> pl.Series:
    try:
        return to_float(column, "").is_nan().fill_null(True)
    except BinsError:
        return column.is_null()


def _parsed(variable: Variable, column: pl.Series) -> pl.Series:
    if variable.is_presence:
        return _is_missing(column).cast(pl.Float64)
    if variable.levels:
        return as_strings(column).cast(pl.Enum(variable.levels), strict=False).to_physical().cast(pl.Float64) + 1
    column = _key(variable, column) if variable.is_key else to_float(column, variable.what)
    return column if variable.decimals is None else rounded(column, variable.decimals)


def parse(variables: tuple[Variable, ...], batch: pl.DataFrame) -> pl.DataFrame:
    """Numbers as float64, and keys in a type that compares across batches."""
    parsed = {variable.alias: _parsed(variable, batch[variable.alias]) for variable in variables}
    return pl.DataFrame([parsed.get(column.name, column).alias(column.name) for column in batch.get_columns()])


def _sums(variables: tuple[Variable, ...], batch: pl.DataFrame) -> dict[str, float]:
    """Of the numeric columns. A sum is the quickest way to find that a column has no NaN."""
    return {variable.alias: float(batch[variable.alias].sum()) for variable in variables if not variable.is_key}


def _faults(variables: tuple[Variable, ...], batch: pl.DataFrame, sums: dict[str, float]) -> dict[str, pl.Series]:
    """The rows that each column rules out, for the columns that rule any out."""
    faults = {}
    for variable in variables:
        column = batch[variable.alias]
        if variable.is_key:
            if column.has_nulls():
                faults[variable.alias] = column.is_null()
        elif column.has_nulls() or not math.isfinite(sums[variable.alias]):
            faults[variable.alias] = column.is_nan().fill_null(True)
        if variable.alias in (WEIGHT, FREQUENCY) and (column == 0).any():
            faults["zero"] = (column == 0).fill_null(False) | faults.get("zero", False)
    return faults


def _any(faults: dict[str, pl.Series]) -> pl.Series:
    return pl.DataFrame(faults).select(pl.any_horizontal(pl.all())).to_series()


def drop_incomplete(variables: tuple[Variable, ...], batch: pl.DataFrame) -> pl.DataFrame:
    faults = _faults(variables, batch, _sums(variables, batch))
    return batch.filter(~_any(faults)) if faults else batch


def count_by_group(roles: Roles, rows: pl.DataFrame) -> Table:
    return tabulate(rows, aliases(roles.by), {"dropped": None})


@dataclass(frozen=True)
class Audit:
    rows: int
    lost: int
    by_cause: Array  # a missing value in each variable, and then a weight of 0
    by_group: Table | None
    glimpse: Glimpse

    def report(self, variables: tuple[Variable, ...], announce: bool) -> None:
        names = [*(f"missing {variable.name!r}" for variable in variables), "with weight 0"]
        causes = (f"{count:,} {name}" for count, name in zip(self.by_cause, names, strict=True) if count)
        why = listing(dict.fromkeys(causes), 8)
        if self.lost == self.rows:
            found = f"all {self.rows:,} were dropped ({why}). Leave out the empty column"
            raise BinsError(
                f"No rows are left: {found if self.rows else 'the frame is empty'}. "
                "Check the data and any filter before this call."
            )
        if self.lost and announce:
            warn(DroppedRowsWarning, "incomplete", f"Dropped {self.lost:,} of {self.rows:,} rows: {why}.")


def audit(roles: Roles, batch: pl.DataFrame) -> Audit:
    sums = _sums(roles.variables, batch)
    faults = _faults(roles.variables, batch, sums)
    by_cause = np.array([faults[name].sum() if name in faults else 0 for name in (*aliases(roles.variables), "zero")])
    if not faults:
        return Audit(batch.height, 0, by_cause, None, Glimpse.of(batch, sums))
    is_faulty = _any(faults)
    dropped = batch.filter(is_faulty)
    sums |= {alias: float(batch[alias].drop_nans().sum()) for alias, total in sums.items() if math.isnan(total)}
    glimpse = Glimpse.of(batch, sums, np.flatnonzero(~is_faulty.to_numpy()))
    return Audit(batch.height, dropped.height, by_cause, count_by_group(roles, dropped), glimpse)
