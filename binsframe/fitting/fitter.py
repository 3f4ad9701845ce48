"""Fits of one model to one problem, at any degree: each is solved once, and warns of what it had to do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from binsframe import limits
from binsframe.core.arrays import Array, moved_by
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Basis, Degree, spline_basis
from binsframe.core.splines.partition import Partition, merged, surviving_knots
from binsframe.errors import BinningWarning, ControlWarning, InferenceWarning, LimitError, listing
from binsframe.fitting.bootstrap import bootstrap
from binsframe.fitting.losses.base import Bases, GroupFit, Model, Solution
from binsframe.fitting.problem import Problem
from binsframe.fitting.sandwich import Covariance, Sandwich
from binsframe.groups import Failure
from binsframe.request.records import Request


class Shape(NamedTuple):
    """A spline with each group's degree, or a polynomial between cutoffs."""

    degrees: tuple[Degree, ...]
    is_global: bool = False


@dataclass(frozen=True)
class Coefficients:
    names: tuple[str, ...]
    estimate: Array
    std_error: Array


def global_basis(partition: Partition, degree: int) -> Basis:
    return spline_basis(partition, Degree(degree, degree), partition.is_cutoff)


def lacks_values(partition: Partition, p: int) -> bool:
    return bool(merged(partition.distinct, partition.is_cutoff).min() <= p)


def _bins_in_words(partition: Partition, chosen: Array) -> str:
    return f"bin{'s' if chosen.sum() > 1 else ''} {listing(partition.number[chosen], 12)}"


class Fitter:
    def __init__(self, problem: Problem, model: Model, request: Request) -> None:
        self.problem = problem
        self.model = model
        self._request = request
        self._sample = problem.sample
        self._solutions: dict[Shape, Solution] = {}
        self._covariances: dict[tuple[Shape, bool], dict[int, Covariance | Failure]] = {}

    def polynomial(self, degree: int) -> Shape:
        return Shape((Degree(degree, degree),) * self._sample.n_groups, is_global=True)

    def _basis(self, group: int, degree: Degree, is_global: bool) -> Basis | Failure:
        partition = self.problem.partitions[group]
        binning = self._request.binning
        x = self._sample.dataset.x
        if partition.count.min() < (binning.min_bin_size or 1):
            return Failure(f"There are too few rows for min_bin_size={binning.min_bin_size}. Lower it.")
        if lacks_values(partition, degree.p):
            where = " on one side of a cutoff" if partition.is_cutoff.any() else ""
            return Failure(
                f"{x.what} has too little variation{where}: a fit of degree {degree.p} needs "
                f"{degree.p + 1} distinct values. Use a lower degree or derivative."
            )
        if is_global:
            return global_basis(partition, degree.p)
        amounts = partition.distinct if binning.check_bins else np.where(np.diff(partition.edges) > 0, np.inf, 1)
        keep = surviving_knots(amounts, degree.p + 1, partition.is_cutoff)
        if not keep.all():
            few = _bins_in_words(partition, amounts <= degree.p)
            text = f"In the {degree} fit, {few} joined a neighbour, having under {degree.p + 1} distinct values of x."
            self._sample.warn(BinningWarning, "joined", group, text)
        return spline_basis(partition, degree, keep)

    def _warn_of_size(self, bases: Bases) -> None:
        sample, binning = self._sample, self._request.binning
        needed = np.zeros(sample.n_groups)
        for group, basis in bases.items():
            needed[group] = (binning.min_df[1] + basis.size) * (basis.degree.p > 0)
        size = sample.count if sample.n_clusters is None else np.minimum(sample.count, sample.n_clusters)
        if binning.count_distinct and needed.any():
            size = np.minimum(size, sample.order.distinct_upto(needed + 1))
        for group in np.flatnonzero(size <= needed).tolist():
            text = (
                f"The {bases[group].degree} fit has K = {bases[group].size} coefficients for an effective sample "
                f"size of N = {size[group]:.0f} (rows, distinct x or clusters), so its inference is unreliable. "
                "Use fewer bins."
            )
            sample.warn(InferenceWarning, "size", group, text)

    def _warn_of_fit(self, group: int, fit: GroupFit) -> None:
        sample = self._sample
        columns = fit.system.columns
        partition = self.problem.partitions[group]
        boundary = np.full(len(partition), np.nan) if fit.boundary is None else fit.boundary
        if np.isnan(boundary).any():
            warn_of_dropped_controls(self.problem, group, fit)
        for end in np.unique(boundary[~np.isnan(boundary)]):
            where = _bins_in_words(partition, boundary == end)
            text = (
                f"{self.problem.outcome.name!r} is {end:g} in every row of {where}: "
                f"the estimate there is {end:g}, and its standard error is null."
            )
            sample.warn(InferenceWarning, "boundary", group, text)
        lost = columns.basis.bins_of(moved_by(_blind(fit))) & np.isnan(boundary)
        if lost.any():
            cause = (
                "the absorbed effects cut it off from the other bins"
                if sample.absorbed
                else "the rows do not pin it down"
            )
            text = f"The curve is not identified in {_bins_in_words(partition, lost)}, and is null there: {cause}."
            sample.warn(InferenceWarning, "unidentified", group, text)

    def solution(self, shape: Shape) -> Solution:
        if shape not in self._solutions:
            unusable = self.problem.unusable
            found = {
                g: unusable.get(g) or self._basis(g, degree, shape.is_global) for g, degree in enumerate(shape.degrees)
            }
            bases = {group: basis for group, basis in found.items() if isinstance(basis, Basis)}
            if self._sample.absorbed:
                _check_size(bases)
            if not shape.is_global:
                self._warn_of_size(bases)
            solution = self.model.solve(self.problem, bases) if bases else Solution({})
            for group, fit in solution.fits.items():
                self._warn_of_fit(group, fit)
            failures = {group: failure for group, failure in found.items() if isinstance(failure, Failure)}
            self._solutions[shape] = replace(solution, failures=failures | solution.failures)
        return self._solutions[shape]

    def _covariance(self, shape: Shape, control_variance: bool) -> dict[int, Covariance | Failure]:
        solution, inference = self.solution(shape), self._request.inference
        if not solution.fits:
            return {}
        if (shape, control_variance) not in self._covariances:
            _check_size({group: fit.system.columns.basis for group, fit in solution.fits.items()})
            if inference.vcov == "bootstrap":
                found = bootstrap(self.problem, self.model, solution, inference.nboot, self._request.seed)
            else:
                sandwich = Sandwich(
                    solution, self.model.scoring(self.problem, solution, inference.vcov), control_variance
                )
                found = sandwich.covariances(inference.vcov, "user" if self._sample.clusterings else None)
            self._covariances[shape, control_variance] = found
        return self._covariances[shape, control_variance]

    def _curve(self, group: int, fit: GroupFit, covariance: Covariance | None, deriv: int) -> Curve:
        basis, coefficients = fit.system.columns.basis, fit.system.curve(fit.theta)
        partition, matrix = basis.partition, None
        silent = np.zeros(len(partition), dtype=bool)
        if covariance is not None:
            # An exact fit leaves a variance of pure rounding, which would pass for a tiny real one.
            unit = max(
                np.abs(coefficients).max(),
                self.problem.y_range[group] / self._sample.count[group] * (self.model.link is None),
            )
            real = np.diag(covariance.curve) > (1e-11 * unit) ** 2
            matrix = covariance.curve * np.outer(real, real)
            silent = basis.bins_of(covariance.uncurved)
            if silent.any():
                text = (
                    f"The standard error is null in {_bins_in_words(partition, silent)}, where the loss has no "
                    'curvature at the fit. Use fewer bins, or vcov="bootstrap".'
                )
                self._sample.warn(InferenceWarning, "uncurved", group, text)
            if basis.degree.p == 0 and (alone := np.bincount(basis.first, partition.count)[basis.first] == 1).any():
                text = f"The standard error is null in {_bins_in_words(partition, alone)}, having one row."
                self._sample.warn(InferenceWarning, "alone", group, text)
                silent = silent | alone
        boundary = np.full(len(partition), np.nan) if fit.boundary is None else fit.boundary
        link = self.model.link if self._request.scale == "response" else None
        origin = float(self.problem.origin[group])
        return Curve(basis, coefficients, origin, matrix, _blind(fit), silent, boundary, link, deriv)

    def curves(self, shape: Shape, deriv: int, *, with_variance: bool) -> list[Curve | Failure]:
        solution = self.solution(shape)
        covariances = self._covariance(shape, self._request.inference.control_variance) if with_variance else {}
        curves: list[Curve | Failure] = []
        for group in range(self._sample.n_groups):
            found = solution.failures.get(group) or covariances.get(group)
            curves.append(
                found if isinstance(found, Failure) else self._curve(group, solution.fits[group], found, deriv)
            )
        return curves

    def coefficients(self, shape: Shape) -> list[Coefficients | Failure]:
        """The controls' coefficients in the user's units. Their variance is always the full sandwich."""
        solution = self.solution(shape)
        try:
            covariances = self._covariance(shape, True) if self._sample.dataset.of("controls") else {}
        except LimitError as error:
            return [Failure(str(error), LimitError)] * self._sample.n_groups
        results: list[Coefficients | Failure] = []
        for group in range(self._sample.n_groups):
            found = solution.failures.get(group) or covariances.get(group)
            if isinstance(found, Failure):
                results.append(found)
                continue
            fit = solution.fits[group]
            columns = fit.system.columns
            own = slice(columns.basis.size, columns.size)
            units = np.where(fit.system.dropped[own], np.nan, self.problem.point.units(group))
            std_error = np.sqrt(np.maximum(found.controls, 0.0)) if found else units
            results.append(Coefficients(columns.controls.names, fit.theta[own] / units, std_error / units))
        return results


def _blind(fit: GroupFit) -> Array:
    if fit.runaway is None or not fit.runaway.any():
        return fit.system.blind
    unit_steps = np.arange(len(fit.runaway))[:, None] == np.flatnonzero(fit.runaway)
    return np.hstack([fit.system.blind, unit_steps])


def _check_size(bases: Bases) -> None:
    size = max((basis.size for basis in bases.values()), default=0)
    what = "The number of spline coefficients in a fit with standard errors or absorbed effects"
    limits.check_limit(size, limits.MAX_COEFFICIENTS, what, "Use fewer bins, or more smoothness.")


def warn_of_dropped_controls(problem: Problem, group: int, fit: GroupFit) -> None:
    columns = fit.system.columns
    dropped = [
        repr(name)
        for name, out in zip(columns.controls.names, fit.system.dropped[columns.basis.size :], strict=True)
        if out
    ]
    if dropped:
        effects = "absorbed by the effects, " if columns.controls.absorbed else ""
        text = f"Dropped the control(s) {listing(dropped)}: constant, {effects}or collinear with x or earlier controls."
        problem.sample.warn(ControlWarning, "dropped", group, text)


def highest_degree(shapes: Sequence[Shape]) -> int:
    return max((degree.p for shape in shapes for degree in shape.degrees), default=0)
