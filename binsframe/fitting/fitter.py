"""Fits of one loss to one set of binned rows, at any degree. Each is solved once, and comes back as a curve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from binsframe.core import thin_tails
from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import is_identity
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.errors import LimitError
from binsframe.fitting import remarks
from binsframe.fitting.bases import Shape, bearable_basis, check_size, controls_that_repeat_x, varying_partitions
from binsframe.fitting.binned import Binned
from binsframe.fitting.bootstrap import bootstrap
from binsframe.fitting.coefficients import Coefficients
from binsframe.fitting.correction import Corrector, ScoreSums, score_sums
from binsframe.fitting.losses.base import GroupFit, Loss, Solution
from binsframe.fitting.sandwich import Covariance, Sandwich, sum_terms
from binsframe.fitting.shocks import scores_by_value, warn_of_shared_shocks
from binsframe.groups import Failure, PerGroup
from binsframe.request.records import Binning, Inference


@dataclass(frozen=True)
class _Variance:
    covariances: PerGroup[Covariance]
    sums: ScoreSums | None  # for the correction of a spline


class Fitter:
    """Every limit and p-value starts from a curve made here, so this is where the correction is attached."""

    def __init__(
        self,
        binned: Binned,
        loss: Loss,
        binning: Binning,
        inference: Inference,
        scale: str,
        corrector: Corrector | None,
    ) -> None:
        self.binned, self.loss = binned, loss
        self._binning, self._inference, self._corrector = binning, inference, corrector
        self._scale = scale
        self._link = loss.link if scale == "response" else None
        self._has_link = not is_identity(loss.link)
        self._solutions: dict[Shape, Solution] = {}
        self._variances: dict[tuple[Shape, bool, bool], _Variance] = {}
        self._curves: dict[tuple[Shape, int], PerGroup[Curve]] = {}  # with their variance

    def on(self, binned: Binned) -> Fitter:
        """The same fitter for other rows."""
        return Fitter(
            binned, self.loss, self._binning, self._inference, self._scale, self._corrector and Corrector(binned)
        )

    @cached_property
    def _partitions(self) -> PerGroup[Partition]:
        sample = self.binned.sample
        for factor in sample.absorbed if self.loss.is_biased_by_small_levels else ():
            sample.groups.map(partial(remarks.small_levels, factor=factor, model=self.loss.name))
        return varying_partitions(self.binned)

    def _warn_of_size(self, bases: PerGroup[Basis]) -> None:
        sample, binning = self.binned.sample, self._binning
        needed = np.zeros(sample.n_groups)
        for group, basis in bases.results.items():
            needed[group] = binning.min_df[1] + basis.size if basis.degree.p else 0
        size, counted = sample.count, "rows, distinct x or clusters"
        if sample.n_clusters is not None and self._inference.finite_sample:
            counted = "rows or distinct x"  # the degrees of freedom answer for the clusters
        elif sample.n_clusters is not None:
            size = np.minimum(size, sample.n_clusters)
        if binning.count_distinct and needed.any():
            size = np.minimum(size, sample.order.distinct_upto(needed + 1))
        bases.map(partial(remarks.small_sample, counted=counted), size, needed)

    def _remark(self, fit: GroupFit, group: int) -> None:
        remarks.about_fit(fit, self.binned.outcome.name)
        remarks.repeats_x(controls_that_repeat_x(self.binned, fit, group))
        if fit.regressors.basis.degree.p > 1:
            remarks.lost_digits(fit.regressors.basis, self.binned.products[group].moments)

    def solution(self, shape: Shape) -> Solution:
        if shape not in self._solutions:
            binned, x = self.binned, self.binned.sample.roles.x
            bases = self._partitions.map(
                lambda partition, degree: bearable_basis(partition, degree, shape.is_global, self._binning, x),
                shape.degrees,
            )
            if binned.sample.absorbed:
                check_size(bases)
            if not shape.is_global:
                self._warn_of_size(bases)
            solution = self.loss.solve(binned, bases) if bases.results else Solution.failed(bases)
            solution.fits.map(self._remark, binned.groups)
            self._solutions[shape] = solution
        return self._solutions[shape]

    def _variance(self, shape: Shape, control_variance: bool, by_bin: bool) -> _Variance:
        """`by_bin` lets a loss estimate its curvature bin by bin, which suits a spline's own coefficients."""
        binned, solution, inference = self.binned, self.solution(shape), self._inference
        key = (shape, control_variance, by_bin and self.loss.has_density and inference.vcov != "bootstrap")
        if key in self._variances or not solution.fits.results:
            return self._variances.get(key, _Variance(solution.fits.failed(), None))
        check_size(solution.bases)
        tasks = [None, None if self._variances else scores_by_value(binned.sample)]
        has_thin_tails = False
        if self._corrector is not None and not shape.is_global:
            has_thin_tails = any(map(thin_tails.has_any, solution.bases.results.values()))
            tasks[0] = partial(score_sums, binned.design_for(solution.bases), self._has_link, has_thin_tails)
        if inference.vcov == "bootstrap":
            covariances = bootstrap(binned, self.loss, solution, inference.nboot, inference.seed)
            if has_thin_tails:  # their bias needs the loss's true curvature, which a solver's terms may not have
                solution = self.loss.for_sandwich(binned, solution, inference.vcov, by_bin)
            sums, by_value = sum_terms(binned.source, solution.terms, tasks) if any(tasks) else (None, None)
        else:
            solution = self.loss.for_sandwich(binned, solution, inference.vcov, by_bin)
            sandwich = Sandwich(binned, solution, control_variance, tasks)
            covariances = sandwich.covariances(inference.vcov)
            sums, by_value = sandwich.also or (None, None)
        if by_value is not None:
            warn_of_shared_shocks(by_value, covariances.numbers(), binned.sample.roles.x.name)
        self._variances[key] = _Variance(covariances, sums)
        return self._variances[key]

    def _curve(self, fit: GroupFit, origin: float, deriv: int) -> Curve:
        regressors = fit.regressors
        coefficients = regressors.curve(fit.theta)
        return Curve(
            regressors.basis, coefficients, origin, fit.null_directions, fit.boundary_of_bins, self._link, deriv
        )

    def _without_rounding(self, curve: Curve, covariance: Array, group: int) -> Array:
        """An exact fit leaves a variance of pure rounding, which would pass for a tiny real one."""
        # A GLM's coefficients can be huge where events are lacking, and say nothing of the rounding elsewhere.
        sizes = np.abs(curve.coefficients)
        unit = sizes.max() if self.loss.link is None else np.quantile(sizes, 0.25, method="lower")
        if self.loss.link is None and not self.loss.resists_outliers:
            unit = max(unit, self.binned.y_range[group] / self.binned.sample.count[group])
        real = np.diag(covariance) > (1e-11 * unit) ** 2
        return np.asarray(covariance * np.outer(real, real))

    def _with_variance(self, curve: Curve, covariance: Covariance, fit: GroupFit, group: int) -> Curve:
        basis, partition = curve.basis, curve.basis.partition
        flat = basis.bins_of(covariance.without_curvature)
        one_row = (np.bincount(basis.first, partition.count)[basis.first] == 1) & (basis.degree.p == 0)
        at_an_end = np.zeros_like(flat) if fit.without_variance is None else fit.without_variance
        remarks.null_errors(partition, flat=flat & ~at_an_end, one_row=one_row, at_an_end=at_an_end)
        matrix = self._without_rounding(curve, covariance.curve, group)
        return replace(curve, covariance=matrix, without_error=flat | one_row | at_an_end)

    def _corrected(self, curve: Curve, group: int, sums: ScoreSums | None) -> Curve:
        """A global polynomial has no `sums`."""
        corrector, partition = self._corrector, curve.basis.partition
        assert corrector is not None and curve.without_error is not None
        one_cluster = corrector.rests_on_one_cluster(group, is_global=sums is None) & ~curve.without_error
        remarks.null_errors(partition, one_cluster=one_cluster)
        without_error = curve.without_error | one_cluster
        correction = (
            corrector.of_polynomial(group)
            if sums is None
            else corrector.of_spline(group, curve.basis, sums, self._has_link)
        )
        remarks.few_degrees_of_freedom(
            partition, np.where(without_error, np.inf, correction.df), bool(self.binned.sample.clusters)
        )
        if curve.deriv and sums is not None:
            remarks.derivative_in_a_tail(partition)
        return replace(curve, without_error=without_error, correction=correction)

    def curves(self, shape: Shape, deriv: int, *, with_variance: bool) -> PerGroup[Curve]:
        if with_variance and (shape, deriv) in self._curves:
            return self._curves[shape, deriv]
        fits, groups = self.solution(shape).fits, self.binned.groups
        curves = fits.map(lambda fit, origin: self._curve(fit, float(origin), deriv), self.binned.origin)
        if with_variance:
            by_bin = self._corrector is not None and not shape.is_global
            variance = self._variance(shape, self._inference.control_variance, by_bin)
            curves = curves.map(self._with_variance, variance.covariances, fits, groups)
            if self._corrector is not None:
                curves = curves.map(partial(self._corrected, sums=variance.sums), groups)
            self._curves[shape, deriv] = curves
        return curves

    def coefficients(self, shape: Shape, units: list[Array]) -> PerGroup[Coefficients]:
        """`units` converts each group's from standardised controls. Their variance is always the full sandwich."""
        fits = self.solution(shape).fits
        if not self.binned.sample.roles.controls:
            return fits.map(lambda fit: Coefficients((), np.zeros(0), np.zeros(0), np.inf))
        try:
            covariances = self._variance(shape, control_variance=True, by_bin=False).covariances
        except LimitError as error:
            return fits.failed(Failure(str(error), LimitError))

        def of_group(fit: GroupFit, covariance: Covariance, group: int) -> Coefficients:
            own = slice(fit.regressors.basis.size, fit.regressors.size)
            unit = np.where(fit.system.left_out[own], np.nan, units[group])
            std_error = np.sqrt(np.maximum(covariance.controls, 0.0))
            df = np.inf if self._corrector is None else self._corrector.overall_df(group)
            return Coefficients(fit.regressors.controls.names, fit.theta[own] / unit, std_error / unit, df)

        return fits.map(of_group, covariances, fits.numbers())
