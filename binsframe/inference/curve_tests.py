"""The tests of one group's curve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.sides import Side
from binsframe.core.splines.grids import loose_points
from binsframe.groups import Failure
from binsframe.inference.functions import on_grid
from binsframe.inference.hypotheses import Tester
from binsframe.inference.process import Verdict
from binsframe.inference.simulation import Simulation
from binsframe.sample.variables import Variable


class OnGrid:
    """The tests of one group's spline, which share its draws."""

    def __init__(self, simulation: Simulation, curve: Curve, x: Variable, tester: type[Tester] = Tester) -> None:
        self._simulation, self._curve, self._x, self.deriv = simulation, curve, x, curve.deriv
        self._partition, self._tester_of = curve.basis.partition, tester.of_curve

    @cached_property
    def _tester(self) -> Tester:
        points = self._simulation.points(self._curve.trusted_edges, self._partition.values)
        return self._tester_of(self._simulation, self._curve, points)

    def _too_few(self, what: str) -> Failure:
        return Failure(f"{self._x.what} has too little variation, or too few bins, to test {what}")

    def against_number(self, bound: float, side: Side) -> Verdict:
        return self._tester.against_values(bound, side)

    def against_function(self, function: Callable[[Any], Any], side: Side) -> Verdict:
        points, cutoffs = self._tester.points, self._partition.cutoffs
        return self._tester.against_values(on_grid(function, self._x.axis, points, cutoffs), side)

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
        points = replace(loose_points(x), anchor=x.copy())
        for cutoff in self._partition.cutoffs:  # a line that jumps has a row for each side, the left one first
            if len(rows := np.flatnonzero(x == cutoff)) == 2 and np.ptp(columns[:, rows], axis=1).any():
                points.anchor[rows[0]] = np.nextafter(cutoff, -np.inf)
        tester = self._tester_of(self._simulation, self._curve, points.where(keep))
        return [tester.against_values(column[keep], side) for column in columns]
