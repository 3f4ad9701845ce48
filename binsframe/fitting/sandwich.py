"""The sandwich, for every loss: V = H⁻¹MH⁻¹."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide, moved_by, starts_of
from binsframe.core.equations.cholesky import square_root
from binsframe.core.equations.regressors import Columns
from binsframe.core.equations.sums import KeyedTotals, Products
from binsframe.core.equations.system import Leverage, System
from binsframe.fitting.design import RawDesign, frequencies, over, sum_by_group, times
from binsframe.fitting.losses.base import RowTerms, Scoring, Solution, Terms, raw_design
from binsframe.fitting.problem import Problem
from binsframe.fitting.ties import tied_values
from binsframe.groups import Failure
from binsframe.sample.factors import GROUP, group_runs, look_up
from binsframe.sources.source import Source

Meats = dict[int, Array]  # by group


@dataclass(frozen=True)
class Covariance:
    curve: Array  # of the spline coefficients at the evaluation point
    controls: Array  # the variance of each control's coefficient
    uncurved: Array  # spline coefficients that have no curvature, and so no standard error


def _with_bread(raw: RawDesign | None, terms: Terms, task: Callable[..., Any], batch: pl.DataFrame) -> Any:
    row = terms(batch)
    return raw and raw.products(batch, row.curvature), task(batch, row)


def _leverages(raw: RawDesign, leverages: dict[int, Leverage], batch: pl.DataFrame, row: RowTerms) -> Array:
    layout, forms = raw.layout, np.zeros(batch.height)
    for group, run in group_runs(batch):
        if group in leverages:
            rows, bins = batch[run], layout.bins(group)
            forms[run] = leverages[group].of_rows(
                rows["bin"].to_numpy().astype(np.int64) - bins.start,
                rows["t"].to_numpy() if raw.order else np.zeros(rows.height),
                [rows[name].to_numpy() for name in raw.numeric],
                [rows[name].to_numpy().astype(np.int64) - layout.levels(group).start for name in raw.levels],
                bins.stop - bins.start,
            )
    return over(times(row.curvature, forms), frequencies(batch))


def _squares(
    raw: RawDesign, leverages: dict[int, Leverage], power: int, batch: pl.DataFrame, row: RowTerms
) -> Products:
    square = over(row.score**2, frequencies(batch)) if row.square is None else row.square
    if power:
        # A row of leverage 1 is fitted exactly, and adds nothing.
        rest = 1 - _leverages(raw, leverages, batch, row)
        square = divide(square, (rest * (rest > 1e-9)) ** power)
    return raw.products(batch, square)


def _dispersion(n_groups: int, batch: pl.DataFrame, row: RowTerms) -> Array:
    ones = np.ones(batch.height)
    noise, inside = row.dispersion or (divide(row.score**2, times(row.curvature, ones)), ones)
    return np.array([sum_by_group(batch, n_groups, part) for part in (noise, times(frequencies(batch), inside * 1.0))])


def _cluster_scores(raw: RawDesign, sizes: list[int], batch: pl.DataFrame, row: RowTerms) -> tuple[KeyedTotals, ...]:
    return tuple(raw.keyed_totals(batch, row.score, f"cluster_id{index}", size) for index, size in enumerate(sizes))


def _tie_scores(raw: RawDesign, ties: pl.DataFrame, batch: pl.DataFrame, row: RowTerms) -> tuple[Products, Any]:
    """A row whose x is its own is a cluster of one, so only the tied values need a table."""
    if ties.is_empty():
        return raw.products(batch, row.score**2), None
    tie = look_up(batch, ties)
    alone = tie.is_null().to_numpy()
    tied = batch.with_columns(tie).filter(~alone)
    singles = raw.products(batch.filter(alone), row.score[alone] ** 2)
    return singles, raw.keyed_totals(tied, row.score[~alone], tie.name, ties.height)


class Sandwich:
    def __init__(self, solution: Solution, scoring: Scoring, control_variance: bool) -> None:
        self._fits = {group: fit for group, fit in solution.fits.items() if group not in scoring.failures}
        self._scoring, self._bread, self._with_controls = scoring, scoring.bread, control_variance
        self._problem: Problem = scoring.problem
        self._sample, self._layout = self._problem.sample, self._problem.layout
        self._raw = raw_design(self._problem, {g: fit.system.columns.basis for g, fit in self._fits.items()})

    def _pass(self, task: Callable[[pl.DataFrame, RowTerms], Any], source: Source | None = None) -> Any:
        """Run a task on the rows' terms, and take H on the way if it is not yet known."""
        both = partial(_with_bread, self._raw if self._bread is None else None, self._scoring.terms, task)
        bread, result = (source or self._problem.source).reduce("summing scores", both)
        self._bread = self._bread or bread
        return result

    @cached_property
    def _systems(self) -> dict[int, System]:
        if self._scoring.bread is not None and self._with_controls:
            return {group: fit.system for group, fit in self._fits.items()}
        if self._bread is None:
            self._pass(lambda batch, row: None)
        assert self._bread is not None
        systems = {}
        for group, fit in self._fits.items():
            columns, products = fit.system.columns, self._layout.products_of(group, self._bread)
            if self._with_controls:
                systems[group] = System(columns, products, fit.system.dropped)
            else:
                systems[group] = System(Columns(columns.basis, columns.controls.none()), products)
        return systems

    def _n_coefficients(self, group: int, clustered: bool) -> int:
        fit, sample = self._fits[group], self._sample
        count = fit.system.rank
        if fit.runaway is not None:
            count += int((fit.runaway & fit.system.dropped[: len(fit.runaway)]).sum())
        if not sample.absorbed:
            return count
        places = [[other.keys for other in sample.factors].index(factor.keys) for factor in sample.absorbed]
        places = [place - len(sample.categorical) for place in places]
        counted = [place for place in places if not (clustered and sample.nested[group, place])]
        sizes = fit.system.columns.controls.absorbed
        count += 1 + sum(sizes[place] - 1 for place in counted)
        if len(counted) > 1:
            count -= self._problem.effects(group).n_components(counted[0], counted[1]) - 1
        return count

    def _small_sample(self, group: int, clusters: float | None = None, nesting: bool = False) -> float:
        """NaN when no degrees of freedom are left."""
        n, k = self._sample.count[group], self._n_coefficients(group, nesting)
        if n <= k or (clusters is not None and clusters < 2):
            return np.nan
        return float(n / (n - k) if clusters is None else clusters / (clusters - 1) * (n - 1) / (n - k))

    def _by_row(self, vcov: str) -> Meats:
        power = {"HC2": 1, "HC3": 2}.get(vcov, 0)
        leverages = {group: system.leverage() for group, system in self._systems.items()} if power else {}
        squares = self._pass(partial(_squares, self._raw, leverages, power))
        corrects = vcov == "robust" and not self._scoring.known_variance
        return {
            group: system.row_meat(self._layout.products_of(group, squares)) * self._small_sample(group) ** corrects
            for group, system in self._systems.items()
        }

    def _by_cluster(self, vcov: str) -> Meats:
        sample = self._sample
        sizes = [factor.table.height for factor in sample.clusterings]
        scores = self._pass(partial(_cluster_scores, self._raw, sizes))
        assert sample.n_clusters is not None
        meats: dict[int, Any] = {}
        for group, system in self._systems.items():
            parts = zip(sample.cluster_signs, sample.clusterings, scores, strict=True)
            meat = sum(
                sign * system.cluster_meat(self._layout.totals_of(group, s, f.of(group))) for sign, f, s in parts
            )
            meats[group] = meat * self._small_sample(group, sample.n_clusters[group], True) ** (vcov != "HC0")
        return meats

    def _by_value(self) -> Meats:
        """Clustered on the distinct values of x."""
        meats: dict[int, Any] = dict.fromkeys(self._systems, 0.0)
        for source, values in tied_values(self._sample, self._problem.source):
            ties = values.with_columns(tie=pl.int_range(pl.len(), dtype=pl.UInt32))
            singles, scores = self._pass(partial(_tie_scores, self._raw, ties), source)
            groups = ties[GROUP].to_numpy() if GROUP in ties.columns else np.zeros(ties.height, dtype=int)
            starts = starts_of(np.bincount(groups, minlength=self._sample.n_groups))
            for group, system in self._systems.items():
                meats[group] += system.row_meat(self._layout.products_of(group, singles))
                if starts[group + 1] > starts[group]:
                    meats[group] += system.cluster_meat(
                        self._layout.totals_of(group, scores, slice(*starts[group : group + 2]))
                    )
        return {
            group: meat * self._small_sample(group, self._sample.order.distinct[group]) for group, meat in meats.items()
        }

    def _influence(self, vcov: str, clustering: str | None) -> dict[int, Array]:
        """V for each group, over the columns of its sandwich."""
        if vcov == "iid" and not self._scoring.known_variance:
            noise, inside = self._pass(partial(_dispersion, self._sample.n_groups))
            scale = divide(noise, inside, np.nan)
            return {g: system.inverse() * scale[g] * self._small_sample(g) for g, system in self._systems.items()}
        if clustering is None:
            meats = self._by_row(vcov)
        else:
            meats = self._by_value() if clustering == "x" else self._by_cluster(vcov)
        several = clustering == "user" and len(self._sample.clusterings) > 1
        return {
            g: _clipped(system, meats[g]) if several else system.solve(system.solve(meats[g]).T)
            for g, system in self._systems.items()
        }

    def covariances(self, vcov: str, clustering: str | None) -> dict[int, Covariance | Failure]:
        """`clustering` is None, "user" for the cluster columns, or "x" for the values of x."""
        results: dict[int, Covariance | Failure] = dict(self._scoring.failures)
        for group, variance in self._influence(vcov, clustering).items():
            system, fit = self._systems[group], self._fits[group]
            size = system.columns.basis.size
            flat = system.dropped & ~fit.system.dropped[: len(system.dropped)]
            failure = too_few(self._problem, group, self._n_coefficients(group, clustering == "user"), clustering)
            if failure is None and (flat[size:].any() or flat[:size].all() or not np.isfinite(variance).all()):
                failure = Failure('The loss has too little curvature at the fit for a sandwich. Use vcov="bootstrap".')
            curve = system.curve_influence(system.curve_influence(variance).T)
            uncurved = moved_by(system.blind) if flat.any() else flat[:size]
            controls = np.diag(variance)[size : system.columns.size]
            results[group] = failure or Covariance((curve + curve.T) / 2, controls, uncurved)
        return results


def _clipped(system: System, meat: Array) -> Array:
    """Inclusion and exclusion can leave negative eigenvalues. They are set to 0 in the metric of H."""
    if not np.isfinite(meat).all():
        return meat
    root = square_root(system.inverse())
    values, vectors = np.linalg.eigh(root.T @ meat @ root)
    half = root @ vectors * np.sqrt(np.maximum(values, 0.0))
    variance: Array = half @ half.T
    return variance


def too_few(problem: Problem, group: int, n_coefficients: int, clustering: str | None) -> Failure | None:
    sample = problem.sample
    if sample.count[group] <= n_coefficients:
        return Failure(
            f"There is too little variation for a standard error: {sample.count[group]:,.0f} row(s) for "
            f"{n_coefficients:,} coefficient(s). Use fewer bins or controls, or a lower degree."
        )
    if clustering == "user" and sample.n_clusters is not None and sample.n_clusters[group] < 2:
        return Failure("There is one cluster, and a clustered variance needs at least two. Cluster more finely.")
    return None
