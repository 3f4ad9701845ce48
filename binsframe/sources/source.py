"""The source seam: run a summing task on every batch of rows, and return the total."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import polars as pl

from binsframe import limits
from binsframe.core.threads import in_parallel
from binsframe.sources.progress import Progress
from binsframe.sources.totals import total

T = TypeVar("T")
_WORTH_TWO_THREADS = 200_000
Step = Callable[[pl.DataFrame], pl.DataFrame]


def in_batches(frame: pl.DataFrame) -> list[pl.DataFrame]:
    """Slices of equal size. Even an empty frame is one batch, so that every task returns its shape."""
    count = max(-(-frame.height // limits.batch_rows(frame.width)), 1)
    if frame.height >= _WORTH_TWO_THREADS:
        count += count % 2
    size = -(-frame.height // count)
    return [frame.slice(index * size, size) for index in range(count)]


@dataclass(eq=False)
class Later(Generic[T]):
    """A task whose total is not needed yet. A source that is read for every pass takes it along on the next."""

    source: Source
    label: str
    task: Callable[[pl.DataFrame], T]
    totals: list[T] = field(default_factory=list)  # empty until it has run

    def result(self) -> T:
        if not self.totals:
            self.source.run_now(self)
        return self.totals[0]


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

    def later(self, label: str, task: Callable[[pl.DataFrame], T]) -> Later[T]:
        return Later(self, label, task)

    def run_now(self, later: Later[T]) -> None:
        later.totals.append(self.reduce(later.label, later.task))

    def select(self, columns: Sequence[str]) -> Source:
        """Some columns of a source that has had no steps. It is a chance to read less."""
        return self.map(lambda batch: batch.select(columns))

    def confirm(self) -> None:
        """Refuse a source that does not give the same rows twice, if no second pass has shown that it does."""
        return

    def check_collectable(self, rows: int, what: str) -> None:
        if not self.in_memory:
            remedy = "Sample or filter the rows, or collect the frame yourself if memory allows."
            what = f"{what} needs all rows in memory; their number"
            limits.check_limit(rows, limits.MAX_COLLECTED_ROWS, what, remedy)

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
