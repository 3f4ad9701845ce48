"""An estimand on the grid of its suprema, with the simulated process that judges it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Estimand
from binsframe.core.simulate import Extremes, Side, simulate, statistic
from binsframe.core.splines.grids import Points, loose_points, supremum_grid
from binsframe.errors import BinsError, InferenceWarning
from binsframe.groups import Failure
from binsframe.request.conflicts import check_simulation
from binsframe.request.records import Request
from binsframe.sample.sample import Sample


def in_range(sample: Sample, request: Request, x: Array) -> Array:
    """Which points lie in `x_range`."""
    if request.testing.x_range is None:
        return np.ones(len(x), dtype=bool)
    low, high = (
        open_end if end is None else sample.dataset.x.axis.floats([end], "x_range")[0]
        for end, open_end in zip(request.testing.x_range, (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise BinsError(f"x_range must run from low to high, not {request.testing.x_range!r}.")
    inside: Array = (x >= low) & (x <= high)
    return inside


def within_support(sample: Sample, x: Array, edges: Array, what: str, label: str | None) -> Array:
    inside: Array = (x >= edges[0]) & (x <= edges[-1])
    if inside.any() and not inside.all():
        text = f"{(~inside).sum():,} of the {len(x):,} points of {what} lie outside the range of x, and are left out."
        sample.notes.add(InferenceWarning, "outside", text, label)
    return inside


def simulation_points(
    sample: Sample, request: Request, edges: Array, support: Array | None, label: str | None
) -> Points:
    grid = request.inference.sim_grid
    if not isinstance(grid, int):
        x = np.sort(sample.dataset.x.axis.floats(grid, "sim_grid"))
        points = loose_points(x[within_support(sample, x, edges, "sim_grid", label)])
    elif support is not None:
        points = loose_points(support)
    else:
        check_simulation(request, grid * (len(edges) - 1))
        points = supremum_grid(edges, grid)
    return points.where(in_range(sample, request, points.x))


@dataclass(frozen=True)
class Verdict:
    statistic: float
    p_value: float
    x_at_max: float


@dataclass(frozen=True)
class Process:
    """Only the points that have an estimate and a positive standard error take part."""

    request: Request
    estimand: Estimand
    points: Points
    usable: Array  # among the points that were offered
    estimate: Array
    std_error: Array

    @classmethod
    def of(cls, request: Request, estimand: Estimand, points: Points) -> Process | Failure:
        if not len(points):
            return Failure("No point of the grid lies in the range of x. Check sim_grid, x_range or the Fitted frame.")
        values = estimand.at(points)
        usable = values.std_error > 0
        if not usable.any():
            return Failure(
                "The outcome has no variation around the fitted curve, so there is no standard error to test with. "
                "Is it constant, or an exact function of x and the controls?"
            )
        return cls(request, estimand, points.where(usable), usable, values.estimate[usable], values.std_error[usable])

    @cached_property
    def extremes(self) -> Extremes:
        request = self.request
        check_simulation(request, len(self.points))
        loadings = self.estimand.loadings(self.points)
        return simulate(loadings, self.std_error, request.inference.nsims, request.seed, request.testing.norm)

    def warn_of_gaps(self, sample: Sample, label: str | None) -> None:
        if not self.usable.all():
            text = (
                f"The test leaves out {(~self.usable).mean():.0%} of its grid, where the standard error is null or 0."
            )
            sample.notes.add(InferenceWarning, "gaps", text, label)

    def test(self, bound: Array | float, side: Side) -> Verdict | Failure:
        """`bound` is a number, or has a value for each point that was offered."""
        t = (self.estimate - (bound[self.usable] if isinstance(bound, np.ndarray) else bound)) / self.std_error
        if np.isnan(t).any():
            return Failure("The null's polynomial is not identified over the range of x. Use a lower degree.")
        value, worst = statistic(t, side, self.request.testing.norm)
        return Verdict(value, self.extremes.p_value(value, side), float(self.points.x[worst]))


def metric_name(request: Request, side: Side) -> str:
    norm = request.testing.norm
    return f"L{norm:g}" if side == "equal" and norm < math.inf else "sup"
