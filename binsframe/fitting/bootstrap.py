"""The weighted bootstrap: refit with each row's or cluster's weight multiplied by an exponential draw."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import ConvergenceError, InferenceWarning
from binsframe.fitting.design import frequencies, times, weights
from binsframe.fitting.losses.base import Model, Solution
from binsframe.fitting.problem import Problem
from binsframe.fitting.sandwich import Covariance, too_few
from binsframe.groups import Failure
from binsframe.sample.dataset import WEIGHT

_MOST_FAILED = 0.1


def _multipliers(problem: Problem, rows: pl.DataFrame, generator: np.random.Generator) -> Array:
    if problem.sample.clusterings:
        draws = generator.standard_exponential(problem.sample.clusterings[0].table.height)
        return np.asarray(draws[rows["cluster_id0"].to_numpy()])
    frequency = frequencies(rows)
    if frequency is None:
        return generator.standard_exponential(rows.height)
    return generator.standard_gamma(frequency) / frequency


def bootstrap(
    problem: Problem, model: Model, solution: Solution, nboot: int, seed: int
) -> dict[int, Covariance | Failure]:
    problem, sample = problem.in_memory("The bootstrap"), problem.sample
    results: dict[int, Covariance | Failure] = {}
    for group, fit in solution.fits.items():
        size = fit.system.rank + sum(fit.system.columns.controls.absorbed[:1])
        if failure := too_few(problem, group, size, "user"):
            results[group] = failure
    bases = {group: fit.system.columns.basis for group, fit in solution.fits.items() if group not in results}
    order = min(problem.order, max((basis.degree.p for basis in bases.values()), default=0))
    rows, generator = problem.source.collect(), np.random.default_rng([seed, 0, 1])
    draws: dict[int, list[Array]] = {group: [] for group in bases}
    for _ in problem.source.progress.count("bootstrap", nboot if bases else 0):
        weight = pl.Series(WEIGHT, times(weights(rows), _multipliers(problem, rows, generator)))
        redrawn = replace(problem.with_rows(rows.with_columns(weight)), order=order, weighted=True)
        for group, fit in model.solve(redrawn, bases).fits.items():
            columns = fit.system.columns
            draws[group].append(np.r_[fit.system.curve(fit.theta), fit.theta[columns.basis.size : columns.size]])
    for group, own in draws.items():
        lost, size = nboot - len(own), bases[group].size
        text = f"{lost} of {nboot} bootstrap draws did not converge"
        if lost > _MOST_FAILED * nboot:
            results[group] = Failure(f"{text}. Use fewer bins or controls, or raise max_iter.", ConvergenceError)
            continue
        if lost:
            sample.warn(InferenceWarning, "bootstrap", group, f"{text}, and are left out.")
        covariance = np.atleast_2d(np.cov(np.array(own), rowvar=False))
        results[group] = Covariance(covariance[:size, :size], np.diag(covariance)[size:], np.zeros(size, dtype=bool))
    return results
