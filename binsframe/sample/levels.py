"""Whether an x that is text has levels, or is numbers that were read as text."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import polars as pl

from binsframe import limits
from binsframe.errors import BinsError
from binsframe.sample.labels import check_labels, look_like_quantities
from binsframe.sample.numbers import STATA_MISSING, is_text, spells_missing, to_float
from binsframe.sample.variables import Variable
from binsframe.sources.source import Source
from binsframe.sources.text import as_strings
from binsframe.sources.totals import Table, tabulate


def _some_labels(alias: str, batch: pl.DataFrame) -> Table:
    """Enough to show that there are too many."""
    table = tabulate(as_strings(batch[alias]).drop_nulls().to_frame(), [alias], {"rows": None})
    return replace(table, frame=table.frame.head(2 * limits.MAX_LEVELS))


def with_levels(x: Variable, read: Source, known: tuple[str, ...]) -> Variable:
    """Without them it is parsed as numbers, which says what is wrong with it. Those that are `known` come first."""
    if not is_text(x.dtype) or x.is_presence:
        return x
    table = read.reduce("finding levels", partial(_some_labels, x.alias)).sorted()
    table = table.filter(~pl.col(x.alias).is_in(list(STATA_MISSING)))
    labels, rows = table[x.alias], table["rows"]
    if known and len(levels := tuple(dict.fromkeys([*known, *labels]))) <= limits.MAX_LEVELS:
        return replace(x, levels=levels)
    with suppress(BinsError):
        to_float(labels.cast(x.dtype) if x.dtype == pl.Enum else labels, "")
        return x
    numeric, dated = look_like_quantities(labels)
    is_mostly_numbers = rows.filter(numeric | dated).sum() > rows.filter(~spells_missing(labels)).sum() / 2
    # Ordered levels such as 0, 1, 2 and "3+" are no stray text.
    is_declared = x.dtype == pl.Enum and not x.column.has_value_labels and labels.str.contains(r"\d").all()
    if is_mostly_numbers and not is_declared:
        return x
    if len(labels) > limits.MAX_LEVELS:
        if not labels.str.contains(r"^\W*\d").any():
            raise BinsError(f"{x.what} is text with over {limits.MAX_LEVELS} levels. Pool them, or use another x.")
        return x
    check_labels(x, labels)
    return replace(x, levels=tuple(labels.cast(x.dtype).sort() if x.dtype == pl.Enum else labels))
