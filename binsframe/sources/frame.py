"""What binsframe needs of a user's frame."""

from __future__ import annotations

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import polars as pl

from binsframe.errors import BinsError
from binsframe.sources.expressions import is_elementwise
from binsframe.sources.extensions import Extension
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Column, Projection
from binsframe.sources.source import MemorySource, Source, in_batches

ROW_NUMBER = "row"


@contextmanager
def evaluating(advice: str = "") -> Iterator[None]:
    """Report polars' complaint about a user's expression or query as a refusal."""
    try:
        yield
    except pl.exceptions.PolarsError as error:
        reason = str(error).strip().splitlines()[0]
        raise BinsError(f"polars could not evaluate the columns: {reason}{advice}") from error
    except BinsError as error:
        error.args = (str(error).partition("\n\n")[0],)  # polars appends the query in which a check of ours failed
        raise


class Frame(ABC):
    """A user's frame. It is never changed, and columns not in use are never read or converted."""

    has_row_order = True

    @property
    @abstractmethod
    def labels(self) -> list[Hashable]: ...

    @property
    def index_labels(self) -> list[Hashable]:
        """The levels of a pandas index. Their positions follow those of the columns."""
        return []

    def offset(self, position: int) -> dt.timedelta | None:
        """A column's fixed offset from UTC, if polars has no zone for it."""
        return None

    def extension(self, position: int) -> Extension | None:
        """A column's Arrow extension type, if it has one."""
        return None

    def has_value_labels(self, position: int) -> bool:
        """Whether a column holds numbers of which some were replaced by their labels."""
        return False

    @abstractmethod
    def outline(self, positions: Sequence[int]) -> pl.LazyFrame:
        """These columns, without rows: enough to expand a selector or name an expression."""

    def _needs_all_rows(self, projection: Projection) -> Column | None:
        """The first column in which a row's value depends on other rows, as in a window or a lag."""
        for column in projection.columns.values():
            if column.expression is not None:
                inputs = sorted(column.inputs) if column.context is None else range(len(self.labels))
                if not is_elementwise(column.expression, self.outline(inputs)):
                    return column
        return None

    @abstractmethod
    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        """The selected columns and, if `numbered`, a row number that every pass repeats."""

    def steadied(self, projection: Projection) -> Frame:
        """The frame from which `open` and a later `with_column` get the same rows, or else an error."""
        return self

    @abstractmethod
    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        """The frame plus an Int64 column, computed row by row from the projection."""

    def exporter(self, groups: Sequence[Column]) -> Callable[[pl.DataFrame], Any]:
        """Turns a result that begins with `groups` into the user's kind of frame. It holds no rows."""
        return _unchanged

    def close(self) -> None:
        """The call has ended, well or not, and must leave no reader open. A lazy result can still be read."""
        return


def _unchanged(result: pl.DataFrame) -> pl.DataFrame:
    return result


def named_apart(labels: Iterable[Hashable]) -> list[str]:
    """Names for polars. One that repeats as text is made unique."""
    names: dict[str, None] = {}
    for place, name in enumerate(map(str, labels)):
        names[f"{name}\0{place}" if name in names else name] = None
    return list(names)


def with_row_numbers(rows: pl.DataFrame, first: int = 0) -> pl.DataFrame:
    """polars' own row index has 32 bits, which a scan can outrun."""
    return rows.with_columns(pl.int_range(first, first + rows.height, dtype=pl.Int64, eager=True).alias(ROW_NUMBER))


def memory_source(rows: pl.DataFrame, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
    rows = with_row_numbers(rows) if numbered else rows
    return MemorySource(in_batches(rows), progress), rows.schema
