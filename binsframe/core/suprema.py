"""The supremum of each draw of the studentised process, without visiting every point in every draw."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from binsframe.core.arrays import Array, slices_of
from binsframe.core.linear_process import Gaps, LinearProcess, points_a_block
from binsframe.core.threads import blocks

Side = Literal["equal", "at_most", "at_least"]
# From lower bounds on the draws' suprema, a range that holds the value asked about. A quantile's is open above.
Asked = Callable[[Array], tuple[float, float]]

_GAPS_A_BLOCK, _MOST_PENDING = 2000, 50_000
_MOST_ROUNDING = 0.02
_HUGE = 1e30  # but within single precision


def departures(t: Array, side: Side) -> Array:
    """How far each value lies on the side that speaks against the null."""
    return np.abs(t) if side == "equal" else t if side == "at_most" else -t


class Suprema:
    """Most draws are plainly above or below any value that is asked about.

    So they are first taken roughly, at a few anchors and in single precision, and the gap after an anchor is visited
    only in the draws where it could change the answer. Each group has the points from its entry in `starts`.
    """

    def __init__(self, process: LinearProcess, draws: Array, starts: Array) -> None:
        self._gaps = gaps = Gaps.of(process)
        # Large weights that cancel, as in the slope of a curve whose level is very uncertain, need all the digits.
        precision = np.float32 if gaps.rounding(np.float32) < _MOST_ROUNDING else np.float64
        self._draws, self._bend, self._rounding = draws, gaps.bend_in(draws), gaps.rounding(precision)
        size = points_a_block(draws.shape[1], precision)
        self._groups = slices_of(gaps.anchors.searchsorted(starts))
        # Neighbouring blocks share an anchor, so that both ends of a gap are in one.
        runs = [
            [slice(first, min(first + size + 1, own.stop)) for first in range(own.start, own.stop, size)]
            for own in self._groups
        ]
        maps = iter(process.maps([gaps.anchors[some] for own in runs for some in own], precision))
        self._blocks = [[(some, *next(maps)) for some in own] for own in runs]

    def _near(self, group: int, side: Side, asked: Asked, found: Array) -> Iterator[tuple[Array, Array]]:
        """Fill `found` with lower bounds, and then give the pairs of a gap and a draw that could change the answer."""
        own, rounding, draws = self._groups[group], self._rounding, self._draws
        for _, dense, used in self._blocks[group]:
            values = departures(dense @ draws[used].astype(dense.dtype), side)
            np.maximum(found, values.max(axis=0), out=found)
        found -= rounding
        stretch, slack, (low, high) = self._gaps.stretch[own], self._bend[own] + rounding, asked(found)
        most_stretch, most_slack = float(stretch.max()), float(slack.max())
        # No draw is further above its lower bound than this, and so nor is their quantile.
        high = min(high, most_stretch * (max(low, 0.0) + 2 * rounding) + most_slack)
        # What one of a gap's ends must reach. The bound on a gap says nothing of values under its slack.
        least = min(low, _HUGE) if low > most_slack else -np.inf
        needed = ((least - slack) / stretch - rounding).astype(dense.dtype)
        sims = ((found >= needed.min() - rounding) & (found < high)).nonzero()[0]
        for some, dense, used in self._blocks[group] if len(sims) else ():
            if len(self._blocks[group]) == 1:
                ends = values.take(sims, axis=1)
            else:
                ends = departures(dense @ draws[used].take(sims, axis=1).astype(dense.dtype), side)
            ends[:-1] = np.maximum(ends[:-1], ends[1:])
            is_near = ends >= needed[some.start - own.start : some.stop - own.start, None]
            gaps, places = np.divmod(is_near.ravel().nonzero()[0], len(sims))
            yield gaps + some.start, sims[places]

    def _visit(self, side: Side, found: Array, pending: list[tuple[Array, Array, Array]]) -> None:
        """Raise `found` to the exact values in some gaps. Each comes with its draw, and its place in `found`."""
        gaps, sims, places = map(np.concatenate, zip(*pending, strict=True))
        for some in blocks(len(gaps), _GAPS_A_BLOCK):
            values = departures(self._gaps.at(gaps[some], self._draws, sims[some]), side)
            np.maximum.at(found.ravel(), places[some], values.max(axis=0))

    def greatest(self, side: Side, asked: Asked) -> Array:
        """Group × draw: lower bounds that are close enough to give the asked quantile, or count, exactly.

        A group without points has minus infinity.
        """
        found = np.full((len(self._groups), self._draws.shape[1]), -np.inf)
        pending, count = [], 0
        for group, row in enumerate(found):
            for gaps, sims in self._near(group, side, asked, row) if self._blocks[group] else ():
                pending.append((gaps, sims, sims + group * len(row)))
                if (count := count + len(gaps)) > _MOST_PENDING:
                    self._visit(side, found, pending)
                    pending, count = [], 0
        if pending:
            self._visit(side, found, pending)
        return found
