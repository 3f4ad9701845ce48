"""The bins around each bin, and the noise that is pooled over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from binsframe.core.arrays import Array, divide
from binsframe.core.curve import joined
from binsframe.core.splines.partition import Partition
from binsframe.core.splines.stack import Stack
from binsframe.correction.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Windows:
    """The bins around each bin, over which its noise is pooled."""

    partition: Partition
    widenings: Array  # how many steps each window goes beyond its bin's neighbours

    @classmethod
    def of(cls, partition: Partition, squares: Array, fourths: Array) -> Windows:
        """Each is widened until its variance rests on enough rows. The arrays are each bin's Σu² and Σu⁴."""
        powers, widenings = np.array([np.append(squares, 0.0), np.append(fourths, 0.0)]), np.zeros(len(partition), int)
        bins, step = np.arange(len(partition)), 0
        totals = powers[:, partition.neighbours(THRESHOLDS.window_reach)].sum(axis=2)
        while (is_thin := totals[0] ** 2 <= THRESHOLDS.fewest_effective * totals[1]).any():
            bins, step = bins[is_thin], step + 1
            if (gained := partition.beyond(bins, THRESHOLDS.window_reach, step)) is None:
                break
            widenings[bins] = step
            totals = totals[:, is_thin] + powers[:, gained].sum(axis=2)
        return cls(partition, widenings)

    @cached_property
    def _members(self) -> list[tuple[Array | slice, Array]]:
        """For the neighbours and for each widening: the bins, and a row for each of what it gains, or −1."""
        found: list[tuple[Array | slice, Array]] = [(slice(None), self.partition.neighbours(THRESHOLDS.window_reach))]
        for step in range(1, self.widenings.max() + 1):
            bins = np.flatnonzero(self.widenings >= step)
            if (gained := self.partition.beyond(bins, THRESHOLDS.window_reach, step)) is None:
                break
            found.append((bins, gained))
        return found

    def ratio(self, top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
        """Of the two sums over each window."""
        values = np.zeros((2, len(top) + 1))
        values[:, :-1] = top, bottom
        totals = np.zeros((2, len(top)))
        for bins, gained in self._members:
            totals[:, bins] += values[:, gained].sum(axis=2)
        return divide(totals[0], totals[1], otherwise)


@dataclass(frozen=True)
class Noise:
    """What a spline needs to compare its standard errors with those around them."""

    windows: Windows
    exposure: Array  # bin × 2: how many events, and how many non-events, a small rate would give for each unit
    moments: Array  # each bin's Σ ω tᵃ, or its Σ c tᵃ under a link
    unit_covariance: Array  # (B'ΩB)⁻¹, or (B'CB)⁻¹ under a link
    skew: Array  # each window's Σu³/Σu²
    dispersion: Array | None  # under a link, each window's Σu²/Σc
    sure_share: Array | None  # and the share of the pooled variance that is kept however small a standard error is
    misfit: Array | None  # a covariance that stands for the bias in thin tails of x
    BY_BIN: ClassVar = ("exposure", "moments", "skew", "dispersion", "sure_share")

    def part(self, partition: Partition, bins: slice, unit_covariance: Array, misfit: Array | None) -> Noise:
        """One group's, from that of a stack."""
        by_bin: Any = {name: None if (own := getattr(self, name)) is None else own[bins] for name in self.BY_BIN}
        windows = Windows(partition, self.windows.widenings[bins])
        return Noise(windows=windows, unit_covariance=unit_covariance, misfit=misfit, **by_bin)

    @staticmethod
    def stacked(stack: Stack, parts: Sequence[Noise]) -> Noise:
        misfit = None
        if any(own.misfit is not None for own in parts):
            misfit = stack.matrix([0 * own.unit_covariance if own.misfit is None else own.misfit for own in parts])
        return Noise(
            windows=Windows(stack.basis.partition, np.concatenate([own.windows.widenings for own in parts])),
            unit_covariance=stack.matrix([own.unit_covariance for own in parts]),
            misfit=misfit,
            **joined(parts, Noise.BY_BIN),
        )


def sure_share(windows: Windows, squares: Array, fourths: Array) -> Array:
    """A GLM's sandwich collapses where the fit passes through a lone event, whatever its rows and clusters.

    So a bin whose variance rests on E rows, which among rare events are the events, keeps 1/E of the pooled one.
    """
    events = windows.ratio(squares, np.ones(len(squares))) * windows.ratio(squares, fourths)
    return np.minimum(divide(1.0, events, 1.0), 1.0)
