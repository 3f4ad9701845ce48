"""Newton's method with step halving, for smooth losses. Each iteration is one pass for all groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.regressors import Regressors, expanded
from binsframe.core.equations.sums import Products, RawVector
from binsframe.core.equations.system import System
from binsframe.core.stopping import Stopping
from binsframe.errors import ConvergenceError, listing
from binsframe.fitting.binned import Binned, build_system
from binsframe.fitting.design import Design
from binsframe.fitting.keyed_sums import sums_by_group
from binsframe.fitting.losses.base import GroupFit, Terms
from binsframe.groups import Failure, PerGroup

_DEFAULT_ITERATIONS = 200
_DIVERGING_STEP = 0.01  # of an index that has no units, while the loss has stopped falling
_SMALL_STEP, _SMALL_STEP_WITH_EFFECTS = 3e-3, 0.5  # in units of the index
_LOOSEST_TOL = 1e-3  # of the effects' solver, while the steps are still large
_FLAT_DUMMY = "It all but separates one level of a categorical control. Name that control in absorb. "


@dataclass(frozen=True)
class Start:
    regressors: Regressors
    theta: Array
    system: System | None = None  # one on the same regressors, which settles what is collinear
    iterations: int = 0
    safer: Array | None = None  # where to begin if `theta` is outside the link's range

    @classmethod
    def at(cls, fit: GroupFit) -> Start:
        return cls(fit.regressors, fit.theta, fit.system, fit.iterations)


def _newton_sums(
    design: Design, terms: Terms, with_curvature: bool, batch: pl.DataFrame
) -> tuple[Products | None, RawVector, Array]:
    row = terms(batch)
    assert row.loss is not None
    [loss] = sums_by_group(batch, design.layout.n_groups, row.loss)
    if not with_curvature:
        return None, design.totals(batch, row.score), loss
    sums = design.normal_equations(batch, row.curvature, row.score)
    return sums.products, sums.totals, loss


class _Search:
    """One group's state. The point to try next is theta + step."""

    def __init__(self, start: Start, unit: float, stopping: Stopping, may_diverge: bool, n_factors: int) -> None:
        self.regressors, self.theta, self.step = start.regressors, start.theta, np.zeros(len(start.theta))
        self._system, self._iterations, self._safer = start.system, start.iterations, start.safer
        self._unit, self._stopping, self._may_diverge = unit, stopping, may_diverge
        self._has_one_factor = n_factors == 1
        self._loss = self._size = self._distance = np.inf
        self._first_loss: float | None = None
        self._stalls, self._mass, self._gain = 0, 0.0, np.inf
        self.needs_curvature = True
        self._has_flat_dummy = False

    def advance(self, products: Products | None, totals: RawVector, loss: float) -> GroupFit | None:
        """Take in a pass. Returns the fit once there is one."""
        trial = self.theta + self.step
        self._iterations += 1
        # An index with no unit of its own is judged by its size; otherwise its size only bounds the rounding.
        square = np.mean(self.regressors.at_point(trial, self.regressors.mean_effect(trial)) ** 2)
        self._mass = self._mass if products is None else products.moments[:, 0].sum()
        scale = self._mass * (self._unit**2 + 1e-8 * square if self._unit else square)
        if not np.isfinite(loss + scale) or loss > self._loss + 1e-12 * abs(self._loss) + 1e-14 * scale:
            if self._first_loss is None and self._safer is not None:
                self.theta, self._safer = self._safer, None
                return None
            if self._first_loss is None:
                cause = "Its starting values were outside the link's range; try another link. "
                raise Failure(self._stopping.failure("The fit", 1, cause), ConvergenceError)
            self.step, self._size, self.needs_curvature = self.step / 2, np.inf, True
            return None
        system = self._build(products)
        self.theta, self._loss = trial, loss
        if self._first_loss is None:
            self._first_loss = loss
            if not np.allclose(
                conformed := system.without_dropped(trial), trial, rtol=0, atol=1e-13 * np.abs(trial).max()
            ):
                # A column that this basis makes redundant must not keep its starting value.
                self.step, self._loss = conformed - trial, np.inf
                return None
        self.step = system.regress(totals, negligible=1e-13 * np.sqrt(scale))
        gain = max(float(self.step @ self.regressors.gradient(totals)), 0.0)
        # The last system serves while steps are small and shrink fast. With effects a new one is dear, so sooner.
        small = _SMALL_STEP_WITH_EFFECTS if self.regressors.controls.absorbed else _SMALL_STEP
        self.needs_curvature = not (gain < self._gain / 25 and np.abs(self.step).max() < small * self._unit)
        self._gain = gain
        size = self._distance = np.sqrt(gain / scale) if gain and scale else 0.0
        if self._may_diverge and (moving := self._moving(system)).any():
            # Each level of a lone factor has both outcomes, so it has a finite effect, however flat the way there.
            others = np.delete(moving[: self.regressors.size], self.regressors.dummies)
            is_flat = gain <= 1e-10 * self._first_loss
            self._has_flat_dummy |= is_flat and bool(moving[self.regressors.dummies].any())
            is_stalled = is_flat and (others.any() or not self._has_one_factor)
            self._stalls = self._stalls + 1 if is_stalled else 0
            self._size = np.inf
            return self._diverged(system, moving) if self._stalls >= 3 else None
        # What remains after this step is about its size times the rate at which steps have been shrinking.
        rate, self._size = (size / self._size if 0 < self._size < np.inf else 1.0), size
        if size * (rate / (1 - rate) if rate < 0.5 else 1.0) > self._stopping.tol:
            return None
        return GroupFit(system, self.theta + self.step, self._iterations)

    def give_up(self, iterations: int) -> GroupFit:
        """Where a dummy's curvature is mostly rounding, so are its steps, and they need never settle."""
        cause = _FLAT_DUMMY if self._has_flat_dummy else ""
        raise Failure(self._stopping.failure("The fit", iterations, cause), ConvergenceError)

    def _build(self, products: Products | None) -> System:
        """The effects are solved loosely while the fit is far off, unless a system must tell what is not identified."""
        if products is None:
            assert self._system is not None
            return self._system
        stopping = self._stopping
        if self._system is not None and not self._system.null_directions.size:
            stopping = replace(stopping, tol=max(stopping.tol, min(self._distance / 10, _LOOSEST_TOL)))
        self._system = build_system(self.regressors, products, stopping, self._system)
        return self._system

    def _moving(self, system: System) -> Array:
        """The parameters whose step is still large, or whose curvature has vanished."""
        regressors, n_basis = self.regressors, self.regressors.level.size
        parts = np.split(self.step, [n_basis, *(regressors.size + np.cumsum([0, *regressors.controls.absorbed[:-1]]))])
        if regressors.controls.absorbed:
            # A constant can pass between the basis and any factor without moving the index.
            parts = [part if index == 1 else part - np.median(part) for index, part in enumerate(parts)]
        elif self._has_one_factor:
            parts[0] = parts[0] - np.median(parts[0])  # as it does when the level without a dummy moves
        moving = np.abs(np.concatenate(parts)) > _DIVERGING_STEP
        moving[: regressors.size] |= system.dropped & ~system.left_out
        return np.asarray(moving)

    def _diverged(self, system: System, moving: Array) -> GroupFit:
        """A part of the curve may be infinite, and is then null. Anything else is separation."""
        regressors, size = self.regressors, self.regressors.size
        each = zip(regressors.controls.names, moving[regressors.of_controls], strict=True)
        names = [repr(name) for name, is_moving in each if is_moving]
        if names or moving[size:].any():
            causes = [f"the control(s) {listing(names)}"] if names else []
            if moving[size:].any():
                causes.append("the absorbed effects" if names else "the absorbed effects, alone or with the bins,")
            raise Failure(
                f"The fit does not converge: {' and '.join(causes)} predict the outcome perfectly for some rows "
                "(separation). Drop or coarsen them, or leave those rows out.",
                ConvergenceError,
            )
        infinite, basis = moving[regressors.of_curve], regressors.basis
        if regressors.n_splines > basis.size:  # where the level is infinite, no effect can be seen
            lost = regressors.level.bins_of(moving[: regressors.level.size])
            infinite = infinite | (basis.scatter(~lost[:, None] & basis.reaches) == 0)
        return GroupFit(system, self.theta + self.step, self._iterations, infinite)


def newton(
    binned: Binned,
    starts: PerGroup[Start],
    terms_at: Callable[[RawVector], Terms],
    units: Array,
    *,
    may_diverge: bool = False,
) -> PerGroup[GroupFit]:
    """`units` is, for each group, a change of the index that counts as large; 0 if it has no unit."""
    layout, stopping = binned.layout, binned.stopping
    design = binned.design_for(starts.map(lambda start: start.regressors.basis))
    searches = starts.map(lambda start, unit: _Search(start, unit, stopping, may_diverge, layout.n_factors), units)
    fits: PerGroup[GroupFit] = starts.failed()
    most = stopping.max_iter or _DEFAULT_ITERATIONS

    def advance(
        search: _Search, group: int, loss: float, products: Products | None, totals: RawVector
    ) -> GroupFit | None:
        own = layout.products_of(group, products) if products is not None and search.needs_curvature else None
        return search.advance(own, layout.vector_of(group, totals), loss)

    for _ in range(most):
        if not searches.results:
            break
        trial = expanded(layout, {g: (own.regressors, own.theta + own.step) for g, own in searches.results.items()})
        with_curvature = any(search.needs_curvature for search in searches.results.values())
        task = partial(_newton_sums, design, terms_at(trial), with_curvature)
        with np.errstate(over="ignore"):  # a trial that overflows has no finite loss, and is turned down
            products, totals, losses = binned.source.reduce("iterating", task)
            outcomes = searches.map(partial(advance, products=products, totals=totals), binned.groups, losses)
        finished = {group: fit for group, fit in outcomes.results.items() if fit is not None}
        fits = fits.updated(PerGroup(fits.labels, finished, outcomes.failures))
        searches = searches.only(group for group in outcomes.results if group not in finished)
    return fits.updated(searches.map(lambda search: search.give_up(most)))
