"""The tests of one group's curve: along a spline, or at the values of an x that has few."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.derived import Combination
from binsframe.core.simulate import Side
from binsframe.core.splines.grids import loose_points
from binsframe.groups import Failure
from binsframe.inference import by_value
from binsframe.inference.functions import evaluate
from binsframe.inference.hypotheses import Tester
from binsframe.inference.process import Process, Simulation, Verdict
from binsframe.sample.variables import Variable


class OnGrid:
    """The tests of one group's spline, which share its draws."""

    def __init__(self, simulation: Simulation, curve: Curve, x: Variable) -> None:
        self._simulation, self._curve, self._x, self.deriv = simulation, curve, x, curve.deriv
        self._partition = curve.basis.partition

    @cached_property
    def _tester(self) -> Tester:
        points = self._simulation.points(self._curve.trusted_edges, self._partition.values)
        return Tester.of_curve(self._simulation, self._curve, points)

    def _too_few(self, what: str) -> Failure:
        return Failure(f"{self._x.what} has too little variation, or too few bins, to test {what}")

    def against_number(self, bound: float, side: Side) -> Verdict:
        return self._tester.against_values(bound, side)

    def against_function(self, function: Callable[[Any], Any], side: Side) -> Verdict:
        return self._tester.against_values(evaluate(function, self._x.axis, self._tester.points.x), side)

    def can_test(self, degree: int) -> Self:
        basis = self._curve.basis
        if basis.degree.p <= degree and basis.size == (basis.degree.p + 1) * (basis.partition.side[-1] + 1):
            raise self._too_few(
                f"a polynomial of degree {degree}: the fit is itself one. "
                "Use more bins, or nbins='distinct' with deriv=0."
            )
        return self

    def against_polynomial(self, polynomial: Curve, shift: float, side: Side) -> Verdict:
        return self._tester.against_polynomial(polynomial, shift, side)

    def against_fitted(self, x: Array, columns: Array, side: Side) -> list[Verdict]:
        low, high = self._curve.reach
        keep = self._simulation.admits(x, self._partition.edges, "Fitted") & (x >= low) & (x <= high)
        tester = Tester.of_curve(self._simulation, self._curve, loose_points(x[keep]))
        return [tester.against_values(column[keep], side) for column in columns]


class AtValues(OnGrid):
    """The same where each bin is one value of x, or a few rare ones. The curve is the level, whatever `deriv` is."""

    def __init__(self, simulation: Simulation, curve: Curve, x: Variable, deriv: int) -> None:
        super().__init__(simulation, curve, x)
        self.deriv, self._points = deriv, by_value.bin_points(self._partition)

    @cached_property
    def _tester(self) -> Tester:
        return Tester.of_curve(
            self._simulation, self._curve, self._points.where(self._simulation.in_range(self._points.x))
        )

    def against_number(self, bound: float, side: Side) -> Verdict:
        if not self.deriv:
            return super().against_number(bound, side)
        bins = by_value.usable_bins(self._curve, self._simulation.x_range)
        sums, x = by_value.divided_differences(self._partition, bins, self.deriv)
        if not len(x):
            raise self._too_few(f"a derivative of order {self.deriv}: that takes {self.deriv + 1} bins with errors.")
        points, view = loose_points(x, np.arange(len(x))), partial(Combination, weights=sums)
        return Tester(self._simulation, (self._curve,), points, view, self.deriv).against_values(bound, side)

    def against_function(self, function: Callable[[Any], Any], side: Side) -> Verdict:
        values, bins = self._partition.values, self._tester.points.bin
        assert values is not None
        heights, is_tested = np.zeros(len(values)), np.isin(self._partition.locate(values), bins)
        heights[is_tested] = evaluate(function, self._x.axis, values[is_tested])
        return self._tester.against_values(self._partition.averages(heights)[bins], side)

    def can_test(self, degree: int) -> Self:
        if np.bincount(self._partition.side).max() <= degree + 1:
            raise self._too_few(f"a polynomial of degree {degree}: one passes through the averages of its values.")
        return self

    def against_polynomial(self, polynomial: Curve, shift: float, side: Side) -> Verdict:
        partition, p_value = self._partition, None
        assert partition.values is not None
        bound = partition.averages(polynomial.at(loose_points(partition.values)).estimate) + shift
        sums, x = by_value.polynomial_residuals(partition, by_value.usable_bins(self._curve), polynomial.basis.degree.p)
        points = loose_points(x, np.arange(len(x))).where(self._simulation.in_range(x))
        if len(points) and not shift:
            # With so few bins the polynomial follows their noise, and a test that took it as known would seldom reject.
            curve = self._curve.on_index if side == "equal" else self._curve
            if curve.link is None:
                p_value = Process(self._simulation, Combination(curve, sums), points).p_value(0.0, side)
        return self._tester.against_values(bound[self._tester.points.bin], side, p_value)

    def against_fitted(self, x: Array, columns: Array, side: Side) -> list[Verdict]:
        """Each bin that the given x span is compared with its mean of the values, which are interpolated."""
        partition, means = self._partition, self._points.x
        assert partition.values is not None
        low, high = x.min(initial=np.inf), x.max(initial=-np.inf)
        keep = (means >= low) & (means <= high) & self._simulation.in_range(means)
        tester = Tester.of_curve(self._simulation, self._curve, self._points.where(keep))
        is_spanned = partition.averages(1.0 * ((partition.values < low) | (partition.values > high))) == 0
        bounds = (
            np.where(is_spanned, partition.averages(np.interp(partition.values, x, own)), np.interp(means, x, own))
            for own in columns
        )
        return [tester.against_values(bound[keep], side) for bound in bounds]
