"""The step that numbers a batch's groups and levels, and standardises its controls."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from binsframe.core.arrays import Array
from binsframe.sample.factors import GROUP, look_up, of_group
from binsframe.sample.profile import Summary, weight_of
from binsframe.sample.variables import FREQUENCY, WEIGHT
from binsframe.sources.frame import ROW_NUMBER
from binsframe.sources.totals import computed


@dataclass(frozen=True)
class Encoder:
    """It holds only tables, so it can be sent to a worker. Its batches are sorted by group, and hold:

    `group` (if there are several), x, each outcome, each numeric control and dose, `weight` (both kinds together, with
    mean 1), `frequency` (if any), and the number of each row's level of every factor.
    """

    groups: pl.DataFrame | None
    levels: dict[str, pl.DataFrame]
    controls: dict[str, Summary]
    kept: tuple[str, ...]
    mean_weight: Array

    def numbered(self, batch: pl.DataFrame) -> pl.DataFrame:
        if self.groups is not None:
            batch = batch.with_columns(look_up(batch, self.groups))
        return batch.hstack([look_up(batch, table).alias(name) for name, table in self.levels.items()])

    def in_place(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Encoded, with the rows in the order that they came in."""
        batch, weight = self.numbered(batch), weight_of(batch)
        present = [name for name in (GROUP, FREQUENCY, ROW_NUMBER) if name in batch.columns]
        columns = [summary.standardised(pl.col(alias)) for alias, summary in self.controls.items()]
        if weight is not None:
            columns.append((weight / of_group(self.mean_weight)).alias(WEIGHT))
        return computed(batch.lazy().select_seq(*self.kept, *present, *self.levels, *columns))

    def __call__(self, batch: pl.DataFrame) -> pl.DataFrame:
        batch = self.in_place(batch)
        return batch if self.groups is None else batch.sort(GROUP, maintain_order=True)
