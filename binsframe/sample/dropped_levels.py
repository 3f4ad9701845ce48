"""Drop, repeatedly, the rows of levels that say nothing of the curve: singletons, and levels without events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.effects import peel_singletons
from binsframe.errors import BinsError, DroppedRowsWarning, listing, warn
from binsframe.sample.cleaning import count_by_group
from binsframe.sample.encoder import Encoder
from binsframe.sample.factors import level_column
from binsframe.sample.sample import Sample, describe_rows
from binsframe.sample.variables import FREQUENCY, Roles
from binsframe.sources.totals import Table, add, tabulate

_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class _Bound:
    """A value of an outcome that only an infinite effect can fit."""

    alias: str
    value: float
    applies: Array  # to each level; not in a group whose every row is there, which keeps its rows

    @property
    def column(self) -> str:
        return f"{self.alias} is not {self.value}"


def _bounds(sample: Sample, values: Sequence[float]) -> list[_Bound]:
    levels = np.diff(sample.level_starts)
    return [
        _Bound(outcome.alias, value, np.repeat(sample.summary(outcome).range > 0, levels))
        for outcome in sample.roles.outcomes
        for value in values
    ]


def _tabulate_levels(keys: list[list[str]], bounds: list[_Bound], batch: pl.DataFrame) -> tuple[Table, ...]:
    sums = {"count": pl.col(FREQUENCY) if FREQUENCY in batch.columns else None}
    sums |= {bound.column: (pl.col(bound.alias) != bound.value).cast(pl.Int64) for bound in bounds}
    return tuple(tabulate(batch, own, sums) for own in keys)


def _has_level_at_bound(sample: Sample, levels: list[str], bounds: list[_Bound]) -> bool:
    if not bounds or not levels:
        return False
    tables = sample.encoded.reduce("checking levels", partial(_tabulate_levels, [[name] for name in levels], bounds))
    return any((table.frame[bound.column] == 0).any() for table in tables for bound in bounds)


def _peel(table: pl.DataFrame, levels: list[str], n_effects: int, bounds: list[_Bound], n_levels: int) -> Array:
    """The turn at which each level is emptied: even for singletons, odd for a bound, or never.

    `table` has a row for each combination of levels. Only the last `n_effects` factors lose their singletons.
    """
    combinations = table.select(levels).cast(pl.Int64).to_numpy()
    turns, left = np.full(n_levels, _NEVER), np.ones(table.height, dtype=bool)

    def by_level(column: str) -> Array:
        return np.bincount(combinations[left].ravel(), np.repeat(table[column].to_numpy()[left], len(levels)), n_levels)

    for turn in range(0, 2 * n_levels + 2, 2):
        if n_effects:
            effects = combinations[left, -n_effects:]
            empty = peel_singletons(effects, table["count"].to_numpy()[left], n_levels)
            turns[effects[empty[effects]]] = turn
            left &= (turns[combinations] == _NEVER).all(axis=1)
        at_bound = np.zeros(n_levels, dtype=bool)
        for bound in bounds:
            at_bound |= bound.applies & (by_level(bound.column) == 0) & (by_level("count") > 0)
        if not at_bound.any():
            break
        turns[at_bound] = turn + 1
        left &= ~at_bound[combinations].any(axis=1)
    return turns


def _turn_of_rows(encoder: Encoder, levels: list[str], turns: Array, batch: pl.DataFrame) -> Array:
    numbered = encoder.numbered(batch)
    return np.asarray(np.min([turns[numbered[level].to_numpy()] for level in levels], axis=0))


def _count_drops(roles: Roles, turn_of_rows: partial[Array], batch: pl.DataFrame) -> tuple[Table, Table]:
    turn = turn_of_rows(batch)
    is_singleton, is_at_bound = turn % 2 == 0, (turn % 2 == 1) & (turn != _NEVER)
    return count_by_group(roles, batch.filter(is_singleton)), count_by_group(roles, batch.filter(is_at_bound))


def without_idle_levels(sample: Sample, drop_singletons: bool, bound_values: Sequence[float]) -> Sample:
    """`bound_values` are the values of y that the loss fits only with an infinite index."""
    roles, bounds = sample.roles, _bounds(sample, bound_values)
    levels = [level_column(index) for index in range(0 if bounds else len(sample.categorical), len(sample.factors))]
    n_effects = len(sample.absorbed) if drop_singletons else 0
    has_singletons = n_effects and any((factor.table["count"] == 1).any() for factor in sample.absorbed)
    if not has_singletons and not _has_level_at_bound(sample, levels, bounds):
        return sample
    [table] = sample.encoded.reduce("finding levels to drop", partial(_tabulate_levels, [levels], bounds))
    turns = _peel(table.frame, levels, n_effects, bounds, int(sample.level_starts[-1]))
    turn_of_rows = partial(_turn_of_rows, sample.encoder, levels, turns)
    singletons, at_bound = sample.rows.reduce("counting dropped rows", partial(_count_drops, roles, turn_of_rows))
    _announce(sample, int(singletons.frame["dropped"].sum()), int(at_bound.frame["dropped"].sum()), bound_values)
    rest = describe_rows(roles, sample.rows.map(lambda batch: batch.filter(turn_of_rows(batch) == _NEVER)))
    return replace(rest, dropped=add(sample.dropped, singletons + at_bound), singletons=singletons)


def _announce(sample: Sample, singletons: int, at_bound: int, bound_values: Sequence[float]) -> None:
    effects, factors = (listing(repr(factor.name) for factor in some) for some in (sample.absorbed, sample.factors))
    outcomes = " or ".join(repr(outcome.name) for outcome in sample.roles.outcomes)
    constant = f"a level of {factors} where {outcomes} is " + " or ".join(f"always {value:g}" for value in bound_values)
    if singletons == sample.sizes.rows.sum():
        raise BinsError(f"absorb: no rows are left, since each is alone in a level of {effects}. Use coarser effects.")
    if singletons + at_bound == sample.sizes.rows.sum():
        raise BinsError(f"No rows are left, since each is in {constant} (separation). Use coarser levels.")
    if singletons:
        text = f"Dropped {singletons:,} singleton row(s), each alone in a level of {effects}. "
        warn(DroppedRowsWarning, "singletons", text + "Pass drop_singletons=False to keep them.")
    if at_bound:
        text = f"Dropped {at_bound:,} row(s), each in {constant}: such a level's effect is infinite."
        warn(DroppedRowsWarning, "separated", text)
