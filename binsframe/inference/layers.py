"""The layers of a curve frame, for a curve or for a difference of two: where they lie."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from binsframe import limits
from binsframe.bins.edges import in_single, slack_of
from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.grids import Points, bin_grid, loose_points
from binsframe.core.splines.partition import Partition, clipped_edges
from binsframe.errors import InferenceWarning, warn
from binsframe.inference.simulation import Simulation
from binsframe.request.records import Layers
from binsframe.sample.numbers import Axis


@dataclass(frozen=True)
class Geometry:
    """Bins as they are reported. Grids run from `low` to `high` in each."""

    partition: Partition
    means: Array
    left: Array
    right: Array
    low: Array
    high: Array
    count: Array

    @classmethod
    def of(cls, partition: Partition, means: Array, *, conceal_ends: bool) -> Geometry:
        left, right = partition.left.copy(), partition.right.copy()
        low, high = np.maximum(left, partition.edges[:-1]), np.minimum(right, partition.edges[1:])
        if conceal_ends:
            # The least and greatest x each belong to one row.
            left[0] = right[-1] = np.nan
            low[0], high[-1] = means[0], means[-1]
        return cls(partition, means, left, right, low, high, partition.count)

    @property
    def edges(self) -> Array:
        """The edges of the fitted pieces, over the range that is reported."""
        return np.concatenate([self.low[:1], self.partition.edges[1:-1], self.high[-1:]])

    def dots(self, layers: Layers) -> Points:
        means = loose_points(self.means, np.arange(len(self.means)))
        if layers.dots_at_mean and not layers.dots_grid:
            return means
        grid = bin_grid(self.low, self.high, layers.dots_grid)
        points = means.joined(grid) if layers.dots_at_mean else grid
        return replace(points, anchor=points.x)

    def curve(self, layers: Layers) -> Points:
        return bin_grid(self.low, self.high, layers.curve_grid, lefts=True, rights=True)

    def curve_between(self, edges: Array, layers: Layers) -> Points:
        """The same over finer pieces, which are reported in these bins."""
        grid = bin_grid(edges[:-1], edges[1:], layers.curve_grid, lefts=True, rights=True)
        return replace(grid, bin=self.partition.locate(grid.anchor)).unique()

    def segments(self) -> Points:
        first = np.flatnonzero(np.diff(self.partition.segment, prepend=0))
        return loose_points(self.means[first], first)


def _as_stored(x: Array, edges: Array, axis: Axis) -> Array:
    """A point that is an edge but for rounding is moved onto it, and so falls in the bin of the rows there."""
    above = np.clip(np.searchsorted(edges, x), 1, len(edges) - 1)
    nearest = edges[np.where(x - edges[above - 1] < edges[above] - x, above - 1, above)]
    is_on = np.abs(x - nearest) <= slack_of(nearest, axis)
    near = np.flatnonzero(np.isclose(x, nearest, rtol=1e-6, atol=0))
    is_on[near] |= in_single(x[near], axis) == nearest[near]
    return np.where(is_on, nearest, x)


def placed_points(geometry: Geometry, x: Array, axis: Axis) -> Points:
    """The user's own points, each in its bin, or in −1 if it is outside them all."""
    values = geometry.partition.values
    stored = _as_stored(x, np.sort(np.r_[geometry.low, geometry.high, [] if values is None else values]), axis)
    inside = (stored >= geometry.low[0]) & (stored <= geometry.high[-1])
    return Points(x, np.where(inside, geometry.partition.locate(stored), -1), stored)


def at_own_x(curve: Curve, *asked: Points) -> Curve:
    """For the user's points, which are not the means of pooled bins."""
    if not (partition := curve.basis.partition).is_pooled or not curve.is_steps:
        return curve
    is_flat = curve.between_means.basis.is_constant & (partition.distinct > 1)
    if any(
        ((own.bin >= 0) & is_flat[own.bin] & ~np.isclose(own.x, partition.mean_values[own.bin])).any() for own in asked
    ):
        text = (
            "A value of x shares its bin with others, and no neighbouring bin gives a slope there, so its estimate is "
            "that at the bin's mean of x. Pass nbins='distinct' for its own."
        )
        warn(InferenceWarning, "pooled", text)
    return curve.between_means


def on_steps(geometry: Geometry, points: Points) -> Points:
    """A step says nothing of a value of x, or of an interval between given knots, that has no rows."""
    partition, low, high = geometry.partition, geometry.low, geometry.high
    if (values := partition.values) is not None:
        firsts = np.flatnonzero(np.diff(partition.locate(values), prepend=-1))
        low, high = values[firsts], np.maximum.reduceat(values, firsts)
    has_rows = (points.anchor >= low[points.bin]) & (points.anchor <= high[points.bin])
    return replace(points, bin=np.where(has_rows, points.bin, -1))


@dataclass(frozen=True)
class Numbers:
    """Of a layer at its points. Dots and lines have only the estimate."""

    estimate: Array
    errors: tuple[Array, Array, Array] | None = None  # the standard error, and the lower and upper limit
    has_flat_limits: bool = False  # anywhere, as a standard error is 0


@dataclass(frozen=True)
class Layer:
    name: str
    estimand: Estimand | None  # None where it could not be fitted
    degree: Degree | None
    deriv: int
    scale: str
    geometry: Geometry | None  # None for a pair of groups that have no bins in common
    points: Points
    critical_value: float | None  # the Gaussian one; None for dots and lines, which have no limits
    supremum: Points | None = None  # of a band whose critical value is yet to be simulated
    numbers: Numbers | None = None  # once it is evaluated, if it has an estimand


@dataclass(frozen=True)
class Series:
    """One outcome and model in one group, or in one pair of groups."""

    unit: int  # the group, or the pair
    label: str | None
    outcome: str
    model: str
    layers: list[Layer]


def unplaced_layer(name: str, deriv: int, scale: str) -> Layer:
    """One null row, which keeps a pair that cannot be compared in the result."""
    deriv = 1 if name == "slope" else deriv
    return Layer(name, None, None, deriv, scale, None, loose_points(np.array([np.nan])), None)


def check_result_size(layers: Layers, partitions: list[Partition]) -> None:
    nbins = sum(map(len, partitions))
    on_grid = bool(layers.polys) or any(layer.name in ("line", "band") for layer in layers.splines)
    rows = nbins * max(layers.dots_grid, layers.curve_grid + 2 if on_grid else 0)
    limits.check_limit(rows, limits.MAX_RESULT_ROWS, "The rows of a layer", "Lower curve_grid, dots_at or nbins.")


@dataclass(frozen=True)
class LayerMaker:
    """Makes the layers of one series. A difference has `pieces` that are not the bins of its dots."""

    layers: Layers
    deriv: int
    conf_level: float
    simulation: Simulation
    bins: Geometry
    pieces: Geometry
    support: Array | None  # the only x there are, when each has its own bin

    def _band_edges(self, trusted: Array | None) -> Array:
        """A band may have finer pieces in a thin tail of x, and stop short of its end."""
        edges = self.pieces.edges
        # With its ends concealed, a single bin is one point.
        return edges if trusted is None or edges[0] == edges[-1] else clipped_edges(trusted, edges[0], edges[-1])

    def supremum_points(self, trusted: Array | None = None) -> Points:
        return self.simulation.points(self._band_edges(trusted), self.support)

    def layer(
        self, name: str, estimand: Estimand | None, degree: Degree | None, scale: str, trusted: Array | None
    ) -> Layer:
        """It has no numbers yet. `trusted` has the edges of the estimand's own pieces, as far as a band goes."""
        geometry = self.pieces if name in ("line", "band", "poly") else self.bins
        if name == "slope":
            points = geometry.segments()
        elif name == "band" and not np.array_equal(edges := self._band_edges(trusted), geometry.edges):
            points = geometry.curve_between(edges, self.layers)
        else:
            points = geometry.dots(self.layers) if name in ("dots", "ci") else geometry.curve(self.layers)
        critical: float | None = None
        supremum = None
        if name == "band":
            critical = np.nan
            if estimand is not None and self.simulation.has_points(grid := self.supremum_points(trusted)):
                supremum = grid
        elif name not in ("dots", "line"):
            critical = NormalDist().inv_cdf(0.5 + self.conf_level / 2)
        deriv = 1 if name == "slope" else self.deriv
        return Layer(name, estimand, degree, deriv, scale, geometry, points, critical, supremum)
