"""Edges that rows lie on but for rounding. Moved onto those rows, an edge has them on its proper side."""

from __future__ import annotations

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.sample.numbers import Axis
from binsframe.sample.order.statistics import Order
from binsframe.sample.rounding import is_single

_ROUNDING = 4 * np.finfo(float).eps
_SINGLE_DIGITS = 7


def _is_short(value: float) -> bool:
    return float(f"{value:.{_SINGLE_DIGITS}g}") == value


def as_typed(bounds: Array) -> Array | None:
    """The short decimals that these are, or stand for in single precision. None if any is no such thing."""
    typed = [float(str(np.float32(bound))) if is_single(np.array(bound)) else float(bound) for bound in bounds]
    return np.array(typed) if all(map(_is_short, typed)) else None


def in_single(points: Array, axis: Axis) -> Array:
    """Where rows at the points would be, had they been stored in single precision; else the points themselves."""
    if axis.dtype.is_integer() or axis.dtype.is_temporal():
        return points
    with np.errstate(over="ignore"):
        stored = points.astype(np.float32).astype(float)
    if axis.dtype == pl.Float32:
        return stored
    # In another type, a row on a longer number shows that it was once single. One on a shorter number does not.
    return np.where([not _is_short(value) and not value.is_integer() for value in stored], stored, points)


def slack_of(sizes: Array | float, axis: Axis) -> Array:
    """How far rounding can carry a double of this size. It stays clear of the next whole number or tick."""
    return np.asarray(np.minimum(_ROUNDING * np.abs(sizes), axis.resolution / 4 or np.inf))


def _values_within(order: Order, lows: list[Array], highs: list[Array]) -> list[tuple[Array, Array]]:
    """In each group, the least and greatest value in each closed interval, or NaN.

    It looks into the buckets that counting the bins would open anyway, and so adds no pass.
    """
    belows = [np.nextafter(low, -np.inf) for low in lows]
    order.mass_between([np.unique(np.r_[below, high]) for below, high in zip(belows, highs, strict=True)])
    found = []
    for buckets, below, high in zip(order.groups, belows, highs, strict=True):
        first, last = buckets.upto(below), buckets.upto(high) - 1
        ends = buckets.low.take(first, mode="clip"), buckets.high.take(last, mode="clip")
        found.append((np.where(first <= last, ends[0], np.nan), np.where(first <= last, ends[1], np.nan)))
    return found


def rows_on(order: Order, point: float, axis: Axis) -> Array:
    """Of each group."""
    slack, [single] = slack_of(point, axis), in_single(np.array([point]), axis)
    breaks = np.array([np.nextafter(min(point - slack, single), -np.inf), max(point + slack, single)])
    return np.array([own[1] for own in order.mass_between([breaks] * len(order.groups))])


def reach(order: Order, points: list[Array], singles: list[Array], slacks: list[Array]) -> list[tuple[Array, Array]]:
    """In each group, the least and greatest value that lies on each point, or NaN where none does."""
    lows = [np.r_[own - slack, single] for own, single, slack in zip(points, singles, slacks, strict=True)]
    highs = [np.r_[own + slack, single] for own, single, slack in zip(points, singles, slacks, strict=True)]
    return [
        (np.fmin(*least.reshape(2, -1)), np.fmax(*greatest.reshape(2, -1)))
        for least, greatest in _values_within(order, lows, highs)
    ]
