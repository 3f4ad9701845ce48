"""One group's curve, or the difference of two, against a bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Self

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand
from binsframe.core.sides import Side
from binsframe.core.splines.grids import Points
from binsframe.inference.process import Process, Simulation, Verdict

View = Callable[..., Estimand]


class Tester:
    """Tests on one set of points, which share their draws."""

    process: type[Process] = Process

    def __init__(self, simulation: Simulation, curves: Sequence[Curve], points: Points, view: View, deriv: int) -> None:
        """`view` makes what is tested from the curves, and `deriv` is the derivative that it stands for."""
        self._simulation, self._curves, self._view, self._deriv = simulation, curves, view, deriv
        self.points, self._process = points, self.process(simulation, view(*curves), points)

    @classmethod
    def of_curve(cls, simulation: Simulation, curve: Curve, points: Points) -> Self:
        return cls(simulation, (curve,), points, lambda own: own, curve.deriv)

    def against_values(self, bound: Array | float, side: Side) -> Verdict:
        return self._process.test(bound, side)

    def against_polynomial(self, polynomial: Curve, shift: float, side: Side) -> Verdict:
        return self.against_values(polynomial.at(self.points).estimate + shift, side)
