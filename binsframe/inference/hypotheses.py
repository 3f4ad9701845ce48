"""One group's curve, or the difference of two, against a bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.derived import Blend
from binsframe.core.estimand import Estimand
from binsframe.core.runs import divided_differences
from binsframe.core.sides import Side
from binsframe.core.splines.grids import Points
from binsframe.groups import Failure
from binsframe.inference.process import Process, Verdict
from binsframe.inference.simulation import Simulation

View = Callable[..., Estimand]
_MOST_TERMS = 200  # points through which a polynomial is fitted


class Tester:
    """Tests on one set of points, which share their draws."""

    process: type[Process] = Process

    def __init__(
        self,
        simulation: Simulation,
        curves: Sequence[Curve],
        points: Points,
        view: View,
        deriv: int,
        lengths: Array | None = None,
    ) -> None:
        """`view` makes what is tested from the curves, and `deriv` is the derivative that it stands for.

        Points that are already means of runs come with the `lengths` of those.
        """
        self._simulation, self._curves, self._view, self._deriv = simulation, curves, view, deriv
        self.points, self._scales = points, curves if lengths is None else lengths
        self._process = self.process(simulation, view(*curves), points, self._scales)

    @classmethod
    def of_curve(cls, simulation: Simulation, curve: Curve, points: Points) -> Self:
        return cls(simulation, (curve,), points, lambda own: own, curve.deriv)

    def of_differences(self, order: int) -> Self:
        """Where the points are bins of values: the tests of a derivative, by divided differences of runs of them."""
        partition, x = self._curves[0].basis.partition, self.points.x
        bins, is_known = partition.locate(x), ~np.isnan(self._view(*self._curves).at(self.points).reported_error)
        sides = [np.flatnonzero(is_known & (partition.side[bins] == side)) for side in np.unique(partition.side)]
        weights, points, lengths = divided_differences(x, partition.bin_mass[bins], sides, order)
        if not len(points):
            raise Failure(
                f"x has too little variation, or too few bins, to test a derivative of order {order}: "
                f"that takes {order + 1} bins with errors."
            )

        def view(*curves: Curve) -> Estimand:
            estimand = self._view(*curves)
            return Blend(estimand, self.points, estimand.at(self.points), lambda at: weights[at.bin])

        return type(self)(self._simulation, self._curves, points, view, order, lengths)

    def against_values(self, bound: Array | float, side: Side) -> Verdict:
        return self._process.test(bound, side)

    def against_polynomial(self, polynomial: Curve, shift: float, side: Side) -> Verdict:
        return self.against_values(polynomial.at(self.points).estimate + shift, side)

    def against_nearest_polynomial(self, degree: int, cutoffs: Array, shift: float, side: Side) -> Verdict:
        """For a difference, which can be a polynomial although neither curve is one. The fit's own error counts."""
        estimand, points = self._view(*self._curves), self.points
        variance = (values := estimand.at(points)).std_error ** 2
        known = np.flatnonzero(variance > 0)
        known = known[:: -(-len(known) // _MOST_TERMS)]
        low, high = points.x.min(), points.x.max()

        def design(at: Points) -> Array:
            powers = legvander((2 * at.x - low - high) / (high - low or 1.0), degree)
            sides = np.eye(len(cutoffs) + 1)[cutoffs.searchsorted(at.anchor, side="right")]
            return np.asarray((sides[:, :, None] * powers[:, None]).reshape(len(at), -1))

        # A standard error that is small by chance must not pin the fit.
        terms, roots = points.where(known), np.maximum(variance[known], np.median(variance[known])) ** -0.5
        fitting = np.linalg.pinv(roots[:, None] * design(terms)) * roots
        rest = Blend(estimand, terms, values.where(known), lambda at: design(at) @ fitting, is_taken=True)
        if not (rest.at(terms).std_error > 0).any():
            raise Failure(
                f"There are too few bins to test a polynomial of degree {degree}: the difference is itself one."
            )
        return self.process(self._simulation, rest, points, self._scales, is_residual=True).test(shift, side)
