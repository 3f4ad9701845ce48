"""Fits of one loss to one set of binned rows, at any degree. Each is solved once, and comes back as a curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from binsframe.core import thin_tails
from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import is_identity
from binsframe.errors import LimitError
from binsframe.fitting.averaging import averaged
from binsframe.fitting.bases import Shape, bearable_bases, check_size
from binsframe.fitting.binned import Binned
from binsframe.fitting.coefficients import Coefficients
from binsframe.fitting.correction import Corrector, ScoreSums, score_sums
from binsframe.fitting.covariance import Covariance
from binsframe.fitting.losses.base import GroupFit, Loss, Solution
from binsframe.fitting.variance import estimate_variance
from binsframe.groups import Failure, PerGroup
from binsframe.request.records import Binning, Inference

Variance = tuple[PerGroup[Covariance], ScoreSums | None]  # with what the correction of a spline needs


@dataclass(frozen=True)
class Fitter:
    """It warns of nothing: `Model`, in the verbs, does. Without a `corrector`, limits are the asymptotic ones."""

    binned: Binned
    loss: Loss
    binning: Binning
    inference: Inference
    scale: str
    corrector: Corrector | None
    averages: bool = False  # the prediction over the rows, where it would be taken at their means
    _solutions: dict[Shape, Solution] = field(default_factory=dict)
    _variances: dict[tuple[Shape, bool, bool], Variance] = field(default_factory=dict)

    def solution(self, shape: Shape) -> Solution:
        if shape not in self._solutions:
            binned = self.binned
            bases = bearable_bases(binned.partitions_of(binned.groups), shape, self.binning, binned.x)
            if binned.has_effects:
                check_size(bases)
            solution = self.loss.solve(binned, bases) if bases.results else Solution.failed(bases)
            link, has_controls = self.loss.link, binned.layout.n_numeric + binned.layout.n_factors > 0
            if self.averages and link is not None and not is_identity(link) and has_controls and solution.fits.results:
                solution = replace(solution, fits=averaged(binned, solution.fits, link))
            self._solutions[shape] = solution
        return self._solutions[shape]

    def _variance(self, shape: Shape, control_variance: bool, by_bin: bool) -> Variance:
        solution, inference = self.solution(shape), replace(self.inference, control_variance=control_variance)
        key = (shape, control_variance, by_bin and self.loss.has_density and inference.vcov != "bootstrap")
        if not solution.fits.results:
            return solution.fits.failed(), None
        if key not in self._variances:
            check_size(bases := solution.bases)
            rider = None
            if self.corrector is not None and not shape.is_global:
                has_thin_tails = any(map(thin_tails.has_any, bases.results.values()))
                rider = partial(score_sums, self.binned.design_for(bases), solution.bread is None, has_thin_tails)
            self._variances[key] = estimate_variance(self.binned, self.loss, solution, inference, by_bin, rider)
        return self._variances[key]

    def _curve(self, fit: GroupFit, origin: float, deriv: int) -> Curve:
        regressors, link = fit.regressors, self.loss.link if self.scale == "response" else None
        coefficients, nulls, boundary = regressors.curve(fit.theta), fit.null_directions, fit.boundary_of_bins
        origins = np.full(len(boundary), origin + fit.lift)
        return Curve(regressors.basis, coefficients, origins, nulls, boundary, link, deriv, average=fit.average)

    def _without_rounding(self, curve: Curve, covariance: Array, group: int) -> Array:
        """An exact fit leaves a variance of pure rounding, which would pass for a tiny real one."""
        # A GLM's coefficients can be huge where events are lacking, and say nothing of the rounding elsewhere.
        sizes = np.abs(curve.coefficients)
        unit = sizes.max() if self.loss.link is None else np.quantile(sizes, 0.25, method="lower")
        if self.loss.link is None and not self.loss.resists_outliers:
            unit = max(unit, self.binned.y_range[group] / curve.basis.partition.count.sum())
        real = np.diag(covariance) > (1e-11 * unit) ** 2
        real[curve.basis.size :] = True
        return np.asarray(covariance * np.outer(real, real))

    def _with_variance(self, curve: Curve, covariance: Covariance, fit: GroupFit, group: int) -> Curve:
        basis, without_error = curve.basis, {}
        if fit.without_variance is not None:
            without_error["at an end"] = fit.without_variance
        if covariance.without_curvature.any():
            without_error["flat"] = basis.bins_of(covariance.without_curvature)
        if basis.degree.p == 0:
            without_error["one row"] = np.bincount(basis.first, basis.partition.count)[basis.first] == 1
        matrix = self._without_rounding(curve, covariance.curve if curve.average is None else covariance.whole, group)
        return replace(curve, covariance=matrix, without_error=without_error)

    def _corrected(self, curves: PerGroup[Curve], sums: ScoreSums | None) -> PerGroup[Curve]:
        """A global polynomial has no `sums`."""
        corrector, link = self.corrector, self.loss.link
        if corrector is None or not curves.results:
            return curves
        if sums is None:
            return curves.together(corrector.polynomials)
        curves = curves.together(partial(corrector.splines, sums, not is_identity(link)))
        # With an offset, or on the index, the curve is in other units than y.
        is_in_units_of_y = (link is None or self.scale == "response") and not self.binned.sample.roles.offsets
        return curves.together(corrector.trimmed) if is_in_units_of_y else curves

    def curves(self, shape: Shape, derivs: Sequence[int], *, with_variance: bool) -> PerGroup[Curve]:
        """`derivs` has the derivative that each group's curve gives."""
        fits, groups = self.solution(shape).fits, self.binned.groups
        curves = fits.map(self._curve, self.binned.origin.tolist(), derivs)
        if not with_variance:
            return curves
        by_bin = self.corrector is not None and not shape.is_global
        covariances, sums = self._variance(shape, self.inference.control_variance, by_bin)
        return self._corrected(curves.map(self._with_variance, covariances, fits, groups), sums)

    def across(self, shape: Shape, group: int, other: int) -> Array | None:
        """The covariance of two groups' coefficients, if they share clusters."""
        by_bin = self.corrector is not None and not shape.is_global
        covariances, _ = self._variance(shape, self.inference.control_variance, by_bin)
        return covariances[group].across(covariances[other])

    def coefficients(self, shape: Shape, units: list[Array]) -> PerGroup[Coefficients]:
        """`units` converts each group's from standardised controls. Their variance is always the full sandwich."""
        fits = self.solution(shape).fits
        if not any(map(len, units)):
            return fits.map(lambda fit: Coefficients((), np.zeros(0), np.zeros(0), np.inf))
        try:
            covariances, _ = self._variance(shape, control_variance=True, by_bin=False)
        except LimitError as error:
            return fits.failed(Failure(str(error), LimitError))

        def of_group(fit: GroupFit, covariance: Covariance, group: int) -> Coefficients:
            own = slice(fit.regressors.basis.size, fit.regressors.size)
            unit = np.where(fit.system.left_out[own], np.nan, units[group])
            std_error = np.sqrt(np.maximum(covariance.controls, 0.0))
            df = np.inf if self.corrector is None else self.corrector.overall_df[group]
            return Coefficients(fit.regressors.controls.names, fit.theta[own] / unit, std_error / unit, df)

        return fits.map(of_group, covariances, fits.numbers())
