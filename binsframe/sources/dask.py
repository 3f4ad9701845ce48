"""Dask frames: each partition runs the polars query on its worker, and only sums come back."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
from dask.dataframe.utils import make_meta

from binsframe import limits
from binsframe.errors import BinsError
from binsframe.sources.conversion import as_categorical, is_ordered_dictionary, without_stata_missing
from binsframe.sources.frame import Frame, memory_source, with_row_numbers
from binsframe.sources.pandas import PandasFrame, column_at, select, with_integers
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Column, Projection
from binsframe.sources.source import Source, T, in_batches
from binsframe.sources.streaming import StreamingSource
from binsframe.sources.text import as_strings
from binsframe.sources.totals import total

_FAN_IN = 8


@dataclass(frozen=True)
class _Input:
    """A column or a level of the index. It is found by name, since partitions may order their columns differently."""

    label: Hashable
    is_level: bool
    categories: Any = None  # where Dask does not know them, and each partition has its own

    def __call__(self, partition: pd.DataFrame) -> pd.Series[Any]:
        if self.label not in (partition.index.names if self.is_level else partition.columns):
            raise BinsError(f"Some partitions have no column {self.label!r}. Give them all the same columns.")
        column: pd.Series[Any] = (
            pd.Series(partition.index.get_level_values(str(self.label))) if self.is_level else partition[self.label]
        )
        return column if self.categories is None else as_categorical(column).cat.set_categories(self.categories)


@dataclass(frozen=True)
class _Reader:
    """Turns a partition into the projection, with the same types in every partition."""

    projection: Projection
    inputs: dict[int, _Input]
    schema: pl.Schema

    def __call__(self, partition: pd.DataFrame) -> pl.DataFrame:
        rows = select(self.projection, {position: read(partition) for position, read in self.inputs.items()})
        return pl.DataFrame([_as_declared(column, self.schema[column.name]) for column in rows.get_columns()])


def _as_declared(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Dask's declared types can be wrong for a partition, so a cast is made only if it loses nothing."""
    if column.dtype == dtype or column.dtype == pl.Null:
        return column.cast(dtype)
    if dtype == pl.String:
        return as_strings(column)
    if column.dtype.is_temporal() != dtype.is_temporal():
        return column
    try:
        cast = column.cast(dtype)
        return cast if cast.cast(column.dtype).equals(column) else column
    except pl.exceptions.PolarsError:
        return column


@dataclass(frozen=True)
class _Work:
    """Wraps the task, which Dask would otherwise take for a function to call or a graph to search."""

    run: Callable[[pd.DataFrame, int], Any]


def _sum_partition(
    read: _Reader, numbered: bool, task: Callable[[pl.DataFrame], Any], partition: Any, index: int
) -> Any:
    rows = read(partition)
    if numbered:
        rows = with_row_numbers(rows, index << 36)
    return total(map(task, in_batches(rows)))


def _apply(work: _Work, partition: pd.DataFrame, index: int) -> Any:
    return work.run(partition, index)


@dataclass(frozen=True, kw_only=True)
class DaskSource(StreamingSource):
    partitions: list[Any]
    read: _Reader
    numbered: bool

    def run(self, task: Callable[[pl.DataFrame], T]) -> T:
        # One node holds the task, so its tables travel once to each worker.
        work = dask.delayed(_Work(partial(_sum_partition, self.read, self.numbered, task)), traverse=False)
        sums = [dask.delayed(_apply)(work, partition, index) for index, partition in enumerate(self.partitions)]
        while len(sums) > 1:
            sums = [dask.delayed(total)(sums[start : start + _FAN_IN]) for start in range(0, len(sums), _FAN_IN)]
        result: T = sums[0].compute()
        return result


def _lacks_categories(column: pd.Series[Any]) -> bool:
    """So Dask declares those of Parquet that pandas did not write, whose files list them as they first appear."""
    return isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.empty


def _own_categories(read: _Input, partition: pd.DataFrame) -> Any:
    return as_categorical(read(partition)).dtype


def _all_categories(dtypes: tuple[Any, ...], may_declare_order: bool) -> pd.CategoricalDtype:
    """Sorted, as pandas would have them, unless the partitions declare another order."""
    found = [dtype.categories for dtype in dtypes if len(dtype.categories)] or [dtypes[0].categories]
    union = found[0].append(found[1:]).unique()
    has_order = (may_declare_order or dtypes[0].ordered) and not all(own.is_monotonic_increasing for own in found)
    is_sorted = not has_order and union.inferred_type not in ("mixed", "mixed-integer")
    return pd.CategoricalDtype(union.sort_values() if is_sorted else union, dtypes[0].ordered)


def _some_objects(read: _Input, partition: pd.DataFrame) -> pd.Series[Any]:
    """The first few, and one of each type."""
    objects = without_stata_missing(read(partition).astype(object)).dropna()
    return objects[~objects.map(type).duplicated().to_numpy() | (np.arange(len(objects)) < 20)]


def _in_order(labels: list[Hashable], partition: pd.DataFrame) -> pd.DataFrame:
    return partition if list(partition.columns) == labels else partition[labels]


def _with_values(labels: list[Hashable], name: str, partition: pd.DataFrame, values: Any) -> pd.DataFrame:
    return with_integers(_in_order(labels, partition), pl.Series(values, nan_to_null=True).cast(pl.Int64), name)


class DaskFrame(PandasFrame):
    def __init__(self, frame: Any) -> None:
        super().__init__(make_meta(frame))
        self._dask = frame
        self._examples: dict[int, pd.Series[Any]] = {}

    def _partitions(self, positions: list[int]) -> list[Any]:
        labels = [self.labels[position] for position in positions if position < len(self.labels)]
        return list(self._dask[labels or self.labels[:1]].to_delayed())

    def _input(self, position: int, categories: Any = None) -> _Input:
        return _Input(column_at(self._frame, position).name, position >= len(self.labels), categories)

    def _from_each(self, position: int, look: Callable[[_Input, pd.DataFrame], Any]) -> tuple[Any, ...]:
        task = dask.delayed(partial(look, self._input(position)))
        return tuple(dask.compute(*map(task, self._partitions([position]))))

    def _has_unknown_categories(self, position: int) -> bool:
        column = column_at(self._frame, position)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return is_ordered_dictionary(column.dtype)
        lazy = self._dask[self.labels[position]] if position < len(self.labels) else self._dask.index
        return _lacks_categories(column) or not lazy.cat.known

    def _example(self, position: int) -> pd.Series[Any]:
        """Objects and unknown categories have no type until they are read, which costs a pass over that column."""
        if position not in self._examples:
            example = column_at(self._frame, position)
            if self._has_unknown_categories(position):
                dtype = _all_categories(self._from_each(position, _own_categories), not _lacks_categories(example))
                example = pd.Series([], dtype=dtype, name=example.name)
            elif example.dtype == object:
                example = pd.concat(self._from_each(position, _some_objects))
            self._examples[position] = example
        return self._examples[position]

    def _values(self, position: int) -> pd.Series[Any]:
        return self._example(position)

    def _inputs(self, projection: Projection) -> dict[int, _Input]:
        return {
            at: self._input(at, self._example(at).cat.categories if self._has_unknown_categories(at) else None)
            for at in projection.inputs
        }

    def _reader(self, projection: Projection) -> _Reader:
        examples = {position: self._example(position) for position in projection.inputs}
        return _Reader(projection, self._inputs(projection), select(projection, examples, with_rows=False).schema)

    def _check_size(self, projection: Projection, culprit: Column) -> None:
        lengths = dask.compute(*map(dask.delayed(len), self._partitions(projection.inputs)))
        what = f"The expression for {culprit.name!r} is not elementwise, so it needs all rows in memory; their number"
        limits.check_limit(sum(lengths), limits.MAX_COLLECTED_ROWS, what, "Compute it as a column in Dask first.")

    def steadied(self, projection: Projection) -> Frame:
        """A window's bins are attached by position, and a merge or a shuffle orders its rows anew each time."""
        if (culprit := self._needs_all_rows(projection)) is None:
            return self
        self._check_size(projection, culprit)
        return DaskFrame(self._dask.persist())

    def _gather(self, projection: Projection, culprit: Column) -> tuple[pl.DataFrame, list[int]]:
        """The projection of all the partitions together, and the length of each."""
        self._check_size(projection, culprit)
        parts = dask.compute(*self._partitions(projection.inputs))
        lengths = list(map(len, parts))
        parts = [part for part in parts if len(part)] or parts[:1]
        inputs = {at: pd.concat(list(map(read, parts))) for at, read in self._inputs(projection).items()}
        return select(projection, inputs), lengths

    def _source(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        if (culprit := self._needs_all_rows(projection)) is not None:
            return memory_source(self._gather(projection, culprit)[0], progress, numbered)
        read, partitions = self._reader(projection), self._partitions(projection.inputs)
        return DaskSource(partitions=partitions, read=read, numbered=numbered, progress=progress), read.schema

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        meta, labels = with_integers(self._frame, pl.Series(dtype=pl.Int64), name), self.labels
        if (culprit := self._needs_all_rows(projection)) is None:
            read = self._reader(projection)
            return self._dask.map_partitions(
                lambda rows: with_integers(_in_order(labels, rows), compute(read(rows)), name), meta=meta
            )
        rows, lengths = self._gather(projection, culprit)
        values = np.split(compute(rows).cast(pl.Float64).to_numpy(), np.cumsum(lengths)[:-1])
        parts = map(dask.delayed(partial(_with_values, labels, name)), self._dask.to_delayed(), values)
        divisions = self._dask.divisions if self._dask.known_divisions else None
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed(list(parts), meta=meta, divisions=divisions, verify_meta=False)
