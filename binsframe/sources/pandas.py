"""pandas frames: the columns in use go to polars, and results come back."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa

from binsframe.sources.frame import Column, Frame, Projection, evaluating, memory_source
from binsframe.sources.progress import Progress
from binsframe.sources.source import Source
from binsframe.sources.text import as_text


def _as_text(column: pd.Series[Any]) -> pl.Series:
    return pl.Series(
        pa.array(column.astype(object).map(str).to_numpy(object), pa.string(), mask=column.isna().to_numpy())
    )


def to_series(column: pd.Series[Any]) -> pl.Series:
    """A pandas column in polars, with every spelling of missing as null."""
    dtype: Any = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        # An Enum keeps the categories' order, whatever their type.
        labels = list(map(as_text, dtype.categories))
        if len(set(labels)) < len(labels):
            return _as_text(column)
        codes = pl.Series(column.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
        return pl.Series(labels, dtype=pl.Enum(labels)).gather(codes)
    if isinstance(dtype, pd.SparseDtype):
        return to_series(pd.Series(column.to_numpy()))
    if isinstance(dtype, pd.PeriodDtype):
        return to_series(column.dt.to_timestamp())
    if isinstance(dtype, pd.IntervalDtype):
        return to_series(column.astype("category"))
    if not pd.api.types.is_extension_array_dtype(dtype) and dtype.kind in "fiubc":
        values = column.to_numpy()
        if dtype.kind == "c":
            return pl.DataFrame({"real": values.real, "imaginary": values.imag}).to_struct()
        return pl.Series(
            values if dtype.isnative and dtype.char not in "eg" else values.astype(float), nan_to_null=True
        )
    try:
        return pl.Series(pa.array(column, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, pl.exceptions.PolarsError):
        if isinstance(dtype, pd.DatetimeTZDtype):
            return to_series(column.dt.tz_convert("UTC"))  # polars has no zone for an offset such as +05:30
        return _as_text(column)  # objects of mixed types


def to_polars(frame: pd.DataFrame, positions: Sequence[int]) -> pl.DataFrame:
    """Some columns of a pandas frame. A name that repeats as text is made unique."""
    columns: dict[str, pl.Series] = {}
    for position in positions:
        name = str(frame.columns[position])
        name = f"{name}\0{position}" if name in columns else name
        columns[name] = to_series(frame.iloc[:, position])
    return pl.DataFrame(columns)


def select(frame: pd.DataFrame, projection: Projection, positions: Sequence[int]) -> pl.DataFrame:
    """The projection, from a pandas frame that holds its inputs at `positions`."""
    rows, inputs = to_polars(frame, positions), projection.inputs
    with evaluating():
        if (context := projection.context) is None:
            return rows.select(projection.expressions(inputs))
        # A selector must see every column. Those that it will not pick are stood in for by nulls.
        columns = [
            (pl.nth(inputs.index(position)) if position in inputs else pl.lit(None, dtype)).alias(name)
            for position, (name, dtype) in enumerate(context.items())
        ]
        return rows.select(columns).select(projection.expressions(range(len(context))))


def with_integers(frame: pd.DataFrame, column: pl.Series, name: str) -> pd.DataFrame:
    result, levels = frame.copy(), frame.columns.nlevels
    values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy().copy(), column.is_null().to_numpy())
    result[name if levels == 1 else (name, *[""] * (levels - 1))] = values
    return result


@dataclass(frozen=True)
class PandasExporter:
    """Gives the grouping columns of a result their pandas labels and types back."""

    groups: tuple[tuple[Hashable, Any] | None, ...]

    def __call__(self, result: pl.DataFrame) -> pd.DataFrame:
        labels: list[Hashable] = list(result.columns)
        columns = [column.to_pandas() for column in result.cast({pl.Int128: pl.Int64}).get_columns()]
        for index, column in enumerate(result.get_columns()):
            original = self.groups[index] if index < len(self.groups) else None
            if original is not None:
                columns[index] = _restore(column.alias("group"), original[1])
                labels[index] = original[0] if str(original[0]) == column.name else column.name
            elif index >= len(self.groups) and column.dtype in (pl.Int64, pl.Boolean):
                columns[index] = columns[index].astype("Int64" if column.dtype == pl.Int64 else "boolean")
        frame = pd.concat(columns, axis=1)
        frame.columns = pd.Index(labels, tupleize_cols=False)
        return frame


def _restore(column: pl.Series, dtype: Any) -> pd.Series[Any]:
    values: pd.Series[Any] = column.to_pandas()
    if isinstance(dtype, pd.CategoricalDtype) and isinstance(column.dtype, pl.Enum):
        return pd.Series(pd.Categorical.from_codes(column.to_physical().to_list(), dtype=dtype))
    if pd.api.types.is_object_dtype(dtype):
        return pd.Series(column.to_list(), dtype=object)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.Series(values.dt.to_period(dtype.freq))
    if isinstance(dtype, pd.IntervalDtype):
        return values
    restored: pd.Series[Any] = values.astype(dtype)
    return restored


class PandasFrame(Frame):
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    @cached_property
    def labels(self) -> list[Hashable]:
        return list(self._frame.columns)

    def outline(self, positions: Sequence[int]) -> pl.LazyFrame:
        columns = {}
        for position in positions:
            name, column = str(self.labels[position]), self._example(position)
            columns[f"{name}\0{position}" if name in columns else name] = to_series(column).dtype
        return pl.LazyFrame(schema=columns)

    def _example(self, position: int) -> pd.Series[Any]:
        """An object column has no type but that of its values, so a few of them are looked at."""
        column = self._frame.iloc[:, position]
        return column.dropna().head(20) if column.dtype == object else column.head(0)

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        return memory_source(select(self._frame, projection, projection.inputs), progress, numbered)

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        return with_integers(self._frame, compute(select(self._frame, projection, projection.inputs)), name)

    def _dtype(self, position: int) -> Any:
        return self._frame.dtypes.iloc[position]

    def exporter(self, groups: Sequence[Column]) -> Callable[[pl.DataFrame], Any]:
        return PandasExporter(
            tuple(
                (self.labels[column.inputs[0]], self._dtype(column.inputs[0])) if column.expression is None else None
                for column in groups
            )
        )
