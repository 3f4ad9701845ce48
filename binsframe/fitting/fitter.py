"""Fits of one loss to one set of binned rows, at any degree. Each is solved once, and comes back as a curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import is_identity
from binsframe.core.splines.basis import Basis
from binsframe.errors import LimitError
from binsframe.fitting.averaging import averaged
from binsframe.fitting.bases import Shape, bearable_bases, check_size, with_level
from binsframe.fitting.binned import Binned
from binsframe.fitting.coefficients import Coefficients
from binsframe.fitting.losses.base import DensityRule, GroupFit, Loss, Solution
from binsframe.fitting.variances.base import Covariance, Fitted, RowTask, Variance
from binsframe.fitting.variances.nested import NestedEffects
from binsframe.groups import Failure, PerGroup
from binsframe.request.records import Binning, Request

# Why a bin has no standard error, in the words of the warning.
_AT_AN_END = "where y is at an end of its range in every row."
_ONE_ROW = "having one row. {join}"
_NO_SLOPE = "where x has one value, and so no slope."
_FLAT = 'where the loss has no curvature at the fit. Pass vcov="bootstrap".'

Estimated = tuple[PerGroup[Covariance], Any]  # with the total of the rider


@dataclass(frozen=True)
class Fitter:
    """It warns of nothing: `Model`, in the verbs, does."""

    binned: Binned
    variance: Variance
    request: Request
    loss: Loss
    binning: Binning
    _solutions: dict[Shape, Solution] = field(default_factory=dict)
    _variances: dict[tuple[Shape, bool, bool], Estimated] = field(default_factory=dict)

    def solution(self, shape: Shape) -> Solution:
        if shape not in self._solutions:
            binned = self.binned
            bases = bearable_bases(binned.partitions_of(binned.groups), shape, self.binning, binned.x)
            if binned.doses:
                bases = bases.map(partial(with_level, shape=shape))
            if binned.has_effects or binned.doses:
                check_size(bases, len(binned.doses))
            solution = self._solved(bases, shape) if bases.results else Solution(bases.failed())
            link, has_controls = self.loss.link, binned.layout.n_numeric + binned.layout.n_factors > 0
            if (
                self.request.averages
                and link is not None
                and not is_identity(link)
                and has_controls
                and solution.fits.results
            ):
                solution = replace(solution, fits=averaged(binned, solution.fits, link))
            self._solutions[shape] = solution
        return self._solutions[shape]

    def _solved(self, bases: PerGroup[Basis], shape: Shape) -> Solution:
        return self.loss.solve(self.binned, bases)

    def _rider(self, shape: Shape) -> RowTask | None:
        """A task for the variance's pass over the rows' scores. `_finished` gets its total."""
        return None

    def _finished(self, curves: PerGroup[Curve], shape: Shape, ridden: Any) -> PerGroup[Curve]:
        return curves

    def _density(self, shape: Shape) -> DensityRule | None:
        """For a curve's variance, if not the loss's own."""
        return None

    def _overall_df(self, group: int) -> Sequence[float]:
        """With the factor by which a variance falls short."""
        return np.inf, 1.0

    def _estimated(self, shape: Shape, with_controls: bool, density: DensityRule | None) -> Estimated:
        solution = self.solution(shape)
        key = shape, with_controls, density is not None and self.loss.has_density and self.variance.uses_curvature
        if not solution.fits.results:
            return solution.fits.failed(), None
        if key not in self._variances:
            check_size(solution.bases, len(self.binned.doses))
            compares_levels = self.request.verb.compares and not self.binned.doses
            nested = NestedEffects.of(self.binned, solution.fits) if compares_levels else None
            fitted = Fitted(self.binned, self.loss, solution, with_controls, density, self._rider(shape), nested)
            self._variances[key] = self.variance.estimate(fitted)
        return self._variances[key]

    def _curve(self, fit: GroupFit, origin: float, deriv: int) -> Curve:
        regressors, link = fit.regressors, self.loss.link if self.request.scale == "response" else None
        coefficients, nulls, boundary = (
            fit.centred(regressors.curve(fit.theta)),
            fit.null_directions,
            fit.boundary_of_bins,
        )
        origins = np.full(len(boundary), 0.0 if self.binned.doses else origin + fit.lift)
        return Curve(regressors.basis, coefficients, origins, nulls, boundary, link, deriv, average=fit.average)

    def _without_rounding(self, curve: Curve, covariance: Array, group: int) -> Array:
        """An exact fit leaves a variance of pure rounding, which would pass for a tiny real one."""
        # A GLM's coefficients can be huge where events are lacking, and say nothing of the rounding elsewhere.
        sizes = np.abs(curve.coefficients)
        unit = sizes.max() if self.loss.link is None else np.quantile(sizes, 0.25, method="lower")
        if self.loss.link is None and not self.loss.resists_outliers:
            y_range = self.binned.y_range[group] / self.binned.dose_unit[group]
            unit = max(unit, y_range / curve.basis.partition.count.sum())
        real = covariance.diagonal() > (1e-11 * unit) ** 2
        real[curve.basis.size :] = True
        return covariance if real.all() else covariance * np.outer(real, real)

    def _with_variance(self, curve: Curve, covariance: Covariance, fit: GroupFit, group: int) -> Curve:
        basis, without_error = curve.basis, {}
        if fit.without_variance is not None:
            without_error[_AT_AN_END] = fit.without_variance
        if covariance.without_curvature.any():
            without_error[_FLAT] = basis.bins_of(covariance.without_curvature)
        if basis.degree.p == 0:
            without_error[_ONE_ROW] = np.bincount(basis.first, basis.partition.count)[basis.first] == 1
        elif basis.is_constant.any():
            without_error[_ONE_ROW] = basis.is_constant & (basis.partition.count == 1)
            without_error[_NO_SLOPE] = basis.is_constant & (curve.deriv > 0)
        matrix = fit.centred(fit.centred(covariance.curve).T).T if curve.average is None else covariance.whole
        return replace(curve, covariance=self._without_rounding(curve, matrix, group), without_error=without_error)

    def curves(self, shape: Shape, derivs: Sequence[int], *, with_variance: bool) -> PerGroup[Curve]:
        """`derivs` has the derivative that each group's curve gives."""
        fits, groups = self.solution(shape).fits, self.binned.groups
        curves = fits.map(self._curve, self.binned.origin.tolist(), derivs)
        if self.request.testing.hypotheses:
            curves = curves.map(lambda curve, group: replace(curve, means=self.binned.mean_x(group)), groups)
        if not with_variance:
            return self._finished(curves, shape, None)
        covariances, ridden = self._estimated(shape, self.request.inference.control_variance, self._density(shape))
        return self._finished(curves.map(self._with_variance, covariances, fits, groups), shape, ridden)

    def across(self, shape: Shape, group: int, other: int) -> Array | None:
        """The covariance of two groups' coefficients, if they share clusters."""
        covariances, _ = self._estimated(shape, self.request.inference.control_variance, self._density(shape))
        cross, fits = covariances[group].across(covariances[other]), self.solution(shape).fits
        return None if cross is None else fits[group].centred(fits[other].centred(cross.T).T)

    def coefficients(self, shape: Shape, units: list[Array]) -> PerGroup[Coefficients]:
        """`units` converts each group's from standardised controls. Their variance is always the full sandwich."""
        fits = self.solution(shape).fits
        if not any(map(len, units)):
            return fits.map(lambda fit: Coefficients((), np.zeros(0), np.zeros(0), np.inf, 1.0))
        try:
            covariances, _ = self._estimated(shape, with_controls=True, density=None)
        except LimitError as error:
            return fits.failed(Failure(str(error), LimitError))

        def of_group(fit: GroupFit, covariance: Covariance, group: int) -> Coefficients:
            own = fit.regressors.of_controls
            unit = np.where(fit.system.left_out[own], np.nan, units[group])
            std_error = np.sqrt(np.maximum(covariance.controls, 0.0))
            names = fit.regressors.controls.names
            return Coefficients(names, fit.theta[own] / unit, std_error / unit, *self._overall_df(group))

        return fits.map(of_group, covariances, fits.numbers())
