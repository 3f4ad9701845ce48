"""What the finite-sample correction needs from the rows: how each bin's weight and variance are spread over them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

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
from binsframe.core.splines.partition import Partition, incidence
from binsframe.fitting import reach
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, frequencies, offsets, over, times, weights
from binsframe.fitting.keyed_sums import cross_table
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
    ends = batch.select("bin", "t", *weight, *columns).filter(is_near_end[batch["bin"].to_numpy()]) if order else None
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
    frequency, bins = frequencies(batch), batch["bin"].to_numpy().astype(np.intp)
    square = over(row.score**2, frequency) if row.square is None else row.square
    # A variance that the loss knows does not move with the fit.
    cube = over(square * row.score, frequency) if row.square is None else np.zeros(batch.height)
    powers = [np.bincount(bins, part, design.layout.n_bins) for part in (square, cube, over(square**2, frequency))]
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
        parts = (times(weights(batch), np.exp(np.clip(sign * offset, -300, 300))) for sign in (1, -1))
        exposure = np.column_stack([np.bincount(bins, part, design.layout.n_bins) for part in parts])
    return ScoreSums(np.column_stack(powers), curvature, scores, squares, squared_weights, exposure)


def _rests_on_one_cluster(table: Sparse) -> Array:
    """`table` has the clusters' weights along each row."""
    return np.asarray(table.max(axis=1).toarray().ravel() > MOST_OF_ONE_CLUSTER * table.sum(axis=1))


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

    def _cluster_tables(self, group: int) -> list[Sparse]:
        """Bin × cluster, for each cluster column."""
        tables, bins = self._by_cluster.result() if self._by_cluster else (), self._binned.layout.bins(group)
        return [table[bins, factor.of(group)] for (table, _), factor in zip(tables, self._clusters, strict=True)]

    def _df(self, group: int, pools: Array) -> Array:
        """Each row of `pools` lists a set of bins, filled up with −1."""
        mass = self._binned.products[group].moments[:, 0]
        if self._clusters:
            members = incidence(pools, len(mass))
            squares = np.max([((members @ table) ** 2).sum(axis=1) for table in self._cluster_tables(group)], axis=0)
        else:
            own = mass if self._squares is None else self._squares.result()[self._binned.layout.bins(group)]
            squares = np.append(own, 0.0)[pools].sum(axis=1)
        return degrees_of_freedom(np.append(mass, 0.0)[pools].sum(axis=1), squares)

    def overall_df(self, group: int) -> float:
        return float(self._df(group, np.arange(len(self._binned.partitions[group]))[None])[0])

    def of_polynomial(self, group: int) -> Correction:
        partition = self._binned.partitions[group]
        df = self._df(group, partition.sides())[partition.side]
        return Correction(np.tile(df[:, None], len(PLACES)), self.overall_df(group))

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

    def _pooling(self, group: int, basis: Basis, unit_covariance: Array, sums: ScoreSums, has_link: bool) -> Pooling:
        bins, moments = self._binned.layout.bins(group), self._binned.products[group].moments
        squares, cubes, fourths = sums.powers[bins].T
        # Without events, a bin's residuals are only the ripple of the fit. They would pass for many rows of noise.
        has_noise, rows = ~self._binned.is_at_an_extreme(group), moments[:, 0]
        windows = Windows.of(basis.partition, squares * has_noise, fourths * has_noise)
        curvature, misfit = moments if sums.curvature is None else sums.curvature[bins], None
        if sums.scores is not None and sums.squares is not None and thin_tails.has_any(basis):
            misfit = thin_tails.misfit_covariance(basis, sums.scores[bins], curvature, sums.squares[bins])
        exposure = np.column_stack([rows, rows]) if sums.exposure is None else sums.exposure[bins]
        if not has_link:
            skew = windows.ratio(cubes, squares) * (1 if curvature is moments else windows.ratio(rows, curvature[:, 0]))
            return Pooling(windows, exposure, moments, unit_covariance, skew, None, None, misfit)
        unit_covariance, mass = basis.factor(curvature).solve(np.eye(basis.size)), curvature[:, 0]
        dispersion, share = windows.ratio(squares, mass), sure_share(windows, squares, fourths)
        skew = np.clip(windows.ratio(cubes, squares), -1, 1)  # that of one event, as no neighbour bounds it here
        return Pooling(windows, exposure, curvature, unit_covariance, skew, dispersion, share, misfit)

    def of_spline(self, group: int, basis: Basis, deriv: int, sums: ScoreSums, has_link: bool) -> Correction:
        partition = basis.partition
        unit_covariance = basis.factor(self._binned.products[group].moments).solve(np.eye(basis.size))
        # A continuous spline leans on the bins on either side.
        along = basis.along(self._df(group, partition.neighbours(min(basis.degree.s, 1))))
        df = along.at(np.arange(len(partition))[:, None], PLACES)
        if basis.degree.p and (self._clusters or thin_tails.has_any(basis)):
            df = self._at_the_ends(group, basis, unit_covariance, deriv, sums, df)
        sums = replace(sums, scores=None) if deriv else sums  # a derivative has finer bins in a thin tail instead
        pooling = self._pooling(group, basis, unit_covariance, sums, has_link)
        correction = Correction(df, self.overall_df(group), pooling, partition.reach)
        if not self._trims or not basis.degree.p:
            return correction
        return reach.while_on_enough_rows(correction, basis, unit_covariance, self._binned.mean_x(group))

    def trimmed(self, curve: Curve, group: int) -> Curve:
        """For a spline on the scale of y."""
        if not self._trims or not curve.basis.degree.p or curve.deriv:
            return curve
        return reach.while_informative(curve, self._binned.mean_x(group), self._binned.y_range[group])

    def rests_on_one_cluster(self, group: int, is_global: bool) -> Array:
        partition = self._binned.partitions[group]
        found = np.zeros(len(partition), dtype=bool)
        for table in self._cluster_tables(group):
            if is_global:
                found |= _rests_on_one_cluster(incidence(partition.sides(), len(partition)) @ table)[partition.side]
            else:
                found |= _rests_on_one_cluster(table)
        return found
