"""The polars queries that bin a batch, apply coefficients to it, and reduce it to sums.

A binned batch has `bin`, numbered across groups, `t`, the position within it, and `y`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.sums import KeyedTotals, Layout, Products, RawVector, Sums
from binsframe.core.splines.partition import Partition
from binsframe.core.splines.stack import end_to_end
from binsframe.fitting.control_sums import control_products, control_totals
from binsframe.fitting.keyed_sums import Monomial, cross_table, cross_tables, dense_sums
from binsframe.sample.factors import level_column, of_group, of_key
from binsframe.sample.order.locate import Locator
from binsframe.sample.variables import FREQUENCY, OFFSET, WEIGHT
from binsframe.sources.totals import computed

RowValues = Array | None  # None stands for ones


@dataclass(frozen=True)
class Binner:
    locator: Locator
    centre: Array
    inverse_scale: Array
    with_position: bool  # constant pieces have no use for t

    @classmethod
    def of(cls, partitions: Sequence[Partition], *, with_position: bool) -> Binner:
        bins = end_to_end(partitions)
        return cls(Locator.of([own.thresholds for own in partitions]), bins.centre, 1 / bins.scale, with_position)

    def __call__(self, batch: pl.DataFrame, *more: pl.Expr) -> pl.DataFrame:
        rows = batch.lazy().with_columns_seq(*more, bin=self.locator.interval("x"))
        t = (pl.col("x") - of_key("bin", self.centre)) * of_key("bin", self.inverse_scale)
        return computed(rows.with_columns_seq(t=t) if self.with_position else rows)


def weights(batch: pl.DataFrame) -> RowValues:
    return batch[WEIGHT].to_numpy() if WEIGHT in batch.columns else None


def weight_term(batch: pl.DataFrame) -> Monomial:
    return (WEIGHT,) if WEIGHT in batch.columns else ()


def frequencies(batch: pl.DataFrame) -> RowValues:
    return batch[FREQUENCY].to_numpy() if FREQUENCY in batch.columns else None


def offsets(batch: pl.DataFrame) -> Array | None:
    return batch[OFFSET].to_numpy() if OFFSET in batch.columns else None


def plus(offset: Array | None, values: Array) -> Array:
    return values if offset is None else offset + values


def times(factor: RowValues, values: Array) -> Array:
    return values if factor is None else factor * values


def over(values: Array, divisor: RowValues) -> Array:
    return values if divisor is None else values / divisor


def _with(batch: pl.DataFrame, **columns: RowValues) -> pl.DataFrame:
    return batch.hstack([pl.Series(name, values) for name, values in columns.items() if values is not None])


def values_of(batch: pl.DataFrame, formula: pl.Expr) -> Array:
    found = computed(batch.lazy().select(formula)).to_series().to_numpy()
    return np.broadcast_to(found, batch.height)  # a constant comes back as one value


def _polynomial(polynomials: Array) -> pl.Expr:
    value = of_key("bin", polynomials[:, -1])
    for column in polynomials.T[-2::-1]:
        value = value * pl.col("t") + of_key("bin", column)
    return value


def powers_of_t(start: Monomial, order: int) -> list[Monomial]:
    return [start + ("t",) * power for power in range(order + 1)]


@dataclass(frozen=True)
class Design:
    """Sums over the raw design, with powers of t up to `order`."""

    layout: Layout
    numeric: tuple[str, ...]
    order: int
    doses: tuple[str, ...] = ()
    with_level_pairs: bool = True  # the table of levels by levels, which is large and the same for any bins

    @property
    def levels(self) -> list[str]:
        return [level_column(index) for index in range(self.layout.n_factors)]

    def _index(self, coefficients: RawVector) -> pl.Expr:
        lanes = 1 + len(self.doses)
        index = _polynomial(coefficients.bins[:, ::lanes])
        for lane, name in enumerate(self.doses, start=1):
            index += pl.col(name) * _polynomial(coefficients.bins[:, lane::lanes])
        for name, column in zip(self.numeric, coefficients.numeric.T, strict=True):
            index += pl.col(name) * of_group(column)
        for name in self.levels:
            index += of_key(name, coefficients.levels)
        return index

    def index(self, batch: pl.DataFrame, coefficients: RawVector) -> Array:
        """Zθ for each row: the spline, the controls, and the effects of its levels."""
        return values_of(batch, self._index(coefficients))

    def residual(self, batch: pl.DataFrame, coefficients: RawVector) -> Array:
        return values_of(batch, pl.col("y") - self._index(coefficients))

    def polynomial(self, batch: pl.DataFrame, polynomials: Array) -> Array:
        """Each bin's polynomial in t at its rows."""
        return values_of(batch, _polynomial(polynomials))

    def _by_bin(self, start: Monomial) -> list[Monomial]:
        lanes = [(), *((name,) for name in self.doses)]
        return [power + lane for power in powers_of_t(start, self.order) for lane in lanes]

    def within_bins(self, batch: pl.DataFrame) -> list[Array]:
        """Each row's values of its bin's raw columns."""
        return [values_of(batch, math.prod(map(pl.col, term), start=pl.lit(1.0))) for term in self._by_bin(())]

    def _by_control(self, start: Monomial) -> list[Monomial]:
        return [(*start, name) for name in self.numeric]

    def _by_level(self, rows: pl.DataFrame, terms: list[Monomial]) -> Array:
        size = self.layout.n_levels
        return sum((dense_sums(rows, level, size, terms) for level in self.levels), np.zeros((size, len(terms))))

    def _totals(self, rows: pl.DataFrame, by_bin: Array, by_level: Array) -> RawVector:
        numeric = control_totals(rows, self.numeric, self.layout.n_groups, rows["u"].to_numpy())
        return RawVector(by_bin, numeric, by_level[:, 0])

    def totals(self, batch: pl.DataFrame, score: Array) -> RawVector:
        """Z'u."""
        rows = _with(batch, u=score)
        by_bin = dense_sums(rows, "bin", self.layout.n_bins, self._by_bin(("u",)))
        return self._totals(rows, by_bin, self._by_level(rows, [("u",)]))

    def products(self, batch: pl.DataFrame, curvature: RowValues) -> Products:
        """Z' diag(c) Z."""
        return self._products(_with(batch, c=curvature), curvature, [], [])[0]

    def normal_equations(
        self, batch: pl.DataFrame, curvature: RowValues, score: Array, also: Sequence[Monomial] = ()
    ) -> Sums:
        """Both share their group-bys. `also` may use the batch's columns, the curvature `c` and the score `u`."""
        rows = _with(batch, c=curvature, u=score)
        scores = self._by_bin(("u",))
        products, by_bin, by_level = self._products(rows, curvature, [*scores, *also], [("u",)])
        return Sums(products, self._totals(rows, by_bin[:, : len(scores)], by_level), by_bin[:, len(scores) :])

    def moments(self, batch: pl.DataFrame, values: Array) -> Array:
        """Each bin's Σ value × tᵃ, up to the order."""
        return dense_sums(_with(batch, u=values), "bin", self.layout.n_bins, powers_of_t(("u",), self.order))

    def _products(
        self, rows: pl.DataFrame, curvature: RowValues, more_by_bin: list[Monomial], more_by_level: list[Monomial]
    ) -> tuple[Products, Array, Array]:
        """With the sums of some more terms."""
        c, n_bins, width = () if curvature is None else ("c",), self.layout.n_bins, len(self.numeric)
        moments = powers_of_t(c, 2 * self.order)
        mixed = [term for power in self._by_bin(c) for term in self._by_control(power)]
        doses = [term + (name,) * power for name in self.doses for power in (1, 2) for term in moments]
        sums = dense_sums(rows, "bin", n_bins, [*moments, *mixed, *doses, *more_by_bin])
        by_bin = np.hsplit(sums, np.cumsum([len(moments), len(mixed), len(doses)]))
        by_level = self._by_level(rows, [c, *self._by_control(c), *more_by_level])
        products = Products(
            by_bin[0],
            by_bin[1].reshape(n_bins, len(self._by_bin(c)), width),
            control_products(rows, self.numeric, self.layout.n_groups, curvature),
            by_level[:, 0],
            self._level_tables(rows, c, by_level[:, 1 : 1 + width]) if self.levels else None,
            by_bin[2].reshape(n_bins, len(self.doses), 2, len(moments)),
        )
        return products, by_bin[3], by_level[:, 1 + width :]

    def _level_tables(self, rows: pl.DataFrame, c: Monomial, by_control: Array) -> KeyedTotals:
        size = self.layout.n_levels
        by_bin = cross_tables(rows, [(own, "bin") for own in self.levels], (size, self.layout.n_bins), self._by_bin(c))
        pairs = list(itertools.combinations(self.levels, 2)) if self.with_level_pairs else []
        # Nothing reads the mirror of the first absorbed factor's tables.
        unread = level_column(self.layout.n_categorical)
        pairs += [(other, one) for one, other in pairs if one != unread]
        return KeyedTotals(by_bin, by_control, cross_tables(rows, pairs, (size, size), [c]))

    def keyed_totals(self, batch: pl.DataFrame, score: Array, key: str, n_keys: int) -> KeyedTotals:
        """Z'u within each value of a key."""
        rows, u, layout = _with(batch, u=score), ("u",), self.layout
        # Stored by level, as they are used.
        by_level = cross_tables(rows, [(level, key) for level in self.levels], (layout.n_levels, n_keys), [u]).T
        bins = cross_table(rows, key, "bin", (n_keys, layout.n_bins), self._by_bin(u))
        return KeyedTotals(bins, dense_sums(rows, key, n_keys, self._by_control(u)), by_level)
