"""The tests of a curve whose x has few values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.derived import Combination
from binsframe.core.sides import Side
from binsframe.core.splines.grids import loose_points
from binsframe.correction import runs
from binsframe.correction.hypotheses import CorrectedProcess, CorrectedTester, index_of
from binsframe.inference.curve_tests import OnGrid
from binsframe.inference.functions import evaluate
from binsframe.inference.process import Verdict
from binsframe.inference.simulation import Simulation
from binsframe.sample.variables import Variable


class AtValues(OnGrid):
    """Each bin is one value of x, or a few rare ones. The curve is the level, whatever `deriv` is."""

    def __init__(self, simulation: Simulation, curve: Curve, x: Variable, deriv: int) -> None:
        super().__init__(simulation, curve, x, CorrectedTester)
        self.deriv, self._points = deriv, runs.bin_points(self._partition)

    @cached_property
    def _tester(self) -> CorrectedTester:
        return CorrectedTester.of_curve(
            self._simulation, self._curve, self._points.where(self._simulation.in_range(self._points.x))
        )

    def _averages(self, heights: Array) -> Array:
        """What each bin estimates of a curve with these heights at the values. A GLM is straight on its index."""
        link, plain = self._curve.link, self._partition.averages(heights)
        if link is None:
            return plain
        with np.errstate(all="ignore"):
            means = link.inverse(self._partition.averages(index_of(link, heights)))
        return np.where(np.isnan(means) | (self._partition.distinct == 1), plain, means)

    def against_number(self, bound: float, side: Side) -> Verdict:
        if not self.deriv:
            return super().against_number(bound, side)
        return self._tester.of_differences(self.deriv).against_values(bound, side)

    def against_function(self, function: Callable[[Any], Any], side: Side) -> Verdict:
        values, bins = self._partition.values, self._tester.points.bin
        assert values is not None
        heights, is_tested = np.zeros(len(values)), np.isin(self._partition.locate(values), bins)
        heights[is_tested] = evaluate(function, self._x.axis, values[is_tested])
        return self._tester.against_values(self._averages(heights)[bins], side)

    def can_test(self, degree: int) -> Self:
        if np.bincount(self._partition.side).max() <= degree + 1:
            raise self._too_few(f"a polynomial of degree {degree}: one passes through the averages of its values.")
        return self

    def against_polynomial(self, polynomial: Curve, shift: float, side: Side) -> Verdict:
        partition, judged = self._partition, None
        assert partition.values is not None
        bound = self._averages(polynomial.at(loose_points(partition.values)).estimate) + shift
        bins = runs.usable_bins(self._curve)
        sums, points, lengths = runs.polynomial_residuals(partition, bins, polynomial.basis.degree.p)
        if (keep := self._simulation.in_range(points.x)).any() and not shift:
            # With so few bins the polynomial follows their noise, and a test that took it as known would seldom reject.
            curve = self._curve.on_index if side == "equal" else self._curve
            if curve.link is None:
                process = CorrectedProcess(
                    self._simulation, Combination(curve, sums), points.where(keep), lengths[keep]
                )
                judged = process.judged(0.0, side)
        return self._tester.against_values(bound[self._tester.points.bin], side, judged)

    def against_fitted(self, x: Array, columns: Array, side: Side) -> list[Verdict]:
        """Each bin that the given x span is compared with its mean of the values, which are interpolated."""
        partition, means = self._partition, self._points.x
        assert partition.values is not None
        low, high = x.min(initial=np.inf), x.max(initial=-np.inf)
        keep = (means >= low) & (means <= high) & self._simulation.in_range(means)
        tester = CorrectedTester.of_curve(self._simulation, self._curve, self._points.where(keep))
        is_spanned = partition.averages(1.0 * ((partition.values < low) | (partition.values > high))) == 0
        bounds = (
            np.where(is_spanned, self._averages(np.interp(partition.values, x, own)), np.interp(means, x, own))
            for own in columns
        )
        return [tester.against_values(bound[keep], side) for bound in bounds]
