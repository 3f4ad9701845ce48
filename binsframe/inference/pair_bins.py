"""Where the difference of two groups is reported: the bins of their pooled rows, and the pieces between their knots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.bins.choice import ChosenBins
from binsframe.bins.knots import DISTINCT, Spacing
from binsframe.core.arrays import Array, starts_of
from binsframe.core.splines.partition import Partition, clipped_edges, thresholds
from binsframe.fitting.design import Binner
from binsframe.groups import Failure, PerGroup
from binsframe.inference.layers import Geometry
from binsframe.inference.pairs import Pair
from binsframe.request.records import Binning
from binsframe.sample.factors import GROUP, of_group
from binsframe.sample.order.statistics import order_of
from binsframe.sample.sample import Sample
from binsframe.sample.variables import FREQUENCY, WEIGHT
from binsframe.sources.source import Source
from binsframe.sources.totals import Table, tabulate


def _rows_of_pairs(members: pl.DataFrame, mean_weight: Array, batch: pl.DataFrame) -> pl.DataFrame:
    """Each row, once for every pair whose common support holds it. The pair takes the group's place."""
    rows = batch.select(name for name in (GROUP, "x", WEIGHT, FREQUENCY) if name in batch.columns)
    if WEIGHT in rows.columns:
        rows = rows.with_columns(pl.col(WEIGHT) * of_group(mean_weight))
    paired = rows.join(members, on=GROUP, maintain_order="left").filter(pl.col("x").is_between("low", "high"))
    return paired.drop(GROUP, "low", "high").rename({"pair": GROUP})


def _dot_positions(source: Source, partitions: list[Partition]) -> list[Array]:
    starts = starts_of(list(map(len, partitions)))
    binner = Binner.of(partitions, with_position=False)

    def sums(batch: pl.DataFrame) -> Table:
        weight = pl.col(WEIGHT) if WEIGHT in batch.columns else None
        return tabulate(binner(batch), ["bin"], {"x": pl.col("x") * (1 if weight is None else weight), "mass": weight})

    table = source.reduce("placing dots", sums).sorted()
    means = np.split((table["x"] / table["mass"]).to_numpy(), starts[1:-1])
    return [partition.within_bins(own) for partition, own in zip(partitions, means, strict=True)]


def _pieces(dots: Geometry, edges: Array, spacing: Spacing, count: Array) -> Geometry:
    """The intervals on which both curves are single polynomials."""
    middles = edges[:-1] + np.diff(edges) / 2
    segment, number = np.searchsorted(spacing.cutoffs, middles, side="right") + 1, np.arange(1, len(edges))
    if spacing.knots is not None:
        number = dots.partition.number[dots.partition.locate(middles)]
    partition = Partition(edges, np.diff(segment) > 0, count, count, segment, number, edges[:-1], edges[1:])
    partition = replace(partition, closes_left=spacing.closes_left)
    left, right = edges[:-1].copy(), edges[1:].copy()
    if np.isnan(dots.left[0]):
        left[0] = right[-1] = np.nan
        count = np.full(len(count), np.nan)  # a piece may be smaller than min_bin_size
    return Geometry(partition, partition.centre, left, right, edges[:-1], edges[1:], count)


def _geometries(
    sample: Sample, binning: Binning, bins: ChosenBins, pairs: list[Pair]
) -> Iterator[tuple[Geometry, Geometry]]:
    """For each pair, the bins of its pooled rows, and the pieces of its difference."""
    members = pl.DataFrame(
        [
            (group, index, pair.low, pair.high)
            for index, pair in enumerate(pairs)
            for group in (pair.group, pair.reference)
        ],
        schema={GROUP: pl.UInt32, "pair": pl.UInt32, "low": pl.Float64, "high": pl.Float64},
        orient="row",
    )
    source = sample.encoded.map(partial(_rows_of_pairs, members, sample.encoder.mean_weight))
    order = order_of(source, "x", FREQUENCY if sample.roles.has(FREQUENCY) else None, len(pairs))
    knot_order = None if binning.spacing == "even" else order
    if binning.spacing == "weighted":
        knot_order = order_of(source, "x", WEIGHT, len(pairs))
    nbins = [_pooled_nbins(bins, pair) for pair in pairs]
    spacing = replace(bins.spacing, order=order, knot_order=knot_order)
    partitions = spacing.partitions(nbins, bins.shared)
    if bins.shared is None and any(pair.common for pair in pairs):
        wanted = [pair.common or own for pair, own in zip(pairs, partitions, strict=True)]
        partitions = spacing.between(
            [own.edges[1:-1][~own.is_cutoff] for own in wanted], [n == DISTINCT for n in nbins]
        )
    conceal = binning.min_bin_size is not None
    dots = [
        Geometry.of(p, means, conceal_ends=conceal)
        for p, means in zip(partitions, _dot_positions(source, partitions), strict=True)
    ]
    all_edges = []
    for pair, own in zip(pairs, dots, strict=True):
        edges = pair.edges([bins.partitions[group].edges for group in (pair.group, pair.reference)])
        if pair.common is not None:
            edges = clipped_edges(pair.common.edges, edges[0], edges[-1])
        low, high = own.low[0], own.high[-1]
        all_edges.append(np.r_[low, edges[(edges > low) & (edges < high)], high] if conceal else edges)
    breaks = [_breaks(edges, spacing) for edges in all_edges]
    for own, edges, count in zip(dots, all_edges, order.mass_between(breaks), strict=True):
        yield own, _pieces(own, edges, spacing, count)


def _pooled_nbins(bins: ChosenBins, pair: Pair) -> int:
    """As many as the coarser group has: the difference is resolved no finer than that."""
    choices = bins.selections[pair.group], bins.selections[pair.reference]
    return DISTINCT if all(choice.method == "distinct" for choice in choices) else min(c.nbins for c in choices)


def _breaks(edges: Array, spacing: Spacing) -> Array:
    knots = edges[1:-1]
    return thresholds(knots, (np.isin(knots, spacing.cutoffs) | spacing.closes_left) & (edges[:-2] < knots))


def _in_rounds(rows: Array, pairs: list[Pair]) -> Iterator[list[Pair]]:
    """A row is copied for each of its pairs, so pairs are taken a bounded number of rows at a time."""
    needed = np.cumsum([rows[pair.group] + rows[pair.reference] for pair in pairs])
    rounds = (needed - 1) // max(rows.sum(), limits.HELD_VALUES)
    for number in np.unique(rounds):
        yield [pairs[index] for index in np.flatnonzero(rounds == number)]


def pair_geometries(
    sample: Sample, binning: Binning, bins: ChosenBins, pairs: PerGroup[Pair]
) -> PerGroup[tuple[Geometry, Geometry]]:
    rounds = _in_rounds(sample.sizes.rows, list(pairs.results.values()))
    found = (geometry for some in rounds for geometry in _geometries(sample, binning, bins, some))

    def large_enough(pair: Pair, geometries: tuple[Geometry, Geometry]) -> tuple[Geometry, Geometry]:
        if geometries[0].count.min() < (binning.min_bin_size or 1):
            raise Failure(f"The common support has too few rows for min_bin_size={binning.min_bin_size}. Lower it.")
        return geometries

    return pairs.map(large_enough, dict(zip(pairs.results, found, strict=True)))
