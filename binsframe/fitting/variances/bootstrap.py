"""The weighted bootstrap: refit with each row's or cluster's weight multiplied by an exponential draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.splines.basis import Basis
from binsframe.errors import BinsError, ConvergenceError, InferenceWarning, warn
from binsframe.fitting.design import frequencies, times, weights
from binsframe.fitting.losses.base import GroupFit
from binsframe.fitting.variances.base import Covariance, Fitted, Variance, require_enough, sum_terms
from binsframe.groups import Failure, PerGroup
from binsframe.sample.factors import Factor, cluster_column
from binsframe.sample.variables import WEIGHT, Roles

_MOST_FAILED = 0.1


@dataclass(frozen=True)
class ClusterDraws:
    """A bootstrap's draws about their mean, scaled so that their cross-product is the covariance."""

    labels: Array
    deviations: Array

    def cross(self, other: ClusterDraws) -> Array | None:
        return self.deviations.T @ other.deviations if np.isin(self.labels, other.labels).any() else None


def _of_clusters(clusters: Factor, generator: np.random.Generator) -> Array:
    draws = generator.standard_exponential(clusters.table.height)
    return draws[clusters.pooled] if clusters.is_shared else draws  # a cluster has one draw in all groups


def _of_rows(rows: pl.DataFrame, generator: np.random.Generator) -> Array:
    frequency = frequencies(rows)
    if frequency is None:
        return generator.standard_exponential(rows.height)
    return generator.standard_gamma(frequency) / frequency


def _shrinkage(factors: tuple[Factor, ...], group: int) -> Array:
    """The shares of the variance that the draws show: of the curve's mean, and of all else.

    A level's effect follows the rows that a draw weighs most, and so hides some of their noise. These are the
    expectations for least squares with one factor, under even noise; both tend to 1 as the levels fill.
    """
    shown = np.ones(2)
    for factor in factors:
        rows = factor.table["count"][factor.of(group)].to_numpy().astype(float)
        if (free := rows - 1).any():
            weight, own = rows / (rows + 1), (rows**2 + rows + 2) / (rows * (rows + 3))
            shown *= weight @ free / rows.sum(), (weight**2 * own) @ free * free.sum() / (weight @ free) ** 2
    return shown


def _covariance(
    basis: Basis, draws: dict[int, Array], moments: Array, shrinkage: Array, labels: Array | None, nboot: int
) -> Covariance:
    """`labels` are those of the group's clusters, if groups share any."""
    lost, size = nboot - len(draws), basis.size
    text = f"{lost} of {nboot} bootstrap draws did not converge"
    if lost > _MOST_FAILED * nboot:
        raise Failure(f"{text}. Raise max_iter, or fit a model with fewer coefficients.", ConvergenceError)
    if lost:
        warn(InferenceWarning, "bootstrap", f"{text}, and are left out.")
    found = np.array(list(draws.values()))
    deviations = np.zeros((nboot, found.shape[1]))
    deviations[list(draws)] = (found - found.mean(axis=0)) / np.sqrt(len(draws) - 1)
    of_mean, of_rest = shrinkage**-0.5
    mean = deviations[:, :size] @ basis.collect(moments) / moments[:, 0].sum()
    deviations *= of_rest
    deviations[:, :size] += (of_mean - of_rest) * mean[:, None]
    clusters = None if labels is None else ClusterDraws(labels, deviations)
    return Covariance(deviations.T @ deviations, np.zeros(size, dtype=bool), clusters)


def _bootstrap(fitted: Fitted, variance: Bootstrap) -> PerGroup[Covariance]:
    nboot, seed = variance.nboot, variance.seed
    binned, loss, solution, nested = fitted.binned, fitted.loss, fitted.solution, fitted.nested
    moments = [own.moments for own in binned.products]
    binned, sample = binned.in_memory("The bootstrap"), binned.sample

    def basis_of(fit: GroupFit, group: int) -> Basis:
        require_enough(sample.count[group], fit.system.rank + sum(fit.regressors.controls.absorbed[:1]))
        variance.require_clusters(sample, group)
        return fit.regressors.basis

    bases = solution.fits.map(basis_of, sample.groups)
    order = binned.design_for(bases).order
    rows, generator = binned.source.collect(), np.random.default_rng([seed, 0, 1])
    draws: dict[int, dict[int, Array]] = {group: {} for group in bases.results}
    for draw in binned.source.progress.count("bootstrap", nboot if draws else 0):
        drawn = _of_clusters(sample.clusters[0], generator) if sample.clusters else _of_rows(rows, generator)
        multipliers = drawn[rows[cluster_column(0)].to_numpy()] if sample.clusters else drawn
        weight = pl.Series(WEIGHT, times(weights(rows), multipliers))
        moved = np.zeros(0) if nested is None else nested.shares * nested.deviations[0] * drawn[nested.clusters[0]]
        redrawn = replace(binned.with_rows(rows.with_columns(weight)), order=order, weighted=True)
        for group, fit in loss.solve(redrawn, bases).fits.results.items():
            regressors = solution.fits[group].regressors  # with the sample's own evaluation point
            curve = regressors.curve(fit.theta) + moved[binned.layout.levels[group]].sum()
            draws[group][draw] = np.r_[curve, fit.theta[regressors.of_controls]]
    shared = next((factor for factor in sample.clusters if factor.is_shared), None)
    labels = sample.groups.map(lambda group: None if shared is None else shared.pooled[shared.of(group)])
    shrinkage = sample.groups.map(partial(_shrinkage, () if sample.clusters else sample.factors))
    if binned.doses:  # an effect has no part in the mean of y
        shrinkage = shrinkage.map(lambda shares: shares[[1, 1]])
    return bases.map(partial(_covariance, nboot=nboot), draws, moments, shrinkage, labels)


@dataclass(frozen=True)
class Bootstrap(Variance):
    nboot: int
    seed: int
    uses_curvature = False

    def check(self, roles: Roles) -> None:
        if len(roles.clusters) > 1:
            raise BinsError("vcov='bootstrap' takes one cluster column at most. Use vcov='robust' for several.")

    def estimate(self, fitted: Fitted) -> tuple[PerGroup[Covariance], Any]:
        covariances = _bootstrap(fitted, self)
        if fitted.rider is None:
            return covariances, None
        # A solver's own terms need not have the loss's true curvature.
        return covariances, sum_terms(fitted.binned.source, fitted.for_sandwich().terms, [fitted.rider])[0]
