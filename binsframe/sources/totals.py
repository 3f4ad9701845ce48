"""Partial totals, and how those of two batches add up."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from binsframe import limits
from binsframe.core.threads import is_called_back
from binsframe.sources.unstable import no_optimisations

# Sharing subexpressions would store the products that the engine otherwise fuses with their sums.
AS_WRITTEN = no_optimisations()


def engine() -> Literal["streaming", "in-memory"]:
    """The streaming engine fuses products with their sums, several times faster even in memory.

    But it waits for polars' threads, which may all be waiting for a function that polars has called.
    """
    return "in-memory" if is_called_back() else "streaming"


def computed(query: pl.LazyFrame) -> pl.DataFrame:
    """A query that gives a row for each of a batch's. The streaming engine gains nothing there."""
    return query.collect(engine="in-memory", optimizations=AS_WRITTEN)


def aggregate(rows: pl.DataFrame | pl.LazyFrame, keys: Sequence[str], totals: list[pl.Expr]) -> pl.DataFrame:
    """`totals` within each value of the keys; with no keys, one row."""
    # The streaming engine adds in an order that varies between runs, and gains nothing on few rows. polars hands it
    # a group-by in memory too, unless the keys are sorted.
    is_small = isinstance(rows, pl.DataFrame) and rows.height < limits.FEWEST_STREAMED_ROWS
    lazy = rows.lazy().sort(keys, maintain_order=True) if is_small and keys else rows.lazy()
    query = lazy.group_by(keys).agg(totals) if keys else lazy.select(totals)
    return query.collect(engine="in-memory" if is_small else engine(), optimizations=AS_WRITTEN)


@dataclass(frozen=True)
class Table:
    """Totals by key. Columns add up, but for those in `least` and `greatest`, which keep their extreme."""

    frame: pl.DataFrame
    keys: tuple[str, ...]
    least: tuple[str, ...] = ()
    greatest: tuple[str, ...] = ()

    def __add__(self, other: Table) -> Table:
        added = [name for name in self.frame.columns if name not in (*self.keys, *self.least, *self.greatest)]
        totals = [pl.col(name).sum() for name in added]
        totals += [pl.col(name).min() for name in self.least] + [pl.col(name).max() for name in self.greatest]
        both = pl.concat([self.frame, other.frame.select(self.frame.columns)])
        return replace(self, frame=aggregate(both, self.keys, totals))

    def sorted(self) -> pl.DataFrame:
        return self.frame.sort(self.keys) if self.keys else self.frame


def tabulate(
    rows: pl.DataFrame | pl.LazyFrame,
    keys: Sequence[str],
    sums: Mapping[str, pl.Expr | None],
    least: Mapping[str, pl.Expr] | None = None,
    greatest: Mapping[str, pl.Expr] | None = None,
) -> Table:
    """A batch's `Table`. A sum of None counts the rows."""
    least, greatest = least or {}, greatest or {}
    totals = [(pl.len().cast(pl.Int64) if term is None else term.sum()).alias(name) for name, term in sums.items()]
    totals += [term.min().alias(name) for name, term in least.items()]
    totals += [term.max().alias(name) for name, term in greatest.items()]
    return Table(aggregate(rows, keys, totals), tuple(keys), tuple(least), tuple(greatest))


def add(one: Any, other: Any) -> Any:
    """The total of two partial results. Tuples, and records that define no sum, add by field; lists join."""
    if one is None or other is None:
        return other if one is None else one
    if isinstance(one, tuple):
        return tuple(map(add, one, other))
    if hasattr(one, "__add__"):
        return one + other
    return type(one)(*(add(getattr(one, field.name), getattr(other, field.name)) for field in dataclasses.fields(one)))


def total(parts: Iterable[Any]) -> Any:
    """Add in a balanced tree, so that a large table is not copied again for every batch."""
    pending: list[tuple[int, Any]] = []
    for part in parts:
        depth = 0
        while pending and pending[-1][0] == depth:
            part, depth = add(pending.pop()[1], part), depth + 1
        pending.append((depth, part))
    result = None
    while pending:
        result = add(pending.pop()[1], result)
    return result
