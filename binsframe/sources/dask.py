"""Dask frames: each partition runs the polars query on its worker, and only sums come back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import pandas as pd
import polars as pl
from dask.dataframe.utils import has_known_categories

from binsframe.errors import BinsError
from binsframe.sources.frame import ROW_NUMBER, Projection, evaluating
from binsframe.sources.pandas import PandasFrame, select, with_integers
from binsframe.sources.progress import Progress
from binsframe.sources.source import Source, T, in_batches
from binsframe.sources.streaming import StreamingSource
from binsframe.sources.totals import total

_FAN_IN = 8


@dataclass(frozen=True)
class _Reader:
    """Turns a partition into the projection, with the same types in every partition."""

    projection: Projection
    positions: Sequence[int]
    categories: dict[int, Any]  # by position, where Dask does not know them and each partition has its own
    schema: pl.Schema

    def __call__(self, partition: pd.DataFrame) -> pl.DataFrame:
        partition = partition.copy(deep=False)
        for position, categories in self.categories.items():
            partition.isetitem(position, partition.iloc[:, position].cat.set_categories(categories).array)
        rows = select(partition, self.projection, self.positions)
        return pl.DataFrame([_as_declared(column, self.schema[column.name]) for column in rows.get_columns()])


def _as_declared(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Dask's declared types can be wrong for a partition, so a cast is made only if it loses nothing."""
    if column.dtype == dtype or column.dtype == pl.Null or dtype == pl.String:
        return column.cast(dtype)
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
        rows = rows.with_columns((pl.int_range(pl.len(), dtype=pl.Int64) + (index << 36)).alias(ROW_NUMBER))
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


def _refuse_unless_elementwise(outline: pl.LazyFrame, name: str, expression: pl.Expr) -> None:
    # polars moves a filter ahead of an expression only if each row's value needs no other row.
    probe = outline.with_columns(expression.alias("\0value")).filter(pl.nth(0).hash() > 0)
    if probe.explain().lstrip().startswith("FILTER"):
        raise BinsError(
            f"The expression for {name!r} is not elementwise, so each Dask partition would give its own "
            "answer. Compute it as a column in Dask first."
        )


def _all_categories(one_column: Any) -> pd.Index[Any]:
    """Sorted, as pandas would have them, unless the partitions declare another order."""
    found = dask.compute(*(partition.dtypes.iloc[0].categories for partition in one_column.to_delayed()))
    found = [categories for categories in found if len(categories)] or found
    union: pd.Index[Any] = found[0].append(list(found[1:])).unique()
    return union.sort_values() if all(categories.is_monotonic_increasing for categories in found) else union


class DaskFrame(PandasFrame):
    def __init__(self, frame: Any) -> None:
        super().__init__(frame._meta)
        self._dask = frame
        self._examples: dict[int, pd.Series[Any]] = {}

    def _has_unknown_categories(self, position: int) -> bool:
        column = self._frame.iloc[:, position]
        return isinstance(column.dtype, pd.CategoricalDtype) and not has_known_categories(column)

    def _example(self, position: int) -> pd.Series[Any]:
        """Objects and unknown categories have no type until they are read, which costs a pass over that column."""
        if position not in self._examples:
            column, example = self._dask[[self.labels[position]]], self._frame.iloc[:, position]
            if self._has_unknown_categories(position):
                example = pd.Series(pd.Categorical([], _all_categories(column), example.cat.ordered))
            elif example.dtype == object:
                example = column.map_partitions(lambda part: part.iloc[:, 0].dropna().head(20), meta=example).compute()
            self._examples[position] = example
        return self._examples[position]

    def _dtype(self, position: int) -> Any:
        return self._example(position).dtype

    def _reader(self, projection: Projection, positions: Sequence[int]) -> _Reader:
        inputs = projection.inputs if projection.context is None else range(len(self.labels))
        outline = self.outline(inputs)
        with evaluating():
            for column in projection.columns.values():
                if column.expression is not None:
                    _refuse_unless_elementwise(outline, column.name, column.expression)
            schema = outline.select(projection.expressions(inputs)).collect_schema()
        categories = {
            place: self._dtype(position).categories
            for place, position in zip(positions, projection.inputs, strict=True)
            if self._has_unknown_categories(position)
        }
        return _Reader(projection, positions, categories, schema)

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        partitions = self._dask[[self.labels[position] for position in projection.inputs]].to_delayed()
        read = self._reader(projection, range(len(projection.inputs)))
        return DaskSource(partitions=partitions, read=read, numbered=numbered, progress=progress), read.schema

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        read = self._reader(projection, projection.inputs)
        meta = with_integers(self._dask._meta, pl.Series(dtype=pl.Int64), name)
        return self._dask.map_partitions(lambda rows: with_integers(rows, compute(read(rows)), name), meta=meta)
