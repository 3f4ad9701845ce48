"""Dask frames: each partition runs the polars query on its worker, and only sums come back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import pandas as pd
import polars as pl

from binsframe.errors import BinsError
from binsframe.rows.frames import ROW_NUMBER, Selection, evaluating
from binsframe.rows.pandas_frame import PandasFrame, select, with_integers
from binsframe.rows.progress import Progress
from binsframe.rows.source import Source, T, in_batches, total
from binsframe.rows.streaming import StreamingSource

_FAN_IN = 8


@dataclass(frozen=True)
class _Reader:
    """Turns a partition into the selection, with the same types in every partition."""

    selection: Selection
    positions: Sequence[int]
    as_values: Sequence[int]  # columns whose type cannot be known without reading them
    schema: pl.Schema | None = None

    def __call__(self, partition: pd.DataFrame) -> pl.DataFrame:
        partition = partition.copy(deep=False)
        for position in self.as_values:
            column = partition.iloc[:, position]
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.astype(object)
            partition.isetitem(position, column.astype("string").array)
        rows = select(partition, self.selection, self.positions)
        if self.schema is None or rows.schema == self.schema:
            return rows
        with evaluating():
            return rows.fill_nan(None).cast(self.schema)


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


class DaskFrame(PandasFrame):
    def __init__(self, frame: Any) -> None:
        super().__init__(frame._meta_nonempty)
        self._dask = frame

    def _is_opaque(self, position: int) -> bool:
        from dask.dataframe.utils import has_known_categories

        column = self._dask._meta.iloc[:, position]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return not has_known_categories(column)
        return bool(column.dtype == object)

    def _dtype(self, position: int) -> Any:
        dtype = self._dask._meta.dtypes.iloc[position]
        return "category" if isinstance(dtype, pd.CategoricalDtype) and self._is_opaque(position) else dtype

    def _reader(self, selection: Selection, positions: Sequence[int], example: pd.DataFrame) -> _Reader:
        for column in selection.columns.values():
            if column.expression is not None:
                with evaluating():
                    _refuse_unless_elementwise(self.outline(selection.inputs), column.name, column.expression)
        opaque = [
            place for place, position in zip(positions, selection.inputs, strict=True) if self._is_opaque(position)
        ]
        return _Reader(selection, positions, opaque, _Reader(selection, positions, opaque)(example.head(0)).schema)

    def open(self, selection: Selection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        narrow = self._dask[[self.labels[position] for position in selection.inputs]]
        read = self._reader(selection, range(len(selection.inputs)), narrow._meta)
        assert read.schema is not None
        return DaskSource(partitions=narrow.to_delayed(), read=read, numbered=numbered, progress=progress), read.schema

    def with_column(self, selection: Selection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        read = self._reader(selection, selection.inputs, self._dask._meta)
        meta = with_integers(self._dask._meta, pl.Series(dtype=pl.Int64), name)
        return self._dask.map_partitions(lambda rows: with_integers(rows, compute(read(rows)), name), meta=meta)
