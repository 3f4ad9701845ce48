"""The linear programme on rows held in one batch. Each iteration is the weighted least-squares step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.regressors import expanded
from binsframe.core.equations.sums import RawVector
from binsframe.core.equations.system import System
from binsframe.core.interior_point import solve_quantile
from binsframe.core.splines.basis import Basis
from binsframe.core.stopping import Stopping
from binsframe.errors import ConvergenceError
from binsframe.fitting.binned import Binned, build_system
from binsframe.fitting.design import times, weights
from binsframe.fitting.losses.base import GroupFit, coefficients_of
from binsframe.groups import Failure, PerGroup
from binsframe.sample.factors import GROUP, group_starts
from binsframe.sources.totals import add

_DEFAULT_ITERATIONS = 500


class _Regression:
    """Weighted regressions on fixed rows. `folded` is a score that is added to theirs."""

    def __init__(self, binned: Binned, bases: PerGroup[Basis], rows: pl.DataFrame, folded: RawVector | None) -> None:
        self._layout, self._design, self._stopping = binned.layout, binned.design_for(bases), binned.stopping
        self._rows, self._folded = rows, folded
        self._regressors = bases.map(binned.regressors, binned.groups).results
        self.systems: dict[int, System] = {}

    def __call__(self, score: Array, curvature: Array | None) -> tuple[list[Array], Array]:
        layout = self._layout
        if curvature is None:
            totals = self._design.totals(self._rows, score)
        else:
            sums = self._design.normal_equations(self._rows, curvature, score)
            totals = sums.totals
            for group, regressors in self._regressors.items():
                products = layout.products_of(group, sums.products)
                self.systems[group] = build_system(regressors, products, self._stopping, self.systems.get(group))
        totals = add(totals, self._folded)
        thetas = {group: self.systems[group].regress(layout.vector_of(group, totals)) for group in self._regressors}
        coefficients = expanded(layout, {group: (self._regressors[group], theta) for group, theta in thetas.items()})
        return list(thetas.values()), self._design.index(self._rows, coefficients)


def solve_programme(
    binned: Binned,
    bases: PerGroup[Basis],
    taus: Array,
    rows: pl.DataFrame,
    stopping: Stopping,
    folded: tuple[PerGroup[GroupFit], RawVector] | None = None,
) -> PerGroup[GroupFit]:
    """`folded` is a fit to start from, and the total score of the rows that were left out of `rows`."""
    groups = list(bases.results)
    if GROUP in rows.columns:
        rows = rows.filter(pl.Series(np.isin(rows[GROUP].to_numpy(), groups))).sort(GROUP, maintain_order=True)
    _, starts = group_starts(rows)
    regression = _Regression(binned, bases, rows, folded and folded[1])
    y, weight = rows["y"].to_numpy(), times(weights(rows), np.ones(rows.height))
    if folded is None:
        theta, fitted = regression(weight * y, weight)
    else:
        regression.systems = {group: folded[0][group].system for group in groups}
        theta = [folded[0][group].theta for group in groups]
        fitted = binned.design(0).index(rows, coefficients_of(binned.layout, folded[0]))
    systems, most = dict(regression.systems), stopping.max_iter or _DEFAULT_ITERATIONS
    negligible = 1e-13 * np.add.reduceat(weight * np.abs(y), starts[:-1]) / np.add.reduceat(weight, starts[:-1])
    optimum = solve_quantile(
        regression,
        theta,
        y - fitted,
        negligible,
        weight,
        starts,
        taus[groups],
        stopping.tol / 100,
        most,
        has_folded_rows=folded is not None,
    )

    def fit(place: int, group: int) -> GroupFit:
        if not optimum.converged[place]:
            raise Failure(stopping.failure("The quantile fit", most), ConvergenceError)
        return GroupFit(systems[group], optimum.theta[place], int(optimum.iterations[place]))

    places = replace(bases.numbers(), results={group: place for place, group in enumerate(groups)})
    return places.map(fit, binned.groups)
