"""The supremum of each draw of the studentised process, without visiting every point in every draw."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from binsframe.core.arrays import Array, slices_of
from binsframe.core.linear_process import Gaps, LinearProcess, points_a_block
from binsframe.core.threads import blocks

Side = Literal["equal", "at_most", "at_least"]
# From the draws' suprema over some of the points, a range that holds the value asked about.
Asked = Callable[[Array], tuple[float, float]]

_GAPS_A_BLOCK = 2000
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
        self._firsts, size = gaps.anchors.searchsorted(starts), points_a_block(draws.shape[1], precision)
        # Neighbouring blocks share an anchor, so that both ends of a gap are in one.
        self._blocks = [
            (group, slice(first, min(first + size + 1, own.stop)))
            for group, own in enumerate(slices_of(self._firsts))
            for first in range(own.start, own.stop, size)
        ]
        self._maps = process.maps([gaps.anchors[some] for _, some in self._blocks], precision)

    def _roughly(self, side: Side, asked: Asked) -> tuple[Array, Array, Array, Array]:
        """Lower bounds on the suprema, each group's asked range, and the pairs of gap and draw that may reach it."""
        rounding, stretch, n_groups = self._rounding, self._gaps.stretch[:, None], len(self._firsts) - 1
        slack = self._bend[:, None] + rounding
        slope, offset, most_slack = 1 / stretch, slack / stretch + rounding, slack.max()
        found, ranges, near = np.full((n_groups, self._draws.shape[1]), -np.inf), np.zeros((n_groups, 2)), []
        for (group, some), (dense, used) in zip(self._blocks, self._maps, strict=True):
            values, so_far = departures(dense @ self._draws[used].astype(dense.dtype), side), found[group]
            ranges[group] = low, high = asked(np.maximum(so_far, greatest := values.max(axis=0), out=so_far))
            # What one of a gap's ends must reach. The bound on a gap says nothing of values under its slack.
            least = min(low, _HUGE) if low > most_slack else -np.inf
            needed = (least * slope[some] - offset[some]).astype(dense.dtype)
            sims = ((greatest >= needed.min()) & (so_far < high + rounding)).nonzero()[0]
            ends = values.take(sims, axis=1)
            ends[:-1] = np.maximum(ends[:-1], ends[1:])
            gaps, places = np.divmod((ends >= needed).ravel().nonzero()[0], max(len(sims), 1))
            near.append((gaps + some.start, sims[places]))
        gaps, sims = map(np.concatenate, zip(*near, strict=True))
        return found - rounding, ranges, gaps, sims

    def greatest(self, side: Side, asked: Asked) -> Array:
        """Group × draw. Each is exact at the value asked about, and elsewhere may be too low, but on its right side."""
        found, ranges, gaps, sims = self._roughly(side, asked)
        group_of = np.arange(len(found)).repeat(np.diff(self._firsts))
        # No gap lifts any draw by more than this, so none lifts their quantile by more.
        lifted = self._gaps.stretch * (np.maximum(ranges[group_of, 0], 0) + self._rounding) + self._bend
        highs = np.full(len(found), -np.inf)
        np.maximum.at(highs, group_of, np.minimum(lifted, ranges[group_of, 1]))
        flat, places = found.ravel(), group_of[gaps] * found.shape[1] + sims
        unsure = (flat[places] < highs[group_of[gaps]]).nonzero()[0]
        for some in (unsure[block] for block in blocks(len(unsure), _GAPS_A_BLOCK)):
            values = self._gaps.at(gaps[some], self._draws, sims[some])
            np.maximum.at(flat, places[some], departures(values, side).max(axis=0))
        return found
