"""diff: the difference between groups as a curve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.bins.choice import GroupBins, fitters
from binsframe.bins.knots import DISTINCT
from binsframe.core.arrays import Array, starts_of
from binsframe.core.curve import Estimand, Restricted
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.partition import Partition, thresholds
from binsframe.errors import InferenceWarning
from binsframe.fitting.design import Binner
from binsframe.fitting.point import Point
from binsframe.groups import Failure, report
from binsframe.inference.layers import Geometry, Layer, LayerMaker, Series, unplaced_layer
from binsframe.inference.pairs import Pair, find_pairs, refuse_incomparable
from binsframe.request.records import Request
from binsframe.sample.dataset import FREQUENCY, WEIGHT
from binsframe.sample.factors import GROUP, of_group
from binsframe.sample.order.statistics import order_of
from binsframe.sample.sample import Sample
from binsframe.sources.source import Source, Table, aggregate
from binsframe.verbs.reg import FittedLayer, fit_layers
from binsframe.verbs.test import warn_if_relative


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
        weight = pl.col(WEIGHT) if WEIGHT in batch.columns else pl.col("x").is_not_null().cast(pl.Float64)
        totals = [(pl.col("x") * weight).sum(), weight.sum().alias("mass")]
        return Table(aggregate(binner(batch), ["bin"], totals), ("bin",))

    table = source.reduce("placing dots", sums).frame.sort("bin")
    means = np.split((table["x"] / table["mass"]).to_numpy(), starts[1:-1])
    return [partition.within_bins(own) for partition, own in zip(partitions, means, strict=True)]


def _pieces(dots: Geometry, edges: Array, cutoffs: Array, count: Array) -> Geometry:
    """The intervals on which both curves are single polynomials."""
    segment = np.searchsorted(cutoffs, edges[:-1] + np.diff(edges) / 2, side="right") + 1
    number = np.arange(1, len(edges))
    partition = Partition(edges, np.diff(segment) > 0, count, count, segment, number, edges[:-1], edges[1:])
    left, right = edges[:-1].copy(), edges[1:].copy()
    if np.isnan(dots.left[0]):
        left[0] = right[-1] = np.nan
        count = np.full(len(count), np.nan)  # a piece may be smaller than min_bin_size
    return Geometry(partition, partition.centre, left, right, edges[:-1], edges[1:], count)


def _geometries(
    sample: Sample, request: Request, bins: GroupBins, pairs: list[Pair]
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
    source = sample.source.map(partial(_rows_of_pairs, members, sample.encoder.mean_weight))
    order = order_of(source, "x", FREQUENCY if sample.dataset.has(FREQUENCY) else None, len(pairs))
    knot_order = None if request.binning.spacing == "even" else order
    if request.binning.spacing == "weighted":
        knot_order = order_of(source, "x", WEIGHT, len(pairs))
    nbins = [_pooled_nbins(bins, pair) for pair in pairs]
    spacing = replace(bins.spacing, order=order, knot_order=knot_order)
    partitions = spacing.partitions(nbins, bins.shared)
    conceal = request.binning.min_bin_size is not None
    dots = [
        Geometry.of(p, means, conceal_ends=conceal)
        for p, means in zip(partitions, _dot_positions(source, partitions), strict=True)
    ]
    all_edges = []
    for pair, own in zip(pairs, dots, strict=True):
        edges, low, high = pair.edges(bins.partitions), own.low[0], own.high[-1]
        all_edges.append(np.r_[low, edges[(edges > low) & (edges < high)], high] if conceal else edges)
    breaks = [_breaks(edges, spacing.cutoffs) for edges in all_edges]
    for own, edges, count in zip(dots, all_edges, order.mass_between(breaks), strict=True):
        yield own, _pieces(own, edges, spacing.cutoffs, count)


def _pooled_nbins(bins: GroupBins, pair: Pair) -> int:
    """As many as the coarser group has: the difference is resolved no finer than that."""
    choices = bins.choices[pair.group], bins.choices[pair.reference]
    return DISTINCT if all(choice.method == "distinct" for choice in choices) else min(c.nbins for c in choices)


def _breaks(edges: Array, cutoffs: Array) -> Array:
    knots = edges[1:-1]
    return thresholds(knots, np.isin(knots, cutoffs) & (edges[:-2] < knots))


def _in_rounds(sample: Sample, pairs: list[Pair]) -> Iterator[list[Pair]]:
    """A row is copied for each of its pairs, so pairs are taken a bounded number of rows at a time."""
    rows = sample.stat("rows")
    needed = np.cumsum([rows[pair.group] + rows[pair.reference] for pair in pairs])
    rounds = (needed - 1) // max(rows.sum(), limits.HELD_VALUES)
    for number in np.unique(rounds):
        yield [pairs[index] for index in np.flatnonzero(rounds == number)]


def differences(sample: Sample, request: Request) -> tuple[list[Pair], list[Series]]:
    pairs, deriv, series = find_pairs(sample, request), request.deriv or 0, []
    least = request.binning.min_bin_size or 1
    overlapping = [pair for pair in pairs if not pair.failure]
    layers = request.layers
    for bins, fitter in fitters(sample, request, Point(sample, request.at), deriv, layers.splines, layers.poly or 0):
        refuse_incomparable(sample, request, fitter.problem)
        fitted = fit_layers(request, bins, fitter)
        warn_if_relative(sample, deriv)
        found = [
            geometry
            for some in _in_rounds(sample, overlapping)
            for geometry in _geometries(sample, request, bins, some)
        ]
        geometries = {pair: own for pair, own in zip(overlapping, found, strict=True) if own[0].count.min() >= least}
        too_small = Failure(f"The common support has too few rows for min_bin_size={least}. Lower it.")
        for each in fitted:
            results = (
                (p.label, p.difference(each.curves) if p in geometries else p.failure or too_small) for p in pairs
            )
            report(sample.notes, "The difference", results)
        for index, pair in enumerate(pairs):
            if pair in geometries:
                maker = LayerMaker(sample, request, pair.label, *geometries[pair], pair.support(bins.partitions))
                own = [_layer(maker, pair, each) for each in fitted]
            else:
                own = [unplaced_layer(request, each.name, each.scale) for each in fitted]
            series.append(Series(index, pair.label, fitter.problem.outcome.name, fitter.model.name, own))
    return pairs, series


def _layer(maker: LayerMaker, pair: Pair, fitted: FittedLayer) -> Layer:
    one, other = fitted.degrees[pair.group], fitted.degrees[pair.reference]
    difference: Estimand | Failure = pair.difference(fitted.curves)
    if maker.support is not None and min(one.p, other.p) == 0 and fitted.name != "poly":
        # A bin for each value says nothing of a value that its group lacks.
        pieces = maker.pieces.partition
        known = np.bincount(pieces.locate(maker.support), minlength=len(pieces)) > 0
        if not isinstance(difference, Failure) and not known.all():
            text = "The difference is null away from the values of x that both groups have."
            maker.sample.notes.add(InferenceWarning, "unshared values", text, pair.label)
            difference = Restricted(difference, pieces, known)
    # The difference has the higher of the two degrees, and the lower smoothness.
    return maker.layer(fitted.name, difference, Degree(max(one.p, other.p), min(one.s, other.s)), fitted.scale)
