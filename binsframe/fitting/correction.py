"""What the finite-sample correction needs from the rows: how each bin's weight and variance are spread over them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from binsframe.core import thin_tails
from binsframe.core.arrays import Array, Sparse, hankel
from binsframe.core.curve import Curve
from binsframe.core.finite_sample import (
    FEWEST_EFFECTIVE,
    MOST_OF_ONE_CLUSTER,
    PLACES,
    Correction,
    Pooling,
    Windows,
    degrees_of_freedom,
    sure_share,
)
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition, runs_table
from binsframe.core.splines.stack import end_to_end, stacks
from binsframe.fitting import reach
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, offsets, over, times, weights
from binsframe.fitting.keyed_sums import cross_table, dense_sums
from binsframe.fitting.losses.base import RowTerms
from binsframe.sample.factors import cluster_column
from binsframe.sample.variables import WEIGHT

_BINS_OF_AN_END = 3  # a spline's end leans next to nothing on those further in


def _near_an_end(partition: Partition) -> Array:
    """A cutoff makes two ends."""
    return np.asarray((partition.neighbours(_BINS_OF_AN_END) < 0).any(axis=1))


def _cluster_weights(
    n_clusters: list[int], is_near_end: Array, order: int, batch: pl.DataFrame
) -> tuple[tuple[Sparse, Sparse | None], ...]:
    """For each cluster column: bin × cluster, and near the ends each cluster's Σ ω tᵃ in each bin."""
    weight, n_bins = (WEIGHT,) if WEIGHT in batch.columns else (), len(is_near_end)
    moments = [weight + ("t",) * power for power in range(2 * order + 1)]
    columns = [cluster_column(index) for index in range(len(n_clusters))]
    ends = None
    if order:
        ends = batch.select("bin", "t", *weight, *columns).filter(pl.Series(is_near_end).gather(batch["bin"]))
    return tuple(
        (
            cross_table(batch, "bin", column, (n_bins, size), [weight]),
            None if ends is None else cross_table(ends, column, "bin", (size, n_bins), moments),
        )
        for column, size in zip(columns, n_clusters, strict=True)
    )


def _squared_weights(design: Design, batch: pl.DataFrame) -> Array:
    weight = weights(batch)
    assert weight is not None
    return design.moments(batch, over(weight**2, frequencies(batch)))[:, 0]


@dataclass(frozen=True)
class ScoreSums:
    powers: Array  # each bin's Σu², Σu³ and Σu⁴
    curvature: Array | None  # each bin's Σ c tᵃ, unless c is the weight and there are no thin tails
    scores: Array | None  # with thin tails, each bin's Σ u tᵃ
    squares: Array | None  # and its Σ u² tᵃ
    weights: Array | None  # and, without clusters, its Σ ω² tᵃ
    exposure: Array | None  # with an offset o, each bin's Σ ω exp(o) and Σ ω exp(−o)


def score_sums(design: Design, is_curved: bool, has_thin_tails: bool, batch: pl.DataFrame, row: RowTerms) -> ScoreSums:
    frequency, bins = frequencies(batch), batch["bin"]
    square = over(row.score**2, frequency) if row.square is None else row.square
    of_one = {"its score": over(row.score, frequency), "its square": over(square, frequency)}  # of a row's repeats
    terms = [("square",), *(("square", name) for name in of_one)]
    powers = dense_sums(pl.DataFrame({"bin": bins, "square": square} | of_one), "bin", design.layout.n_bins, terms)
    if row.square is not None:
        powers[:, 1] = 0.0  # a variance that the loss knows does not move with the fit
    curvature = scores = squares = squared_weights = None
    if has_thin_tails:
        if cluster_column(0) not in batch.columns:
            weight = times(weights(batch), np.ones(batch.height))
            squared_weights = replace(design, order=4 * design.order).moments(batch, over(weight**2, frequency))
        design = replace(design, order=design.order + 1)
        scores = design.moments(batch, row.score)
        squares = replace(design, order=2 * design.order).moments(batch, square)
    if is_curved or has_thin_tails:
        curvature = replace(design, order=2 * design.order).moments(batch, times(row.curvature, np.ones(batch.height)))
    exposure = None
    if (offset := offsets(batch)) is not None:
        sides = (times(weights(batch), np.exp(np.clip(sign * offset, -300, 300))) for sign in (1, -1))
        exposure = np.hstack([replace(design, order=0).moments(batch, side) for side in sides])
    return ScoreSums(powers, curvature, scores, squares, squared_weights, exposure)


def _influence(basis: Basis, unit_covariance: Array, bins: Array, deriv: int, powers: int) -> tuple[Array, Array]:
    """Bin × power × point: a row's influence at each place in these bins, and its square, as polynomials in t."""
    partition, p = basis.partition, basis.degree.p
    at = np.repeat(bins, len(PLACES))
    gradient = basis.evaluate(at, partition.at_places(PLACES)[bins].ravel(), deriv)
    coefficients = np.einsum("nak,na->kn", unit_covariance[basis.active[at]], gradient)
    influence, squares = np.zeros((2, len(partition), powers, len(at)))
    influence[:, : p + 1] = np.einsum("jfa,jfn->jan", basis.maps, coefficients[basis.active])
    for power in range(p + 1):
        squares[:, power : power + p + 1] += influence[:, power, None] * influence[:, : p + 1]
    return influence, squares


def _df_of_shares(total: Array, squares: Array, least: float = 1.0) -> Array:
    return np.where(total > 0, np.maximum(degrees_of_freedom(total, squares), least), np.inf)


class Corrector:
    """Make it before the rows are first summed, so that a scan takes its sums in the same pass."""

    def __init__(self, binned: Binned, trims: bool) -> None:
        """With `trims`, bands and tests leave out ends that rest on too little."""
        self._binned, self._clusters, self._trims = binned, binned.sample.clusters, trims
        self._by_cluster = self._squares = None
        if self._clusters:
            is_near_end = np.concatenate([_near_an_end(partition) for partition in binned.partitions])
            sizes = [factor.table.height for factor in self._clusters]
            task = partial(_cluster_weights, sizes, is_near_end, binned.order)
            self._by_cluster = binned.source.later("weighing clusters", task)
        elif binned.weighted:
            self._squares = binned.source.later("summing weights", partial(_squared_weights, binned.design(0)))

    def _cluster_tables(self) -> list[Sparse]:
        """Bin × cluster, for each cluster column."""
        return [table for table, _ in self._by_cluster.result()] if self._by_cluster else []

    def _df(self, pools: Sparse, bins: Array | slice = slice(None)) -> Array:
        """Each row of `pools` has ones at a set of these bins."""
        mass = self._binned.sums.products.moments[:, 0]
        if self._clusters:
            squares = np.max([((pools @ table[bins]) ** 2).sum(axis=1) for table in self._cluster_tables()], axis=0)
        else:
            squares = pools @ (mass if self._squares is None else self._squares.result())[bins]
        return degrees_of_freedom(pools @ mass[bins], squares)

    @cached_property
    def overall_df(self) -> list[float]:
        """Of each group."""
        return list(self._df(runs_table(self._binned.layout.bin_starts)).tolist())

    def _rests_on_one_cluster(self, pools: Sparse | None = None) -> Array:
        """For each bin, or each pool of them."""
        found = np.zeros(self._binned.layout.n_bins if pools is None else pools.shape[0], dtype=bool)
        for table in self._cluster_tables():
            pooled = table if pools is None else pools @ table
            found |= pooled.max(axis=1).toarray().ravel() > MOST_OF_ONE_CLUSTER * pooled.sum(axis=1)
        return found

    def _attached(self, curve: Curve, correction: Correction, one_cluster: Array) -> Curve:
        return replace(curve, without_error=curve.without_error | {"one cluster": one_cluster}, correction=correction)

    def polynomials(self, curves: dict[int, Curve]) -> dict[int, Curve]:
        """Global polynomials with their correction."""
        bins, found = end_to_end(self._binned.partitions), {}
        df = np.tile(self._df(bins.sides())[bins.side, None], len(PLACES))
        one_cluster = self._rests_on_one_cluster(bins.sides())[bins.side]
        for group, curve in curves.items():
            own = self._binned.layout.bins(group)
            found[group] = self._attached(curve, Correction(df[own], self.overall_df[group]), one_cluster[own])
        return found

    def _df_by_shares(self, group: int, influence: Array, squared: Array, sums: ScoreSums) -> Iterator[Array]:
        """At each point, from the clusters' shares of its variance, or without clusters from the rows'."""
        bins, (_, powers, n_points) = self._binned.layout.bins(group), squared.shape
        if self._by_cluster is None:
            assert sums.weights is not None
            total = np.einsum("ja,jan->n", self._binned.products[group].moments[:, :powers], squared)
            of_squares = hankel(sums.weights[bins], powers, powers)
            # With fewer rows than five it is the window's variance that sets the limits, and that rests on enough.
            yield _df_of_shares(total, np.einsum("jan,jab,jbn->n", squared, of_squares, squared), FEWEST_EFFECTIVE)
            return
        for (_, moments), factor in zip(self._by_cluster.result(), self._clusters, strict=True):
            assert moments is not None
            own = moments[factor.of(group), bins.start * powers : bins.stop * powers]
            own = own[np.flatnonzero(np.diff(own.indptr))]
            apart, together = own @ squared.reshape(-1, n_points), (own @ influence.reshape(-1, n_points)) ** 2
            yield _df_of_shares(apart.sum(axis=0), (apart**2).sum(axis=0))
            # If a cluster's rows all share one shock, a large one counts for more. That is the worst case.
            yield _df_of_shares(together.sum(axis=0), (together**2).sum(axis=0), FEWEST_EFFECTIVE)
            yield np.where(apart.max(axis=0) > MOST_OF_ONE_CLUSTER * apart.sum(axis=0), np.nan, np.inf)

    def _at_the_ends(
        self, group: int, basis: Basis, unit_covariance: Array, deriv: int, sums: ScoreSums, df: Array
    ) -> Array:
        """A few far rows can carry a spline's end, so there the clusters count by their share of its variance."""
        partition, df = basis.partition, df.copy()
        is_outer = (partition.neighbours(1) < 0).any(axis=1)
        ends = np.flatnonzero(np.isin(basis.first, basis.first[is_outer]) & _near_an_end(partition))
        order = self._binned.order if self._clusters else basis.degree.p
        influence, squared = _influence(basis, unit_covariance, ends, deriv, 2 * order + 1)
        for found in self._df_by_shares(group, influence, squared, sums):
            df[ends] = np.minimum(df[ends], found.reshape(len(ends), -1))
        return df

    def _pooling(
        self, bins: Array | slice, basis: Basis, unit_covariance: Array, sums: ScoreSums, has_link: bool
    ) -> Pooling:
        """Of a stack, but for the misfit."""
        moments, (squares, cubes, fourths) = self._binned.sums.products.moments[bins], sums.powers[bins].T
        # Without events, a bin's residuals are only the ripple of the fit. They would pass for many rows of noise.
        has_noise, rows = ~self._binned.is_at_an_extreme[bins], moments[:, 0]
        windows = Windows.of(basis.partition, squares * has_noise, fourths * has_noise)
        curvature = moments if sums.curvature is None else sums.curvature[bins]
        exposure = np.column_stack([rows, rows]) if sums.exposure is None else sums.exposure[bins]
        if not has_link:
            skew = windows.ratio(cubes, squares) * (1 if curvature is moments else windows.ratio(rows, curvature[:, 0]))
            return Pooling(windows, exposure, moments, unit_covariance, skew, None, None, None)
        unit_covariance, mass = basis.factor(curvature).solve(basis.identity()), curvature[:, 0]
        dispersion, share = windows.ratio(squares, mass), sure_share(windows, squares, fourths)
        skew = np.clip(windows.ratio(cubes, squares), -1, 1)  # that of one event, as no neighbour bounds it here
        return Pooling(windows, exposure, curvature, unit_covariance, skew, dispersion, share, None)

    def _misfit(self, group: int, curve: Curve, sums: ScoreSums) -> Array | None:
        """A derivative has finer bins in a thin tail instead."""
        if sums.scores is None or curve.deriv or not thin_tails.has_any(curve.basis):
            return None
        assert sums.curvature is not None and sums.squares is not None
        bins = self._binned.layout.bins(group)
        return thin_tails.misfit_covariance(curve.basis, sums.scores[bins], sums.curvature[bins], sums.squares[bins])

    def _of_spline(
        self, group: int, curve: Curve, sums: ScoreSums, unit_covariance: Array, df: Array, pooling: Pooling
    ) -> Correction:
        basis = curve.basis
        if basis.degree.p and (self._clusters or (sums.weights is not None and thin_tails.has_any(basis))):
            df = self._at_the_ends(group, basis, unit_covariance, curve.deriv, sums, df)
        correction = Correction(df, self.overall_df[group], pooling, basis.partition.reach)
        if not self._trims or not basis.degree.p:
            return correction
        return reach.while_on_enough_rows(correction, basis, unit_covariance, partial(self._binned.mean_x, group))

    def splines(self, sums: ScoreSums, has_link: bool, curves: dict[int, Curve]) -> dict[int, Curve]:
        """Splines with their correction."""
        layout, one_cluster, found = self._binned.layout, self._rests_on_one_cluster(), {}
        for stack in stacks({group: curve.basis for group, curve in curves.items()}):
            bins, basis = stack.among(layout.bin_starts), stack.basis
            unit = basis.factor(self._binned.sums.products.moments[bins]).solve(basis.identity())
            # A continuous spline leans on the bins on either side.
            along = basis.along(self._df(basis.partition.windows(min(basis.degree.s, 1)), bins))
            df = along.at(np.arange(len(basis.partition))[:, None], PLACES)
            pooling = self._pooling(bins, basis, unit, sums, has_link)
            blocks = stack.blocks(unit), stack.blocks(pooling.unit_covariance)
            for group, own, own_unit, pooled_unit in zip(stack.groups, stack.bins, *blocks, strict=True):
                curve = curves[group]
                own_pooling = pooling.part(curve.basis.partition, own, pooled_unit, self._misfit(group, curve, sums))
                correction = self._of_spline(group, curve, sums, own_unit, df[own], own_pooling)
                found[group] = self._attached(curve, correction, one_cluster[layout.bins(group)])
        return found

    def trimmed(self, curves: dict[int, Curve]) -> dict[int, Curve]:
        """For corrected splines on the scale of y."""
        levels = {group: own for group, own in curves.items() if self._trims and own.basis.degree.p and not own.deriv}
        return curves | reach.while_informative(levels, self._binned.mean_x, self._binned.y_range)
