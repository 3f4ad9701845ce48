"""The variance that is clustered on the values of x that several rows share, as the selector's is."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.core.equations.sums import KeyedTotals, Products
from binsframe.core.equations.system import System
from binsframe.fitting.design import Design
from binsframe.fitting.losses.base import RowTerms
from binsframe.fitting.variances.clustered import cluster_factor
from binsframe.fitting.variances.sandwich import Middle, MiddleOf, Sandwich, SandwichVariance
from binsframe.sample.factors import GROUP, look_up
from binsframe.sample.order.statistics import Order

_RARE = 0.01
_ROWS_OF_A_HEAP = 100


def ties_skipped(order: Order) -> bool:
    """Whether a source has too many values to hold, and under 1% of its rows repeat one."""
    distinct = order.distinct
    return bool(order.estimated.any() and (distinct >= (1 - _RARE) * order.rows).all())


@dataclass(frozen=True)
class Ties:
    """All tied values or, where they are too many to hold, the heaps and a sample of the rest.

    Clustering on x adds to M the products of different rows that share a value. Each value in the table stands for
    `stands_for` others in that sum.
    """

    values: pl.DataFrame  # sorted by group: the keys, and then `tie`, which numbers them
    stands_for: Array
    starts: Array

    @classmethod
    def of(cls, order: Order) -> Ties:
        n_groups, is_skipped = len(order.groups), ties_skipped(order)
        least = np.where(order.estimated, _ROWS_OF_A_HEAP, 2)
        known = [
            own.low[(own.low == own.high) & (own.rows >= rows)] for own, rows in zip(order.groups, least, strict=True)
        ]
        groups = np.repeat(np.arange(n_groups, dtype=np.uint32), list(map(len, known)))
        table = pl.DataFrame({GROUP: groups, "x": np.concatenate(known), "stands_for": np.ones(len(groups))})
        if is_skipped:
            table = table.clear()
        elif order.estimated.any():
            assert order.value_sample is not None
            sampled = order.value_sample.table.filter(pl.col("rows") > 1)
            groups = sampled[GROUP].to_numpy() if n_groups > 1 else np.zeros(sampled.height, dtype=np.uint32)
            sampled = pl.DataFrame(
                {GROUP: groups, "x": sampled["x"], "stands_for": 1 / order.value_sample.rates[groups]}
            )
            table = pl.concat([table, sampled]).unique([GROUP, "x"], keep="first").sort(GROUP, "x")
        values = table.select(*([GROUP] if n_groups > 1 else []), "x", tie=pl.int_range(pl.len(), dtype=pl.UInt32))
        starts = starts_of(np.bincount(table[GROUP].to_numpy(), minlength=n_groups))
        return cls(values, table["stands_for"].to_numpy(), starts)

    def of_group(self, group: int) -> slice:
        return slice(int(self.starts[group]), int(self.starts[group + 1]))

    def sums(self, design: Design, batch: pl.DataFrame, row: RowTerms) -> tuple[Products, KeyedTotals | None]:
        """M = Σ_rows (1 − w) ss' + Σ_values w SS', with w what a value stands for, and 0 outside the table."""
        squares = row.score**2
        if self.values.is_empty():
            return design.products(batch, squares), None
        tie = look_up(batch, self.values)
        is_tied = tie.is_not_null().to_numpy()
        tied = batch.with_columns(tie).filter(is_tied)
        stands_for = self.stands_for[tied["tie"].to_numpy()]
        squares[is_tied] *= 1 - stands_for
        scores = design.keyed_totals(tied, row.score[is_tied] * np.sqrt(stands_for), "tie", self.values.height)
        return design.products(batch, squares), scores


class ByValue(SandwichVariance):
    def middles(self, sandwich: Sandwich) -> MiddleOf:
        order, layout = sandwich.binned.sample.order, sandwich.binned.layout
        ties, distinct = Ties.of(order), order.distinct
        products, scores = sandwich.sum(partial(ties.sums, sandwich.design))

        def middle(system: System, group: int, n: float, k: int) -> Middle:
            matrix = system.row_meat(layout.products_of(group, products))
            if scores is not None and (own := ties.of_group(group)).stop > own.start:
                matrix += system.cluster_meat(layout.totals_of(group, scores, own))
            return Middle(matrix * cluster_factor(distinct[group], n, k))

        return middle
