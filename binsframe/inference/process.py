"""An estimand on the grid of its suprema, with the simulated process that judges it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from binsframe.core.arrays import Array, divide, slices_of, starts_of
from binsframe.core.curve import Curve
from binsframe.core.derived import Blend
from binsframe.core.estimand import Estimand
from binsframe.core.linear_process import LinearProcess
from binsframe.core.runs import Runs
from binsframe.core.sides import Side, departures
from binsframe.core.simulate import Extremes, least_p_value, statistic
from binsframe.core.splines.grids import Points, loose_points
from binsframe.core.student import as_gaussian
from binsframe.errors import InferenceWarning, warn
from binsframe.groups import Failure
from binsframe.inference.simulation import NO_POINTS, Simulation
from binsframe.request.conflicts import check_simulation

_ACCEPTED, _PLAIN = 0.05, 0.005  # the p-values, of the supremum and at every scale, that together are warned of


@dataclass(frozen=True)
class Verdict:
    statistic: float
    p_value: float
    x_at_max: float


class Judged(NamedTuple):
    """By the supremum or the norm."""

    p_value: float
    x_at_max: float  # where it comes from
    at_every_scale: Callable[[float], Verdict | None]  # None where the runs' p-values are plainly over the given one


class _Worst(NamedTuple):
    """The point of one scale that speaks most against the null."""

    departure: float
    statistic: float
    x: float


class Process:
    """Only the points that have an estimate and a positive standard error are simulated."""

    def __init__(
        self,
        simulation: Simulation,
        estimand: Estimand,
        points: Points,
        scales: Sequence[Curve] | Array,
        *,
        is_residual: bool = False,
    ) -> None:
        """`scales` has the curves whose bins make the runs or, where the points are runs, their lengths in order.

        The mean of a fit's residual over all bins shows only how the fit weighed them, and so is no run.
        """
        if not len(points):
            raise Failure(NO_POINTS)
        self._simulation, self._estimand, self._points, self._scales = simulation, estimand, points, scales
        self._values, self._is_residual = estimand.at(points), is_residual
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
    def _scale_starts(self) -> Array:
        """Where each scale's points begin."""
        if not isinstance(lengths := self._scales, np.ndarray):
            return np.array([0, len(self._points)])
        return np.append(lengths.searchsorted(np.unique(lengths[self._usable])), len(lengths))

    @cached_property
    def extremes(self) -> Extremes:
        simulation, points = self._simulation, self._points.where(self._usable)
        check_simulation(simulation.nsims, len(points))
        process = LinearProcess.of(self._estimand.loadings(points), self._values.std_error[self._usable])
        starts = starts_of(self._usable)[self._scale_starts] if simulation.norm == math.inf else None
        return Extremes(process, simulation.nsims, simulation.seed, simulation.norm, starts)

    def _check(self, bound: Array | float) -> None:
        if np.isnan(self._values.estimate - bound)[self._usable].any():
            raise Failure("The null's polynomial is not identified over the range of x. Use a lower degree.")

    def departures(self, bound: Array | float) -> Array:
        """Each point's distance from the bound in standard errors, and its degrees of freedom."""
        self._check(bound)
        t = divide(self._values.estimate - bound, self._values.std_error, np.nan)
        return np.array([t, np.full(len(t), np.inf)])

    def _largest(self, found: Array, side: Side, some: slice = slice(None)) -> tuple[float, int]:
        """The statistic on the normal scale, from `departures` at some points, and the point that it comes from."""
        places = np.arange(len(self._points))[some]
        places, norm = places[~np.isnan(found[0, some])], self._simulation.norm
        if norm == math.inf or side != "equal":
            # No value grows on the way to the normal scale, so only the larger can be the supremum there.
            departure = departures(found[0, places], side)
            top = np.argmax(departure, keepdims=True)
            if (least := as_gaussian(departure[top], found[1, places[top]])[0]) > 0:
                places = places[departure >= least * (1 - 1e-9)]
        value, worst = statistic(as_gaussian(*found[:, places]), side, norm)
        return value, int(places[worst])

    def judged(self, bound: Array | float, side: Side, elsewhere: Array | None = None) -> Judged:
        """`elsewhere` stands in for departures that it lacks."""
        found = self.departures(bound)
        found = found if elsewhere is None else np.where(np.isnan(found[0]), elsewhere, found)
        value, worst = self._largest(found, side)
        at_every_scale = partial(self._at_every_scale, bound, side, found)
        return Judged(self.extremes.p_value(value, side), float(self._points.x[worst]), at_every_scale)

    @cached_property
    def _runs(self) -> tuple[Runs, Blend, Points] | None:
        """With the means over them, and the points that stand for those."""
        if isinstance(self._scales, np.ndarray):
            return None
        if (runs := Runs.of(self._scales, self._points.x, self._usable, with_all=not self._is_residual)) is None:
            return None
        terms, values = self._points.where(runs.terms), self._values.where(runs.terms)
        means = Blend(self._estimand, terms, values, lambda points: runs.weights[points.bin])
        return runs, means, loose_points(runs.weights @ terms.x, np.arange(len(runs.weights)))

    @cached_property
    def _over_runs(self) -> Self | None:
        assert self._runs is not None
        runs, means, points = self._runs
        try:
            process = type(self)(self._simulation, means, points, runs.lengths)
        except Failure:  # the null fits every run exactly
            return None
        process._values = process._values.over_runs(means.values, runs.weights)
        return process

    def _worst(self, bound: Array | float, side: Side, found: Array) -> list[_Worst]:
        """Of each scale."""
        t, worst = Process.departures(self, bound)[0], []
        for scale in slices_of(self._scale_starts):
            value, place = self._largest(found, side, scale)
            own = value if np.isnan(t[place]) else t[place]
            worst.append(
                _Worst(
                    -value if side == "at_least" else value, abs(own) if side == "equal" else own, self._points.x[place]
                )
            )
        return worst

    def _at_every_scale(self, bound: Array | float, side: Side, found: Array, level: float) -> Verdict | None:
        processes, worst = [self], list[_Worst]()
        if self._runs is not None:
            runs, means, points = self._runs
            bounds = runs.weights @ np.broadcast_to(bound, len(self._points))[runs.terms]
            # No run's p-value is under that of its plain t, taken alone.
            t = divide(runs.weights @ means.values.estimate - bounds, means.std_error(points))
            if special.ndtr(-departures(t, side).max()) * (1 + (side == "equal")) > level:
                return None
            if (process := self._over_runs) is not None:
                processes.append(process)
                worst = process._worst(bounds, side, process.departures(bounds))
        worst = self._worst(bound, side, found) + worst
        observed = np.array([own.departure for own in worst])
        p_value, scale = least_p_value(observed, np.vstack([own.extremes.greatest(side) for own in processes]))
        return Verdict(float(worst[scale].statistic), p_value, float(worst[scale].x))

    def test(self, bound: Array | float, side: Side, judged: Judged | None = None) -> Verdict:
        """`bound` is a number, or has a value for each point. What was `judged` on another scale saves the draws."""
        if (left_out := np.mean(~self._values.has_room)) > 0:
            text = f"The test leaves out {left_out:.0%} of its grid, where the standard error is null or 0."
            warn(InferenceWarning, "gaps", text)
        judged, scales = judged or self.judged(bound, side), self._simulation.scales
        if scales == "all" and (verdict := judged.at_every_scale(np.inf)) is not None:
            return verdict
        if scales == "points, and a warning" and judged.p_value > _ACCEPTED:
            broad = judged.at_every_scale(_PLAIN)
            if broad is not None and broad.p_value < _PLAIN:
                text = (
                    f"The supremum's p-value is over {_ACCEPTED}, but it misses a departure that runs along x: "
                    f'with norm="multiscale" the p-value is under {_PLAIN}.'
                )
                warn(InferenceWarning, "broad", text)
        t = Process.departures(self, bound)[0, self._usable]
        return Verdict(statistic(t, side, self._simulation.norm)[0], judged.p_value, judged.x_at_max)
