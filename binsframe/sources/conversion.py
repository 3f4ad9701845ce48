"""A pandas or Arrow column as a polars series, with every spelling of missing as null."""

from __future__ import annotations

import datetime as dt
import decimal
import numbers
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from binsframe.sources.infinities import INFINITE_DAYS
from binsframe.sources.text import as_text, exact_text
from binsframe.sources.zones import odd_offset, stand_in_zone

VIEWS = (pa.string_view(), pa.binary_view())
_NUMBER = (numbers.Real, decimal.Decimal, np.bool_)
_MOMENT = (dt.date, np.datetime64)
_WIDEST_DECIMAL = 38
_OF_ONE_TYPE = ("string", "bytes", "floating", "integer", "boolean", "decimal", "time", "empty")  # as pandas infers


def arrow_offset(kind: Any) -> dt.timedelta | None:
    is_offset = pa.types.is_timestamp(kind) and (kind.tz or "").startswith(("+", "-"))
    return odd_offset(dt.datetime.strptime(kind.tz, "%z").tzinfo) if is_offset else None


def _narrowed(decimals: Any) -> Any:
    """polars panics at a 256-bit decimal. Whole numbers may be ids, so they keep every digit."""
    kind = decimals.type
    if kind.precision <= _WIDEST_DECIMAL or kind.scale == 0:
        with suppress(pa.ArrowInvalid):
            return decimals.cast(pa.decimal128(_WIDEST_DECIMAL, kind.scale))
    text = decimals.cast(pa.string())
    return text if kind.scale == 0 else text.cast(pa.float64())  # by way of text, it is the nearest float


def _as_duration(intervals: Any) -> Any:
    """polars has no calendar interval. A month counts as 30 days, as it does when DuckDB compares them."""
    intervals = intervals.combine_chunks() if isinstance(intervals, pa.ChunkedArray) else intervals
    layout = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    parts = np.frombuffer(intervals.buffers()[1] or b"", layout, len(intervals), intervals.offset * layout.itemsize)
    days = parts["months"].astype(np.int64) * 30 + parts["days"]
    ticks = days * 86_400_000_000 + parts["nanoseconds"] // 1000
    return pa.array(ticks, pa.duration("us"), mask=intervals.is_null().to_numpy(zero_copy_only=False))


def _in_milliseconds(moments: Any) -> Any:
    """polars has no seconds, and its own conversion would wrap an infinite date round to 1969."""
    seconds, most = pl.Series(moments.cast(pa.int64())), INFINITE_DAYS * 86_400
    return (seconds.clip(-most, most) * 1000).to_arrow().cast(pa.timestamp("ms", moments.type.tz))


def _decoded(values: Any) -> pl.Series:
    chunks, kind = values.chunks if isinstance(values, pa.ChunkedArray) else [values], values.type.value_type
    if chunks and kind in VIEWS:  # pyarrow cannot take from views
        return pl.concat([pl.Series(chunk.dictionary).gather(pl.Series(chunk.indices)) for chunk in chunks])
    return from_arrow(pa.chunked_array([chunk.dictionary.take(chunk.indices) for chunk in chunks], kind))


def from_arrow(values: Any) -> pl.Series:
    """A dictionary becomes its values, or a Categorical if they are text."""
    if pa.types.is_dictionary(values.type):
        series = _decoded(values)
        return series.cast(pl.Categorical) if series.dtype == pl.String else series
    if pa.types.is_timestamp(values.type) and values.type.unit == "s":
        values = _in_milliseconds(values)
    if pa.types.is_decimal256(values.type):
        values = _narrowed(values)
    elif pa.types.is_interval(values.type):
        values = _as_duration(values)
    elif pa.types.is_float16(values.type):
        values = values.cast(pa.float32())
    elif (offset := arrow_offset(values.type)) is not None:
        values = values.cast(pa.timestamp(values.type.unit, stand_in_zone(offset)))
    return pl.Series(values)


def _all_are(types: Iterable[type], kinds: tuple[type, ...]) -> bool:
    return all(issubclass(kind, kinds) and kind is not np.timedelta64 for kind in types)


def _as_moments(column: pd.Series[Any]) -> pd.Series[Any]:
    """Dates and datetimes in the first one's zone. Those with and without a zone cannot be put in one order."""
    zones = column.dropna().map(lambda moment: getattr(moment, "tzinfo", None))
    if zones.notna().all():
        return pd.to_datetime(column, utc=True).dt.tz_convert(zones.iloc[0])
    return pd.to_datetime(column) if zones.isna().all() else _as_text(column)


def _as_numbers(column: pd.Series[Any]) -> pd.Series[Any]:
    """Floats, unless they would make two ids one."""
    floats = column.where(column.notna(), np.nan).astype(float)
    return _as_text(column) if floats.abs().max() >= 2**53 and floats.nunique() < column.nunique() else floats


def _as_text(column: pd.Series[Any]) -> pd.Series[Any]:
    return column.astype(object).map(exact_text, na_action="ignore").astype(pd.ArrowDtype(pa.large_string()))


def without_stata_missing(objects: pd.Series[Any]) -> pd.Series[Any]:
    """Their class goes by its name, since pandas does not export it."""
    types = objects.map(type)
    missing = [kind for kind in types.unique() if kind.__name__ == "StataMissingValue"]
    return objects.where(objects.notna() & ~types.isin(missing), None)


def of_one_type(column: pd.Series[Any]) -> pd.Series[Any]:
    """Arrow would give an object column the type of its first value, and force the others into it."""
    if column.dtype != object or pd.api.types.infer_dtype(column, skipna=True) in _OF_ONE_TYPE:
        return column
    column = without_stata_missing(column)
    types = set(column.dropna().map(type))
    if not types:
        return column
    if types == {dt.date}:
        return column.astype(pd.ArrowDtype(pa.date32()))
    with suppress(OverflowError, pd.errors.OutOfBoundsDatetime):
        if _all_are(types, _MOMENT):
            return _as_moments(column)
        if len(types) > 1 and _all_are(types, _NUMBER) and not _all_are(types, (int, np.integer)):
            return _as_numbers(column)
    if all(issubclass(kind, dt.timedelta | np.timedelta64) for kind in types):
        return pd.to_timedelta(column)
    if types == {pd.Period}:
        return column.infer_objects()
    # pyarrow would store UUIDs as their bytes.
    is_uniform = (len(types) == 1 and not _all_are(types, (uuid.UUID,))) or _all_are(types, (int, np.integer))
    return column if is_uniform else _as_text(column)


def pandas_offset(column: pd.Series[Any]) -> dt.timedelta | None:
    dtype = of_one_type(column).dtype
    if isinstance(dtype, pd.ArrowDtype):
        return arrow_offset(dtype.pyarrow_dtype)
    return odd_offset(dtype.tz) if isinstance(dtype, pd.DatetimeTZDtype) else None


def mixes_numbers_and_text(dtype: Any) -> bool:
    """As the categories do that read_stata and read_spss make of a column with value labels."""
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.categories.dtype != object:
        return False
    types = set(map(type, dtype.categories))
    return str in types and any(issubclass(kind, numbers.Real) for kind in types)


def _from_categories(column: pd.Series[Any]) -> pl.Series:
    """An Enum keeps the categories' order, whatever their type."""
    categories = column.cat.categories
    labels = list(map(as_text if categories.dtype == np.float32 else exact_text, categories))
    if len(set(labels)) < len(labels):
        return to_series(_as_text(column))
    codes = pl.Series(column.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
    return pl.Series(labels, dtype=pl.Enum(labels)).gather(codes)


def _from_numpy(values: Any) -> pl.Series:
    if values.dtype.kind == "c":
        return pl.DataFrame({"real": values.real, "imaginary": values.imag}).to_struct()
    is_known = values.dtype.isnative and values.dtype.char not in "eg"
    return pl.Series(values if is_known else values.astype(float), nan_to_null=True)


def is_ordered_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and getattr(dtype.pyarrow_dtype, "ordered", False)


def as_categorical(column: pd.Series[Any]) -> pd.Series[Any]:
    if is_ordered_dictionary(column.dtype):
        # Older releases of pyarrow give pandas no unsigned indices, which polars writes.
        signed = pa.dictionary(pa.int32(), pa.array(column).type.value_type, ordered=True)
        return pd.Series(pa.array(column).cast(signed).to_pandas(), name=column.name)
    return column.astype("category")


def to_series(column: pd.Series[Any]) -> pl.Series:
    column = of_one_type(column)
    dtype: Any = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categories(column)
    if is_ordered_dictionary(dtype):
        return _from_categories(as_categorical(column))
    if isinstance(dtype, pd.SparseDtype):
        return to_series(pd.Series(column.to_numpy()))
    if isinstance(dtype, pd.PeriodDtype):
        return to_series(column.dt.to_timestamp())
    if isinstance(dtype, pd.IntervalDtype):
        return to_series(column.astype("category"))
    if not pd.api.types.is_extension_array_dtype(dtype) and dtype.kind in "fiubc":
        return _from_numpy(column.to_numpy())
    try:
        return from_arrow(pa.array(column, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, pl.exceptions.PolarsError):
        if isinstance(dtype, pd.DatetimeTZDtype):
            return to_series(column.dt.tz_convert("UTC"))  # a zone without a name, such as dateutil's local one
        are_decimals = pd.api.types.infer_dtype(column, skipna=True) == "decimal"
        return to_series(_as_numbers(column) if are_decimals else _as_text(column))


def period_labels(column: pd.Series[Any]) -> pl.Series | None:
    """Periods count from their first moment, but as labels they read as pandas prints them."""
    column = of_one_type(column)
    if not isinstance(column.dtype, pd.PeriodDtype):
        return None
    return _from_categories(column.astype("category")).cast(pl.String)
