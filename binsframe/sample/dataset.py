"""The complete rows of the columns in use, checked and under internal names."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.errors import BinsError, DroppedRowsWarning, Notes, listing
from binsframe.sample.numbers import Axis, is_text, to_float
from binsframe.sample.roles import Roles
from binsframe.sources.frame import Column, Frame, Projection, evaluating
from binsframe.sources.progress import Progress
from binsframe.sources.source import Source, Table, aggregate

WEIGHT, FREQUENCY = "weight", "frequency"


@dataclass(frozen=True)
class Variable:
    """A column in one role."""

    alias: str
    role: str
    column: Column
    is_key: bool = False  # it labels groups or levels; the others are numbers
    dtype: pl.DataType = field(default_factory=pl.Null)

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def what(self) -> str:
        return f"{self.role}: {self.name!r}"

    @property
    def axis(self) -> Axis:
        return Axis(self.name, self.dtype)


@dataclass(frozen=True)
class Dataset:
    source: Source
    selection: Projection
    roles: Roles
    variables: tuple[Variable, ...]
    notes: Notes
    dropped: Table | None = None  # by group

    def of(self, role: str) -> list[Variable]:
        return [variable for variable in self.variables if variable.role == role]

    @property
    def x(self) -> Variable:
        return self.of("x")[0]

    def factors(self, role: str) -> list[list[Variable]]:
        """The columns of each absorbed factor, or of each clustering."""
        variables = iter(self.of(role))
        factors = self.roles.absorb if role == "absorb" else self.roles.clusters
        return [[next(variables) for _ in factor] for factor in factors]

    def has(self, alias: str) -> bool:
        return alias in self.selection.columns


def _variables(roles: Roles) -> list[Variable]:
    def named(prefix: str, role: str, columns: tuple[Column, ...], is_key: bool = False) -> list[Variable]:
        return [Variable(f"{prefix}{index}", role, column, is_key) for index, column in enumerate(columns)]

    weights = [(WEIGHT, "weights", roles.weights), (FREQUENCY, "freq_weights", roles.freq_weights)]
    return [
        *named("y", "y", roles.outcomes),
        Variable("x", "x", roles.x),
        *named("w", "controls", roles.controls),
        *named("effect", "absorb", sum(roles.absorb, ()), is_key=True),
        *named("by", "by", roles.by, is_key=True),
        *named("cluster", "cluster", sum(roles.clusters, ()), is_key=True),
        *(Variable(alias, role, column) for alias, role, column in weights if column is not None),
    ]


def parse(variables: tuple[Variable, ...], batch: pl.DataFrame) -> pl.DataFrame:
    """Numbers as float64, and keys in a type that compares across batches."""

    def key(variable: Variable, column: pl.Series) -> pl.Series:
        if column.dtype != variable.dtype:
            raise BinsError(
                f"{variable.what} is declared as {variable.dtype}, but some partitions hold {column.dtype}. "
                "Give it one type first, with astype."
            )
        if column.dtype.is_float():
            return column.fill_nan(None)
        return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Null) else column

    parsed = {v.alias: key(v, batch[v.alias]) if v.is_key else to_float(batch[v.alias], v.what) for v in variables}
    return pl.DataFrame([parsed.get(column.name, column).alias(column.name) for column in batch.get_columns()])


def _faults(variables: tuple[Variable, ...], batch: pl.DataFrame) -> dict[str, pl.Series]:
    """The rows that each column rules out, for the columns that rule any out."""
    faults = {}
    for variable in variables:
        column = batch[variable.alias]
        if variable.is_key:
            if column.has_nulls():
                faults[variable.alias] = column.is_null()
        elif column.has_nulls() or not math.isfinite(column.sum()):
            faults[variable.alias] = column.is_nan().fill_null(True)
        if variable.alias in (WEIGHT, FREQUENCY) and (column == 0).any():
            faults["zero"] = (column == 0).fill_null(False) | faults.get("zero", False)
    return faults


def _any(faults: dict[str, pl.Series]) -> pl.Series:
    return pl.DataFrame(faults).select(pl.any_horizontal(pl.all())).to_series()


def _drop_incomplete(variables: tuple[Variable, ...], batch: pl.DataFrame) -> pl.DataFrame:
    faults = _faults(variables, batch)
    return batch.filter(~_any(faults)) if faults else batch


def _audit(variables: tuple[Variable, ...], batch: pl.DataFrame) -> tuple[int, int, np.ndarray, Table | None]:
    """Count the rows, those to drop, and those by cause and by group."""
    faults = _faults(variables, batch)
    causes = np.array([faults[alias].sum() if alias in faults else 0 for alias in _causes(variables)])
    if not faults:
        return batch.height, 0, causes, None
    dropped = batch.filter(_any(faults))
    return batch.height, dropped.height, causes, count_by_group(variables, dropped)


def _causes(variables: tuple[Variable, ...]) -> list[str]:
    return [*(variable.alias for variable in variables), "zero"]


def count_by_group(variables: tuple[Variable, ...], rows: pl.DataFrame) -> Table:
    keys = tuple(variable.alias for variable in variables if variable.role == "by")
    return Table(aggregate(rows, keys, [pl.len().cast(pl.Int64).alias("dropped")]), keys)


def open_dataset(frame: Frame, roles: Roles, notes: Notes, progress: Progress, *, numbered: bool = False) -> Dataset:
    untyped = _variables(roles)
    selection = Projection({variable.alias: variable.column for variable in untyped})
    source, schema = frame.open(selection, progress, numbered)
    variables = tuple(_typed(variable, schema[variable.alias], roles) for variable in untyped)
    with evaluating():
        source = source.map(partial(parse, variables))
        rows, lost, causes, dropped = source.reduce("checking rows", partial(_audit, variables))
    names = [*(f"missing {variable.name!r}" for variable in variables), "with weight 0"]
    why = listing(dict.fromkeys(f"{count:,} {name}" for count, name in zip(causes, names, strict=True) if count), 8)
    if lost == rows:
        found = f"all {rows:,} were dropped ({why}). Leave out the empty column" if rows else "the frame is empty"
        raise BinsError(f"No rows are left: {found}. Check the data and any filter before this call.")
    if lost:
        notes.add(DroppedRowsWarning, "incomplete", f"Dropped {lost:,} of {rows:,} rows: {why}.")
        source = source.map(partial(_drop_incomplete, variables))
    return Dataset(source, selection, roles, variables, notes, dropped)


def _typed(variable: Variable, dtype: pl.DataType, roles: Roles) -> Variable:
    is_key = variable.is_key
    if variable.role == "controls":
        is_key = is_text(dtype) or any(map(variable.column.same_as, roles.categorical))
    if is_key and dtype == pl.Object:
        raise BinsError(f"{variable.what} holds Python objects, which cannot be compared. Cast it to text.")
    if variable.role in ("y", "weights", "freq_weights") and dtype in (pl.Date, pl.Datetime):
        raise BinsError(f"{variable.what} holds dates, and needs to hold numbers. Subtract a starting date.")
    return replace(variable, dtype=dtype, is_key=is_key)


def check_collectable(source: Source, rows: int, what: str) -> None:
    if not source.in_memory:
        remedy = "Sample or filter the rows, or collect the frame yourself if memory allows."
        limits.check_limit(rows, limits.MAX_COLLECTED_ROWS, f"{what} needs all rows in memory; their number", remedy)
