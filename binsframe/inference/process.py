"""An estimand on the grid of its suprema, with the simulated process that judges it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from binsframe.core.arrays import Array, starts_of
from binsframe.core.bundles import Bundle, in_bundles
from binsframe.core.estimand import Estimand
from binsframe.core.linear_process import LinearProcess
from binsframe.core.sides import Side
from binsframe.core.simulate import Extremes, statistic
from binsframe.core.splines.grids import Points, loose_points, supremum_grid
from binsframe.errors import BinsError, InferenceWarning, warn
from binsframe.groups import Failure
from binsframe.request.conflicts import check_simulation
from binsframe.request.records import Inference, Testing
from binsframe.sample.numbers import Axis

_NO_POINTS = "No point of the grid lies in the range of x. Check sim_grid, x_range or the Fitted frame."


@dataclass(frozen=True)
class Simulation:
    """The draws, and the points over which suprema run, with positions on x as floats."""

    nsims: int
    seed: int
    grid: int | Array
    x_range: tuple[float, float]
    norm: float

    @classmethod
    def of(cls, inference: Inference, testing: Testing, axis: Axis) -> Simulation:
        low, high = (
            open_end if end is None else axis.floats([end], "x_range")[0]
            for end, open_end in zip(testing.x_range or (None, None), (-np.inf, np.inf), strict=True)
        )
        if not low < high:
            raise BinsError(f"x_range must run from low to high, not {testing.x_range!r}.")
        grid = inference.sim_grid
        points = grid if isinstance(grid, int) else np.sort(axis.floats(grid, "sim_grid"))
        return cls(inference.nsims, inference.seed, points, (low, high), testing.norm)

    def admits(self, x: Array, edges: Array, what: str) -> Array:
        """Which of the user's own points lie within the edges and in `x_range`."""
        inside = (x >= edges[0]) & (x <= edges[-1])
        if inside.any() and not inside.all():
            text = (
                f"{(~inside).sum():,} of the {len(x):,} points of {what} lie outside the range of x, and are left out."
            )
            warn(InferenceWarning, "outside", text)
        return np.asarray(inside & self.in_range(x))

    def in_range(self, x: Array) -> Array:
        return np.asarray((x >= self.x_range[0]) & (x <= self.x_range[1]))

    def points(self, edges: Array, support: Array | None) -> Points:
        """`support` is the only x there are, when each has its own bin."""
        if not isinstance(self.grid, int):
            return loose_points(self.grid[self.admits(self.grid, edges, "sim_grid")])
        if support is None:
            check_simulation(self.nsims, self.grid * (len(edges) - 1))
        points = supremum_grid(edges, self.grid) if support is None else loose_points(support)
        return points if self.x_range == (-np.inf, np.inf) else points.where(self.in_range(points.x))

    def has_points(self, points: Points) -> bool:
        """For a band, which is null without any."""
        if not len(points):
            warn(InferenceWarning, "null", f"The band's limits are null. {_NO_POINTS}")
        return bool(len(points))

    def critical_values(self, wanted: Mapping[int, tuple[Estimand, Points]], conf_level: float) -> dict[int, float]:
        """The Gaussian ones, of a band for each estimand over its points."""
        return in_bundles(partial(self._critical_values, conf_level), wanted, self.nsims)

    def _critical_values(self, conf_level: float, bundle: Bundle) -> dict[int, float]:
        """Where every standard error is 0 or null, any multiple of it is the same, and 0 is given."""
        std_error = bundle.estimand.at(bundle.points).std_error
        if not (usable := std_error > 0).any():
            return dict.fromkeys(bundle.keys, 0.0)
        starts = starts_of(usable)[bundle.starts]
        check_simulation(self.nsims, int(np.diff(starts).max()))
        loadings = bundle.estimand.loadings(bundle.points.where(usable))
        process = LinearProcess.of(loadings, std_error[usable], bundle.coefficients)
        found = Extremes(process, self.nsims, self.seed, starts=starts).critical_values(conf_level)
        return dict(zip(bundle.keys, np.maximum(found, 0.0).tolist(), strict=True))

    def metric(self, side: Side) -> str:
        return f"L{self.norm:g}" if side == "equal" and self.norm < math.inf else "sup"


@dataclass(frozen=True)
class Verdict:
    statistic: float
    p_value: float
    x_at_max: float


class Judged(NamedTuple):
    p_value: float
    x_at_max: float  # where it comes from


class Process:
    """Only the points that have an estimate and a positive standard error are simulated."""

    def __init__(self, simulation: Simulation, estimand: Estimand, points: Points) -> None:
        if not len(points):
            raise Failure(_NO_POINTS)
        self._simulation, self._estimand, self._points = simulation, estimand, points
        self._values = estimand.at(points)
        self._usable = self._values.std_error > 0
        if np.isnan(self._values.std_error).all():
            raise Failure(
                "There is no standard error to test with: each bin has one row, lies in one cluster, or has no "
                "variation in the outcome. A bin needs several rows, from several clusters, on which y varies."
            )
        if not self._usable.any():
            raise Failure(
                "The outcome has no variation around the fitted curve, so there is no standard error to test with. "
                "Is it constant, or an exact function of x and the controls?"
            )

    @cached_property
    def extremes(self) -> Extremes:
        simulation, points = self._simulation, self._points.where(self._usable)
        check_simulation(simulation.nsims, len(points))
        loadings, std_error = self._estimand.loadings(points), self._values.std_error[self._usable]
        return Extremes(LinearProcess.of(loadings, std_error), simulation.nsims, simulation.seed, simulation.norm)

    def _check(self, bound: Array | float) -> None:
        if np.isnan(self._values.estimate - bound)[self._usable].any():
            raise Failure("The null's polynomial is not identified over the range of x. Use a lower degree.")

    def judged(self, bound: Array | float, side: Side) -> Judged:
        self._check(bound)
        value, worst = self._statistic(bound, side)
        return Judged(self.extremes.p_value(value, side), float(self._points.x[self._usable][worst]))

    def _statistic(self, bound: Array | float, side: Side) -> tuple[float, int]:
        values, usable = self._values, self._usable
        return statistic((values.estimate - bound)[usable] / values.std_error[usable], side, self._simulation.norm)

    def test(self, bound: Array | float, side: Side, judged: Judged | None = None) -> Verdict:
        """`bound` is a number, or has a value for each point. What was `judged` on another scale saves the draws."""
        if (left_out := np.mean(~self._values.has_room)) > 0:
            text = f"The test leaves out {left_out:.0%} of its grid, where the standard error is null or 0."
            warn(InferenceWarning, "gaps", text)
        judged = judged or self.judged(bound, side)
        return Verdict(self._statistic(bound, side)[0], *judged)
