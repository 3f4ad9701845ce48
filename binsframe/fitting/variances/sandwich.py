"""The sandwich, for every loss: V = H⁻¹MH⁻¹, with H = Σ c XX' and M the variance of the score Σ u X."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, moved_by
from binsframe.core.equations.cholesky import square_root
from binsframe.core.equations.regressors import Regressors
from binsframe.core.equations.sums import Products
from binsframe.core.equations.system import System
from binsframe.errors import ConvergenceError, listing
from binsframe.fitting.binned import build_system
from binsframe.fitting.design import Design
from binsframe.fitting.losses.base import GroupFit, RowTerms
from binsframe.fitting.variances.base import Covariance, Fitted, RowTask, Shared, Variance, require_enough, sum_terms
from binsframe.groups import Failure, PerGroup

_TOO_FLAT = 'The loss has too little curvature at the fit for a sandwich. Use vcov="bootstrap".'
_LOST_LEVEL = (
    "The loss has too little curvature in one level of a categorical control for a sandwich, as when the fit all but "
    "separates its rows. Name that control in absorb."
)
_ONLY_ROUNDING = (
    "The standard errors are lost to rounding: {} predict the outcome all but perfectly for some rows (near "
    "separation). Drop or coarsen them, or leave those rows out."
)
_MOST_ROUNDING = 1e-3  # as a share of a variance
_NEGLIGIBLE = 1e-7  # as the variance of an index without units


def _bread(design: Design, batch: pl.DataFrame, row: RowTerms) -> Products:
    return design.products(batch, row.curvature)


@dataclass(frozen=True)
class Middle:
    """One group's M."""

    matrix: Array | float  # a number stands for that multiple of H
    may_be_negative: bool = False  # in some directions, as inclusion and exclusion can leave it
    shared: Shared | None = None

    def between(self, system: System) -> Array:
        """H⁻¹MH⁻¹. Negative eigenvalues are set to 0 in the metric of H."""
        if isinstance(self.matrix, float):
            return system.inverse() * self.matrix
        if not self.may_be_negative or not np.isfinite(self.matrix).all():
            return system.solve(system.solve(self.matrix).T)
        root = square_root(system.inverse())
        values, vectors = np.linalg.eigh(root.T @ self.matrix @ root)
        half = root @ vectors * np.sqrt(np.maximum(values, 0.0))
        return np.asarray(half @ half.T)

    def rounding(self, system: System) -> Array:
        """How far its last digits can move the variance of each coefficient of the curve, and then of each control."""
        if isinstance(self.matrix, float):
            return np.zeros(system.regressors.basis.size + len(system.regressors.controls.used))
        spread = np.abs(system.influence(system.inverse())) @ np.sqrt(np.abs(self.matrix.diagonal()))
        return np.asarray(np.finfo(float).eps * spread**2)


def _without_noise(covariance: Covariance, rounding: Array, regressors: Regressors, is_averaged: bool) -> Covariance:
    """Near separation some blend of columns has almost no curvature, and H⁻¹ magnifies M's rounding there twice.

    The variances that this swamps are given up, and the fit too if its whole curve rests on them, as an average does.
    """
    is_lost = rounding > np.maximum(_MOST_ROUNDING * covariance.whole.diagonal(), _NEGLIGIBLE)
    if not is_lost.any():
        return covariance
    in_curve, in_controls = np.split(is_lost, [regressors.basis.size])
    if in_curve.all() or (is_averaged and in_controls.any()):
        names = [repr(name) for name, own in zip(regressors.controls.names, in_controls, strict=True) if own]
        cause = f"the control(s) {listing(names)}" if names else "the bins and any effects"
        is_in_a_dummy = in_controls[regressors.dummies - regressors.n_splines].any()
        raise Failure(_LOST_LEVEL if is_in_a_dummy else _ONLY_ROUNDING.format(cause))
    whole, controls = covariance.whole * np.outer(~is_lost, ~is_lost), len(in_curve) + np.flatnonzero(in_controls)
    whole[controls, controls] = np.nan
    return replace(covariance, whole=whole, without_curvature=covariance.without_curvature | in_curve)


MiddleOf = Callable[[System, int, float, int], Middle]  # of a group's system, its number, n and k


class Sandwich:
    """All that the variances share: the pass over the scores, each group's H and k, and the checks on V."""

    def __init__(self, fitted: Fitted) -> None:
        self.binned, self.solution, self._with_controls = fitted.binned, fitted.solution, fitted.with_controls
        self._sample, self._bread, self._rider = self.binned.sample, self.solution.bread, fitted.rider
        self.nested = fitted.nested
        self.design = self.binned.design_for(self.solution.bases)
        self._can_separate = bool(fitted.loss.bounds)
        self.ridden: Any = None  # the rider's total

    def sum(self, task: RowTask | None) -> Any:
        """Run a task on the rows' terms, and take H on the way if it is not yet known."""
        tasks = [task, partial(_bread, self.design) if self._bread is None else None, self._rider]
        result, bread, ridden = sum_terms(self.binned.source, self.solution.terms, tasks)
        self._bread, self.ridden, self._rider = self._bread or bread, self.ridden or ridden, None
        return result

    def _system(self, fit: GroupFit, group: int) -> System:
        if self.solution.bread is not None and self._with_controls:
            return fit.system
        if self._bread is None:
            self.sum(None)
        assert self._bread is not None
        regressors, products = fit.regressors, self.binned.layout.products_of(group, self._bread)
        if self._with_controls:
            return build_system(regressors, products, self.binned.stopping, fit.system, strict=True)
        return System(replace(regressors, controls=regressors.controls.none()), products)

    @cached_property
    def systems(self) -> PerGroup[System]:
        return self.solution.fits.map(self._system, self._sample.groups)

    def _n_coefficients(self, group: int, is_clustered: bool) -> int:
        """k. With clusters, a factor that is nested in them is not counted."""
        fit, sample = self.solution.fits[group], self._sample
        count = fit.system.rank + fit.n_unfitted
        if not sample.absorbed:
            return count
        places = [[other.keys for other in sample.effects].index(factor.keys) for factor in sample.absorbed]
        counted = [place for place in places if not (is_clustered and sample.nested[group, place])]
        count += 1 + sum(fit.regressors.controls.absorbed[place] - 1 for place in counted)
        if len(counted) > 1:
            count -= self.binned.effects(group).n_components(counted[0], counted[1]) - 1
        return count

    def covariances(self, variance: SandwichVariance) -> PerGroup[Covariance]:
        middle_of, is_clustered = variance.middles(self), variance.is_clustered

        def covariance(system: System, fit: GroupFit, group: int) -> Covariance:
            n, k = self._sample.count[group], self._n_coefficients(group, is_clustered)
            require_enough(n, k)
            if is_clustered:
                variance.require_clusters(self._sample, group)
            if system.has_lost_level:
                raise Failure(_LOST_LEVEL)
            of_curve = system.regressors.of_curve
            flat = system.dropped & ~fit.system.left_out[: len(system.dropped)]
            if fit.infinite is not None:
                flat[of_curve] &= ~fit.infinite
            try:
                middle = middle_of(system, group, n, k)
                matrix = middle.between(system)
            except ConvergenceError:
                if self.solution.bread is not None:
                    raise
                raise Failure(_TOO_FLAT) from None  # the rows with curvature leave some effects unconnected
            if flat[system.regressors.of_controls].any() or flat[of_curve].all() or not np.isfinite(matrix).all():
                raise Failure(_TOO_FLAT)
            whole = system.influence(system.influence(matrix).T)
            without_curvature = moved_by(fit.centred(system.null_directions)) if flat.any() else flat[of_curve]
            found = Covariance((whole + whole.T) / 2, without_curvature, middle.shared)
            if not self._can_separate:
                return found
            return _without_noise(found, middle.rounding(system), system.regressors, fit.average is not None)

        return self.systems.map(covariance, self.solution.fits, self._sample.groups)


class SandwichVariance(Variance):
    is_clustered = False
    has_even_noise = False

    @abstractmethod
    def middles(self, sandwich: Sandwich) -> MiddleOf:
        """One pass for all groups, which leaves a recipe for each group's M."""

    def estimate(self, fitted: Fitted) -> tuple[PerGroup[Covariance], Any]:
        sandwich = Sandwich(replace(fitted, solution=fitted.for_sandwich(self.has_even_noise)))
        if not sandwich.solution.fits.results:
            return sandwich.solution.fits.failed(), None
        return sandwich.covariances(self), sandwich.ridden
