"""What a loss provides: a solution, and each row's curvature and score at it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide, moved_by
from binsframe.core.average import Average
from binsframe.core.equations.regressors import Controls, Regressors, expanded
from binsframe.core.equations.steps import tied_together
from binsframe.core.equations.sums import Layout, Products, RawVector
from binsframe.core.equations.system import System
from binsframe.core.estimand import Link
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import RowValues
from binsframe.groups import PerGroup
from binsframe.sample.profile import Summary
from binsframe.sample.variables import Variable


@dataclass(frozen=True)
class RowTerms:
    """Each row's part in H = Σ c XX' and in the score Σ u X, with its weights included."""

    curvature: RowValues
    score: Array
    loss: Array | None = None  # for step halving
    square: Array | None = None  # the score's variance, where the loss knows it
    dispersion: tuple[Array, Array] | None = None  # for "iid", if not u²/c and 1: u²/ω and c/ω


Terms = Callable[[pl.DataFrame], RowTerms]


@dataclass(frozen=True)
class GroupFit:
    system: System
    theta: Array
    iterations: int = 0
    # Only a GLM has the rest.
    infinite: Array | None = None  # the spline coefficients whose optimum is infinite
    n_unfitted: int = 0  # those of them that were known to be, and so are not in the system's rank
    boundary: Array | None = None  # the mean in each bin where they put it at the end of its range
    without_variance: Array | None = None  # the bins where a finite index does
    # For the average prediction: under the log link, another evaluation point and a constant, and else a grid.
    held: Controls | None = None
    lift: float = 0.0
    average: Average | None = None

    @property
    def regressors(self) -> Regressors:
        return self.system.regressors if self.held is None else replace(self.system.regressors, controls=self.held)

    @cached_property
    def boundary_of_bins(self) -> Array:
        return np.full(len(self.regressors.basis.partition), np.nan) if self.boundary is None else self.boundary

    @cached_property
    def centre(self) -> Array | None:
        """Effects can take the level of a treatment's curve. It is then measured from this mean of its coefficients."""
        basis = self.regressors.basis
        if self.regressors.n_splines == basis.size or not moved_by(directions := self.system.null_directions).all():
            return None
        mass = basis.scatter((basis.maps[:, :, 0] + 1e-9) * basis.partition.count[:, None])
        mass *= tied_together(directions, mass) & (True if self.infinite is None else ~self.infinite)
        return divide(mass, mass.sum())

    def centred(self, matrix: Array) -> Array:
        """Of the rows that stand for the curve's coefficients."""
        if self.centre is None:
            return matrix
        size = len(self.centre)
        return np.concatenate([matrix[:size] - self.centre @ matrix[:size], matrix[size:]])

    @cached_property
    def null_directions(self) -> Array:
        directions = self.system.null_directions
        if self.centre is not None:
            directions = self.centred(directions)
            directions = directions[:, moved_by(directions.T)]
        if self.without_variance is not None and self.without_variance.any():
            # There the curvature vanishes with the variance, but the estimate is known: it is y itself.
            basis = self.regressors.basis
            elsewhere = basis.active[basis.reaches & ~self.without_variance[:, None]]
            directions = directions[:, directions[elsewhere].any(axis=0)]
        if self.infinite is None or not self.infinite.any():
            return directions
        each_alone = np.arange(len(self.infinite))[:, None] == np.flatnonzero(self.infinite)
        return np.hstack([directions, each_alone])


Density = Callable[[pl.DataFrame], Array]  # of y at a fitted quantile, in each row
# From the fits, τ, and the size of a residual that is rounding. It also gives each group's share of rows where there
# is no density to speak of, and its mean density.
DensityRule = Callable[[Binned, PerGroup[GroupFit], float, Array], tuple[Density, Array, Array]]


def coefficients_of(layout: Layout, fits: PerGroup[GroupFit]) -> RawVector:
    """Every group's fit, ready to apply to the rows."""
    return expanded(layout, {group: (fit.regressors, fit.theta) for group, fit in fits.results.items()})


def _no_terms(batch: pl.DataFrame) -> RowTerms:
    raise AssertionError("No group has a fit to take terms at.")


@dataclass(frozen=True)
class Solution:
    fits: PerGroup[GroupFit]
    terms: Terms = _no_terms  # at the fits
    bread: Products | None = None  # Z' diag(c) Z, if the fits' systems are built on it
    has_known_variance: bool = False  # the terms carry `square`, so there is no dispersion to estimate

    @property
    def bases(self) -> PerGroup[Basis]:
        return self.fits.map(lambda fit: fit.regressors.basis)


class Loss(ABC):
    name: str  # as the `model` column reads
    link: Link | None = None  # None for the identity, in which case y may be centred
    bounds: Sequence[float] = ()  # values of y that only an infinite index fits
    resists_outliers = False
    has_density = False  # its curvature is estimated, and `for_sandwich` minds `density`
    is_biased_by_small_levels = False
    excess_shrinkage = 0.0  # what fitting takes from the scores' variance beyond least squares, over a row's leverage

    def check_outcome(self, outcome: Variable, summary: Summary) -> None:  # noqa: B027
        """Refuse values that the loss is not defined for."""

    @abstractmethod
    def solve(self, binned: Binned, bases: PerGroup[Basis]) -> Solution: ...

    def for_sandwich(self, binned: Binned, solution: Solution, density: DensityRule | None, is_even: bool) -> Solution:
        """The solution with the terms of its variance, if not the solver's. With `is_even`, rows share a density."""
        return solution
