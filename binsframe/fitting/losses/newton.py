"""Newton's method with step halving, for smooth losses. Each iteration is one pass for all groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.effects import Stopping
from binsframe.core.equations.regressors import Columns
from binsframe.core.equations.sums import Products, RawVector
from binsframe.core.equations.system import System
from binsframe.errors import ConvergenceError, listing
from binsframe.fitting.design import RawDesign, sum_by_group
from binsframe.fitting.losses.base import Bases, GroupFit, Solution, Terms, raw_design
from binsframe.fitting.problem import Problem
from binsframe.groups import Failure

_DEFAULT_ITERATIONS = 200
_RUNAWAY_STEP = 0.01  # of an index that has no units, while the loss has stopped falling


def _newton_sums(raw: RawDesign, terms: Terms, batch: pl.DataFrame) -> tuple[Products, RawVector, Array]:
    row = terms(batch)
    assert row.loss is not None
    products, totals, _ = raw.normal_equations(batch, row.curvature, row.score)
    return products, totals, sum_by_group(batch, raw.layout.n_groups, row.loss)


@dataclass
class _Search:
    """One group's state. The point to try next is theta + step."""

    columns: Columns
    theta: Array
    step: Array
    unit: float  # a change of the index that counts as large
    may_run_away: bool
    system: System | None = None
    dropped: Array | None = None
    loss: float = np.inf
    first_loss: float = 0.0
    size: float = np.inf
    stalls: int = 0

    def advance(self, products: Products, totals: RawVector, loss: float, tol: float) -> bool | Array:
        """Take in a pass. Returns True at the optimum, or the coefficients that are heading for infinity."""
        trial = self.theta + self.step
        # An index with no unit of its own is judged by its size; otherwise its size only bounds the rounding.
        square = np.mean(trial[: self.columns.basis.size] ** 2)
        scale = products.moments[:, 0].sum() * (self.unit**2 + 1e-8 * square if self.unit else square)
        if not np.isfinite(loss + scale) or loss > self.loss + 1e-12 * abs(self.loss) + 1e-14 * scale:
            self.step, self.size = self.step / 2, np.inf
            return False
        self.theta, self.loss = trial, loss
        if self.dropped is None:
            self.system = System(self.columns, products)
            self.dropped, self.first_loss = self.system.dropped, loss
            if (stale := self.dropped & (trial != 0))[self.columns.basis.size :].any():
                # A control that this basis makes redundant must not keep its starting value.
                stale[: self.columns.basis.size] = False
                self.step, self.loss = -trial * stale, np.inf
                return False
        else:
            self.system = System(self.columns, products, self.dropped, collinear=1e-14)
        gradient = self.columns.project(totals)
        self.step = self.system.solve(gradient)
        gain = max(float(self.step @ gradient), 0.0)
        moving = (np.abs(self.step) > _RUNAWAY_STEP) | (self.system.dropped & ~self.dropped)
        if self.may_run_away and moving.any():
            self.stalls = self.stalls + 1 if gain <= 1e-10 * self.first_loss else 0
            self.size = np.inf
            return moving if self.stalls >= 3 else False
        # What remains after this step is about its size times the rate at which steps have been shrinking.
        size = np.sqrt(gain / scale) if gain and scale else 0.0
        rate, self.size = (size / self.size if 0 < self.size < np.inf else 1.0), size
        return bool(size * (rate / (1 - rate) if rate < 0.5 else 1.0) <= tol)


def _separation(search: _Search, moving: Array) -> Failure | None:
    controls = moving[search.columns.basis.size :]
    if not controls.any():
        return None
    names = listing(repr(name) for name, runs in zip(search.columns.controls.names, controls, strict=True) if runs)
    return Failure(
        f"The fit does not converge: the control(s) {names} predict the outcome perfectly for some rows "
        "(separation). Drop or coarsen them, or leave those rows out.",
        ConvergenceError,
    )


def _unconverged(search: _Search, stopping: Stopping, iterations: int) -> Failure:
    cause = "Its starting values were outside the link's range; try another link. " if search.system is None else ""
    return Failure(stopping.failure("The fit", iterations, cause), ConvergenceError)


def newton(
    problem: Problem,
    bases: Bases,
    start: dict[int, Array],
    terms_at: Callable[[RawVector], Terms],
    units: Array,
    *,
    may_run_away: bool = False,
) -> Solution:
    layout, raw, stopping = problem.layout, raw_design(problem, bases), problem.stopping
    searches = {
        group: _Search(problem.columns(group, basis), start[group], 0 * start[group], units[group], may_run_away)
        for group, basis in bases.items()
    }
    fits: dict[int, GroupFit] = {}
    failures: dict[int, Failure] = {}
    most = stopping.max_iter or _DEFAULT_ITERATIONS
    for iteration in range(1, most + 1):
        if not searches:
            break
        trial = layout.stack({g: search.columns.expand(search.theta + search.step) for g, search in searches.items()})
        products, totals, loss = problem.source.reduce("iterating", partial(_newton_sums, raw, terms_at(trial)))
        for group, search in list(searches.items()):
            sums = layout.products_of(group, products), layout.vector_of(group, totals)
            outcome = search.advance(*sums, loss[group], stopping.tol)
            if search.system is None or (outcome is False and iteration == most):
                failures[group] = _unconverged(search, stopping, iteration)
            elif outcome is False:
                continue
            elif isinstance(outcome, bool):
                fits[group] = GroupFit(search.system, search.theta + search.step, iteration)
            elif failure := _separation(search, outcome):
                failures[group] = failure
            else:
                runaway = outcome[: search.columns.basis.size]
                fits[group] = GroupFit(search.system, search.theta + search.step, iteration, runaway)
            del searches[group]
    return Solution(fits, failures, terms_at)
