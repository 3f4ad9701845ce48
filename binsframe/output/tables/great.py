"""A sheet as a great_tables `GT`, whose text stays text in both HTML and LaTeX.

great_tables' own escaping differs between its releases, and reads braces in a label as units. Escaping for each format
takes two classes that it does not export, so a trial table first checks that they still do their job.
"""

from __future__ import annotations

import html
from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import polars as pl
from great_tables import GT

from binsframe.errors import BinsError
from binsframe.output.tables.sheet import Column, Sheet
from binsframe.output.wording import as_tex


def _unsupported() -> BinsError:
    return BinsError(
        f"table cannot escape text with great_tables {version('great_tables')}, which has changed how that is done. "
        "Upgrade binsframe, or pip install 'great-tables<=1.2.0'."
    )


try:
    from great_tables._gt_data import FormatFns
    from great_tables._text import Text
except ImportError as error:
    raise _unsupported() from error


class _Plain(Text):
    def to_html(self) -> str:
        return html.escape(self.text)

    def to_latex(self) -> str:
        return as_tex(self.text)


def _cell(escape: Callable[[str], str], texts: dict[Any, str], value: Any) -> str:
    return escape(texts[value])


def _formatted(table: GT, column: Column) -> GT:
    """A formatter sees a value and not its row, so a value that is printed in two ways takes two formatters."""
    formatters: list[tuple[dict[Any, str], list[int]]] = []
    for row, (value, text) in enumerate(zip(column.values, column.texts(), strict=True)):
        if all(texts.get(value, text) != text for texts, _ in formatters):
            formatters.append(({}, []))
        texts, rows = next(each for each in formatters if each[0].get(value, text) == text)
        texts[value] = text
        rows.append(row)
    for texts, rows in formatters:
        as_html = partial(_cell, html.escape, texts)
        formats: Any = FormatFns(html=as_html, latex=partial(_cell, as_tex, texts), default=as_html)
        table = table.fmt(formats, column.values.name, rows if len(formatters) > 1 else None)
    return table


def _translated(sheet: Sheet) -> GT:
    table = GT(pl.DataFrame([column.values for column in sheet.columns])).tab_header(_Plain(sheet.title))
    for column in sheet.columns:
        name = column.values.name
        table = _formatted(table, column).cols_align("right" if column.is_numeric else "left", name)
        table = table.cols_label({name: _Plain(column.label)})
    for note in sheet.notes:
        table = table.tab_source_note(_Plain(note))
    return table


@cache
def _check_escaping() -> None:
    title, label, cell, note = texts = [f"{part}<&_|" for part in ("title", "label", "cell", "note")]
    try:
        trial = _translated(Sheet(title, [Column(label, pl.Series("trial", [cell]))], [note]))
        page, latex = trial.as_raw_html(), trial.as_latex()
    except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
        raise _unsupported() from error
    if not all(html.escape(text) in page and as_tex(text) in latex for text in texts):
        raise _unsupported()


def as_great_table(sheet: Sheet) -> GT:
    _check_escaping()
    return _translated(sheet)
