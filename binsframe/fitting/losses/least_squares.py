"""Least squares: every basis is solved from the one shared pass."""

from __future__ import annotations

from functools import partial

import polars as pl

from binsframe.core.equations.sums import RawVector
from binsframe.fitting.design import RawDesign, times, weights
from binsframe.fitting.losses.base import Bases, GroupFit, Model, RowTerms, Scoring, Solution
from binsframe.fitting.problem import Problem


def _terms(raw: RawDesign, coefficients: RawVector, batch: pl.DataFrame) -> RowTerms:
    weight = weights(batch)
    return RowTerms(weight, times(weight, raw.residual(batch, coefficients)))


class LeastSquares(Model):
    name = "mean"
    solves_from_moments = True

    def solve(self, problem: Problem, bases: Bases) -> Solution:
        fits = {}
        for group, basis in bases.items():
            system = problem.least_squares(group, basis)
            theta = system.regress(problem.layout.vector_of(group, problem.sums[1]))
            fits[group] = GroupFit(system, theta, problem.effects(group).iterations if problem.sample.absorbed else 0)
        return Solution(fits)

    def scoring(self, problem: Problem, solution: Solution, vcov: str) -> Scoring:
        return Scoring(problem, partial(_terms, problem.raw(0), solution.coefficients(problem)), problem.sums[0])
