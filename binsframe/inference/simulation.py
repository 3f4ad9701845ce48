"""The grid of suprema, and the critical values of bands."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from binsframe.core.arrays import Array, starts_of
from binsframe.core.bundles import Bundle, in_bundles
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand
from binsframe.core.linear_process import LinearProcess
from binsframe.core.sides import Side
from binsframe.core.simulate import Extremes
from binsframe.core.splines.grids import Points, loose_points, supremum_grid
from binsframe.errors import BinsError, InferenceWarning, warn
from binsframe.request.conflicts import check_simulation
from binsframe.request.records import Inference, Testing
from binsframe.sample.numbers import Axis

NO_POINTS = "No point of the grid lies in the range of x. Check sim_grid, x_range or the Fitted frame."


@dataclass(frozen=True)
class Simulation:
    """The draws, and the points over which suprema run, with positions on x as floats."""

    nsims: int
    seed: int
    grid: int | Array
    x_range: tuple[float, float]
    norm: float
    scales: str  # as in `Testing`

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
        return cls(inference.nsims, inference.seed, points, (low, high), testing.norm, testing.scales)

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
            warn(InferenceWarning, "null", f"The band's limits are null. {NO_POINTS}")
        return bool(len(points))

    def critical_values(self, wanted: Mapping[int, tuple[Estimand, Points]], conf_level: float) -> dict[int, float]:
        """The Gaussian ones, of a band for each estimand over its points."""
        return in_bundles(partial(self._critical_values, conf_level), wanted, self.nsims)

    def _critical_values(self, conf_level: float, bundle: Bundle) -> dict[int, float]:
        """Where every standard error is 0 or null, any multiple of it is the same, and 0 is given."""
        estimand, points = bundle.estimand, bundle.points
        std_error = estimand.std_error(points) if isinstance(estimand, Curve) else estimand.at(points).std_error
        if not (usable := std_error > 0).any():
            return dict.fromkeys(bundle.keys, 0.0)
        starts = starts_of(usable)[bundle.starts]
        check_simulation(self.nsims, int(np.diff(starts).max()))
        process = LinearProcess.of(estimand.loadings(points.where(usable)), std_error[usable], bundle.coefficients)
        found = Extremes(process, self.nsims, self.seed, starts=starts).critical_values(conf_level)
        return dict(zip(bundle.keys, np.maximum(found, 0.0).tolist(), strict=True))

    def metric(self, side: Side) -> str:
        if self.scales == "all":
            return "multiscale"
        return f"L{self.norm:g}" if side == "equal" and self.norm < math.inf else "sup"
