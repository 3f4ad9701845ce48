"""The source seam: run a summing task on every batch of rows, and return the total."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import polars as pl

from binsframe import limits
from binsframe.core.threads import in_parallel
from binsframe.sources.progress import Progress

T = TypeVar("T")
# Sharing subexpressions would store the products that the engine otherwise fuses with their sums.
AS_WRITTEN = pl.QueryOptFlags.none()
_WORTH_TWO_THREADS = 200_000
Step = Callable[[pl.DataFrame], pl.DataFrame]


@dataclass(frozen=True)
class Table:
    """Partial totals by key. Columns named `min_…` and `max_…` keep their extreme; the others add up."""

    frame: pl.DataFrame
    keys: tuple[str, ...]

    def __add__(self, other: Table) -> Table:
        def merge(name: str) -> pl.Expr:
            column = pl.col(name)
            return {"min_": column.min(), "max_": column.max()}.get(name[:4], column.sum())

        totals = [merge(name) for name in self.frame.columns if name not in self.keys]
        return Table(aggregate(pl.concat([self.frame, other.frame]), self.keys, totals), self.keys)


def aggregate(rows: pl.DataFrame | pl.LazyFrame, keys: Iterable[str | pl.Expr], totals: list[pl.Expr]) -> pl.DataFrame:
    """`totals` within each value of the keys; with no keys, one row."""
    keys, lazy = list(keys), rows.lazy()
    query = lazy.group_by(keys).agg(totals) if keys else lazy.select(totals)
    # The streaming engine fuses the products with their sums, several times faster even in memory.
    return query.collect(engine="streaming", optimizations=AS_WRITTEN)


def add(one: Any, other: Any) -> Any:
    """The total of two partial results. Tuples and records add by field; lists join."""
    if one is None or other is None:
        return other if one is None else one
    if isinstance(one, tuple):
        return tuple(map(add, one, other))
    if dataclasses.is_dataclass(one) and not isinstance(one, Table | type):
        names = [field.name for field in dataclasses.fields(one)]
        return type(one)(*(add(getattr(one, name), getattr(other, name)) for name in names))
    return one + other


def total(parts: Iterable[Any]) -> Any:
    """Add in a balanced tree, so that a large table is not copied again for every batch."""
    pending: list[tuple[int, Any]] = []
    for part in parts:
        depth = 0
        while pending and pending[-1][0] == depth:
            part, depth = add(pending.pop()[1], part), depth + 1
        pending.append((depth, part))
    result = None
    while pending:
        result = add(pending.pop()[1], result)
    return result


def in_batches(frame: pl.DataFrame) -> list[pl.DataFrame]:
    """Slices of equal size. Even an empty frame is one batch, so that every task returns its shape."""
    count = max(-(-frame.height // limits.batch_rows(frame.width)), 1)
    if frame.height >= _WORTH_TWO_THREADS:
        count += count % 2
    size = -(-frame.height // count)
    return [frame.slice(index * size, size) for index in range(count)]


class Source(ABC):
    """Rows in batches. Tasks and steps may run in other processes, so they must not capture a source."""

    progress: Progress

    @property
    @abstractmethod
    def in_memory(self) -> bool: ...

    @abstractmethod
    def map(self, step: Step) -> Source:
        """The source whose batches are those of this one, transformed."""

    @abstractmethod
    def reduce(self, label: str, task: Callable[[pl.DataFrame], T]) -> T:
        """One pass. `label` says what it is for on the progress bar."""

    def collect(self) -> pl.DataFrame:
        return pl.concat(self.reduce("collecting rows", lambda batch: [batch]), rechunk=True)


@dataclass(frozen=True)
class MemorySource(Source):
    """Batches held in memory. A step runs once, and its result is kept."""

    batches: list[pl.DataFrame]
    progress: Progress

    @property
    def in_memory(self) -> bool:
        return True

    def map(self, step: Step) -> Source:
        return MemorySource(list(in_parallel(step, self.batches)), self.progress)

    def reduce(self, label: str, task: Callable[[pl.DataFrame], T]) -> T:
        self.progress.start_pass(label)
        result: T = total(in_parallel(task, self.batches))
        return result
