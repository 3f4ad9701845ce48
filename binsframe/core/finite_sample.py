"""The finite-sample correction: t in place of normal quantiles, and a standard error that may rise to its neighbours'.

A supremum finds the one place where a standard error came out too small. docs/methods.md gives the formulas.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from binsframe.core.arrays import Array, divide
from binsframe.core.splines.partition import Partition

POOLED_REACH = 2  # bins on each side over which a variance, or a density, is pooled
PLACES = np.linspace(-1, 1, 5)  # the values of t at which a bin is looked at
MOST_OF_ONE_CLUSTER = 0.8
FEWEST_EFFECTIVE = 5  # rows or degrees of freedom that a variance, or a band's end, should rest on
DRIFT = -1 / 3  # of a mean's b, on a GLM's index: to first order it turns Wald's statistic into the likelihood ratio's
_DOUBT = 10.0  # a standard error may be too small by this share of itself, over its degrees of freedom


@dataclass(frozen=True)
class Windows:
    """The bins around each bin, over which its noise is pooled."""

    partition: Partition
    widenings: Array  # how many steps each window goes beyond its bin's neighbours

    @classmethod
    def of(cls, partition: Partition, squares: Array, fourths: Array) -> Windows:
        """Each is widened until its variance rests on enough rows. The arrays are each bin's Σu² and Σu⁴."""
        powers, widenings = np.array([np.append(squares, 0.0), np.append(fourths, 0.0)]), np.zeros(len(partition), int)
        bins, totals, step = np.arange(len(partition)), powers[:, partition.neighbours(POOLED_REACH)].sum(axis=2), 0
        while (is_thin := totals[0] ** 2 <= FEWEST_EFFECTIVE * totals[1]).any():
            bins, step = bins[is_thin], step + 1
            if (gained := partition.beyond(bins, POOLED_REACH, step)) is None:
                break
            widenings[bins] = step
            totals = totals[:, is_thin] + powers[:, gained].sum(axis=2)
        return cls(partition, widenings)

    @cached_property
    def _members(self) -> list[tuple[Array | slice, Array]]:
        """For the neighbours and for each widening: the bins, and a row for each of what it gains, or −1."""
        found: list[tuple[Array | slice, Array]] = [(slice(None), self.partition.neighbours(POOLED_REACH))]
        for step in range(1, self.widenings.max() + 1):
            bins = np.flatnonzero(self.widenings >= step)
            if (gained := self.partition.beyond(bins, POOLED_REACH, step)) is None:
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
class Pooling:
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

    def part(self, partition: Partition, bins: slice, unit_covariance: Array, misfit: Array | None) -> Pooling:
        """One group's, from that of a stack."""
        by_bin: Any = {name: None if (own := getattr(self, name)) is None else own[bins] for name in self.BY_BIN}
        windows = Windows(partition, self.windows.widenings[bins])
        return Pooling(windows=windows, unit_covariance=unit_covariance, misfit=misfit, **by_bin)


@dataclass(frozen=True)
class Correction:
    """What a curve needs to correct its limits. A global polynomial has no `pooling`."""

    df: Array  # bin × place; NaN where the curve rests on one cluster
    overall_df: float
    pooling: Pooling | None = None
    reach: tuple[float, float] = (-np.inf, np.inf)  # of bands and tests, which stop where the rows give out

    def df_at(self, bins: Array, t: Array) -> Array:
        steps = np.fmin(np.fmax((t + 1) * ((len(PLACES) - 1) / 2), 0), len(PLACES) - 1)  # a NaN becomes 0
        below = np.floor(steps)
        low, high = self.df[bins, below.astype(np.intp)], self.df[bins, np.ceil(steps).astype(np.intp)]
        return np.asarray(low + (steps - below) * (high - low))


def degrees_of_freedom(total: Array, squares: Array) -> Array:
    """From the sum of the clusters' weights and of their squares: their effective number, less one."""
    return np.asarray(np.maximum(divide(total**2, squares) - 1, 1.0))


def sure_share(windows: Windows, squares: Array, fourths: Array) -> Array:
    """A GLM's sandwich collapses where the fit passes through a lone event, whatever its rows and clusters.

    So a bin whose variance rests on E rows, which among rare events are the events, keeps 1/E of the pooled one.
    """
    events = windows.ratio(squares, np.ones(len(squares))) * windows.ratio(squares, fourths)
    return np.minimum(divide(1.0, events, 1.0), 1.0)


def bounds_on_variance(variance: Array, pooled: Array, least: Array, df: Array) -> tuple[Array, Array]:
    """The most that the neighbours' noise suggests, and the most that the variance's own sampling error explains."""
    return np.maximum(variance, pooled), np.maximum(variance * (1 + _DOUBT / df) ** 2, least)


def t_critical_value(gaussian: float | Array, df: Array) -> Array:
    """The value with the same tail under t."""
    # The quantile is slow, and neighbouring points often share one.
    gaussian, is_fresh = np.broadcast_to(gaussian, df.shape), np.ones(len(df), dtype=bool)
    is_fresh[1:] = (df[1:] != df[:-1]) | (gaussian[1:] != gaussian[:-1])
    gaussian, df = gaussian[is_fresh], df[is_fresh]
    with np.errstate(all="ignore"):
        student = -special.stdtrit(df, special.ndtr(-gaussian))
    return np.asarray(np.where(np.isfinite(df), np.maximum(student, gaussian), gaussian)[is_fresh.cumsum() - 1])


def as_gaussian(t: Array, df: Array) -> Array:
    """The inverse: the normal value that has the tail of t."""
    if np.isinf(df).all():
        return t
    size = -special.ndtri(special.stdtr(df, -np.abs(t)))
    return np.asarray(np.sign(t) * np.minimum(size, np.abs(t)))
