"""polars frames, in memory or scanned."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import polars as pl

from binsframe import limits
from binsframe.core.threads import is_called_back
from binsframe.errors import BinsError
from binsframe.sources.extensions import Extension
from binsframe.sources.frame import Frame, evaluating, memory_source
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Projection, Query
from binsframe.sources.source import Source
from binsframe.sources.streaming import ScanSource
from binsframe.sources.totals import engine
from binsframe.sources.unstable import check_batching


def scan_source(
    query: pl.LazyFrame, progress: Progress, numbered: bool, seen: int | None = None
) -> tuple[Source, pl.Schema]:
    """A small result is read once and kept, unless an earlier look has `seen` rows that every pass must give again."""
    if seen is None or is_called_back():
        head = query.head(limits.SMALL_SCAN_ROWS + 1).collect(engine=engine())
        if head.height <= limits.SMALL_SCAN_ROWS:
            return memory_source(head, progress, numbered)
        seen = head.height
    if is_called_back():
        raise BinsError(
            "A scan cannot be streamed from inside a polars query, or on another thread that Python did not start. "
            "Make the call outside the query, with by= for groups, or collect the frame first."
        )
    check_batching()
    return ScanSource(query=query, numbered=numbered, progress=progress, fewest_rows=seen), query.collect_schema()


def first_look(query: pl.LazyFrame) -> tuple[pl.LazyFrame | None, int | None]:
    """A small query's whole result, which cannot then change; or else the number of rows that were seen."""
    most = min(limits.SMALL_SCAN_ROWS, limits.HELD_FRAME_VALUES // max(len(query.collect_schema()), 1))
    try:
        head = query.head(most + 1).collect(engine=engine())
    except (BinsError, pl.exceptions.PolarsError):
        return None, 0  # a column that cannot be read does no harm until it is asked for
    return (head.lazy(), None) if head.height <= most else (None, head.height)


class PolarsFrame(Frame):
    def __init__(self, frame: pl.DataFrame | pl.LazyFrame, seen: int | None = None) -> None:
        self._frame, self._seen = frame, seen
        with evaluating():
            self._schema = frame.collect_schema()

    @cached_property
    def labels(self) -> list[Hashable]:
        return list(self._schema)

    def extension(self, position: int) -> Extension | None:
        return Extension.of_polars(self._schema.dtypes()[position])

    def outline(self, positions: Sequence[int]) -> pl.LazyFrame:
        columns = list(self._schema.items())
        return pl.LazyFrame(schema=dict(columns[position] for position in positions))

    def _query(self, projection: Projection) -> Query:
        return projection.query(self._schema, range(len(self._schema)))

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        with evaluating():
            if isinstance(self._frame, pl.DataFrame):
                return memory_source(self._query(projection).select(self._frame), progress, numbered)
            return scan_source(self._query(projection).select(self._frame), progress, numbered, self._seen)

    def steadied(self, projection: Projection) -> Frame:
        if isinstance(self._frame, pl.DataFrame):
            return self
        rows, seen = first_look(self._frame)
        return PolarsFrame(self._frame if rows is None else rows, seen)

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        query = self._query(projection)
        if isinstance(self._frame, pl.DataFrame):
            return self._frame.hstack([compute(query.select(self._frame)).alias(name)])
        column = pl.struct(query.columns).map_batches(
            lambda rows: compute(rows.struct.unnest()), return_dtype=pl.Int64, is_elementwise=True
        )
        return self._frame.with_columns(query.before).with_columns(*query.after, column.alias(name))
