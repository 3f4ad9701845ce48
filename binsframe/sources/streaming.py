"""Sources that are read again for every pass, and so never hold all their rows."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import polars as pl

from binsframe import limits
from binsframe.core.threads import in_parallel
from binsframe.errors import BinsError
from binsframe.sources.progress import Progress
from binsframe.sources.source import Source, Step, T, total


def _fingerprint(batch: pl.DataFrame) -> tuple[int, int]:
    """The row count and a checksum that depends on neither the order of the rows nor the batches."""
    stable = batch.with_columns(pl.col(pl.Categorical).cast(pl.String))
    return batch.height, int(stable.hash_rows().to_numpy().sum())


def _run(steps: tuple[Step, ...], task: Callable[[pl.DataFrame], Any], batch: pl.DataFrame) -> Any:
    fingerprint = _fingerprint(batch)
    for step in steps:
        batch = step(batch)
    return fingerprint, task(batch)


@dataclass(frozen=True, kw_only=True)
class StreamingSource(Source):
    """Replays its steps in every pass, and checks that each pass saw the same rows."""

    progress: Progress
    steps: tuple[Step, ...] = ()
    first_seen: list[tuple[int, int]] = field(default_factory=list)  # shared with the sources mapped from it

    @abstractmethod
    def run(self, task: Callable[[pl.DataFrame], T]) -> T:
        """The total of the task over the batches as they are read."""

    @property
    def in_memory(self) -> bool:
        return False

    def map(self, step: Step) -> Source:
        return replace(self, steps=(*self.steps, step))

    def reduce(self, label: str, task: Callable[[pl.DataFrame], T]) -> T:
        self.progress.start_pass(label)
        result: T
        try:
            fingerprint, result = self.run(partial(_run, self.steps, task))
        except Exception:
            # Rows that changed can break a task before the pass ends. If so, that is the error to give.
            if self.first_seen:
                self._check(self.run(_fingerprint))
            raise
        self._check(fingerprint)
        return result

    def _check(self, fingerprint: tuple[int, int]) -> None:
        seen = (fingerprint[0], fingerprint[1] % 2**64)
        if not self.first_seen:
            self.first_seen.append(seen)
        if seen != self.first_seen[0]:
            raise BinsError(
                f"The data changed between passes: {self.first_seen[0][0]:,} rows at first, and then "
                f"{seen[0]:,} rows that are not the same. A file may have been rewritten, or a step of the query "
                "may be random, or round differently each time, as a group-by mean does. "
                "Collect the frame, or write it to Parquet, first."
            )


@dataclass(frozen=True, kw_only=True)
class ScanSource(StreamingSource):
    """A polars query, run by the streaming engine."""

    query: pl.LazyFrame

    def run(self, task: Callable[[pl.DataFrame], T]) -> T:
        rows = min(limits.batch_rows(len(self.query.collect_schema())), limits.SCAN_BATCH_ROWS)
        batches = self.query.collect_batches(chunk_size=rows, engine="streaming")
        result: T | None = total(in_parallel(task, batches))
        return result if result is not None else task(self.query.clear().collect())
