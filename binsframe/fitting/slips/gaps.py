"""Warn when a group has no rows over a stretch of x where it is compared with another that has many."""

from __future__ import annotations

import numpy as np

from binsframe.core.arrays import Array
from binsframe.errors import InferenceWarning, warn
from binsframe.fitting.binned import Binned
from binsframe.sample.order.buckets import Buckets

# A gap matters from this share of the other group's rows, or from what so many of its own bins would hold.
_LARGE_SHARE, _MANY_BINS = 0.3, 5


def _widest_gap(values: Buckets) -> Array:
    """The values at its ends. A gap in a tail counts for less, as far values lie apart in any sample."""
    if len(values.low) == 1:
        return values.low.repeat(2)
    below, total = values.cumulative[:-1], values.cumulative[-1]
    place = np.argmax((values.low[1:] - values.high[:-1]) * np.minimum(below, total - below))
    return np.array([values.high[place], values.low[place + 1]])


class Gaps:
    def __init__(self, binned: Binned) -> None:
        self._binned, self._values = binned, binned.sample.order.groups
        self._gaps = list(map(_widest_gap, self._values))

    def warn(self, one: int, other: int) -> None:
        for group, filled in ((one, self._values[other]), (other, self._values[one])):
            (low, high), partition, axis = self._gaps[group], self._binned.partitions[group], self._binned.x.axis
            inside = filled.mass[slice(*filled.upto(np.array([low, np.nextafter(high, -np.inf)])))].sum()
            least = min(_LARGE_SHARE, _MANY_BINS / len(partition)) * filled.cumulative[-1]
            if partition.values is None and inside > least:
                text = (
                    f"[{self._binned.groups.labels[group]}] has no {axis.name!r} between {axis.show(low)} and "
                    f"{axis.show(high)}. Its curve only bridges that gap, so a difference there is not to be trusted. "
                    "Compare the rows on each side of it in turn."
                )
                warn(InferenceWarning, "gap", text)
