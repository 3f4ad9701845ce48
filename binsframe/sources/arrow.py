"""pyarrow tables and datasets, and other sources of Arrow batches: a polars scan of the columns in use."""

from __future__ import annotations

import datetime as dt
from abc import abstractmethod
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import polars as pl
import pyarrow as pa

from binsframe.errors import BinsError
from binsframe.sources.conversion import arrow_offset, from_arrow
from binsframe.sources.extensions import Extension
from binsframe.sources.frame import Frame, evaluating, memory_source, named_apart
from binsframe.sources.polars import PolarsFrame, first_look, scan_source
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Projection
from binsframe.sources.source import Source
from binsframe.sources.streaming import changed
from binsframe.sources.unstable import scan_of

Batches = Generator[Any, None, None]


class _TableOrDataset(Protocol):
    def to_batches(self) -> Any: ...


class _Relation(Protocol):
    def sql_query(self) -> str: ...


class _SparkFrame(Protocol):
    def toArrow(self) -> Any: ...


ArrowSource: TypeAlias = _TableOrDataset | _Relation | _SparkFrame


@contextmanager
def reading(*failures: type[Exception]) -> Iterator[None]:
    """Report a source's complaint about its query or files as a refusal."""
    try:
        yield
    except (pa.ArrowException, OSError, *failures) as error:
        raise BinsError(f"The rows could not be read: {error}") from error


class ArrowFrame(Frame):
    def __init__(self, data: Any, schema: Any) -> None:
        self._data, self._schema = data, schema
        self._names = named_apart(schema.names)
        self._dtypes: dict[int, pl.DataType] = {}
        self._length: int | None = None  # once it has been read to the end
        self._held: pl.LazyFrame | None = None
        self._seen: int | None = None
        self._is_result = False  # once `with_column` has handed its scan to the user
        self._readers: list[Batches] = []

    @abstractmethod
    def _batches(self, positions: Sequence[int]) -> Batches:
        """Of these columns alone, in the same order every time."""

    @cached_property
    def labels(self) -> list[Hashable]:
        return list(self._schema.names)

    def offset(self, position: int) -> dt.timedelta | None:
        return arrow_offset(self._schema.field(position).type)

    def extension(self, position: int) -> Extension | None:
        return Extension.of_arrow(self._schema.field(position))

    def _categories(self, position: int) -> list[str] | None:
        """Those of an ordered dictionary of text, which costs a pass over that column."""
        if not self._schema.field(position).type.ordered:
            return None
        found: dict[str, None] = {}
        for batch in self._batches([position]):
            found |= dict.fromkeys(label for label in batch.column(0).dictionary.to_pylist() if label is not None)
        return list(found)

    def _declared(self, position: int) -> pl.DataType:
        try:
            return from_arrow(pa.nulls(0, self._schema.field(position).type)).dtype
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return pl.Null()  # a type that polars lacks does no harm until the column is read

    def _dtype(self, position: int) -> pl.DataType:
        if position not in self._dtypes:
            dtype = self._declared(position)
            categories = self._categories(position) if dtype == pl.Categorical else None
            self._dtypes[position] = dtype if categories is None else pl.Enum(categories)
        return self._dtypes[position]

    def outline(self, positions: Sequence[int]) -> pl.LazyFrame:
        return pl.LazyFrame(schema={self._names[position]: self._dtype(position) for position in positions})

    def _converted(self, batch: Any, positions: Sequence[int]) -> pl.DataFrame:
        columns = zip(positions, batch.columns, strict=True)
        return pl.DataFrame({self._names[at]: self._conforming(from_arrow(values), at) for at, values in columns})

    def _conforming(self, column: pl.Series, position: int) -> pl.Series:
        dtype = self._dtype(position)
        if column.dtype == pl.String and dtype == pl.Decimal:
            raise BinsError(
                f"{self._names[position]!r} has whole numbers of over 38 digits. Cast it to text or floats."
            )
        return column if column.dtype == dtype else column.cast(pl.String).cast(dtype)

    def _check_length(self, length: int) -> None:
        """A stream that is used up, or a reader whose connection ran another query, ends early and says nothing."""
        if self._length not in (None, length):
            raise changed(f"{self._length:,}", length)
        self._length = length

    def _scan(self, positions: Sequence[int]) -> pl.LazyFrame:
        if self._held is not None:
            return self._held.select(pl.nth(positions))

        def read(
            names: list[str] | None, predicate: pl.Expr | None, most: int | None, _size: int | None
        ) -> Generator[pl.DataFrame, None, None]:
            wanted = positions if names is None else [self._names.index(name) for name in names] or positions[:1]
            length = 0
            with closing(self._batches(wanted)) as batches:
                for batch in batches:
                    length += batch.num_rows
                    rows = self._converted(batch.slice(0, most), wanted)
                    most = None if most is None else most - rows.height
                    if most == 0:
                        batches.close()  # polars may never ask again, and an open reader holds DuckDB's connection
                    yield rows if predicate is None else rows.filter(predicate)
            if most != 0:
                self._check_length(length)

        def kept(*arguments: Any) -> Batches:
            """At Ctrl-C polars lets go of its reader, in whose clean-up Python would ignore the KeyboardInterrupt."""
            reader = read(*arguments)
            if not self._is_result:
                self._readers.append(reader)
            return reader

        return scan_of(kept, self.outline(positions).collect_schema())

    def close(self) -> None:
        self._readers.clear()

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        with evaluating():
            return scan_source(projection.select(self._scan(projection.inputs)), progress, numbered, self._seen)

    def steadied(self, projection: Projection) -> Frame:
        if len(set(self.labels)) < len(self.labels):
            raise BinsError("assign returns a polars frame, in which no two columns can have one name. Rename them.")
        if isinstance(whole := self._whole(), pl.LazyFrame):
            self._held, self._seen = first_look(whole)
        return self

    def _whole(self) -> pl.DataFrame | pl.LazyFrame:
        return self._scan(range(len(self._names)))

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        self._is_result = True
        with evaluating():
            return PolarsFrame(self._whole()).with_column(projection, compute, name)


class TableFrame(ArrowFrame):
    """It is in memory already, and most types pass to polars without a copy."""

    def __init__(self, table: Any) -> None:
        super().__init__(table, table.schema)

    def _batches(self, positions: Sequence[int]) -> Batches:
        yield from self._data.select(list(positions)).to_batches()

    def _conforming(self, column: pl.Series, position: int) -> pl.Series:
        return super()._conforming(column, position) if column.dtype == pl.Categorical else column

    def _read(self, positions: Sequence[int]) -> pl.DataFrame:
        return self._converted(self._data.select(list(positions)), positions)

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        with evaluating():
            return memory_source(projection.select(self._read(projection.inputs)), progress, numbered)

    def _whole(self) -> pl.DataFrame:
        return self._read(range(len(self._names)))


class DatasetFrame(ArrowFrame):
    def __init__(self, dataset: Any) -> None:
        super().__init__(dataset, dataset.schema)

    def _batches(self, positions: Sequence[int]) -> Batches:
        import pyarrow.dataset as ds

        # By reference, since a name with a dot would be taken for a nested field.
        columns = {str(position): ds.field(self._schema.names[position]) for position in positions}
        with reading():
            yield from self._data.to_batches(columns=columns, batch_readahead=2, fragment_readahead=1)
