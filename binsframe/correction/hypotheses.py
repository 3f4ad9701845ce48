"""P-values that reject just when the corrected band excludes their bound."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import Link
from binsframe.core.sides import Side, departures
from binsframe.correction.curve import CorrectedCurve
from binsframe.correction.lack_of_fit import less_polynomial
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.correction.values import CorrectedValues
from binsframe.errors import InferenceWarning, warn
from binsframe.inference.hypotheses import Tester
from binsframe.inference.process import Judged, Process, Verdict

_OPPOSITE: dict[Side, Side] = {"equal": "equal", "at_most": "at_least", "at_least": "at_most"}


def index_of(link: Link, means: Array | float) -> Array:
    """NaN for a mean that has none. statsmodels clips a mean into range, which the round trip shows."""
    means = np.atleast_1d(np.asarray(means, dtype=float))
    with np.errstate(all="ignore"):
        index = np.asarray(link(means))
        has_index = np.isfinite(index) & np.isclose(link.inverse(index), means, rtol=1e-9, atol=0)
        has_index &= np.abs(link.inverse_deriv(index)) > 1e-12 * np.abs(means)
    return np.where(has_index, index, np.nan)


class CorrectedProcess(Process):
    _values: CorrectedValues

    def departures(self, bound: Array | float) -> Array:
        """In se*, as the band measures them."""
        self._check(bound)
        return np.array([self._values.t_against(bound), self._values.df])

    def papers_p_value(self, bound: Array | float, side: Side) -> float:
        return self.extremes.p_value(self._largest(super().departures(bound), side)[0], side)

    def test(self, bound: Array | float, side: Side, judged: Judged | None = None) -> Verdict:
        verdict = super().test(bound, side, judged)
        is_striking = departures(np.array(verdict.statistic), side) > THRESHOLDS.striking
        if np.isfinite(self._values.df).any() and is_striking and verdict.p_value > 0.05:
            text = (
                "A large statistic has a p-value over 0.05 because the p-value is corrected for a finite sample, and "
                "the statistic is not: its standard error there rests on few rows, events or clusters, or leaves out "
                "the error of a fitted polynomial. Report the p-value."
            )
            warn(InferenceWarning, "corrected", text)
        return verdict


class CorrectedTester(Tester):
    """A GLM's mean has a standard error that shrinks with the mean itself, so a chance dip looks precise.

    Its p-values are therefore taken on the index, wherever the bound has one.
    """

    process = CorrectedProcess
    _process: CorrectedProcess
    _curves: Sequence[CorrectedCurve]

    @property
    def _link(self) -> Link | None:
        return self._curves[0].link

    @cached_property
    def _on_index(self) -> CorrectedProcess:
        on_index = self._view(*(curve.on_index for curve in self._curves))
        return CorrectedProcess(self._simulation, on_index, self.points, self._scales)

    def _verdict(self, bound: Array | float, index_bound: Array | float | None, side: Side) -> Verdict:
        if self._link is None or index_bound is None:
            return self._process.test(bound, side)
        curve = self._curves[0]
        is_rising = not self._link.inverse_deriv(np.median(curve.coefficients, keepdims=True) + curve.origin)[0] < 0
        # A bin without events has no index, and is judged by its mean.
        of_means = self._process.departures(bound) * [[1 if is_rising else -1], [1]]
        judged = self._on_index.judged(index_bound, side if is_rising else _OPPOSITE[side], of_means)
        return self._process.test(bound, side, judged)

    def against_values(self, bound: Array | float, side: Side, judged: Judged | None = None) -> Verdict:
        """What was `judged` in another way stands."""
        if judged is not None:
            return self._process.test(bound, side, judged)
        is_zero = not np.any(bound)
        index_bound: Array | float | None = None
        if len(self._curves) > 1:
            index_bound = 0.0 if is_zero and not self._deriv else None  # equal marginal effects are not equal slopes
        elif self._deriv:
            index_bound = 0.0 if is_zero else None
        elif self._link is not None:
            index_bound = None if np.isnan(index := index_of(self._link, bound)).any() else index
        return self._verdict(bound, index_bound, side)

    def _judged(self, rest: Curve) -> Judged:
        return CorrectedProcess(self._simulation, rest, self.points, self._scales, is_residual=True).judged(
            0.0, "equal"
        )

    def against_polynomial(self, polynomial: Curve, shift: float, side: Side) -> Verdict:
        bound = polynomial.at(self.points).estimate
        # One marginal effect can be the greater while its index's slope is the smaller.
        if shift or (side != "equal" and polynomial.deriv):
            return self.against_values(bound + shift, side)
        index = polynomial.on_index.at(self.points).estimate
        if not np.isfinite(index).all():
            return self._verdict(bound, None, side)
        curve, degree = self._curves[0], polynomial.basis.degree.p
        if side == "equal" and (rest := less_polynomial(curve, degree)) is not None:

            def evenly(level: float) -> Verdict | None:
                """Where a GLM's index dips by chance it loses weight, so long runs would lie under a weighted fit."""
                return self._judged(less_polynomial(curve, degree, by_noise=False) or rest).at_every_scale(level)

            # The corrected supremum never finds more than the papers' does.
            process = self._process if self._link is None else self._on_index
            judged = self._judged(rest)
            if curve.noise is not None and curve.noise.dispersion is not None:
                judged = judged._replace(at_every_scale=evenly)
            if self._simulation.scales != "all" and (papers := process.papers_p_value(index, side)) >= judged.p_value:
                judged = judged._replace(p_value=papers, x_at_max=process.judged(index, side).x_at_max)
            return self._process.test(bound, side, judged)
        return self._verdict(bound, index, side)
