"""Arrow's extension types, whose stored values are not what they mean: a period is stored as a count."""

from __future__ import annotations

import json
import uuid
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import polars as pl
import pyarrow as pa

from binsframe.errors import BinsError
from binsframe.sources.unstable import relying

_PERIOD, _UUID, _BOOLEAN = "pandas.period", "arrow.uuid", "arrow.bool8"
_UNREADABLE = {
    "pandas.interval": "pandas intervals, which polars can neither order nor print. Pass the pandas frame",
    "arrow.opaque": "values of another system's own type. Cast it there",
}


def _is_polars_extension(dtype: pl.DataType) -> bool:
    return isinstance(dtype, getattr(pl, "BaseExtension", ()))


@dataclass(frozen=True)
class Extension:
    name: str
    metadata: str = ""

    @classmethod
    def of_arrow(cls, field: Any) -> Extension | None:
        """A type that its library has not registered with pyarrow is known only by the field's metadata."""
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if isinstance(kind, pa.ExtensionType):
            return cls(kind.extension_name, kind.__arrow_ext_serialize__().decode(errors="replace"))
        if isinstance(kind, pa.BaseExtensionType):
            return cls(kind.extension_name)
        name, metadata = ((field.metadata or {}).get(b"ARROW:extension:" + key, b"") for key in (b"name", b"metadata"))
        return cls(name.decode(), metadata.decode(errors="replace")) if name else None

    @classmethod
    def of_polars(cls, dtype: Any) -> Extension | None:
        if not _is_polars_extension(dtype):
            return None
        with relying("describe extension types"):
            return cls(dtype.ext_name(), dtype.ext_metadata() or "")

    def check(self, what: str) -> None:
        if self.name in _UNREADABLE:
            raise BinsError(f"{what} holds {_UNREADABLE[self.name]}, or make the column text or numbers first.")

    def _meanings(self, stored: pl.Series, is_label: bool) -> pl.Series:
        if self.name == _UUID:
            return pl.Series([str(uuid.UUID(bytes=value)) for value in stored], dtype=pl.String)
        periods = pd.PeriodIndex.from_ordinals(stored.to_numpy(), freq=json.loads(self.metadata)["freq"])
        if is_label:
            return pl.Series(list(map(str, periods)), dtype=pl.String)
        return pl.Series(periods.to_timestamp().as_unit("us").to_numpy())

    def _decode(self, is_label: bool, stored: pl.Series) -> pl.Series:
        distinct = stored.drop_nulls().unique()
        meanings = self._meanings(distinct, is_label)
        if distinct.is_empty():
            return meanings.clear(len(stored))
        return stored.replace_strict(distinct, meanings, default=None)

    def decoded(self, column: pl.Expr, dtype: pl.DataType, *, is_label: bool) -> pl.Expr:
        """As in a pandas frame, a period counts from its start, and as a label it reads as pandas prints it."""
        if _is_polars_extension(dtype):
            with relying("describe extension types"):
                column = column.ext.storage()
        if self.name == _BOOLEAN:
            return column != 0
        if self.name not in (_PERIOD, _UUID):
            return column
        meaning = pl.String() if is_label or self.name == _UUID else pl.Datetime("us")
        return column.map_batches(partial(self._decode, is_label), meaning, is_elementwise=True)
