"""Generalised linear models, for any statsmodels family and link."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, in_blocks
from binsframe.core.equations.sums import RawVector
from binsframe.core.families import FamilyLoss
from binsframe.core.splines.basis import Basis
from binsframe.errors import BinsError
from binsframe.fitting.design import RawDesign, times, weights
from binsframe.fitting.losses.base import Bases, GroupFit, Model, RowTerms, Solution, Terms, raw_design
from binsframe.fitting.losses.newton import newton
from binsframe.fitting.problem import Problem
from binsframe.sample.dataset import Variable
from binsframe.sample.sample import Sample


@dataclass(frozen=True)
class _Start:
    theta: Array
    runaway: Array
    boundary: Array


def _terms(
    loss: FamilyLoss, raw: RawDesign, escape: Array | None, coefficients: RawVector, batch: pl.DataFrame
) -> RowTerms:
    parts = in_blocks(loss.terms, batch["y"].to_numpy(), raw.index(batch, coefficients))
    if escape is not None:
        # Where a function with an infinite coefficient is alive, the row is fitted exactly and drops out.
        exact = raw.polynomial(batch, escape) > 1e-12
        parts = tuple(np.where(exact, 0.0, part) for part in parts)
    weight = weights(batch)
    curvature, score, deviance = (times(weight, part) for part in parts)
    return RowTerms(curvature, score, deviance)


class GeneralisedLinear(Model):
    def __init__(self, family: Any) -> None:
        self._loss = FamilyLoss(family)
        self.name, self.link = self._loss.name, family.link
        self._earlier: tuple[Problem, Solution] | None = None

    def check_outcome(self, sample: Sample, outcome: Variable) -> None:
        ends = np.array([sample.stat(f"min_{outcome.alias}").min(), sample.stat(f"max_{outcome.alias}").max()])
        if not self._loss.admits(ends).all():
            raise BinsError(
                f"{outcome.what} runs from {ends[0]:g} to {ends[1]:g}, outside the range of the {self.name} "
                f"family: it must be {self._loss.range_in_words}. Rescale or recode it, or use another family."
            )

    def _start(self, problem: Problem, group: int, basis: Basis) -> _Start:
        """From the bin means. A function alive only in bins at one end of the range has no finite optimum."""
        mass = problem.group_products[group].moments[:, 0]
        total = problem.layout.vector_of(group, problem.sums[1]).bins[:, 0]
        runaway, boundary = np.zeros(basis.size, dtype=bool), np.full(len(mass), np.nan)
        for end in self._loss.unreachable_ends:
            mixed = np.abs(total / mass - end) > 1e-14 * end
            escapes = basis.scatter(np.broadcast_to(mixed[:, None], basis.alive.shape)) == 0
            runaway |= escapes
            boundary[basis.bins_of(escapes)] = end
        at_centre = (basis.maps[:, :, 0] + 1e-9) * mass[:, None]

        def by_function(of_bins: Array) -> Array:
            return np.asarray(basis.scatter(at_centre * of_bins[:, None]) / basis.scatter(at_centre))

        if (earlier := self._warm_start(problem, group)) is not None:
            levels = earlier.system.expand(earlier.theta).bins[:, 0]
            controls = earlier.theta[earlier.system.columns.basis.size :]
            return _Start(np.concatenate([by_function(levels), controls]), runaway, boundary)
        index = self._loss.starting_index(by_function(total / mass), total.sum() / mass.sum())
        return _Start(np.pad(index, (0, len(problem.controls(group).used))), runaway, boundary)

    def _warm_start(self, problem: Problem, group: int) -> GroupFit | None:
        """A step function fitted to the same rows: the bin means, already adjusted for the controls."""
        if self._earlier is None or self._earlier[0] is not problem or not self._loss.index_is_unitless:
            return None
        fit = self._earlier[1].fits.get(group)
        is_plain = fit and fit.system.columns.basis.degree.p == 0 and not fit.system.dropped.any()
        return fit if fit and is_plain and not np.any(fit.runaway) else None

    def solve(self, problem: Problem, bases: Bases) -> Solution:
        layout, raw = problem.layout, raw_design(problem, bases)
        starts = {group: self._start(problem, group, basis) for group, basis in bases.items()}
        escape = None
        if any(start.runaway.any() for start in starts.values()):
            escape = np.zeros((layout.n_bins, raw.order + 1))
            for group, basis in bases.items():
                escape[layout.bins(group), : basis.degree.p + 1] = basis.polynomials(starts[group].runaway * 1.0)
        loss = self._loss

        def terms_at(coefficients: RawVector) -> Terms:
            return partial(_terms, loss, raw, escape, coefficients)

        unitless = self._loss.index_is_unitless
        thetas = {group: start.theta for group, start in starts.items()}
        solution = newton(
            problem, bases, thetas, terms_at, np.full(layout.n_groups, 1.0 * unitless), may_run_away=unitless
        )
        fits = {}
        for group, fit in solution.fits.items():
            start = starts[group]
            runaway = start.runaway if fit.runaway is None else start.runaway | fit.runaway
            fits[group] = replace(fit, runaway=runaway, boundary=start.boundary)
        self._earlier = problem, replace(solution, fits=fits)
        return self._earlier[1]
