"""The fitter that gives corrected curves, and the sums of the rows' scores that they need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, starts_of
from binsframe.core.curve import Curve
from binsframe.core.estimand import is_identity
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.stack import stacks
from binsframe.correction import pooled_slopes, reach, thin_tails, treatment
from binsframe.correction.curve import CorrectedCurve
from binsframe.correction.degrees_of_freedom import DegreesOfFreedom
from binsframe.correction.density import within_windows
from binsframe.correction.windows import Noise, Windows, sure_share
from binsframe.fitting.bases import Shape
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, offsets, over, powers_of_t, times, weights
from binsframe.fitting.fitter import Fitter
from binsframe.fitting.keyed_sums import dense_sums
from binsframe.fitting.losses.base import DensityRule, RowTerms, Solution
from binsframe.fitting.variances.base import RowTask
from binsframe.groups import PerGroup

ONE_CLUSTER = "where one cluster holds over 80% of the weight. {fewer}luster on a finer column."


@dataclass(frozen=True)
class ScoreSums:
    powers: Array  # each bin's Σu², Σu³ and Σu⁴
    curvature: Array | None  # each bin's Σ c tᵃ, unless c is the weight and there are no thin tails
    scores: Array | None  # with thin tails, each bin's Σ u tᵃ
    squares: Array | None  # and its Σ u² tᵃ
    exposure: Array | None  # with an offset o, each bin's Σ ω exp(o) and Σ ω exp(−o)


def _score_sums(design: Design, is_curved: bool, has_thin_tails: bool, batch: pl.DataFrame, row: RowTerms) -> ScoreSums:
    frequency, order = frequencies(batch), design.order + has_thin_tails
    square = over(row.score**2, frequency) if row.square is None else row.square
    columns = {"square": square, "its score": over(row.score, frequency), "its square": over(square, frequency)}
    wanted = {"powers": [("square",), ("square", "its score"), ("square", "its square")]}  # "its": of one repeat
    if has_thin_tails:
        columns["score"] = row.score
        wanted |= {"scores": powers_of_t(("score",), order), "squares": powers_of_t(("square",), 2 * order)}
    if is_curved or has_thin_tails:
        columns["curvature"] = times(row.curvature, np.ones(batch.height))
        wanted["curvature"] = powers_of_t(("curvature",), 2 * order)
    if (offset := offsets(batch)) is not None:
        for name, sign in (("events", 1), ("others", -1)):
            columns[name] = times(weights(batch), np.exp(np.clip(sign * offset, -300, 300)))
        wanted["exposure"] = [("events",), ("others",)]
    rows = batch.hstack([pl.Series(name, values) for name, values in columns.items()])
    sums = dense_sums(rows, "bin", design.layout.n_bins, [term for own in wanted.values() for term in own])
    if row.square is not None:
        sums[:, 1] = 0.0  # a variance that the loss knows does not move with the fit
    found = dict(zip(wanted, np.hsplit(sums, starts_of(list(map(len, wanted.values())))[1:-1]), strict=True))
    return ScoreSums(found["powers"], *map(found.get, ("curvature", "scores", "squares", "exposure")))


def _noise(
    binned: Binned, moments: Array, bins: Array, basis: Basis, unit_covariance: Array, sums: ScoreSums, has_link: bool
) -> Noise:
    """Of a stack, but for the misfit."""
    squares, cubes, fourths = sums.powers[bins].T
    # Without events, a bin's residuals are only the ripple of the fit. They would pass for many rows of noise.
    has_noise, rows = ~binned.is_at_an_extreme[bins], moments[:, 0]
    windows = Windows.of(basis.partition, squares * has_noise, fourths * has_noise)
    curvature = moments if sums.curvature is None else sums.curvature[bins]
    exposure = np.column_stack([rows, rows]) if sums.exposure is None else sums.exposure[bins]
    if not has_link:
        skew = windows.ratio(cubes, squares) * (1 if curvature is moments else windows.ratio(rows, curvature[:, 0]))
        return Noise(windows, exposure, moments, unit_covariance, skew, None, None, None)
    unit_covariance, mass = basis.factor(curvature).solve(basis.identity()), curvature[:, 0]
    dispersion, share = windows.ratio(squares, mass), sure_share(windows, squares, fourths)
    most = binned.of_bins(binned.dose_unit)[bins]  # the skew of one event, as no neighbour bounds it here
    skew = np.clip(windows.ratio(cubes, squares), -most, most)
    return Noise(windows, exposure, curvature, unit_covariance, skew, dispersion, share, None)


def _misfit(curve: Curve, sums: ScoreSums, bins: slice) -> Array | None:
    """A derivative has finer bins in a thin tail instead."""
    if sums.scores is None or curve.deriv or not thin_tails.has_any(curve.basis):
        return None
    assert sums.curvature is not None and sums.squares is not None
    return thin_tails.misfit_covariance(curve.basis, sums.scores[bins], sums.curvature[bins], sums.squares[bins])


@dataclass(frozen=True, kw_only=True)
class CorrectedFitter(Fitter):
    weighed: Binned  # the rows, with the weight that they have in the curve
    df: DegreesOfFreedom

    def _solved(self, bases: PerGroup[Basis], shape: Shape) -> Solution:
        if shape.is_global or self.binned.doses:  # beside an effect, the spline of x alone has the slopes
            return super()._solved(bases, shape)
        return pooled_slopes.solved(self.binned, self.loss, bases, self.request.verb.compares)

    def across(self, shape: Shape, group: int, other: int) -> Array | None:
        if (cross := super().across(shape, group, other)) is None:
            return None
        for own in (group, other):
            cross = pooled_slopes.to_steps(self.solution(shape).fits[own].regressors.basis, shape.degrees[own], cross).T
        return cross

    def _rider(self, shape: Shape) -> RowTask | None:
        if shape.is_global:
            return None
        solution = self.solution(shape)
        has_thin_tails = any(map(thin_tails.has_any, solution.bases.results.values()))
        design = self.weighed.design(max(basis.degree.p for basis in solution.bases.results.values()))
        return treatment.on_the_effect(
            self.binned, partial(_score_sums, design, solution.bread is None, has_thin_tails)
        )

    def _density(self, shape: Shape) -> DensityRule | None:
        return None if shape.is_global else within_windows

    def _overall_df(self, group: int) -> Sequence[float]:
        return self.df.overall[group]

    def _finished(self, curves: PerGroup[Curve], shape: Shape, ridden: Any) -> PerGroup[Curve]:
        curves = curves.map(pooled_slopes.as_steps, shape.degrees)
        if all(curve.covariance is None for curve in curves.results.values()):
            return curves
        if shape.is_global:
            return curves.together(self._polynomials)
        return curves.together(partial(self._splines, ridden)).map(self._in_natural_range, curves.numbers())

    def _in_natural_range(self, curve: Curve, group: int) -> Curve:
        """Unadjusted, the curve of an amount cannot be under 0, nor that of a share over 1."""
        assert isinstance(curve, CorrectedCurve)
        roles, y = self.binned.sample.roles, self.binned.sample.summary(self.binned.outcome)
        is_adjusted = roles.controls or roles.absorb or roles.doses or roles.offsets
        if is_adjusted or curve.deriv or not is_identity(self.loss.link) or y.low[group] < 0:
            return curve
        return replace(curve, bounds=np.broadcast_to([0.0, 1.0 if y.high[group] <= 1 else np.inf], curve.bounds.shape))

    def _corrected(self, group: int, curve: Curve, one_cluster: Array, **added: Any) -> CorrectedCurve:
        without_error = curve.without_error | {ONE_CLUSTER: one_cluster[self.binned.layout.bins[group]]}
        added["bounds"] = np.broadcast_to([-np.inf, np.inf], (len(curve.origin), 2))
        return CorrectedCurve.of(curve, without_error=without_error, overall_df=self.df.overall[group][0], **added)

    def _polynomials(self, curves: dict[int, Curve]) -> dict[int, Curve]:
        (df, shortfall, one_cluster), bins = self.df.of_polynomials(), self.binned.layout.bins
        return {
            group: self._corrected(group, own, one_cluster, df=df[bins[group]], shortfall=shortfall[bins[group]])
            for group, own in curves.items()
        }

    def _splines(self, sums: ScoreSums, curves: dict[int, Curve]) -> dict[int, Curve]:
        binned, layout, link = self.binned, self.binned.layout, self.loss.link
        one_cluster = self.df.rests_on_one_cluster(sparse.eye_array(layout.n_bins, format="csr"))
        found: dict[int, Curve] = {}
        for stack in stacks({group: curve.basis for group, curve in curves.items()}):
            bins, basis = stack.among(layout.bin_starts), stack.basis
            moments, (df, shortfall) = self.weighed.sums.products.moments[bins], self.df.of_spline(basis, bins)
            unit = basis.factor(moments).solve(basis.identity())
            noise = _noise(binned, moments, bins, basis, unit, sums, not is_identity(link))
            spent_df = self.df.spent if basis.degree.s else 0.0
            leverage = (basis.degree.p - basis.degree.s + 1) / np.maximum(basis.partition.count, 1)
            shortfall = shortfall * (1 + self.loss.excess_shrinkage * leverage)
            blocks = stack.blocks(unit), stack.blocks(noise.unit_covariance)
            for group, own, own_unit, pooled_unit in zip(stack.groups, stack.bins, *blocks, strict=True):
                curve, partition = curves[group], curves[group].basis.partition
                own_noise = noise.part(partition, own, pooled_unit, _misfit(curve, sums, layout.bins[group]))
                own_df = self.df.at_the_ends(df[own], group, curve, own_unit)
                added = {"df": own_df, "shortfall": shortfall[own], "noise": own_noise, "reach": partition.reach}
                curve = self._corrected(group, curve, one_cluster, spent_df=spent_df, **added)
                stops, dots = self.binning.is_selected and basis.degree.p, partial(binned.mean_x, group)
                of_rows = own_unit * binned.dose_spread[group] ** 2
                found[group] = reach.on_enough_rows(curve, of_rows, dots) if stops else curve
        is_in_units_of_y = not binned.sample.roles.offsets and (link is None or self.request.scale == "response")
        if not (self.binning.is_selected and is_in_units_of_y):
            return found
        levels = {group: own for group, own in found.items() if own.basis.degree.p and not own.deriv}
        return found | reach.while_informative(levels, binned.mean_x, binned.y_range / binned.dose_spread)
