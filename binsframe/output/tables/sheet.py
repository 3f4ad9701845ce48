"""A table with everything decided, and its translation for great_tables."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

from binsframe.output.optional import require
from binsframe.output.wording import as_tex

if TYPE_CHECKING:
    from great_tables import GT


@dataclass(frozen=True)
class Column:
    """The values keep their type, so that the user can format them anew."""

    label: str
    values: pl.Series
    text: Callable[[Any], str] = str
    is_numeric: bool = False


@dataclass(frozen=True)
class Sheet:
    title: str
    columns: list[Column]
    notes: list[str]


def _cell(escape: Callable[[str], str], column: Column, value: Any) -> str:
    return "" if value is None else escape(column.text(value))


def _plain(text: str) -> Any:
    """great_tables' own escaping differs between its releases, and reads braces in a label as units."""
    from great_tables._text import Text

    class Plain(Text):
        def to_html(self) -> str:
            return html.escape(self.text)

        def to_latex(self) -> str:
            return as_tex(self.text)

    return Plain(text)


def as_great_table(sheet: Sheet) -> GT:
    require("great_tables", "tables", "table")
    from great_tables import GT
    from great_tables._gt_data import FormatFns

    table = GT(pl.DataFrame([column.values for column in sheet.columns])).tab_header(_plain(sheet.title))
    for column in sheet.columns:
        name, as_html = column.values.name, partial(_cell, html.escape, column)
        formats: Any = FormatFns(html=as_html, latex=partial(_cell, as_tex, column), default=as_html)
        table = table.fmt(formats, name).cols_align("right" if column.is_numeric else "left", name)
        table = table.cols_label({name: _plain(column.label)})
    for note in sheet.notes:
        table = table.tab_source_note(_plain(note))
    return table
