"""The pass that finds the groups and levels, and each group's size, ranges and means."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, divide
from binsframe.errors import BinsError, listing
from binsframe.sample.factors import of_group
from binsframe.sample.variables import FREQUENCY, WEIGHT, Roles, Term, Variable, aliases
from binsframe.sources.totals import Table, tabulate

_LARGEST = 1e100  # beyond this, products of two values leave the range of a float


@dataclass(frozen=True)
class Sizes:
    """Of each group, or of each level."""

    rows: Array
    count: Array  # rows, each as many times as its frequency
    mass: Array  # total weight

    @classmethod
    def of(cls, table: pl.DataFrame) -> Sizes:
        return cls(*(table[name].to_numpy().astype(float) for name in ("rows", "count", "mass")))


@dataclass(frozen=True)
class Summary:
    """A numeric column in each group."""

    low: Array
    high: Array
    mean: Array
    mean_square: Array | None = None  # of x alone

    @cached_property
    def range(self) -> Array:
        return np.asarray(self.high - self.low)

    @cached_property
    def varies(self) -> Array:
        return np.asarray(self.range > np.maximum(4 * np.finfo(float).eps * np.abs(self.high), 1e-290))

    @cached_property
    def scale(self) -> Array:
        return np.where(self.varies, self.range, 1.0)

    def standardised(self, column: pl.Expr) -> pl.Expr:
        """Centred and scaled. Within rounding, a constant becomes exactly zero."""
        return (column - of_group(self.mean)) * of_group(divide(self.varies, self.scale))


@dataclass(frozen=True)
class Profile:
    groups: Table
    levels: tuple[Table, ...]  # for each factor: the group's keys, its own, and the sizes

    def summaries(self, roles: Roles) -> dict[str, Summary]:
        table, summaries = self.groups.sorted(), {}
        for variable in _numbers(roles):
            low, high, total = (table[name].to_numpy() for name in _names(variable))
            mass = table["mass"].to_numpy()
            mean_square = divide(table["square of x"].to_numpy(), mass) if variable == roles.x else None
            summaries[variable.alias] = Summary(low, high, np.clip(divide(total, mass), low, high), mean_square)
        return summaries


def weight_of(batch: pl.DataFrame) -> pl.Expr | None:
    """Both kinds of weights together."""
    weights = [pl.col(name) for name in (WEIGHT, FREQUENCY) if name in batch.columns]
    return None if not weights else (weights[0] if len(weights) == 1 else weights[0] * weights[1])


def _numbers(roles: Roles) -> list[Variable]:
    return [variable for variable in roles.variables if not variable.is_key]


def _names(variable: Variable) -> tuple[str, str, str]:
    return f"least {variable.alias}", f"greatest {variable.alias}", f"total {variable.alias}"


def _check_values(variable: Variable, column: pl.Series) -> None:
    def refuse(wrong: pl.Series, problem: str, remedy: str) -> None:
        if wrong.any():
            found = listing((f"{value:g}" for value in column.filter(wrong).unique(maintain_order=True).head(4)), 4)
            raise BinsError(f"{variable.what} has {problem} ({found}). {remedy}")

    cause = "Open-ended dates are stored so" if variable.axis.is_date else "A log of zero gives them"
    refuse(column.is_infinite(), "infinite values", f"{cause}: filter those rows, or make them null.")
    refuse(column.abs() > _LARGEST, "values too large to compute with", "Rescale it, or make them null.")
    if variable.alias in (WEIGHT, FREQUENCY):
        refuse(column < 0, "negative values", "Weights must be zero or more.")
    if variable.alias == FREQUENCY:
        refuse(column != column.floor(), "fractions", "Frequencies count rows; for other weights use weights=.")


def check_groups(count: int) -> None:
    limits.check_limit(count, limits.MAX_GROUPS, "by: the number of groups", "Group by a coarser column.")


def profile_batch(roles: Roles, factors: list[Term], batch: pl.DataFrame) -> Profile:
    weight, by = weight_of(batch), aliases(roles.by)
    sizes = {"rows": None, "count": pl.col(FREQUENCY) if FREQUENCY in batch.columns else None, "mass": weight}
    sums, least, greatest = dict(sizes), {}, {}
    for variable in _numbers(roles):
        column, (low, high, total) = pl.col(variable.alias), _names(variable)
        least[low] = greatest[high] = column
        sums[total] = column if weight is None else column * weight
    sums["square of x"] = pl.col("x") * (pl.col("x") if weight is None else pl.col("x") * weight)
    groups = tabulate(batch, by, sums, least, greatest)
    check_groups(groups.frame.height)
    for variable in _numbers(roles):
        ends = np.concatenate([groups.frame[name].to_numpy() for name in _names(variable)[:2]])
        if variable.alias in (WEIGHT, FREQUENCY) or (np.abs(ends) > _LARGEST).any():
            _check_values(variable, batch[variable.alias])
    return Profile(groups, tuple(tabulate(batch, by + aliases(term), sizes) for term in factors))
