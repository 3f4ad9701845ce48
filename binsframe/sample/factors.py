"""Levels of categorical controls, fixed effects and clusters, numbered so that each group owns a run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.sample.variables import Term, aliases, term_name

GROUP = "group"
_WITHIN_INT64 = (pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32)


def level_column(index: int) -> str:
    """Where an encoded batch has each row's level of one of `Sample.factors`."""
    return f"level{index}"


def cluster_column(index: int) -> str:
    """The same for `Sample.clusterings`."""
    return f"cluster_id{index}"


def _by_place(keys: pl.Series, known: pl.Series, values: pl.Series) -> pl.Series | None:
    """Whole numbers that lie close together can index a column, several times faster than they are hashed."""
    if keys.dtype not in _WITHIN_INT64 or known.dtype != keys.dtype or keys.has_nulls() or keys.is_empty():
        return None
    low, high = cast(int, keys.min()), cast(int, keys.max())
    if high - low >= 4 * len(keys):
        return None
    within = known.is_between(low, high)
    by_place = values.clear(high - low + 1).scatter(known.filter(within).cast(pl.Int64) - low, values.filter(within))
    return by_place.gather(keys.cast(pl.Int64) - low if low else keys)


def look_up(batch: pl.DataFrame, table: pl.DataFrame) -> pl.Series:
    """For each row, the table's last column at the keys in its other columns."""
    keys = table.columns[:-1]
    if len(keys) == 1 and (found := _by_place(batch[keys[0]], *table.get_columns())) is not None:
        return found
    return batch.select(keys).join(table, on=keys, how="left", maintain_order="left")[table.columns[-1]]


def group_starts(batch: pl.DataFrame) -> tuple[Array, Array]:
    """The groups that have rows in a batch, which is sorted by group, and where each begins, followed by the end."""
    starts = np.array([0, batch.height])
    if GROUP in batch.columns and batch.height:
        groups = batch[GROUP].to_numpy()
        starts = groups.searchsorted(np.arange(int(groups[-1]) + 2, dtype=groups.dtype))
    present = np.flatnonzero(np.diff(starts))
    return present, np.append(starts[present], batch.height)


def of_key(key: str, values: Array) -> pl.Expr:
    """Each row's value, from one for each number in a column."""
    return pl.lit(float(values[0])) if len(values) == 1 else pl.lit(pl.Series(values)).gather(pl.col(key))


def of_group(values: Array) -> pl.Expr:
    return of_key(GROUP, values)


def spread(batch: pl.DataFrame, values: Array) -> Array:
    """`of_group` as an array that broadcasts against the rows."""
    return values[batch[GROUP].to_numpy()] if GROUP in batch.columns else values


@dataclass(frozen=True)
class Factor:
    """A level belongs to one group: the same label in two groups is two levels."""

    term: Term
    table: pl.DataFrame  # sorted: group, the keys, and the sizes
    n_groups: int

    @property
    def name(self) -> str:
        return term_name(self.term)

    @property
    def keys(self) -> list[str]:
        return list(aliases(self.term))

    @cached_property
    def group(self) -> Array:
        return self.table[GROUP].to_numpy().astype(np.int64)

    @cached_property
    def n_levels(self) -> Array:
        return np.bincount(self.group, minlength=self.n_groups)

    @cached_property
    def starts(self) -> Array:
        return starts_of(self.n_levels)

    @cached_property
    def mass(self) -> Array:
        return self.table["mass"].to_numpy().astype(float)

    @cached_property
    def pooled(self) -> Array:
        """Each level's rank among the labels of all groups together."""
        if self.n_groups == 1:
            return np.arange(self.table.height)
        ranks = self.labels.with_columns(rank=pl.int_range(pl.len()))
        return look_up(self.table, ranks).to_numpy()

    @cached_property
    def labels(self) -> pl.DataFrame:
        return self.table.select(self.keys).unique().sort(self.keys)

    @property
    def is_shared(self) -> bool:
        """Whether a label occurs in several groups."""
        return self.n_groups > 1 and self.labels.height < self.table.height

    def has_columns_of(self, other: Factor) -> bool:
        """If so, each of its levels lies within one of the other's."""
        plain = [own for own in self.term if not own.column.is_computed]  # an expression may be random
        return all(
            any(own.column.same_as(theirs.column) and own.decimals == theirs.decimals for own in plain)
            for theirs in other.term
        )

    def of(self, group: int) -> slice:
        return slice(int(self.starts[group]), int(self.starts[group + 1]))

    def numbering(self, first: Array) -> Array:
        """The levels' numbers, when each group's begin at `first`."""
        numbers: Array = np.arange(self.table.height) + (first - self.starts[:-1])[self.group]
        return numbers

    def codes(self, first: Array) -> pl.DataFrame:
        """A table for `look_up`."""
        keys = [GROUP, *self.keys] if self.n_groups > 1 else self.keys
        return self.table.select(*keys, code=pl.Series(self.numbering(first), dtype=pl.UInt32))
