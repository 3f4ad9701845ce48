"""One outcome on one set of bins: the binned rows, and the sums that every fit to them shares."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide, starts_of
from binsframe.core.equations.absorbed import AbsorbedSystem
from binsframe.core.equations.effects import Effects
from binsframe.core.equations.regressors import Controls, Regressors
from binsframe.core.equations.sums import Layout, Products, RawVector, Sums
from binsframe.core.equations.system import System
from binsframe.core.equations.treatment import TreatedRegressors
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.core.stopping import Stopping
from binsframe.fitting.design import Binner, Design, times, weight_term, weights
from binsframe.fitting.keyed_sums import dense_sums
from binsframe.groups import PerGroup
from binsframe.sample.factors import GROUP, of_group
from binsframe.sample.order.statistics import weighted_quantiles
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable, aliases
from binsframe.sources.source import Later, MemorySource, Source

BinStep = Callable[[pl.DataFrame, pl.Expr], pl.DataFrame]  # adds `bin`, perhaps `t`, and the given column


def _with_outcome(binner: BinStep, outcome: pl.Expr, unused: tuple[str, ...], batch: pl.DataFrame) -> pl.DataFrame:
    binned = binner(batch, outcome.alias("y"))
    for name in set(unused).intersection(binned.columns):
        binned.drop_in_place(name)  # the frame is our own, and `drop` would run a query
    return binned


def _least_squares_sums(design: Design, batch: pl.DataFrame) -> Sums:
    weight = weights(batch)
    also = [("x",) if weight is None else ("c", "x")]
    return design.normal_equations(batch, weight, times(weight, batch["y"].to_numpy()), also)


def _sums_of_squares(n_groups: int, batch: pl.DataFrame) -> Array:
    return dense_sums(batch, GROUP, n_groups, [(*weight_term(batch), "y", "y")])[:, 0]


def _effects(controls: Controls, products: Products, stopping: Stopping) -> Effects:
    assert products.levels is not None
    table, first = products.levels.levels, controls.n_dummies
    return Effects(
        products.level_weights[first:], table[first:, first:] if first else table, controls.absorbed, stopping
    )


def build_system(
    regressors: Regressors, products: Products, stopping: Stopping, like: System | None = None, *, strict: bool = False
) -> System:
    """The weighted least-squares step of every loss, with or without absorbed effects."""
    if not regressors.controls.absorbed:
        return System(regressors, products, like, strict=strict)
    return AbsorbedSystem(regressors, products, _effects(regressors.controls, products, stopping), like, strict=strict)


@dataclass(frozen=True)
class Binned:
    """Its batches are the sample's encoded ones, with `bin` (numbered across groups), `t`, and the outcome as `y`."""

    sample: Sample
    outcome: Variable
    partitions: list[Partition]
    held: list[Controls]  # at the evaluation point
    stopping: Stopping
    order: int  # of the shared sums: the highest degree of any fit
    origin: Array  # subtracted from y in each group
    source: Source
    weighted: bool  # the rows have a weight column
    solvers: dict[int, Effects]  # the sample's, unless the rows or their weights are others
    doses: tuple[Variable, ...]  # of a treatment, beginning with the one whose effect is the curve

    @classmethod
    def of(
        cls,
        sample: Sample,
        outcome: Variable,
        partitions: list[Partition],
        held: list[Controls],
        stopping: Stopping,
        order: int,
        centred: bool = True,
        binner: BinStep | None = None,
        arm: int = 0,
    ) -> Binned:
        y, origin, summary = pl.col(outcome.alias), np.zeros(sample.n_groups), sample.summary(outcome)
        # A y whose mean is already within its range of zero has no digits to gain, and is not copied.
        if centred and not (summary.varies & (np.abs(summary.mean) < summary.scale)).all():
            origin = summary.mean
            y = (y - of_group(origin)) * of_group(summary.varies)
        binner = binner or Binner.of(partitions, with_position=order > 0)
        source = sample.encoded.map(partial(_with_outcome, binner, y, aliases(sample.roles.outcomes)))
        weighted, doses = bool(sample.roles.weights), sample.roles.doses[arm:] + sample.roles.doses[:arm]
        return cls(sample, outcome, partitions, held, stopping, order, origin, source, weighted, sample.solvers, doses)

    @property
    def groups(self) -> PerGroup[int]:
        return self.sample.groups

    def partitions_of(self, groups: PerGroup[int]) -> PerGroup[Partition]:
        return groups.map(self.partitions.__getitem__)

    @property
    def x(self) -> Variable:
        return self.sample.roles.x

    @property
    def has_effects(self) -> bool:
        return bool(self.sample.absorbed)

    @cached_property
    def layout(self) -> Layout:
        bin_starts = starts_of([len(partition) for partition in self.partitions])
        sample = self.sample
        sizes = map(len, (sample.roles.numeric, sample.factors, sample.categorical, self.doses))
        return Layout(bin_starts, sample.level_starts, *sizes)

    def design(self, order: int) -> Design:
        return Design(self.layout, aliases(self.sample.roles.numeric), order, aliases(self.doses))

    def design_for(self, bases: PerGroup[Basis]) -> Design:
        return self.design(max((basis.order for basis in bases.results.values()), default=0))

    def of_bins(self, values: Array) -> Array:
        """One value for each bin, from one for each group."""
        return np.repeat(values, np.diff(self.layout.bin_starts))

    @cached_property
    def sums(self) -> Sums:
        """Z'ΩZ and Z'Ωy, and also each bin's Σ ωx."""
        is_known = len(self.solvers) == self.layout.n_groups and not self.sample.categorical
        design = replace(self.design(self.order), with_level_pairs=not is_known)
        return self.source.reduce("summing within bins", partial(_least_squares_sums, design))

    @cached_property
    def products(self) -> list[Products]:
        return [self.layout.products_of(group, self.sums.products) for group in range(len(self.partitions))]

    def totals(self, group: int) -> RawVector:
        return self.layout.vector_of(group, self.sums.totals)

    def mean_x(self, group: int) -> Array:
        means = self.sums.also[self.layout.bins[group], 0] / self.products[group].moments[:, 0]
        return self.partitions[group].within_bins(means)

    @cached_property
    def dose_unit(self) -> Array:
        """In each group, what the curve's dose was divided by."""
        return self.sample.summary(self.doses[0]).scale if self.doses else np.ones(len(self.partitions))

    @cached_property
    def dose_in_bins(self) -> tuple[Array, Array]:
        """Its mean over its own and the reference's rows, and the squares about that for each unit of all weight."""
        mass, doses = self.sums.products.moments[:, 0], self.sums.products.doses[..., 0]
        mean = divide(doses[:, 0, 0], mass - doses[:, 1:, 0].sum(axis=1))
        return mean, np.maximum(doses[:, 0, 1] - mean * doses[:, 0, 0], 0.0) / mass

    @cached_property
    def dose_spread(self) -> Array:
        """Each group's, within bins and in the user's units. An effect is as noisy as a level over this."""
        if not self.doses:
            return self.dose_unit
        mass, starts = self.sums.products.moments[:, 0], self.layout.bin_starts[:-1]
        variance = np.add.reduceat(mass * self.dose_in_bins[1], starts) / np.add.reduceat(mass, starts)
        return np.asarray(np.sqrt(np.where(variance > 0, variance, 1.0)) * self.dose_unit)

    def of_curve(self, coefficients: RawVector) -> Array:
        """The polynomial in each bin that is the curve, but for a constant."""
        if not self.doses:
            return coefficients.bins
        return np.asarray(coefficients.bins[:, 1 :: 1 + len(self.doses)] / self.of_bins(self.dose_unit)[:, None])

    @cached_property
    def is_at_an_extreme(self) -> Array:
        """The bins in which y is always its least value, or always its greatest."""
        y = self.sample.summary(self.outcome)
        origin, low, high, spread = map(self.of_bins, (self.origin, y.low, y.high, y.range))
        means = self.sums.totals.bins[:, 0] / self.sums.products.moments[:, 0] + origin
        return np.asarray(np.minimum(means - low, high - means) <= 1e-12 * spread)

    def sums_of_squares(self) -> Later[Array]:
        """Each group's Σ ωy²."""
        return self.source.later("summing squares", partial(_sums_of_squares, self.layout.n_groups))

    @cached_property
    def y_range(self) -> Array:
        return self.sample.summary(self.outcome).range

    @cached_property
    def typical_y(self) -> tuple[Array, Array]:
        """Each group's median of y, and a spread that no wild value moves."""
        taus = np.tile([0.1, 0.5, 0.9], (len(self.partitions), 1))
        low, median, high = weighted_quantiles(self.source, "y", None, taus).T
        return median, np.where(high > low, high - low, self.y_range)

    def in_memory(self, reason: str) -> Binned:
        """The same rows in one batch, sorted by group."""
        if isinstance(self.source, MemorySource) and len(self.source.batches) == 1:
            return self
        self.source.check_collectable(int(self.sample.sizes.rows.sum()), reason)
        return self._collected

    @cached_property
    def _collected(self) -> Binned:
        return self.with_rows(self.source.collect())

    def with_rows(self, rows: pl.DataFrame) -> Binned:
        if GROUP in rows.columns and not rows[GROUP].is_sorted():
            rows = rows.sort(GROUP, maintain_order=True)
        return replace(self, source=MemorySource([rows], self.source.progress), solvers={})

    def effects(self, group: int) -> Effects:
        """With the user's weights, so every least-squares fit shares them."""
        if group not in self.solvers:
            self.solvers[group] = _effects(self.held[group], self.products[group], self.stopping)
        return self.solvers[group]

    @cached_property
    def unreachable_shares(self) -> set[int]:
        """The groups whose effects fall into separate components, which the pooled shares weigh unequally."""
        if self.sample.n_groups == 1 or len(self.sample.absorbed) < 2 or self.doses:
            return set()
        return {group for group in range(self.sample.n_groups) if not self._shares_are_estimable(group)}

    def _shares_are_estimable(self, group: int) -> bool:
        controls = self.held[group]
        shares = np.split(controls.shares, np.cumsum(controls.absorbed))
        for one, other in itertools.combinations(range(len(controls.absorbed)), 2):
            first, second = self.effects(group).components(one, other)
            if np.abs(np.bincount(first, shares[one]) - np.bincount(second, shares[other])).max() > 1e-11:
                return False
        return True

    def controls(self, group: int) -> Controls:
        controls = self.held[group]
        if group not in self.unreachable_shares:
            return controls
        weight, fixed = self.effects(group).weight, controls.n_numeric + controls.n_dummies
        own = weight / weight[: controls.absorbed[0]].sum()
        return replace(controls, point=np.concatenate([controls.point[:fixed], own]))

    def regressors(self, basis: Basis, group: int) -> Regressors:
        if self.doses:
            return TreatedRegressors(basis, self.controls(group), len(self.doses), self.dose_unit[group])
        return Regressors(basis, self.controls(group))

    def least_squares(self, regressors: Regressors, group: int, products: Products | None = None) -> System:
        products = products or self.products[group]
        if not regressors.controls.absorbed:
            return System(regressors, products)
        return AbsorbedSystem(regressors, products, self.effects(group))
