"""A table with everything decided."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from binsframe.output.tables.digits import Format


@dataclass(frozen=True)
class Column:
    """The values keep their type, so that the user can format them anew."""

    label: str
    values: pl.Series
    text: Format | list[Format] = str  # for all rows, or for each
    is_numeric: bool = False

    def texts(self) -> list[str]:
        formats = self.text if isinstance(self.text, list) else [self.text] * len(self.values)
        return ["" if value is None else text(value) for text, value in zip(formats, self.values, strict=True)]


@dataclass(frozen=True)
class Sheet:
    title: str
    columns: list[Column]
    notes: list[str]
