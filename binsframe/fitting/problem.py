"""One outcome on one set of bins: the binned rows, and the sums that every fit to them shares."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.core.equations.absorbed import AbsorbedSystem
from binsframe.core.equations.effects import Effects, Stopping
from binsframe.core.equations.regressors import Columns, Controls
from binsframe.core.equations.sums import Layout, Products, RawVector
from binsframe.core.equations.system import System
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.errors import listing
from binsframe.fitting.design import Binner, RawDesign, times, weights
from binsframe.fitting.point import Point
from binsframe.groups import Failure
from binsframe.sample.dataset import Variable, check_collectable
from binsframe.sample.factors import GROUP, of_group
from binsframe.sample.sample import Sample
from binsframe.sources.source import MemorySource, Source


def _with_outcome(binner: Binner, outcome: pl.Expr, unused: list[str], batch: pl.DataFrame) -> pl.DataFrame:
    binned = binner(batch, outcome.alias("y"))
    return pl.DataFrame([column for column in binned.get_columns() if column.name not in unused])


def _least_squares_sums(raw: RawDesign, batch: pl.DataFrame) -> tuple[Products, RawVector, Array]:
    weight = weights(batch)
    return raw.normal_equations(batch, weight, times(weight, batch["y"].to_numpy()), with_x=True)


@dataclass(frozen=True)
class Problem:
    sample: Sample
    outcome: Variable
    partitions: list[Partition]
    point: Point
    stopping: Stopping
    order: int  # of the shared sums: the highest degree that a least-squares fit will need
    origin: Array  # subtracted from y in each group
    source: Source
    weighted: bool  # the rows have a weight column
    _effects: dict[int, Effects] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        sample: Sample,
        outcome: Variable,
        partitions: list[Partition],
        point: Point,
        stopping: Stopping,
        order: int,
        *,
        centred: bool = True,
        constant_pieces: bool = False,
    ) -> Problem:
        y, origin = pl.col(outcome.alias), np.zeros(sample.n_groups)
        standard = sample.standard(outcome)
        # A y whose mean is already within its range of zero has no digits to gain, and is not copied.
        if centred and not (standard.varies & (np.abs(standard.centre) < standard.scale)).all():
            origin = standard.centre
            y = (y - of_group(origin)) * of_group(standard.varies)
        binner = Binner.of(partitions, with_position=not constant_pieces or bool(sample.absorbed))
        source = sample.source.map(partial(_with_outcome, binner, y, sample.encoder.outcomes))
        order = max(order, 1) if sample.absorbed else order  # to see whether x itself is absorbed
        return cls(sample, outcome, partitions, point, stopping, order, origin, source, sample.is_weighted)

    @cached_property
    def layout(self) -> Layout:
        sample = self.sample
        bin_starts = starts_of([len(partition) for partition in self.partitions])
        return Layout(bin_starts, sample.level_starts, len(sample.numeric), len(sample.factors))

    def raw(self, order: int) -> RawDesign:
        return RawDesign(self.layout, tuple(variable.alias for variable in self.sample.numeric), order)

    @cached_property
    def sums(self) -> tuple[Products, RawVector, Array]:
        """Z'ΩZ, Z'Ωy, and each bin's Σ ω x."""
        return self.source.reduce("summing within bins", partial(_least_squares_sums, self.raw(self.order)))

    @cached_property
    def group_products(self) -> list[Products]:
        return [self.layout.products_of(group, self.sums[0]) for group in range(self.sample.n_groups)]

    def dot_positions(self, group: int) -> Array:
        means = self.sums[2][self.layout.bins(group)] / self.group_products[group].moments[:, 0]
        return self.partitions[group].within_bins(means)

    @cached_property
    def y_range(self) -> Array:
        spread: Array = self.sample.stat(f"max_{self.outcome.alias}") - self.sample.stat(f"min_{self.outcome.alias}")
        return spread

    def in_memory(self, reason: str) -> Problem:
        """The same problem with its rows in one batch, sorted by group."""
        if isinstance(self.source, MemorySource) and len(self.source.batches) == 1:
            return self
        check_collectable(self.source, int(self.sample.stat("rows").sum()), reason)
        return self._collected

    @cached_property
    def _collected(self) -> Problem:
        rows = self.source.collect()
        return self.with_rows(rows.sort(GROUP, maintain_order=True) if GROUP in rows.columns else rows)

    def with_rows(self, rows: pl.DataFrame) -> Problem:
        return replace(self, source=MemorySource([rows], self.source.progress))

    def effects(self, group: int) -> Effects:
        if group not in self._effects:
            controls, levels = self.point.controls[group], self.group_products[group].levels
            assert levels is not None
            table = levels.levels[controls.n_dummies :, controls.n_dummies :] if controls.n_dummies else levels.levels
            self._effects[group] = Effects(table, controls.absorbed, self.stopping)
        return self._effects[group]

    @cached_property
    def unreachable_shares(self) -> list[int]:
        """The groups whose effects fall into separate components, which the pooled shares weigh unequally."""
        if self.sample.n_groups == 1 or len(self.sample.absorbed) < 2:
            return []
        return [group for group in range(self.sample.n_groups) if not self._shares_are_estimable(group)]

    def _shares_are_estimable(self, group: int) -> bool:
        controls = self.point.controls[group]
        shares = np.split(controls.point[controls.n_numeric + controls.n_dummies :], np.cumsum(controls.absorbed))
        for one, other in itertools.combinations(range(len(controls.absorbed)), 2):
            first, second = self.effects(group).components(one, other)
            if np.abs(np.bincount(first, shares[one]) - np.bincount(second, shares[other])).max() > 1e-11:
                return False
        return True

    def controls(self, group: int) -> Controls:
        controls = self.point.controls[group]
        if group not in self.unreachable_shares:
            return controls
        weight, fixed = self.effects(group).weight, controls.n_numeric + controls.n_dummies
        own = weight / weight[: controls.absorbed[0]].sum()
        return replace(controls, point=np.concatenate([controls.point[:fixed], own]))

    def columns(self, group: int, basis: Basis) -> Columns:
        return Columns(basis, self.controls(group))

    def least_squares(self, group: int, basis: Basis) -> System:
        columns, products = self.columns(group, basis), self.group_products[group]
        if not columns.controls.absorbed:
            return System(columns, products)
        return AbsorbedSystem(columns, products, self.effects(group), self.stopping.tol)

    @cached_property
    def unusable(self) -> dict[int, Failure]:
        """The groups in which the effects leave x no variation."""
        sample = self.sample
        failure = Failure(
            f"{sample.dataset.x.what} has no variation left once {listing(repr(f.name) for f in sample.absorbed)} "
            "is absorbed. Absorb fewer or coarser effects, or use an x that varies within them."
        )
        return {g: failure for g in range(sample.n_groups) if sample.absorbed and self._absorbs_x(g)}

    def _absorbs_x(self, group: int) -> bool:
        partition, products = self.partitions[group], self.group_products[group]
        assert products.levels is not None
        moments = products.moments
        x = np.zeros((len(partition), self.order + 1))
        x[:, 0] = partition.centre - np.average(self.dot_positions(group), weights=moments[:, 0])
        x[:, 1] = partition.scale
        square = (
            x[:, 0] ** 2 * moments[:, 0] + 2 * x[:, 0] * x[:, 1] * moments[:, 1] + x[:, 1] ** 2 * moments[:, 2]
        ).sum()
        by_level = (products.levels.bins @ x.ravel())[self.point.controls[group].n_dummies :]
        explained = by_level @ self.effects(group).solve(by_level, float(np.sqrt(square)))
        return bool(square - explained <= max(1e-10, self.stopping.tol**2) * square)
