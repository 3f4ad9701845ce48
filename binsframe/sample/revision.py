"""What only the rows can show: that a column must be read another way. Clean data is never read again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import polars as pl

from binsframe.sample.factors import Factor
from binsframe.sample.glimpse import MOST_ROWS, Glimpse
from binsframe.sample.numbers import spells_missing
from binsframe.sample.rounding import agreeing_decimals
from binsframe.sample.variables import Roles, Variable
from binsframe.sources.source import Source
from binsframe.sources.text import as_strings


def _spells_any_missing(alias: str, batch: pl.DataFrame) -> int:
    return int(spells_missing(as_strings(batch[alias].unique())).any())


def _is_numbers_with_gaps(variable: Variable, labels: pl.Series, read: Source) -> bool:
    """Whether a control is text only because its missing values are spelled out. Else its digits may be codes."""
    if not variable.is_inferred_key or variable.dtype not in (pl.String, pl.Binary):
        return False
    text = as_strings(labels)
    numbers = text.filter(~spells_missing(text)).str.strip_chars().cast(pl.Float64, strict=False)
    if numbers.is_empty() or numbers.has_nulls():
        return False
    return read.reduce("checking text", partial(_spells_any_missing, variable.alias)) > 0


def _revised(variable: Variable, values: pl.Series, read: Source) -> Iterator[Variable]:
    if variable.dtype.is_float():
        decimals = agreeing_decimals(values.head(MOST_ROWS).cast(pl.Float64).to_numpy())
        if decimals is not None:
            yield replace(variable, decimals=decimals)
    elif _is_numbers_with_gaps(variable, values, read):
        yield replace(variable, is_key=False, is_inferred_key=False)


def revisions(
    roles: Roles, groups: pl.DataFrame, factors: Iterable[Factor], glimpse: Glimpse, read: Source
) -> dict[str, Variable]:
    """The variables to read differently, by alias. Rounding matters where values are compared: in axes and keys."""
    seen = [(variable, pl.Series(glimpse.column(variable.alias))) for variable in roles.axes]
    seen += [(variable, groups[variable.alias]) for variable in roles.by]
    seen += [(variable, factor.table[variable.alias]) for factor in factors for variable in factor.term]
    return {new.alias: new for variable, values in seen for new in _revised(variable, values, read)}
