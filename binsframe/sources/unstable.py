"""What binsframe uses of polars that polars calls unstable. Each part is tried on known rows before it is trusted."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import polars as pl

from binsframe.errors import BinsError

# Takes the columns wanted, a filter, the most rows wanted and a batch size, of which any may be None.
Reader = Callable[[list[str] | None, pl.Expr | None, int | None, int | None], Iterator[pl.DataFrame]]

_KNOWN = pl.DataFrame({"row": range(7)})
_END = "\0end"


@contextmanager
def relying(on: str) -> Iterator[None]:
    """Report a name or a signature that polars has changed as a refusal."""
    try:
        yield
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        raise BinsError(
            f"polars {pl.__version__} does not {on} as binsframe expects. "
            "Upgrade binsframe, or install an earlier polars."
        ) from error


def _expect_known(rows: pl.DataFrame) -> None:
    if not rows.equals(_KNOWN):
        raise ValueError("A trial gave other rows.")


def no_optimisations() -> Any:
    """None if polars has changed them, so that the package still imports, and `check_flags` can say so."""
    try:
        return pl.QueryOptFlags.none()
    except (AttributeError, TypeError):
        return None


@cache
def check_flags() -> None:
    with relying("turn optimisations off"):
        _expect_known(_KNOWN.lazy().collect(engine="in-memory", optimizations=pl.QueryOptFlags.none()))


def _collect_batches(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    return iter(query.collect_batches(chunk_size=rows, maintain_order=True, engine="streaming"))


def _batches_to_the_end(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """polars 1 may end the batches in silence when a query fails, so a last row marks the true end."""
    marked = [own.with_columns(pl.lit(own is not query).alias(_END)) for own in (query, query.clear(1))]
    has_ended = False
    for batch in _collect_batches(pl.concat(marked), rows):
        has_ended = batch.height > 0 and batch[_END][-1]
        if batch.height > has_ended:
            yield batch.drop(_END).head(batch.height - has_ended)
    if not has_ended:
        query.select(pl.all().null_count()).collect(engine="streaming")  # raises the query's own error
        raise BinsError("The scan ended before its last row. Collect the frame, or write it to Parquet, first.")


def batches_of(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    return (_batches_to_the_end if pl.__version__.startswith("1.") else _collect_batches)(query, rows)


def check_batching() -> None:
    with relying("stream batches"):
        _expect_known(pl.concat(list(_collect_batches(_KNOWN.lazy(), 3))))


def scan_of(read: Reader, schema: pl.Schema) -> pl.LazyFrame:
    """A query whose rows come from a Python function."""

    def trial(names: object, predicate: object, most: object, _size: object) -> Iterator[pl.DataFrame]:
        if isinstance(names, list | None) and isinstance(predicate, pl.Expr | None) and isinstance(most, int | None):
            yield from (_KNOWN[:3], _KNOWN[3:])

    with relying("scan a Python source"):
        register = importlib.import_module("polars.io.plugins").register_io_source
        try:
            _expect_known(register(trial, schema=_KNOWN.schema).head(9).collect(engine="in-memory"))
        except pl.exceptions.PolarsError as error:
            raise ValueError("The trial failed.") from error
        scan: pl.LazyFrame = register(read, schema=schema)
    return scan
