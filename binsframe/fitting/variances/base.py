"""What a variance provides: each group's covariance, that across groups, and degrees of freedom."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import DensityRule, Loss, RowTerms, Solution, Terms
from binsframe.fitting.variances.nested import NestedEffects
from binsframe.fitting.variances.units import ClusterUnits, RowUnits, Units
from binsframe.groups import Failure, PerGroup
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Roles
from binsframe.sources.source import Source

RowTask = Callable[[pl.DataFrame, RowTerms], Any]


class Shared(Protocol):
    """What one group's estimate has in common with those of others."""

    def cross(self, other: Any) -> Array | None:
        """The covariance of the two groups' coefficients. None if they are independent."""


@dataclass(frozen=True)
class Covariance:
    whole: Array  # of the spline coefficients at the evaluation point, and then of the controls'
    without_curvature: Array  # spline coefficients that therefore have no standard error
    shared: Shared | None = None

    @property
    def curve(self) -> Array:
        return self.whole[: len(self.without_curvature), : len(self.without_curvature)]

    @property
    def controls(self) -> Array:
        """The variance of each control's coefficient."""
        return np.diag(self.whole)[len(self.without_curvature) :]

    def across(self, other: Covariance) -> Array | None:
        """With another group's coefficients. None if the two have no cluster in common."""
        return None if self.shared is None else self.shared.cross(other.shared)


@dataclass(frozen=True)
class Fitted:
    """A solution whose variance is wanted."""

    binned: Binned
    loss: Loss
    solution: Solution
    with_controls: bool = True  # their coefficients' own variance counts
    density: DensityRule | None = None  # in place of the loss's own
    rider: RowTask | None = None  # a task that shares the pass over the rows' scores
    nested: NestedEffects | None = None  # whose mean's error is to count

    def for_sandwich(self, is_even: bool = False) -> Solution:
        return self.loss.for_sandwich(self.binned, self.solution, self.density, is_even)


class Variance(ABC):
    uses_curvature = True

    def check(self, roles: Roles) -> None:  # noqa: B027
        """Refuse a design that it is not built for."""

    def require_clusters(self, sample: Sample, group: int) -> None:
        if sample.n_clusters is not None and sample.n_clusters[group] < 2:
            raise Failure("There is one cluster, and a clustered variance needs at least two. Cluster more finely.")

    def described(self, sample: Sample, group: int) -> str | None:
        """What a group's result should say of it, if the option's own text does not."""
        return None

    def units(self, binned: Binned, ends: Array) -> Units:
        """What it takes to be independent, which sets its degrees of freedom."""
        return ClusterUnits(binned, ends) if binned.sample.clusters else RowUnits(binned, ends)

    @abstractmethod
    def estimate(self, fitted: Fitted) -> tuple[PerGroup[Covariance], Any]:
        """With the total of the rider."""


def require_enough(count: float, n_coefficients: int) -> None:
    if count <= n_coefficients:
        raise Failure(
            f"There is too little variation for a standard error: {count:,.0f} row(s) for "
            f"{n_coefficients:,} coefficient(s). Use more rows, or a model with fewer coefficients."
        )


def sum_terms(source: Source, terms: Terms, tasks: Sequence[RowTask | None]) -> tuple[Any, ...]:
    """One pass that finds the rows' terms once, for several tasks. A task that is None gives None."""
    return source.reduce("summing scores", partial(_run_tasks, terms, tuple(tasks)))


def _run_tasks(terms: Terms, tasks: tuple[RowTask | None, ...], batch: pl.DataFrame) -> tuple[Any, ...]:
    row = terms(batch)
    return tuple(None if task is None else task(batch, row) for task in tasks)
