"""One group's curve, or the difference of two, against a bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand, Link
from binsframe.core.lack_of_fit import less_polynomial
from binsframe.core.simulate import Side
from binsframe.core.splines.grids import Points
from binsframe.inference.process import Process, Simulation, Verdict

View = Callable[..., Estimand]
_OPPOSITE: dict[Side, Side] = {"equal": "equal", "at_most": "at_least", "at_least": "at_most"}


def _index_of(link: Link, means: Array | float) -> Array | None:
    """None unless every mean has an index. statsmodels clips a mean into range, which the round trip shows."""
    means = np.atleast_1d(np.asarray(means, dtype=float))
    with np.errstate(all="ignore"):
        index = np.asarray(link(means))
        has_index = np.isfinite(index) & np.isclose(link.inverse(index), means, rtol=1e-9, atol=0)
        has_index &= np.abs(link.inverse_deriv(index)) > 1e-12 * np.abs(means)
    return index if has_index.all() else None


class Tester:
    """Tests on one set of points, which share their draws.

    A GLM's mean has a standard error that shrinks with the mean itself, so a chance dip looks precise. Under the
    finite-sample correction its p-values are therefore taken on the index, wherever the bound has one.
    """

    def __init__(self, simulation: Simulation, curves: Sequence[Curve], points: Points, view: View, deriv: int) -> None:
        """`view` makes what is tested from the curves, and `deriv` is the derivative that it stands for."""
        self._simulation, self._curves, self._view, self._deriv = simulation, curves, view, deriv
        self.points, self._process = points, Process(simulation, view(*curves), points)
        self._link = curves[0].link if curves[0].correction is not None else None

    @classmethod
    def of_curve(cls, simulation: Simulation, curve: Curve, points: Points) -> Tester:
        return cls(simulation, (curve,), points, lambda own: own, curve.deriv)

    @cached_property
    def _on_index(self) -> Process:
        return Process(self._simulation, self._view(*(curve.on_index for curve in self._curves)), self.points)

    def _verdict(self, bound: Array | float, index_bound: Array | float | None, side: Side) -> Verdict:
        if self._link is None or index_bound is None:
            return self._process.test(bound, side)
        curve = self._curves[0]
        is_rising = self._link.inverse_deriv(np.median(curve.coefficients, keepdims=True) + curve.origin)[0] >= 0
        # A bin without events has no index, and is judged by its mean.
        of_means = self._process.departures(bound) * [[1 if is_rising else -1], [1]]
        p_value = self._on_index.p_value(index_bound, side if is_rising else _OPPOSITE[side], of_means)
        return self._process.test(bound, side, p_value)

    def against_values(self, bound: Array | float, side: Side, p_value: float | None = None) -> Verdict:
        """A `p_value` that was found in another way stands."""
        if p_value is not None:
            return self._process.test(bound, side, p_value)
        is_zero = not np.any(bound)
        index_bound: Array | float | None = None
        if len(self._curves) > 1:
            index_bound = 0.0 if is_zero and not self._deriv else None  # equal marginal effects are not equal slopes
        elif self._deriv:
            index_bound = 0.0 if is_zero else None
        elif self._link is not None:
            index_bound = _index_of(self._link, bound)
        return self._verdict(bound, index_bound, side)

    def against_polynomial(self, polynomial: Curve, shift: float, side: Side) -> Verdict:
        bound = polynomial.at(self.points).estimate
        # One marginal effect can be the greater while its index's slope is the smaller.
        if shift or (side != "equal" and polynomial.deriv):
            return self.against_values(bound + shift, side)
        index = polynomial.on_index.at(self.points).estimate
        if not np.isfinite(index).all():
            return self._verdict(bound, None, side)
        if side == "equal" and (rest := less_polynomial(self._curves[0], polynomial.basis.degree.p)) is not None:
            # The correction never finds more than the papers' test does.
            papers = (self._process if self._link is None else self._on_index).asymptotic_p_value(index, side)
            p_value = max(papers, Process(self._simulation, rest, self.points).p_value(0.0, side))
            return self._process.test(bound, side, p_value)
        return self._verdict(bound, index, side)
