"""What binsframe needs of a user's frame."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from binsframe.errors import BinsError
from binsframe.sources.progress import Progress
from binsframe.sources.source import MemorySource, Source, in_batches

ROW_NUMBER = "row"


@dataclass(frozen=True)
class Column:
    """A column in use: one of the frame's, by position, or an expression over some of them."""

    name: str
    inputs: tuple[int, ...]
    expression: pl.Expr | None = None
    context: pl.Schema | None = None  # of the whole frame, if the expression holds a selector

    def same_as(self, other: Column) -> bool:
        if self.expression is None or other.expression is None:
            return self.expression is other.expression and self.inputs == other.inputs
        return self.expression.meta.eq(other.expression)


@dataclass(frozen=True)
class Projection:
    """The columns in use, under internal names, so that no name of the user's can collide or be a pattern."""

    columns: dict[str, Column]

    @cached_property
    def inputs(self) -> list[int]:
        return sorted({position for column in self.columns.values() for position in column.inputs})

    @property
    def context(self) -> pl.Schema | None:
        return next((column.context for column in self.columns.values() if column.context is not None), None)

    def expressions(self, positions: Sequence[int]) -> list[pl.Expr]:
        """For a frame that holds the user's columns at these positions."""
        return [
            (pl.nth(positions.index(column.inputs[0])) if column.expression is None else column.expression).alias(name)
            for name, column in self.columns.items()
        ]


@contextmanager
def evaluating() -> Iterator[None]:
    """Report polars' complaint about a user's expression or query as a refusal."""
    try:
        yield
    except pl.exceptions.PolarsError as error:
        reason = str(error).strip().splitlines()[0]
        raise BinsError(f"polars could not evaluate the columns: {reason}") from error


class Frame(ABC):
    """A user's frame. It is never changed, and columns not in use are never read or converted."""

    @property
    @abstractmethod
    def labels(self) -> list[Hashable]: ...

    @abstractmethod
    def outline(self, positions: Sequence[int]) -> pl.LazyFrame:
        """These columns, without rows: enough to expand a selector or name an expression."""

    @abstractmethod
    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        """The selected columns and, if `numbered`, a row number that every pass repeats."""

    @abstractmethod
    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        """The frame plus an Int64 column, computed row by row from the projection."""

    def exporter(self, groups: Sequence[Column]) -> Callable[[pl.DataFrame], Any]:
        """Turns a result that begins with `groups` into the user's kind of frame. It holds no rows."""
        return _unchanged


def _unchanged(result: pl.DataFrame) -> pl.DataFrame:
    return result


def memory_source(rows: pl.DataFrame, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
    rows = rows.with_row_index(ROW_NUMBER) if numbered else rows
    return MemorySource(in_batches(rows), progress), rows.schema
