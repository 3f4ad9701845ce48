"""DuckDB relations, read as Arrow batches."""

from __future__ import annotations

import threading
import weakref
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

import duckdb
import pyarrow as pa

from binsframe import limits
from binsframe.errors import BinsError
from binsframe.sources.arrow import ArrowFrame, Batches, reading


def _reader(relation: Any) -> Any:
    read = getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader
    return read(limits.SCAN_BATCH_ROWS)


@dataclass
class _Turn:
    """A reader's batches: those still in DuckDB, and those that were read ahead."""

    reader: Any
    unread: Batches
    call: threading.Event | None  # None if the user reads a result, which must get all its rows
    ahead: deque[Any] = field(default_factory=deque)
    is_cut_short: bool = False

    def close(self) -> None:
        """DuckDB may refuse every other query while a reader is open."""
        self.unread.close()
        self.reader.close()

    def give_way(self) -> None:
        """The reader of a pass that failed may still be open, and its rows are not worth keeping."""
        try:
            if self.call is None:
                self.ahead.extend(self.unread)
            else:
                self.is_cut_short = True
        finally:
            self.close()

    def next(self) -> Any:
        if self.is_cut_short:
            raise BinsError("Two calls read from one DuckDB connection at once. Give each its own, with cursor().")
        return self.ahead.popleft() if self.ahead else next(self.unread, None)


class _Connection:
    """It serves one reader at a time. If two are opened, as in a join of two results, the first is read ahead."""

    _in_use: ClassVar[weakref.WeakSet[_Connection]] = weakref.WeakSet()
    _finding = threading.Lock()

    def __init__(self, marker: Any) -> None:
        self._marker, self._lock = marker, threading.RLock()
        self._latest: _Turn | None = None

    @classmethod
    def of(cls, relation: Any) -> _Connection:
        """A relation does not name its connection, but it can be combined only with others of the same."""
        with cls._finding:
            for known in list(cls._in_use):
                with known._lock, suppress(duckdb.Error):
                    relation.project("1").union(known._marker)
                    return known
            cls._in_use.add(new := cls(relation.project("1")))
        return new

    def _make_way(self) -> None:
        if self._latest is not None:
            self._latest.give_way()

    def schema(self, relation: Any) -> Any:
        with self._lock:
            self._make_way()
            with closing(_reader(relation.limit(0))) as reader:
                return reader.schema

    def end(self, call: threading.Event) -> None:
        """polars reports a query's failure while its threads may still be reading, or be about to begin."""
        with self._lock:
            call.set()
            if self._latest is not None and self._latest.call is call:
                self._latest.give_way()

    def batches(self, relation: Any, positions: Sequence[int], call: threading.Event | None) -> Batches:
        """`call` is set once the call that wants these rows has ended."""
        columns = ", ".join(f"#{position + 1}" for position in positions)
        with self._lock:
            if call is not None and call.is_set():
                raise BinsError("The call that was reading this relation has ended.")
            self._make_way()
            # On a join itself, #n also counts the second copy of a shared key, which the relation does not show.
            reader = _reader(relation.project("*").project(columns))
            turn = self._latest = _Turn(reader, (batch for batch in reader), call)
        try:
            while True:
                with self._lock:
                    batch = turn.next()
                if batch is None:
                    return
                yield batch
        finally:
            with self._lock:
                turn.close()


class DuckDBFrame(ArrowFrame):
    def __init__(self, relation: Any) -> None:
        self._call = threading.Event()
        with reading(duckdb.Error):
            self._connection = _Connection.of(relation)
            fields = self._connection.schema(relation)
        # DuckDB may number a name that repeats, if only in another case, and so take that of another column.
        counts, names = Counter(relation.columns), zip(fields, relation.columns, strict=True)
        named = [own.with_name(name) if counts[name] == 1 else own for own, name in names]
        super().__init__(relation, pa.schema(named))

    def _categories(self, position: int) -> list[str] | None:
        return list(dict(self._data.types[position].children)["values"])

    def _batches(self, positions: Sequence[int]) -> Batches:
        with reading(duckdb.Error):
            yield from self._connection.batches(self._data, positions, None if self._is_result else self._call)

    def close(self) -> None:
        self._connection.end(self._call)
        super().close()
