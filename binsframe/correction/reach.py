"""How far beyond its outer dots a selected spline's band or test goes. A lone far x can be a long way out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.bundles import Bundle, in_bundles
from binsframe.core.curve import Curve
from binsframe.core.estimand import Estimand
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition
from binsframe.correction.curve import CorrectedCurve
from binsframe.correction.degrees_of_freedom import df_at
from binsframe.correction.thresholds import THRESHOLDS

_STEPS = np.linspace(0, 1, 64) ** 2


def _edges(partition: Partition) -> Points:
    """The least and the greatest x."""
    return Points(partition.edges[[0, -1]], np.array([0, len(partition) - 1]), partition.centre[[0, -1]])


def _as_far_as(holds: Callable[[Points], Array], curve: Curve, dots: Array) -> Curve:
    """From each outer dot towards the edge, up to the first point that fails."""
    reach, edges = list(curve.reach), _edges(curve.basis.partition)
    if len(dots) == 1:
        return curve
    for end in -np.flatnonzero(~holds(replace(edges, anchor=dots[edges.bin]))):
        x = dots[end] + (edges.x[end] - dots[end]) * _STEPS
        is_held = holds(Points(x, np.full(len(x), edges.bin[end]), np.full(len(x), dots[end])))
        reach[end] = (min if end else max)(reach[end], x[max(int(np.argmin(is_held)) - 1, 0)])
    return replace(curve, reach=(reach[0], reach[1]))


def on_enough_rows(curve: CorrectedCurve, unit_covariance: Array, dots: Callable[[], Array]) -> Curve:
    """And on as many degrees of freedom."""
    basis, fewest = curve.basis, THRESHOLDS.fewest_effective

    def holds(points: Points) -> Array:
        bins, x = points.bin, points.x
        unit = basis.quadratic_form(unit_covariance, bins, basis.evaluate(bins, x))
        return np.asarray((unit <= 1 / fewest) & (df_at(curve.df, bins, basis.partition.position(bins, x)) >= fewest))

    # At the least and the greatest x, one of a spline's functions is 1.
    if max(unit_covariance[0, 0], unit_covariance[-1, -1]) <= 1 / fewest and curve.df[[0, -1]].min() >= fewest:
        return curve
    return _as_far_as(holds, curve, dots())


def _widths(estimand: Estimand, points: Points) -> Array:
    low, high = estimand.at(points).limits(THRESHOLDS.typical_critical_value, uniform=True)
    with np.errstate(invalid="ignore"):
        return np.asarray(high - low)


def while_informative(curves: dict[int, Curve], dots: Callable[[int], Array], y_range: Array) -> dict[int, Curve]:
    """Limits that lie further apart than the least and the greatest y say nothing. It gives the curves that change."""

    def at_the_edges(bundle: Bundle) -> dict[int, Array]:
        return dict(zip(bundle.keys, _widths(bundle.estimand, bundle.points).reshape(-1, 2), strict=True))

    def trimmed(group: int) -> Curve:
        return _as_far_as(lambda points: ~(_widths(curves[group], points) > y_range[group]), curves[group], dots(group))

    widths = in_bundles(at_the_edges, {group: (own, _edges(own.basis.partition)) for group, own in curves.items()})
    return {group: trimmed(group) for group, own in widths.items() if (own > y_range[group]).any()}
