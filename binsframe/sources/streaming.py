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
from binsframe.core.threads import blocks, in_parallel
from binsframe.errors import BinsError
from binsframe.sources.frame import with_row_numbers
from binsframe.sources.progress import Progress
from binsframe.sources.source import Later, Source, Step, T
from binsframe.sources.totals import total


@dataclass(frozen=True)
class _Fingerprint:
    """Checksums that depend on neither the order of the rows nor the batches."""

    rows: int
    checksums: dict[tuple[str, ...], int]  # of each column, and of all together

    @classmethod
    def of(cls, batch: pl.DataFrame) -> _Fingerprint:
        checksums: dict[tuple[str, ...], int] = {}
        columns = []
        for column in batch.get_columns():
            if column.dtype == pl.Float64 and not column.has_nulls():
                bits = column.to_numpy().view(np.uint64)
            else:
                bits = (column.cast(pl.String) if column.dtype == pl.Categorical else column).hash().to_numpy()
            checksums[(column.name,)] = int(bits.sum())
            columns.append(bits)
        if batch.width > 1:
            checksums[tuple(batch.columns)] = (
                sum(
                    int(reduce(np.bitwise_xor, (bits[some] for bits in columns)).sum())
                    for some in blocks(batch.height, 1 << 15)
                )
                % 2**64
            )
        return cls(batch.height, checksums)

    def __add__(self, other: _Fingerprint) -> _Fingerprint:
        checksums = {key: (own + other.checksums[key]) % 2**64 for key, own in self.checksums.items()}
        return _Fingerprint(self.rows + other.rows, checksums)


def _run(steps: tuple[Step, ...], tasks: list[tuple[int, Callable[[pl.DataFrame], Any]]], batch: pl.DataFrame) -> Any:
    """Each task comes with the number of steps that its batch has had."""
    batch = batch.rechunk()  # once, or else every view of a column in numpy would be a copy
    stages = [batch]
    for step in steps:
        stages.append(step(stages[-1]))
    return _Fingerprint.of(batch), tuple(task(stages[depth]) for depth, task in tasks)


@dataclass(frozen=True, kw_only=True)
class StreamingSource(Source):
    """Replays its steps in every pass, and checks that each pass saw the same rows."""

    progress: Progress
    steps: tuple[Step, ...] = ()
    # Shared with the sources mapped from it.
    first_seen: list[_Fingerprint] = field(default_factory=list)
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
            if self.first_seen:
                self._check(self.run(_Fingerprint.of))
            raise
        self._check(fingerprint)
        for (_, later), own in zip(riders, totals, strict=True):
            later.totals.append(own)
        return result

    def _check(self, seen: _Fingerprint) -> None:
        if not self.first_seen:
            self.first_seen.append(seen)
        first = self.first_seen[0]
        if seen.rows != first.rows or any(first.checksums.get(key, own) != own for key, own in seen.checksums.items()):
            raise BinsError(
                f"The data changed between passes: {first.rows:,} rows at first, and then "
                f"{seen.rows:,} rows that are not the same. A file may have been rewritten, or a step of the query "
                "may be random, or round differently each time, as a group-by mean does. "
                "Collect the frame, or write it to Parquet, first."
            )


def _batches(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    return iter(query.collect_batches(chunk_size=rows, maintain_order=True, engine="streaming"))


def check_batching() -> None:
    """polars calls `collect_batches` unstable, so a scan starts by seeing that it gives each row once, in order."""
    known = pl.DataFrame({"row": range(7)})
    try:
        works = pl.concat(list(_batches(known.lazy(), 3))).equals(known)
    except (AttributeError, TypeError, ValueError):
        works = False
    if not works:
        raise BinsError(
            f"polars {pl.__version__} does not stream batches as binsframe expects. "
            "Upgrade binsframe, install an earlier polars, or collect the frame first."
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
        batches = _batches(self.query, rows)
        result: T | None = total(in_parallel(task, _numbered(batches) if self.numbered else batches))
        if result is not None:
            return result
        empty = self.query.clear().collect()
        return task(with_row_numbers(empty) if self.numbered else empty)
