"""The pass that finds the groups and levels, and each group's size, ranges and means."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.errors import BinsError, listing
from binsframe.sample.dataset import FREQUENCY, WEIGHT, Dataset, Variable
from binsframe.sources.source import Table, aggregate

_LARGEST = 1e100  # beyond this, products of two values leave the range of a float


@dataclass(frozen=True)
class Profile:
    groups: pl.DataFrame  # sorted: the keys, the sizes, and min_, max_ and sum_ of each number
    levels: list[pl.DataFrame]  # for each factor: the group's keys, its own, and the sizes


def weight_of(batch: pl.DataFrame) -> pl.Expr | None:
    """Both kinds of weights together."""
    weights = [pl.col(name) for name in (WEIGHT, FREQUENCY) if name in batch.columns]
    return None if not weights else (weights[0] if len(weights) == 1 else weights[0] * weights[1])


def _check_values(variable: Variable, column: pl.Series) -> None:
    def refuse(wrong: pl.Series, problem: str, remedy: str) -> None:
        if wrong.any():
            found = listing((f"{value:g}" for value in column.filter(wrong).unique(maintain_order=True).head(4)), 4)
            raise BinsError(f"{variable.what} has {problem} ({found}). {remedy}")

    refuse(
        column.is_infinite(),
        "infinite values",
        "A log of zero gives them: filter those rows, or make them null.",
    )
    refuse(column.abs() > _LARGEST, "values too large to compute with", "Rescale it, or make them null.")
    if variable.alias in (WEIGHT, FREQUENCY):
        refuse(column < 0, "negative values", "Weights must be zero or more.")
    if variable.alias == FREQUENCY:
        refuse(column != column.floor(), "fractions", "Frequencies count rows; for other weights use weights=.")


def check_groups(count: int) -> None:
    limits.check_limit(count, limits.MAX_GROUPS, "by: the number of groups", "Group by a coarser column.")


def _profile_batch(
    numbers: list[Variable], by: tuple[str, ...], factors: list[tuple[str, ...]], batch: pl.DataFrame
) -> tuple[Table, tuple[Table, ...]]:
    weight, rows = weight_of(batch), pl.len().cast(pl.Float64)
    sizes = [
        rows.alias("rows"),
        (pl.col(FREQUENCY).sum() if FREQUENCY in batch.columns else rows).alias("count"),
        (rows if weight is None else weight.sum()).alias("mass"),
    ]
    totals = list(sizes)
    for variable in numbers:
        column, alias = pl.col(variable.alias), variable.alias
        totals += [column.min().alias(f"min_{alias}"), column.max().alias(f"max_{alias}")]
        if variable.role in ("y", "controls"):
            totals.append((column if weight is None else column * weight).sum().alias(f"sum_{alias}"))
    groups = aggregate(batch, by, totals)
    check_groups(groups.height)
    for variable in numbers:
        ends = np.concatenate([groups[f"{end}_{variable.alias}"].to_numpy() for end in ("min", "max")])
        if variable.alias in (WEIGHT, FREQUENCY) or (np.abs(ends) > _LARGEST).any():
            _check_values(variable, batch[variable.alias])
    levels = tuple(Table(aggregate(batch, by + keys, sizes), by + keys) for keys in factors)
    return Table(groups, by), levels


def profile(dataset: Dataset, by: tuple[str, ...], factors: list[tuple[str, ...]]) -> Profile:
    numbers = [variable for variable in dataset.variables if not variable.is_key]
    groups, levels = dataset.source.reduce("finding groups", partial(_profile_batch, numbers, by, factors))
    check_groups(groups.frame.height)
    return Profile(groups.frame.sort(by) if by else groups.frame, [table.frame for table in levels])
