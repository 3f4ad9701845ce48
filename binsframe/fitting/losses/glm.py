"""Generalised linear models, for any statsmodels family and link."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, in_blocks
from binsframe.core.equations.regressors import expanded
from binsframe.core.equations.sums import RawVector, Sums
from binsframe.core.families import FamilyLoss
from binsframe.core.splines.basis import Basis
from binsframe.errors import BinsError
from binsframe.fitting.binned import Binned, build_system
from binsframe.fitting.design import Design, offsets, plus, times, weights
from binsframe.fitting.losses.base import GroupFit, Loss, RowTerms, Solution, Terms, coefficients_of
from binsframe.fitting.losses.newton import Start, newton
from binsframe.groups import PerGroup
from binsframe.sample.profile import Summary
from binsframe.sample.variables import Variable


@dataclass(frozen=True)
class _AtEnds:
    """Where y is at one end of its range in every row that a basis function touches."""

    infinite: Array  # the functions that then have no finite optimum
    boundary: Array  # their bins' mean, and NaN in the other bins
    without_variance: Array  # the bins where the link reaches that end at a finite index

    @classmethod
    def of(cls, family: FamilyLoss, basis: Basis, means: Array, is_effect: bool) -> _AtEnds:
        """A bin's mean does not show where an effect is infinite, so the solver is left to find that."""
        infinite, boundary = np.zeros(basis.size, dtype=bool), np.full(len(means), np.nan)
        without_variance = np.zeros(len(means), dtype=bool)
        for end in () if is_effect else family.ends:
            is_mixed = np.abs(means - end) > 1e-14 * end
            functions = basis.scatter(is_mixed[:, None] & basis.reaches) == 0
            if end in family.unreachable_ends:
                infinite |= functions
                boundary[basis.bins_of(functions)] = end
            else:
                without_variance |= basis.bins_of(functions)
        return cls(infinite, boundary, without_variance)


@dataclass(frozen=True)
class _Rows:
    """The family's arithmetic on a batch."""

    family: FamilyLoss
    design: Design
    infinite: Array | None  # the sum of the functions with an infinite coefficient, as a polynomial in each bin

    for_steps: bool = False

    def _weighted(self, batch: pl.DataFrame, index: Array) -> list[Array]:
        parts = in_blocks(self.family.step_terms if self.for_steps else self.family.terms, batch["y"].to_numpy(), index)
        if self.infinite is not None:
            # Where such a function is above zero, the row is fitted exactly and drops out.
            is_exact = self.design.polynomial(batch, self.infinite) > 1e-12
            parts = [np.where(is_exact, 0.0, part) for part in parts]
        return [times(weights(batch), part) for part in parts]

    def terms(self, coefficients: RawVector, batch: pl.DataFrame) -> RowTerms:
        curvature, score, deviance = self._weighted(batch, plus(offsets(batch), self.design.index(batch, coefficients)))
        return RowTerms(curvature, score, deviance)

    def terms_at(self, coefficients: RawVector) -> Terms:
        return partial(self.terms, coefficients)

    def working_sums(self, coefficients: RawVector, batch: pl.DataFrame) -> Sums:
        """For the regression of the working response, at means that lie between each y and a first fit."""
        link, offset = self.family.family.link, offsets(batch)
        index = link((batch["y"].to_numpy() + link.inverse(plus(offset, self.design.index(batch, coefficients)))) / 2)
        curvature, score, _ = self._weighted(batch, index)
        return self.design.normal_equations(
            batch, curvature, score + curvature * (index if offset is None else index - offset)
        )


def _by_function(basis: Basis, mass: Array, of_bins: Array) -> Array:
    """Spline coefficients near a step function: each function's mean of the values of its bins."""
    at_centre = (basis.maps[:, :, 0] + 1e-9) * mass[:, None]
    return np.asarray(basis.scatter(at_centre * of_bins[:, None]) / basis.scatter(at_centre))


def _typical_offset(offset: Summary, group: int, link: Any) -> float:
    """For a start. Under a link with units, the lowest keeps every row's index in range."""
    return float((offset.low if hasattr(link, "power") else offset.mean)[group])


class GeneralisedLinear(Loss):
    def __init__(self, family: Any) -> None:
        self._family = FamilyLoss(family)
        self.name, self.link, self.bounds = self._family.name, family.link, self._family.unreachable_ends
        self.is_biased_by_small_levels = 1 in self._family.ends
        self._steps: tuple[Binned, dict[int, GroupFit]] | None = None  # the last step functions that were fitted

    def check_outcome(self, outcome: Variable, summary: Summary) -> None:
        ends = np.array([summary.low.min(), summary.high.max()])
        if not self._family.admits(ends).all():
            raise BinsError(
                f"{outcome.what} runs from {ends[0]:g} to {ends[1]:g}, outside the range of the {self.name} "
                f"family: it must be {self._family.range_in_words}. Rescale or recode it, or use another family."
            )

    def _starts(self, binned: Binned, bases: PerGroup[Basis], rows: _Rows) -> PerGroup[Start]:
        """From a step function fitted to the same rows if there is one, and otherwise from the bins' means."""
        steps = self._steps[1] if self._steps is not None and self._steps[0] is binned else {}

        def start(basis: Basis, group: int) -> Start:
            regressors = binned.regressors(basis, group)
            mass, total = binned.products[group].moments[:, 0], binned.totals(group).bins[:, 0]
            if (fit := steps.get(group)) is not None:
                levels, rest = fit.regressors.expand(fit.theta).bins[:, 0], fit.theta[fit.regressors.basis.size :]
                return Start(regressors, np.concatenate([_by_function(basis, mass, levels), rest]))
            means = _by_function(regressors.level, mass, total / mass)
            index = self._family.starting_index(means, total.sum() / mass.sum())
            index -= sum(
                _typical_offset(binned.sample.summary(own), group, self.link) for own in binned.sample.roles.offsets
            )
            size = regressors.size + sum(regressors.controls.absorbed)
            return Start(regressors, np.pad(index, (0, size - len(index))))

        starts = bases.map(start, binned.groups)
        is_spread = binned.sample.factors or binned.sample.roles.offsets
        if is_spread and self._family.index_is_unitless and bases.results.keys() - steps.keys():
            return _with_levels(binned, starts, rows)
        return starts

    def solve(self, binned: Binned, bases: PerGroup[Basis]) -> Solution:
        layout, design, unitless = binned.layout, binned.design_for(bases), self._family.index_is_unitless
        means = binned.sums.totals.bins[:, 0] / binned.sums.products.moments[:, 0]
        ends = bases.map(
            lambda basis, group: _AtEnds.of(self._family, basis, means[layout.bins[group]], bool(binned.doses)),
            binned.groups,
        )
        infinite = np.zeros((layout.n_bins, design.order + 1))
        for group, basis in bases.results.items():
            infinite[layout.bins[group], : basis.degree.p + 1] = basis.polynomials(ends[group].infinite * 1.0)
        rows = _Rows(self._family, design, infinite if infinite.any() else None)
        units = np.full(layout.n_groups, 1.0 if unitless else 0.0)
        fits = newton(
            binned,
            self._starts(binned, bases, rows),
            replace(rows, for_steps=True).terms_at,
            units,
            may_diverge=unitless,
        )
        fits = fits.map(_marked, ends)
        if unitless and design.order == 0 and not binned.doses:
            self._steps = binned, {group: fit for group, fit in fits.results.items() if not fit.null_directions.size}
        return Solution(fits, rows.terms_at(coefficients_of(layout, fits)))


def _with_levels(binned: Binned, starts: PerGroup[Start], rows: _Rows) -> PerGroup[Start]:
    """Levels can lie powers of ten apart, too far for Newton's steps from zero. One regression comes close."""
    layout = binned.layout
    first = expanded(layout, {group: (start.regressors, start.theta) for group, start in starts.results.items()})
    sums = binned.source.reduce("finding a start", partial(rows.working_sums, first))

    def start(first: Start, group: int) -> Start:
        system = build_system(first.regressors, layout.products_of(group, sums.products), binned.stopping)
        return Start(first.regressors, system.regress(layout.vector_of(group, sums.totals)), system, 1, first.theta)

    return starts.map(start, binned.groups)


def _marked(fit: GroupFit, ends: _AtEnds) -> GroupFit:
    infinite = ends.infinite if fit.infinite is None else ends.infinite | fit.infinite
    return replace(
        fit,
        infinite=infinite if infinite.any() else None,
        n_unfitted=int(ends.infinite.sum()),
        boundary=ends.boundary,
        without_variance=ends.without_variance,
    )
