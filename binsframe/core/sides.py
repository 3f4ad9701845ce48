"""The side of a bound on which a null hypothesis lies. Users' hypotheses name it, so this loads no scipy."""

from typing import Literal

import numpy as np

from binsframe.core.arrays import Array

Side = Literal["equal", "at_most", "at_least"]


def departures(t: Array, side: Side) -> Array:
    """How far each value lies on the side that speaks against the null."""
    return np.abs(t) if side == "equal" else t if side == "at_most" else -t
