"""The layers of a curve frame, for a curve or for a difference of two: where they lie, and their limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.core.curve import Estimand, Values
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.grids import Points, bin_grid, loose_points
from binsframe.core.splines.partition import Partition
from binsframe.errors import InferenceWarning
from binsframe.groups import Failure
from binsframe.inference.process import Process, simulation_points
from binsframe.request.records import Layers, Request
from binsframe.sample.sample import Sample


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
        grid = bin_grid(self.low, self.high, layers.dots_grid)
        means = loose_points(self.means, np.arange(len(self.means)))
        points = means.joined(grid) if layers.dots_at_mean else grid
        return replace(points, anchor=points.x)

    def curve(self, layers: Layers) -> Points:
        return bin_grid(self.low, self.high, layers.curve_grid, lefts=True, rights=True)

    def segments(self) -> Points:
        first = np.flatnonzero(np.diff(self.partition.segment, prepend=0))
        return loose_points(self.means[first], first)


@dataclass(frozen=True)
class Layer:
    name: str
    estimand: Estimand | None  # None where it could not be fitted
    degree: Degree | None
    deriv: int
    scale: str
    geometry: Geometry | None  # None for a pair of groups that have no bins in common
    points: Points
    critical_value: float | None  # None for dots and lines, which have no limits

    @cached_property
    def values(self) -> Values:
        points = self.points
        if self.estimand is None:
            return Values(np.full(len(points), np.nan), np.full(len(points), np.nan))
        return self.estimand.at(points)


@dataclass(frozen=True)
class Series:
    """One outcome and model in one group, or in one pair of groups."""

    unit: int  # the group, or the pair
    label: str | None
    outcome: str
    model: str
    layers: list[Layer]


def unplaced_layer(request: Request, name: str, scale: str) -> Layer:
    """One null row, which keeps a pair that cannot be compared in the result."""
    deriv = 1 if name == "slope" else request.deriv or 0
    return Layer(name, None, None, deriv, scale, None, loose_points(np.array([np.nan])), None)


def check_result_size(request: Request, partitions: list[Partition]) -> None:
    layers, nbins = request.layers, sum(map(len, partitions))
    on_grid = layers.poly is not None or any(layer.name in ("line", "band") for layer in layers.splines)
    rows = nbins * max(layers.dots_grid, (layers.curve_grid + 2) * on_grid)
    limits.check_limit(rows, limits.MAX_RESULT_ROWS, "The rows of a layer", "Lower curve_grid, dots_at or nbins.")


@dataclass(frozen=True)
class LayerMaker:
    """Makes the layers of one series. A difference has `pieces` that are not the bins of its dots."""

    sample: Sample
    request: Request
    label: str | None
    bins: Geometry
    pieces: Geometry
    support: Array | None  # the only x there are, when each has its own bin

    def simulation_points(self) -> Points:
        return simulation_points(self.sample, self.request, self.pieces.edges, self.support, self.label)

    def _band_critical_value(self, estimand: Estimand) -> float:
        points = self.simulation_points()
        process = Process.of(self.request, estimand, points)
        if isinstance(process, Failure):
            if not len(points):
                text = f"The band's limits are null. {process.text}"
                self.sample.notes.add(InferenceWarning, "null", text, self.label)
            # Where every standard error is 0 or null, any multiple of it is the same.
            return 0.0 if len(points) else np.nan
        return process.extremes.critical_value(self.request.inference.conf_level)

    def layer(self, name: str, found: Estimand | Failure, degree: Degree | None, scale: str) -> Layer:
        request, estimand = self.request, None if isinstance(found, Failure) else found
        geometry = self.pieces if name in ("line", "band", "poly") else self.bins
        if name == "slope":
            points = geometry.segments()
        else:
            points = geometry.dots(request.layers) if name in ("dots", "ci") else geometry.curve(request.layers)
        critical: float | None = None
        if name == "band":
            critical = np.nan if estimand is None else self._band_critical_value(estimand)
        elif name not in ("dots", "line"):
            critical = NormalDist().inv_cdf(0.5 + request.inference.conf_level / 2)
        deriv = 1 if name == "slope" else request.deriv or 0
        layer = Layer(name, estimand, degree, deriv, scale, geometry, points, critical)
        if name in ("ci", "band"):
            std_error = layer.values.std_error
            if (std_error == 0).any() and ((std_error > 0).any() or self.sample.clusterings):
                text = "Some standard errors are 0: the outcome does not vary in a bin, or the bin lies in one cluster."
                self.sample.notes.add(InferenceWarning, "zero", text, self.label)
        return layer
