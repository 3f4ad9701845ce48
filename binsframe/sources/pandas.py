"""pandas frames: the columns in use go to polars, and results come back."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa

from binsframe.sources.conversion import mixes_numbers_and_text, of_one_type, pandas_offset, period_labels, to_series
from binsframe.sources.export import Group, PandasExporter
from binsframe.sources.extensions import Extension
from binsframe.sources.frame import Frame, evaluating, memory_source, named_apart
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Column, Projection
from binsframe.sources.source import Source
from binsframe.sources.text import LABELS_REMEDY


def column_at(frame: pd.DataFrame, position: int) -> pd.Series[Any]:
    """The levels of the index come after the columns."""
    level = position - len(frame.columns)
    if level >= 0:
        return pd.Series(frame.index.get_level_values(level))
    column = frame.iloc[:, position]
    # pandas would name it with NumPy's scalars, which print differently.
    return column.rename(list(frame.columns)[position]) if frame.columns.nlevels > 1 else column


def _evaluate(
    projection: Projection, inputs: Mapping[int, pd.Series[Any]], with_rows: bool, converted: dict[int, pl.Series]
) -> pl.DataFrame:
    names = named_apart(inputs[position].name for position in projection.inputs)
    converted |= {position: to_series(inputs[position]) for position in projection.inputs if position not in converted}
    columns = {name: converted[position] for name, position in zip(names, projection.inputs, strict=True)}
    labelled = [
        name for name, at in zip(names, projection.inputs, strict=True) if mixes_numbers_and_text(inputs[at].dtype)
    ]
    with evaluating(f" {labelled[0]!r} has value labels: for its numbers, {LABELS_REMEDY}." if labelled else ""):
        if with_rows:
            return projection.select(pl.DataFrame(columns))
        outline = pl.LazyFrame(schema={name: column.dtype for name, column in columns.items()})
        return pl.DataFrame(schema=projection.select(outline).collect_schema())


def select(
    projection: Projection,
    inputs: Mapping[int, pd.Series[Any]],
    with_rows: bool = True,
    converted: dict[int, pl.Series] | None = None,
) -> pl.DataFrame:
    """The projection, from its inputs by position. For its types alone, examples of the inputs will do.

    `converted` has any inputs that are already polars columns, and gains the others.
    """
    converted = {} if converted is None else converted
    inputs = {position: of_one_type(column) for position, column in inputs.items()}
    apart = {}
    for name, column in projection.columns.items():
        is_plain_label = column.is_label and not column.is_computed
        if is_plain_label and (labels := period_labels(inputs[column.inputs[0]])) is not None:
            apart[name] = labels if with_rows else labels.clear()
        elif projection.context is not None and max(column.inputs) >= len(projection.context):
            # Selectors must not see the index.
            apart[name] = _evaluate(Projection({name: column}), inputs, with_rows, converted).to_series()
    rest = Projection({name: column for name, column in projection.columns.items() if name not in apart})
    if not rest.columns:
        return pl.DataFrame(apart)
    rows = _evaluate(rest, inputs, with_rows, converted)
    return rows.with_columns(**apart).select(*projection.columns) if apart else rows


def with_integers(frame: pd.DataFrame, column: pl.Series, name: str) -> pd.DataFrame:
    result, levels = frame.copy(), frame.columns.nlevels
    values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy().copy(), column.is_null().to_numpy())
    result[name if levels == 1 else (name, *[""] * (levels - 1))] = values
    return result


class PandasFrame(Frame):
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._offsets: dict[str, dt.timedelta | None] = {}
        self._converted: dict[int, pl.Series] = {}  # a call with many x converts its other columns once

    @cached_property
    def labels(self) -> list[Hashable]:
        return list(self._frame.columns)

    @cached_property
    def index_labels(self) -> list[Hashable]:
        return list(self._frame.index.names)

    def offset(self, position: int) -> dt.timedelta | None:
        return pandas_offset(self._example(position))

    def extension(self, position: int) -> Extension | None:
        dtype = column_at(self._frame, position).dtype
        return Extension.of_arrow(pa.field("", dtype.pyarrow_dtype)) if isinstance(dtype, pd.ArrowDtype) else None

    def has_value_labels(self, position: int) -> bool:
        return mixes_numbers_and_text(self._example(position).dtype)

    def outline(self, positions: Sequence[int]) -> pl.LazyFrame:
        examples = [self._example(position) for position in positions]
        names = named_apart(example.name for example in examples)
        return pl.LazyFrame(schema={name: to_series(each).dtype for name, each in zip(names, examples, strict=True)})

    def _example(self, position: int) -> pd.Series[Any]:
        """An object column has no type but that of its values, so a few of them are looked at."""
        column = column_at(self._frame, position)
        if column.dtype != object:
            return column.head(0)
        first = column.head(20).dropna()
        return first if len(first) else column.dropna().head(20)

    def _select(self, projection: Projection) -> pl.DataFrame:
        self._converted = {position: own for position, own in self._converted.items() if position in projection.inputs}
        inputs = {position: column_at(self._frame, position) for position in projection.inputs}
        return select(projection, inputs, converted=self._converted)

    def _source(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        return memory_source(self._select(projection), progress, numbered)

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        self._offsets = {alias: column.offset for alias, column in projection.columns.items()}
        return self._source(projection, progress, numbered)

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        return with_integers(self._frame, compute(self._select(projection)), name)

    def _values(self, position: int) -> pd.Series[Any]:
        """What there is to go by, in giving a column's labels their type back."""
        return column_at(self._frame, position)

    def _group(self, position: int) -> Group:
        return Group.of(self._values(position), column_at(self._frame, position).dtype)

    def exporter(self, groups: Sequence[Column]) -> Callable[[pl.DataFrame], Any]:
        own = tuple(
            self._group(column.inputs[0]) if column.expression is None and column.extension is None else None
            for column in groups
        )
        return PandasExporter(own, self._offsets)
