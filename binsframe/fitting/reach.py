"""How far beyond its outer dots a selected spline's band or test goes. A lone far x can be a long way out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.bundles import pooled_noises
from binsframe.core.curve import Curve
from binsframe.core.finite_sample import FEWEST_EFFECTIVE, Correction, t_critical_value
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition

_TYPICAL_CRITICAL_VALUE = 3.0  # a band's own depends on where it stops
_LARGEST_T = t_critical_value(_TYPICAL_CRITICAL_VALUE, np.array([FEWEST_EFFECTIVE]))[0]
_STEPS = np.linspace(0, 1, 64) ** 2


def _as_far_as(
    holds: Callable[[Points], Array], correction: Correction, partition: Partition, dots: Array
) -> Correction:
    """From each outer dot towards the edge, up to the first point that fails."""
    reach, ends = list(correction.reach), np.array([0, len(partition) - 1])
    if len(partition) == 1:
        return correction
    for end in -np.flatnonzero(~holds(Points(partition.edges[[0, -1]], ends, dots[ends]))):
        x = dots[end] + (partition.edges[end] - dots[end]) * _STEPS
        is_held = holds(Points(x, np.full(len(x), ends[end]), np.full(len(x), dots[end])))
        reach[end] = (min if end else max)(reach[end], x[max(int(np.argmin(is_held)) - 1, 0)])
    return replace(correction, reach=(reach[0], reach[1]))


def _ends_have_enough(correction: Correction) -> bool:
    return bool(correction.df[[0, -1]].min() >= FEWEST_EFFECTIVE)


def _has_cheap_bound(curve: Curve) -> bool:
    assert curve.correction is not None and curve.correction.pooling is not None
    return curve.link is None and curve.correction.pooling.misfit is None and _ends_have_enough(curve.correction)


def _most_width(curve: Curve, pooled_noise: Array) -> float:
    """Of the limits at the two edges, from a bound on se*."""
    assert curve.correction is not None and curve.correction.pooling is not None and curve.covariance is not None
    unit, covariance = curve.correction.pooling.unit_covariance, curve.covariance
    variances = [variance for end in (0, -1) for variance in (covariance[end, end], unit[end, end] * pooled_noise[end])]
    return float(2 * _LARGEST_T * np.sqrt(np.max(variances)))


def while_on_enough_rows(
    correction: Correction, basis: Basis, unit_covariance: Array, dots: Callable[[], Array]
) -> Correction:
    """That is five rows, and five degrees of freedom."""

    def holds(points: Points) -> Array:
        bins, x = points.bin, points.x
        unit = basis.quadratic_form(unit_covariance, bins, basis.evaluate(bins, x))
        df = correction.df_at(bins, basis.partition.position(bins, x))
        return np.asarray((unit <= 1 / FEWEST_EFFECTIVE) & (df >= FEWEST_EFFECTIVE))

    # At the least and the greatest x, one of a spline's functions is 1.
    if max(unit_covariance[0, 0], unit_covariance[-1, -1]) <= 1 / FEWEST_EFFECTIVE and _ends_have_enough(correction):
        return correction
    return _as_far_as(holds, correction, basis.partition, dots())


def _trimmed(curve: Curve, dots: Array, y_range: float) -> Curve:
    assert curve.correction is not None

    def holds(points: Points) -> Array:
        low, high = curve.at(points).limits(_TYPICAL_CRITICAL_VALUE, uniform=True)
        with np.errstate(invalid="ignore"):
            return np.asarray(~(high - low > y_range))

    correction = _as_far_as(holds, curve.correction, curve.basis.partition, dots)
    return curve if correction.reach == curve.reach else replace(curve, correction=correction)


def while_informative(curves: dict[int, Curve], dots: Callable[[int], Array], y_range: Array) -> dict[int, Curve]:
    """Limits that lie further apart than the least and the greatest y say nothing."""
    noises = pooled_noises({group: curve for group, curve in curves.items() if _has_cheap_bound(curve)})
    narrow = {group for group, noise in noises.items() if _most_width(curves[group], noise) <= y_range[group]}
    return {
        group: curve if group in narrow else _trimmed(curve, dots(group), y_range[group])
        for group, curve in curves.items()
    }
