"""Finer bins in a long thin tail of x, for the limits of a derivative. One piece cannot follow a slope across it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from binsframe.bins.knots import Spacing
from binsframe.core.arrays import Array
from binsframe.core.splines.partition import Partition
from binsframe.correction.thresholds import THRESHOLDS


def _ranks(partition: Partition, end: int) -> Array:
    """Counted from an end that is too wide: the last row trusted, and the medians of its bin and of each outer half."""
    widths, count = partition.widths, partition.count[end]
    if len(widths) < 2 or partition.is_cutoff[end] or widths[end] <= THRESHOLDS.too_wide * widths[-2 if end else 1]:
        return np.zeros(0)
    halvings = max(int(np.floor(np.log2(count / THRESHOLDS.fewest_split))) + 1, 0)
    return np.append(min(THRESHOLDS.last_trusted, count) - 0.5, count / 2.0 ** np.arange(1, halvings + 1))


def _needed(medians: Array, inner: float, outer: float) -> Array:
    """The medians as far as the first that leaves the end bin narrow enough."""
    is_enough = np.abs(outer - medians) <= THRESHOLDS.wide_enough * np.abs(np.diff(medians, prepend=inner))
    return medians[: np.argmax(is_enough) + 1] if is_enough.any() else medians


def with_split_tails(spacing: Spacing, partitions: list[Partition], *, splits: bool) -> list[Partition] | None:
    """None if no group has such a tail. Without `splits`, the bins stay, and only their reach is cut."""
    ranks = [(_ranks(partition, 0), _ranks(partition, -1)) for partition in partitions]
    if not any(len(low) + len(high) for low, high in ranks):
        return None
    targets = [np.append(low, own.count.sum() - high) for own, (low, high) in zip(partitions, ranks, strict=True)]
    knots, reaches = [], []
    for partition, (low, _), found in zip(partitions, ranks, spacing.order.quantiles(targets), strict=True):
        edges, lower, upper = partition.edges, found[: len(low)], found[len(low) :]
        added = _needed(lower[1:], edges[1], edges[0]), _needed(upper[1:], edges[-2], edges[-1])
        knots.append(np.sort(np.concatenate([edges[1:-1][~partition.is_cutoff], *(added if splits else ())])))
        reaches.append((lower[0] if len(lower) else -np.inf, upper[0] if len(upper) else np.inf))
    finer = replace(spacing, fewest=1).between(knots)
    return [
        replace(fine, reach=reach) if len(own) else partition
        for partition, fine, reach, own in zip(partitions, finer, reaches, targets, strict=True)
    ]
