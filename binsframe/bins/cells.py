"""A grid in two variables: each axis's bins, the cells that have rows, and the step that puts rows in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, starts_of
from binsframe.core.splines.cells import Cells
from binsframe.core.splines.partition import Partition
from binsframe.sample.order.locate import Locator
from binsframe.sample.sample import Sample
from binsframe.sample.variables import FREQUENCY, WEIGHT, aliases
from binsframe.sources.totals import Table, computed, tabulate


@dataclass(frozen=True)
class _Slots:
    """Numbers every cell of every group's grid, occupied or not."""

    columns: tuple[str, ...]
    locators: tuple[Locator, ...]
    row_start: Array  # for each bin of the first axis: its first slot, less the first bin of the group's second

    @property
    def slot(self) -> pl.Expr:
        first, second = map(Locator.interval, self.locators, self.columns)
        return pl.lit(pl.Series(self.row_start)).gather(first) + second.cast(pl.Int64)

    def totals(self, batch: pl.DataFrame) -> Table:
        weight = pl.col(WEIGHT) if WEIGHT in batch.columns else None
        sums = {"count": pl.col(FREQUENCY) if FREQUENCY in batch.columns else None, "mass": weight}
        sums |= {name: pl.col(name) if weight is None else pl.col(name) * weight for name in self.columns}
        return tabulate(computed(batch.lazy().with_columns(slot=self.slot)), ["slot"], sums)

    def binned(self, cell_of_slot: Array, batch: pl.DataFrame, outcome: pl.Expr) -> pl.DataFrame:
        return computed(batch.lazy().with_columns(outcome, bin=pl.lit(pl.Series(cell_of_slot)).gather(self.slot)))


@dataclass(frozen=True)
class Grid:
    cells: list[Cells]  # of each group
    binner: partial[pl.DataFrame]


def occupied_cells(sample: Sample, axes: Sequence[list[Partition]]) -> Grid:
    """`axes` has each group's bins of x1, and then of x2."""
    n_first, n_second = (np.array([len(partition) for partition in own]) for own in axes)
    what, remedy = "The number of cells", "Use fewer bins on one axis or both."
    limits.check_limit(int((n_first * n_second).max()), limits.MAX_BINS, what, remedy)
    starts = starts_of(n_first * n_second)
    row_start = starts_of(np.repeat(n_second, n_first))[:-1] - np.repeat(starts_of(n_second)[:-1], n_first)
    locators = tuple(Locator.of([partition.thresholds for partition in own]) for own in axes)
    slots = _Slots(aliases(sample.roles.axes), locators, row_start)
    table = sample.encoded.reduce("finding cells", slots.totals).sorted()
    occupied, count = table["slot"].to_numpy(), table["count"].to_numpy()
    means = np.array([(table[name] / table["mass"]).to_numpy() for name in slots.columns])
    bounds = np.searchsorted(occupied, starts)

    def cells(group: int) -> Cells:
        own, pair = slice(bounds[group], bounds[group + 1]), (axes[0][group], axes[1][group])
        places = np.array(np.divmod(occupied[own] - starts[group], n_second[group]))
        inside = [
            np.clip(mean, p.edges[bins], p.edges[bins + 1])
            for mean, p, bins in zip(means[:, own], pair, places, strict=True)
        ]
        return Cells.of(pair, places, count[own], np.array(inside))

    cell_of_slot = np.zeros(starts[-1], dtype=np.uint32)
    cell_of_slot[occupied] = np.arange(len(occupied))
    return Grid(list(map(cells, range(sample.n_groups))), partial(slots.binned, cell_of_slot))
