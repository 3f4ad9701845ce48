"""Sources that are read again for every pass, and so never hold all their rows."""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.core.threads import in_parallel
from binsframe.errors import BinsError
from binsframe.sources.frame import ROW_NUMBER, with_row_numbers
from binsframe.sources.progress import Progress
from binsframe.sources.source import Later, Source, Step, T
from binsframe.sources.totals import total
from binsframe.sources.unstable import batches_of


def _bits(column: pl.Series) -> Array:
    """The same for a value whatever else its batch holds. A null float reads as NaN."""
    if column.dtype == pl.Float64:
        return column.to_numpy().view(np.uint64)
    return (column.cast(pl.String) if column.dtype == pl.Categorical else column).hash().to_numpy()


@dataclass(frozen=True)
class _Fingerprint:
    """Checksums that do not depend on the batches. Only the one with the row number depends on the rows' order."""

    rows: int
    checksums: dict[tuple[str, ...], int]  # of each column, of all together, and of all with the row number

    @classmethod
    def of(cls, batch: pl.DataFrame) -> _Fingerprint:
        bits = {column.name: _bits(column) for column in batch.get_columns()}
        values = tuple(name for name in bits if name != ROW_NUMBER)
        keys = {*((name,) for name in values), values, tuple(bits)}
        return cls(batch.height, {key: int(reduce(np.bitwise_xor, map(bits.__getitem__, key)).sum()) for key in keys})

    def differences(self, other: _Fingerprint) -> list[tuple[str, ...]]:
        return [key for key, own in self.checksums.items() if other.checksums.get(key, own) != own]

    def __add__(self, other: _Fingerprint) -> _Fingerprint:
        checksums = {key: (own + other.checksums[key]) % 2**64 for key, own in self.checksums.items()}
        return _Fingerprint(self.rows + other.rows, checksums)


def _run(steps: tuple[Step, ...], tasks: list[tuple[int, Callable[[pl.DataFrame], Any]]], batch: pl.DataFrame) -> Any:
    """Each task comes with the number of steps that its batch has had."""
    batch = batch.rechunk()  # once, or else every view of a column in numpy would be a copy
    fingerprint, stages = _Fingerprint.of(batch), [batch]
    for step in steps:
        stages.append(step(stages[-1]))
    return fingerprint, tuple(task(stages[depth]) for depth, task in tasks)


@dataclass(frozen=True, kw_only=True)
class StreamingSource(Source):
    """Replays its steps in every pass, and checks that each pass saw the same rows."""

    progress: Progress
    steps: tuple[Step, ...] = ()
    fewest_rows: int = 0  # that an earlier look at the source found
    # Shared with the sources mapped from it.
    seen: list[_Fingerprint] = field(default_factory=list)  # in each pass
    waiting: list[tuple[tuple[Step, ...], Later[Any]]] = field(default_factory=list)

    @abstractmethod
    def run(self, task: Callable[[pl.DataFrame], T]) -> T:
        """The total of the task over the batches as they are read."""

    @property
    def in_memory(self) -> bool:
        return False

    def map(self, step: Step) -> Source:
        return replace(self, steps=(*self.steps, step))

    def later(self, label: str, task: Callable[[pl.DataFrame], T]) -> Later[T]:
        later = Later(self, label, task)
        self.waiting.append((self.steps, later))
        return later

    def run_now(self, later: Later[T]) -> None:
        self.reduce(later.label, lambda batch: None)

    def _is_on_the_way(self, steps: tuple[Step, ...]) -> bool:
        return len(steps) <= len(self.steps) and all(map(operator.is_, steps, self.steps))

    def reduce(self, label: str, task: Callable[[pl.DataFrame], T]) -> T:
        self.progress.start_pass(label)
        riders = [(len(steps), later) for steps, later in self.waiting if self._is_on_the_way(steps)]
        self.waiting[:] = [(steps, later) for steps, later in self.waiting if not self._is_on_the_way(steps)]
        tasks = [(len(self.steps), task), *((depth, later.task) for depth, later in riders)]
        result: T
        try:
            fingerprint, (result, *totals) = self.run(partial(_run, self.steps, tasks))
        except Exception:
            # Rows that changed can break a task before the pass ends. If so, that is the error to give.
            if self.seen:
                self._check(self.run(_Fingerprint.of))
            raise
        self._check(fingerprint)
        for (_, later), own in zip(riders, totals, strict=True):
            later.totals.append(own)
        return result

    def confirm(self) -> None:
        if len(self.seen) < 2:
            self.reduce("confirming rows", lambda batch: None)

    def _check(self, seen: _Fingerprint) -> None:
        self.seen.append(seen)
        first = self.seen[0]
        if seen.rows < self.fewest_rows:
            raise changed(f"at least {self.fewest_rows:,}", seen.rows)
        differences = seen.differences(first)
        if seen.rows != first.rows or any(ROW_NUMBER not in key for key in differences):
            raise changed(f"{first.rows:,}", seen.rows)
        if differences:
            raise BinsError(
                "subsample picks rows by their position, and these come in another order each time they are read, "
                "as they do after a merge or a shuffle. Sort, persist or collect the frame first, or remove subsample."
            )


def changed(at_first: str, then: int) -> BinsError:
    return BinsError(
        f"The data changed between passes: {at_first} rows at first, and then {then:,} rows that are not the same. "
        "A file may have been rewritten, a stream used up, or a step of the query may be random, or round "
        "differently each time, as a group-by mean does. Collect the frame, or write it to Parquet, first."
    )


def _numbered(batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    first = 0
    for batch in batches:
        yield with_row_numbers(batch, first)
        first += batch.height


@dataclass(frozen=True, kw_only=True)
class ScanSource(StreamingSource):
    """A polars query, run by the streaming engine."""

    query: pl.LazyFrame
    numbered: bool

    def select(self, columns: Sequence[str]) -> Source:
        return replace(self, query=self.query.select(columns), numbered=False, waiting=[])

    def run(self, task: Callable[[pl.DataFrame], T]) -> T:
        rows = min(limits.batch_rows(len(self.query.collect_schema())), limits.SCAN_BATCH_ROWS)
        batches = batches_of(self.query, rows)
        result: T | None = total(in_parallel(task, _numbered(batches) if self.numbered else batches))
        if result is not None:
            return result
        empty = self.query.clear().collect()
        return task(with_row_numbers(empty) if self.numbered else empty)
