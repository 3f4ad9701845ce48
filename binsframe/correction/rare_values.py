"""Rare values of x share a bin where limits are asked for, since a limit needs rows."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.core.splines.partition import Partition
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.fitting.design import Binner, weight_term
from binsframe.fitting.keyed_sums import cross_table
from binsframe.sample.factors import cluster_column
from binsframe.sample.sample import Sample


def rows_needed(count: Array) -> Array:
    """By a bin of pooled values, in a group of so many rows."""
    return np.asarray(np.clip(count / THRESHOLDS.bins_by_rows, THRESHOLDS.fewest_rows, THRESHOLDS.enough_rows))


def pooled_knots(fullness: Array, is_cutoff: Array, fewest_knots: int = 0) -> Array:
    """Which inner knots stay when the smallest bin joins its smaller neighbour, again and again, until all are full.

    `fullness` is need × bin: each bin's share of what is needed, as of a group's rows or of its clusters. A need does
    not reach past its first and last rows on each side of a cutoff.
    """
    fullness, side = fullness.astype(float), starts_of(is_cutoff)
    for own in np.unique(side):
        part = fullness[:, side == own]
        is_spanned = (np.cumsum(part, axis=1) > 0) & (np.cumsum(part[:, ::-1], axis=1) > 0)[:, ::-1]
        fullness[:, side == own] = np.where(is_spanned, part, np.nan)
    knots = np.arange(len(is_cutoff))
    while len(knots) > fewest_knots:
        before, after = np.full((2, *fullness.shape), np.inf)
        before[:, 1:], after[:, :-1] = (
            np.where(is_cutoff[knots], np.nan, own) for own in (fullness[:, :-1], fullness[:, 1:])
        )
        before[np.isnan(before)] = after[np.isnan(after)] = np.inf
        lacking = np.where((fullness < 1 - 1e-9) & np.isfinite(np.minimum(before, after)), fullness, np.inf)
        need, smallest = np.unravel_index(np.argmin(lacking), lacking.shape)
        if np.isinf(lacking[need, smallest]):
            break
        left = smallest - (before[need, smallest] <= after[need, smallest])
        both = fullness[:, left : left + 2]
        fullness[:, left] = np.where(np.isnan(both).all(axis=1), np.nan, np.nansum(both, axis=1))
        fullness, knots = np.delete(fullness, left + 1, axis=1), np.delete(knots, left)
    return np.isin(np.arange(len(is_cutoff)), knots)


def _cluster_weights(binner: Binner, n_bins: int, sizes: list[int], batch: pl.DataFrame) -> tuple[Array, ...]:
    rows, weight = binner(batch), weight_term(batch)
    return tuple(cross_table(rows, "bin", cluster_column(i), (n_bins, size), [weight]) for i, size in enumerate(sizes))


def clusters_in_bins(sample: Sample, partitions: list[Partition]) -> list[Array]:
    """For each group, the effective number of clusters in each of its bins."""
    starts, sizes = starts_of(list(map(len, partitions))), [factor.table.height for factor in sample.clusters]
    task = partial(_cluster_weights, Binner.of(partitions, with_position=False), int(starts[-1]), sizes)
    tables = sample.encoded.reduce("counting clusters", task)
    counts = np.min([table.sum(axis=1) ** 2 / np.maximum((table**2).sum(axis=1), 1e-300) for table in tables], axis=0)
    return np.split(counts, starts[1:-1])


def fullness(sample: Sample, partitions: list[Partition], least: int | None, is_selected: bool) -> list[Array]:
    """For `pooled_knots`, in each group. The partitions have a bin for each value, perhaps of all the groups."""
    counts = sample.order.mass_between([partition.thresholds for partition in partitions])
    needed = np.maximum(rows_needed(sample.count) * is_selected, least or 1)
    found = [(own / rows)[None] for own, rows in zip(counts, needed, strict=True)]
    if sample.n_clusters is None or not is_selected:
        return found
    clusters = clusters_in_bins(sample, partitions)
    needed = np.minimum(sample.n_clusters / THRESHOLDS.bins_by_clusters, THRESHOLDS.fewest_rows)
    return [np.vstack([rows, own / enough]) for rows, own, enough in zip(found, clusters, needed, strict=True)]
