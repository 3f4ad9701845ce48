"""Spark frames, classic or Connect: each partition runs the polars query on its worker, and only sums come back."""

from __future__ import annotations

import pickle
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import polars as pl
import pyarrow as pa

from binsframe import limits
from binsframe.errors import BinsError
from binsframe.sources.arrow import TableFrame
from binsframe.sources.conversion import from_arrow
from binsframe.sources.frame import Frame, evaluating
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Projection
from binsframe.sources.source import Source, T
from binsframe.sources.streaming import StreamingSource
from binsframe.sources.totals import total

_Outcome = tuple[list[Exception], Any]  # any errors, and a total

_FAN_IN = 64
_PIECES = "partition long, start long, piece binary"  # of a pickled outcome
_PIECE_BYTES = 1 << 18  # Java needs many times a value's size to hand it to Python
_OFFSET = re.compile(r"(?:UTC?|GMT)?([+-])(\d\d?):?(\d\d)?")
_FAILED_IMPORT = re.compile(r"(ModuleNotFound|Import)Error: .*")


@contextmanager
def _running() -> Iterator[None]:
    """Report Spark's complaint about a query or a job as a refusal."""
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # toArrow reports the job that it cancelled
            raise error.__context__ from None
        if failed := _FAILED_IMPORT.search(str(error)):
            remedy = "Install binsframe on every worker, with the versions of it and of polars that the driver has."
            raise BinsError(f"A Spark worker lacks a package ({failed[0]}). {remedy}") from error
        reason = re.split(r"\n\s*(?:at |JVM stacktrace)", str(error))[0]
        raise BinsError(f"Spark could not read the rows: {reason.strip()}") from error


@contextmanager
def _cancelling(session: Any) -> Iterator[None]:
    """Classic pyspark would leave the block's jobs running after Ctrl-C. Spark Connect has no context, and no need."""
    with ExitStack() as afterwards:
        if context := getattr(session, "sparkContext", None):
            context.addJobTag(tag := f"binsframe-{uuid.uuid4()}")
            afterwards.callback(context.removeJobTag, tag)
            afterwards.callback(context.cancelJobsWithTag, tag)
        yield


@dataclass(frozen=True)
class _Reader:
    """Turns Spark's arrays into the projection."""

    projection: Projection
    inputs: Any  # their Arrow schema, under the user's names

    def __call__(self, arrays: Iterable[Any]) -> pl.DataFrame:
        columns = zip(self.inputs, arrays, strict=True)
        rows = pl.DataFrame({own.name: from_arrow(values.cast(own.type)) for own, values in columns})
        with evaluating():
            return self.projection.select(rows)

    def empty(self) -> pl.DataFrame:
        return self(self.inputs.empty_table().columns)


def _joined(batches: Iterable[Any], rows: int) -> Iterator[Any]:
    """Tables of about so many rows. Spark's own batches are too small to be worth a query each."""
    held, count = [], 0
    for batch in batches:
        held.append(batch)
        count += batch.num_rows
        if count >= rows:
            yield pa.Table.from_batches(held)
            held, count = [], 0
    if count:
        yield pa.Table.from_batches(held)


def _packed(partition: int, parts: Iterable[_Outcome]) -> Any:
    """An error travels as data: Spark would retry the task, and then keep only the text."""
    try:
        outcome: _Outcome = total(parts) or ([], None)
    except (BinsError, pl.exceptions.PolarsError) as error:
        outcome = [error], None
    pickled = pickle.dumps(outcome)
    starts = range(0, len(pickled), _PIECE_BYTES)
    pieces = [pickled[start : start + _PIECE_BYTES] for start in starts]
    return pa.record_batch({"partition": [partition] * len(starts), "start": starts, "piece": pieces})


def _unpacked(pieces: Iterable[Any]) -> Iterator[_Outcome]:
    for _, own in groupby(sorted(pieces, key=itemgetter("partition", "start")), itemgetter("partition")):
        yield pickle.loads(b"".join(row["piece"] for row in own))


def _sum_partition(read: _Reader, rows: int, task: Callable[[pl.DataFrame], Any], batches: Any) -> Iterator[Any]:
    from pyspark import TaskContext

    parts: Iterator[_Outcome] = (([], task(read(table.columns))) for table in _joined(batches, rows))
    yield _packed(TaskContext.get().partitionId(), parts)


def _add_neighbours(table: pa.Table) -> pa.Table:
    return pa.table(_packed(max(table["partition"].to_pylist()), _unpacked(table.to_pylist())))


@dataclass(frozen=True, kw_only=True)
class SparkSource(StreamingSource):
    inputs: Any
    read: _Reader
    batch_rows: int
    is_gathering: bool = False
    partitions: list[int] = field(default_factory=list)  # how many each pass had; shared, as `seen` is

    def run(self, task: Callable[[pl.DataFrame], T]) -> T:
        with _running(), _cancelling(self.inputs.sparkSession):
            pieces = self.inputs.mapInArrow(partial(_sum_partition, self.read, self.batch_rows, task), _PIECES)
            # Thousands of totals would swamp the driver, but a few are not worth a shuffle.
            if not self.is_gathering and (not self.partitions or self.partitions[-1] > _FAN_IN):
                neighbours = pieces.groupBy((pieces["partition"] / _FAN_IN).cast("long"))
                pieces = neighbours.applyInArrow(_add_neighbours, _PIECES)
            # toArrow keeps nothing in Java's heap, but may wait for its job to end after Ctrl-C.
            collected = pieces.toArrow().to_pylist() if self.is_gathering else pieces.collect()
        self.partitions.append(max((row["partition"] + 1 for row in collected), default=0))
        result: T | None
        errors, result = total(_unpacked(collected)) or ([], None)
        if errors:
            raise errors[0]
        return task(self.read.empty()) if result is None else result

    def collect(self) -> pl.DataFrame:
        """In partitions of one batch, since a larger one's rows could exhaust Java's heap, and so end the session."""
        inputs = self.inputs.repartition(self.seen[0].rows // self.batch_rows + 1)
        rows = Source.collect(replace(self, inputs=inputs, is_gathering=True, partitions=[]))
        return rows.sort(pl.all())  # so that the bootstrap's draws do not depend on Spark's order


def _session_zone(frame: Any) -> str:
    """Java has several spellings of a fixed offset, and Arrow one."""
    zone: str = frame.sparkSession.conf.get("spark.sql.session.timeZone")
    if offset := _OFFSET.fullmatch(zone):
        return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}"
    return "UTC" if zone == "Z" else zone


def _arrow_type(kind: Any, zone: str) -> Any:
    """Null for a type that Arrow lacks, which does no harm until the column is read."""
    from pyspark.sql.pandas.types import to_arrow_type

    try:
        return pa.timestamp("us", zone) if kind.typeName() == "timestamp" else to_arrow_type(kind)
    except (TypeError, AssertionError, NotImplementedError):
        return pa.null()


class SparkFrame(TableFrame):
    """An empty table stands in for it, where only names and types are needed."""

    has_row_order = False

    def __init__(self, frame: Any) -> None:
        import pyspark

        if tuple(map(int, pyspark.__version__.split(".")[:2])) < (4, 1):
            raise BinsError(f"binsframe needs pyspark 4.1 or later, not {pyspark.__version__}. Or call .toPandas().")
        with _running():
            self._spark, self._fields, self._zone = frame, frame.schema.fields, _session_zone(frame)
        types = [(own.name, _arrow_type(own.dataType, self._zone)) for own in self._fields]
        super().__init__(pa.schema(types).empty_table())

    def _check_type(self, position: int) -> None:
        name, kind = self.labels[position], self._fields[position].dataType.simpleString()
        if self._dtype(position) != pl.Null or kind == "void":
            return
        if kind == "timestamp":
            remedy = "Set spark.sql.session.timeZone to a name such as America/New_York, or cast it to timestamp_ntz."
            raise BinsError(f"{name!r} is in the session's time zone, {self._zone}, which polars lacks. {remedy}")
        raise BinsError(f"{name!r} is a Spark {kind}, which polars cannot read. Cast it in Spark first.")

    def _reader(self, projection: Projection) -> _Reader:
        for position in projection.inputs:
            self._check_type(position)
        if (culprit := self._needs_all_rows(projection)) is not None:
            raise BinsError(
                f"The expression for {culprit.name!r} needs other rows, as a window, a lag or a mean does, and Spark "
                "keeps them apart and in no order. Compute it as a column in Spark first."
            )
        return _Reader(projection, pa.schema(map(self._schema.field, projection.inputs)))

    def _inputs(self, projection: Projection) -> list[Any]:
        """Quoted, or else Spark would take a name with a dot for a nested field."""
        names = {at: self._fields[at].name.replace("`", "``") for at in projection.inputs}
        return [self._spark[f"`{name}`"].alias(f"input{at}") for at, name in names.items()]

    def open(self, projection: Projection, progress: Progress, numbered: bool) -> tuple[Source, pl.Schema]:
        if numbered:
            raise BinsError(
                "subsample and data= pick rows by their position, and Spark keeps no order of rows. "
                "Remove subsample; give data= a sample, as in frame.sample(0.01).toPandas()."
            )
        read = self._reader(projection)
        with _running():
            inputs = self._spark.select(self._inputs(projection))
        rows = min(limits.batch_rows(len(projection.columns)), limits.SCAN_BATCH_ROWS)
        return SparkSource(inputs=inputs, read=read, batch_rows=rows, progress=progress), read.empty().schema

    def steadied(self, projection: Projection) -> Frame:
        return self  # each row is binned by its own values

    def with_column(self, projection: Projection, compute: Callable[[pl.DataFrame], pl.Series], name: str) -> Any:
        from pyspark.sql.functions import arrow_udf
        from pyspark.sql.types import LongType

        if name.lower() in (own.name.lower() for own in self._fields):
            raise BinsError(f"name: the frame has a column that Spark may take for {name!r}. Pass another name.")
        read = self._reader(projection)
        column = arrow_udf(lambda *arrays: compute(read(arrays)).to_arrow(), LongType())
        return self._spark.select("*", column(*self._inputs(projection)).alias(name))
