"""Results as pandas frames, whose grouping columns have their own labels and types."""

from __future__ import annotations

import datetime as dt
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa

from binsframe.sources.conversion import (
    VIEWS,
    as_categorical,
    is_ordered_dictionary,
    period_labels,
    to_series,
    without_stata_missing,
)


def _originals(objects: pd.Series[Any]) -> dict[Any, Any]:
    """Each distinct object, under the label that polars has for it."""
    if pd.api.types.infer_dtype(objects, skipna=True) in ("string", "bytes"):
        return {}
    objects = without_stata_missing(objects).dropna()
    if not all(issubclass(kind, Hashable) and kind is not tuple for kind in set(objects.map(type))):
        return {}
    distinct = objects.drop_duplicates()
    labels = period_labels(distinct)
    return dict(zip(to_series(distinct) if labels is None else labels, distinct, strict=True))


@dataclass(frozen=True)
class Group:
    """A grouping column as the user had it."""

    label: Hashable
    dtype: Any
    originals: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, values: pd.Series[Any], dtype: Any) -> Group:
        if is_ordered_dictionary(dtype):
            return cls(values.name, dtype, dict(enumerate(as_categorical(values).cat.categories)))
        return cls(values.name, values.dtype, _originals(values) if values.dtype == object else {})

    def restore(self, column: pl.Series) -> pd.Series[Any]:
        dtype = self.dtype
        if isinstance(dtype, pd.CategoricalDtype) and isinstance(column.dtype, pl.Enum):
            return pd.Series(pd.Categorical.from_codes(column.to_physical().to_list(), dtype=dtype))
        if pd.api.types.is_object_dtype(dtype):
            labels = [self.originals.get(label, label) for label in column] if self.originals else column.to_list()
            return pd.Series(labels, dtype=object)
        if isinstance(dtype, pd.ArrowDtype):
            return pd.Series(pd.arrays.ArrowExtensionArray(self._in_arrow(column, dtype.pyarrow_dtype)))
        if isinstance(dtype, pd.PeriodDtype):
            return pd.Series(column.to_list(), dtype=dtype)
        values: pd.Series[Any] = column.to_pandas()
        return values if isinstance(dtype, pd.IntervalDtype) else values.astype(dtype)

    def _in_arrow(self, column: pl.Series, kind: Any) -> Any:
        if not pa.types.is_dictionary(kind):
            return column.to_arrow().cast(kind)
        if isinstance(column.dtype, pl.Enum):
            codes, values = column.to_physical().to_arrow(), pa.array(list(self.originals.values()))
        else:
            encoded = pa.array(column.to_list()).dictionary_encode()
            codes, values = encoded.indices, encoded.dictionary
        is_view = kind.value_type in VIEWS  # to which older releases of pyarrow cannot cast
        values = pa.array(values.to_pylist(), kind.value_type) if is_view else values.cast(kind.value_type)
        return pa.DictionaryArray.from_arrays(codes.cast(kind.index_type), values, ordered=kind.ordered)


@dataclass(frozen=True)
class PandasExporter:
    groups: tuple[Group | None, ...]  # None for an expression or an extension type
    offsets: dict[str, dt.timedelta | None]  # of each axis, by alias, if polars has no zone for it

    def _estimates(self, column: pl.Series) -> pd.Series[Any]:
        values: pd.Series[Any] = column.to_pandas()
        if column.dtype in (pl.Int64, pl.Boolean):
            return values.astype("Int64" if column.dtype == pl.Int64 else "boolean")
        offset = self.offsets.get("x2" if column.name.startswith(("x2", "bin2")) else "x")
        if offset is not None and column.dtype == pl.Datetime:
            zone = dt.timezone(offset)
            values = values.dt.tz_localize(zone) if values.dt.tz is None else values.dt.tz_convert(zone)
        return values

    def __call__(self, result: pl.DataFrame) -> pd.DataFrame:
        labels: list[Hashable] = list(result.columns)
        columns = []
        for index, column in enumerate(result.get_columns()):
            column = column.cast(pl.Int64) if column.dtype == pl.Int128 else column
            if index >= len(self.groups):
                columns.append(self._estimates(column))
            elif (group := self.groups[index]) is None:
                columns.append(column.to_pandas())
            else:
                columns.append(group.restore(column.alias("group")))
                labels[index] = group.label if str(group.label) == column.name else column.name
        frame = pd.concat(columns, axis=1).copy()  # what polars lends is read-only
        frame.columns = pd.Index(labels, tupleize_cols=False)
        return frame
