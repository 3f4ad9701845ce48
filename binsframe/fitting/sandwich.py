"""The sandwich, for every loss: V = H⁻¹MH⁻¹, with H = Σ c XX' and M the variance of the score Σ u X."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide, moved_by
from binsframe.core.equations.cholesky import square_root
from binsframe.core.equations.regressors import Regressors
from binsframe.core.equations.sums import KeyedTotals, Products
from binsframe.core.equations.system import Leverage, System
from binsframe.errors import ConvergenceError
from binsframe.fitting.binned import Binned, build_system
from binsframe.fitting.covariance import ClusterScores, Covariance
from binsframe.fitting.design import Design, frequencies, over, times
from binsframe.fitting.keyed_sums import sums_by_group
from binsframe.fitting.losses.base import GroupFit, RowTerms, Solution, Terms
from binsframe.fitting.ties import Ties
from binsframe.groups import Failure, PerGroup
from binsframe.sample.factors import cluster_column, group_runs
from binsframe.sample.sample import cluster_subsets
from binsframe.sources.source import Source

_TOO_FLAT = 'The loss has too little curvature at the fit for a sandwich. Use vcov="bootstrap".'
_LOST_LEVEL = (
    "The loss has too little curvature in one level of a categorical control for a sandwich, as when the fit all but "
    "separates its rows. Name that control in absorb."
)


def require_enough(count: float, n_coefficients: int, n_clusters: float | None) -> None:
    if count <= n_coefficients:
        raise Failure(
            f"There is too little variation for a standard error: {count:,.0f} row(s) for "
            f"{n_coefficients:,} coefficient(s). Use more rows, or a model with fewer coefficients."
        )
    if n_clusters is not None and n_clusters < 2:
        raise Failure("There is one cluster, and a clustered variance needs at least two. Cluster more finely.")


RowTask = Callable[[pl.DataFrame, RowTerms], Any]


def sum_terms(source: Source, terms: Terms, tasks: Sequence[RowTask | None]) -> tuple[Any, ...]:
    """One pass that finds the rows' terms once, for several tasks. A task that is None gives None."""
    return source.reduce("summing scores", partial(_run_tasks, terms, tuple(tasks)))


def _run_tasks(terms: Terms, tasks: tuple[RowTask | None, ...], batch: pl.DataFrame) -> tuple[Any, ...]:
    row = terms(batch)
    return tuple(None if task is None else task(batch, row) for task in tasks)


def _bread(design: Design, batch: pl.DataFrame, row: RowTerms) -> Products:
    return design.products(batch, row.curvature)


def _leverages(design: Design, leverages: dict[int, Leverage], batch: pl.DataFrame, row: RowTerms) -> Array:
    layout, forms = design.layout, np.zeros(batch.height)
    for group, run in group_runs(batch):
        if group in leverages:
            rows, bins = batch[run], layout.bins(group)
            forms[run] = leverages[group].of_rows(
                rows["bin"].to_numpy().astype(np.int64) - bins.start,
                rows["t"].to_numpy() if design.order else np.zeros(rows.height),
                [rows[name].to_numpy() for name in design.numeric],
                [rows[name].to_numpy().astype(np.int64) - layout.levels(group).start for name in design.levels],
                bins.stop - bins.start,
            )
    return over(times(row.curvature, forms), frequencies(batch))


def _squares(
    design: Design, leverages: dict[int, Leverage], power: int, batch: pl.DataFrame, row: RowTerms
) -> Products:
    square = over(row.score**2, frequencies(batch)) if row.square is None else row.square
    if power:
        # A row of leverage 1 is fitted exactly, and adds nothing.
        rest = 1 - _leverages(design, leverages, batch, row)
        square = divide(square, (rest * (rest > 1e-9)) ** power)
    return design.products(batch, square)


def _dispersion(n_groups: int, batch: pl.DataFrame, row: RowTerms) -> Array:
    ones = np.ones(batch.height)
    noise, curvature = row.dispersion or (divide(row.score**2, times(row.curvature, ones)), ones)
    return sums_by_group(batch, n_groups, noise, times(frequencies(batch), curvature))


def _cluster_scores(design: Design, sizes: list[int], batch: pl.DataFrame, row: RowTerms) -> tuple[KeyedTotals, ...]:
    return tuple(design.keyed_totals(batch, row.score, cluster_column(index), size) for index, size in enumerate(sizes))


def _around(system: System, meat: Array) -> Array:
    return system.solve(system.solve(meat).T)


def _clipped(system: System, meat: Array) -> Array:
    """Inclusion and exclusion can leave negative eigenvalues. They are set to 0 in the metric of H."""
    if not np.isfinite(meat).all():
        return meat
    root = square_root(system.inverse())
    values, vectors = np.linalg.eigh(root.T @ meat @ root)
    half = root @ vectors * np.sqrt(np.maximum(values, 0.0))
    return np.asarray(half @ half.T)


class Sandwich:
    """Each kind of variance is one pass for all groups, and then a recipe that gives one group's V."""

    def __init__(
        self, binned: Binned, solution: Solution, control_variance: bool = True, rider: RowTask | None = None
    ) -> None:
        """The `rider` shares its first pass, and leaves its total in `ridden`."""
        self._binned, self._solution, self._with_controls = binned, solution, control_variance
        self._sample, self._layout = binned.sample, binned.layout
        self._bases, self._bread = solution.bases, solution.bread
        self._design = binned.design_for(self._bases)
        self._rider = rider
        self.ridden: Any = None

    def _pass(self, task: RowTask | None) -> Any:
        """Run a task on the rows' terms, and take H on the way if it is not yet known."""
        tasks = [task, partial(_bread, self._design) if self._bread is None else None, self._rider]
        result, bread, ridden = sum_terms(self._binned.source, self._solution.terms, tasks)
        self._bread, self.ridden, self._rider = self._bread or bread, self.ridden or ridden, None
        return result

    def _by_group(self, products: Products) -> Callable[[int], Products]:
        known = self._layout.on_bases(products, self._bases.results)
        return lambda group: self._layout.products_of(group, products).knowing(known[group])

    def _system(self, fit: GroupFit, group: int) -> System:
        if self._solution.bread is not None and self._with_controls:
            return fit.system
        if self._bread is None:
            self._pass(None)
        assert self._bread is not None
        regressors, products = fit.regressors, self._layout.products_of(group, self._bread)
        if self._with_controls:
            return build_system(regressors, products, self._binned.stopping, fit.system, strict=True)
        return System(Regressors(regressors.basis, regressors.controls.none()), products)

    @cached_property
    def _systems(self) -> PerGroup[System]:
        return self._solution.fits.map(self._system, self._sample.groups)

    def _n_coefficients(self, group: int, is_clustered: bool) -> int:
        """k. With clusters, a factor that is nested in them is not counted."""
        fit, sample = self._solution.fits[group], self._sample
        count = fit.system.rank + fit.n_unfitted
        if not sample.absorbed:
            return count
        places = [[other.keys for other in sample.effects].index(factor.keys) for factor in sample.absorbed]
        counted = [place for place in places if not (is_clustered and sample.nested[group, place])]
        count += 1 + sum(fit.regressors.controls.absorbed[place] - 1 for place in counted)
        if len(counted) > 1:
            count -= self._binned.effects(group).n_components(counted[0], counted[1]) - 1
        return count

    def _finish(
        self, variance_of: Callable[[System, int, float, int], Array], n_clusters: Array | None
    ) -> PerGroup[Covariance]:
        """`variance_of` takes a group's system, its number, n and k."""

        def covariance(system: System, fit: GroupFit, group: int) -> Covariance:
            n, k = self._sample.count[group], self._n_coefficients(group, n_clusters is not None)
            require_enough(n, k, None if n_clusters is None else n_clusters[group])
            if system.has_lost_level:
                raise Failure(_LOST_LEVEL)
            size = system.regressors.basis.size
            flat = system.dropped & ~fit.system.left_out[: len(system.dropped)]
            if fit.infinite is not None:
                flat[:size] &= ~fit.infinite
            try:
                variance = variance_of(system, group, n, k)
            except ConvergenceError:
                if self._solution.bread is not None:
                    raise
                raise Failure(_TOO_FLAT) from None  # the rows with curvature leave some effects unconnected
            if flat[size:].any() or flat[:size].all() or not np.isfinite(variance).all():
                raise Failure(_TOO_FLAT)
            whole = system.influence(system.influence(variance).T)
            return Covariance((whole + whole.T) / 2, moved_by(system.null_directions) if flat.any() else flat[:size])

        return self._systems.map(covariance, self._solution.fits, self._sample.groups)

    def _classical(self) -> PerGroup[Covariance]:
        noise, curvature = self._pass(partial(_dispersion, self._sample.n_groups))
        dispersion = divide(noise, curvature, np.nan)
        return self._finish(lambda system, group, n, k: system.inverse() * dispersion[group] * n / (n - k), None)

    def by_row(self, vcov: str = "robust") -> PerGroup[Covariance]:
        power = {"HC2": 1, "HC3": 2}.get(vcov, 0)
        leverages = self._systems.map(lambda system: system.leverage()).results if power else {}
        squares = self._by_group(self._pass(partial(_squares, self._design, leverages, power)))

        def variance(system: System, group: int, n: float, k: int) -> Array:
            factor = n / (n - k) if vcov == "robust" and not self._solution.has_known_variance else 1.0
            return _around(system, factor * system.row_meat(squares(group)))

        return self._finish(variance, None)

    def by_cluster(self, vcov: str = "robust") -> PerGroup[Covariance]:
        clusterings, n_clusters = self._sample.clusterings, self._sample.n_clusters
        assert n_clusters is not None
        scores = self._pass(partial(_cluster_scores, self._design, [factor.table.height for factor in clusterings]))
        signs = [1 if len(subset) % 2 else -1 for subset in cluster_subsets(len(self._sample.clusters))]

        kept: dict[int, ClusterScores] = {}

        def variance(system: System, group: int, n: float, k: int) -> Array:
            parts = [
                (sign, factor.pooled[factor.of(group)], self._layout.totals_of(group, own, factor.of(group)))
                for sign, factor, own in zip(signs, clusterings, scores, strict=True)
            ]
            kept[group] = ClusterScores(
                system, 1.0 if vcov == "HC0" else _cluster_factor(n_clusters[group], n, k), parts
            )
            meat: Any = kept[group].factor * sum(sign * system.cluster_meat(own) for sign, _, own in parts)
            return _clipped(system, meat) if len(clusterings) > 1 else _around(system, meat)

        covariances = self._finish(variance, n_clusters)
        if not any(factor.is_shared for factor in self._sample.clusters):
            return covariances
        return covariances.map(lambda own, clusters: replace(own, clusters=clusters), kept)

    def by_value(self) -> PerGroup[Covariance]:
        """Clustered on the distinct values of x."""
        ties, distinct = Ties.of(self._sample.order), self._sample.order.distinct
        products, scores = self._pass(partial(ties.sums, self._design))
        squares = self._by_group(products)

        def variance(system: System, group: int, n: float, k: int) -> Array:
            meat = system.row_meat(squares(group))
            if scores is not None and (own := ties.of_group(group)).stop > own.start:
                meat += system.cluster_meat(self._layout.totals_of(group, scores, own))
            return _around(system, meat * _cluster_factor(distinct[group], n, k))

        return self._finish(variance, None)

    def covariances(self, vcov: str) -> PerGroup[Covariance]:
        if not self._solution.fits.results:
            return self._solution.fits.failed()
        if vcov == "iid" and not self._solution.has_known_variance:
            return self._classical()
        return self.by_cluster(vcov) if self._sample.clusters else self.by_row(vcov)


def _cluster_factor(n_clusters: float, n: float, k: int) -> float:
    return float(n_clusters / (n_clusters - 1) * (n - 1) / (n - k))
