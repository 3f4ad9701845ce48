"""Least squares: every basis is solved from the one shared pass."""

from __future__ import annotations

from functools import partial

import polars as pl

from binsframe.core.equations.sums import RawVector
from binsframe.core.splines.basis import Basis
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, times, weights
from binsframe.fitting.losses.base import GroupFit, Loss, RowTerms, Solution, coefficients_of
from binsframe.groups import PerGroup


def _terms(design: Design, coefficients: RawVector, batch: pl.DataFrame) -> RowTerms:
    weight = weights(batch)
    return RowTerms(weight, times(weight, design.residual(batch, coefficients)))


def solution_at(binned: Binned, fits: PerGroup[GroupFit]) -> Solution:
    terms = partial(_terms, binned.design(0), coefficients_of(binned.layout, fits))
    return Solution(fits, terms, binned.sums.products)


def least_squares_fits(binned: Binned, bases: PerGroup[Basis]) -> PerGroup[GroupFit]:
    products = binned.layout.products_for(bases.results, binned.sums.products) if bases.results else {}

    def fit(basis: Basis, group: int) -> GroupFit:
        system = binned.least_squares(binned.regressors(basis, group), group, products[group])
        theta = system.regress(binned.totals(group))
        return GroupFit(system, theta, binned.effects(group).iterations if binned.sample.absorbed else 0)

    return bases.map(fit, binned.groups)


class LeastSquares(Loss):
    name = "mean"

    def solve(self, binned: Binned, bases: PerGroup[Basis]) -> Solution:
        return solution_at(binned, least_squares_fits(binned, bases))
