"""A null that is a function of x."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines.grids import Points
from binsframe.errors import BinsError
from binsframe.sample.numbers import Axis

_INSIDE = 1e-4  # of half a bin: more than the rounding of a date, or of a cutoff in single precision


def evaluate(function: Callable[[Any], Any], axis: Axis, x: Array) -> Array:
    """The function gets an array of its own, of datetime64 if x holds dates."""
    try:
        with np.errstate(all="ignore"):
            found = function(axis.series(x).to_numpy().copy())
        values = np.broadcast_to(np.asarray(found, dtype=float), x.shape)
    except Exception as error:
        raise BinsError(
            f"null: the function must take an array of {axis.name!r} and return a number for each. "
            f"It gave {type(error).__name__}: {error}"
        ) from error
    if not (is_finite := np.isfinite(values)).all():
        raise BinsError(
            f"null: the function is not finite at {axis.name} = {axis.show(x[~is_finite][0])}. "
            "Leave that stretch out with x_range."
        )
    return values


def on_grid(function: Callable[[Any], Any], axis: Axis, points: Points, cutoffs: Array) -> Array:
    """A grid reaches a cutoff from its left, so there this is the function's limit from that side."""
    step = _INSIDE * (points.anchor - points.x) * np.isin(points.x, cutoffs)
    near = evaluate(function, axis, points.x + step)
    return near + (near - evaluate(function, axis, points.x + 2 * step)) if step.any() else near
