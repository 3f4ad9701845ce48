"""polars frames, in memory or scanned."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import polars as pl

from binsframe import limits
from binsframe.sources.frame import ROW_NUMBER, Frame, Projection, evaluating, memory_source
from binsframe.sources.progress import Progress
from binsframe.sources.source import Source
from binsframe.sources.streaming import ScanSource


class PolarsFrame(Frame):
    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame
        with evaluating():
            self._schema = frame.collect_schema()

    @cached_property
    def labels(self) -> list[Hashable]:
        return list(self._schema)

    def outline(self, positions: Sequence[int]) -> pl.LazyFrame:
        columns = list(self._schema.items())
        return pl.LazyFrame(schema=dict(columns[position] for position in positions))

    def _expressions(self, projection: Projection) -> list[pl.Expr]:
        return projection.expressions(range(len(self._schema)))

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        with evaluating():
            if isinstance(self._frame, pl.DataFrame):
                return memory_source(self._frame.select(self._expressions(projection)), progress, numbered)
            query = self._frame.select(self._expressions(projection))
            head = query.head(limits.SMALL_SCAN_ROWS + 1).collect(engine="streaming")
        if head.height <= limits.SMALL_SCAN_ROWS:
            return memory_source(head, progress, numbered)
        query = query.with_row_index(ROW_NUMBER) if numbered else query
        return ScanSource(query=query, progress=progress), query.collect_schema()

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        if isinstance(self._frame, pl.DataFrame):
            return self._frame.hstack([compute(self._frame.select(self._expressions(projection))).alias(name)])
        column = pl.struct(self._expressions(projection)).map_batches(
            lambda rows: compute(rows.struct.unnest()), return_dtype=pl.Int64, is_elementwise=True
        )
        return self._frame.with_columns(column.alias(name))
