"""The polars queries that bin a batch, apply coefficients to it, and reduce it to sums.

A binned batch has `bin`, numbered across groups, `t`, the position within it, and `y`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, Sparse
from binsframe.core.partition import Partition
from binsframe.core.sums import KeyedTotals, Layout, Products, RawVector
from binsframe.rows.dataset import FREQUENCY, WEIGHT
from binsframe.rows.factors import GROUP, group_runs, of_group
from binsframe.rows.locate import Locator
from binsframe.rows.source import aggregate

RowValues = Array | None  # None stands for ones


def _of_bin(values: Array) -> pl.Expr:
    return pl.lit(float(values[0])) if len(values) == 1 else pl.lit(pl.Series(values)).gather(pl.col("bin"))


@dataclass(frozen=True)
class Binner:
    locator: Locator
    centre: Array
    inverse_scale: Array

    @classmethod
    def of(cls, partitions: Sequence[Partition]) -> Binner:
        return cls(
            Locator.of([partition.thresholds for partition in partitions]),
            np.concatenate([partition.centre for partition in partitions]),
            1 / np.concatenate([partition.scale for partition in partitions]),
        )

    def __call__(self, batch: pl.DataFrame) -> pl.DataFrame:
        binned = batch.with_columns(bin=self.locator.interval(batch, "x"))
        return binned.with_columns(t=(pl.col("x") - _of_bin(self.centre)) * _of_bin(self.inverse_scale))


def weights(batch: pl.DataFrame) -> RowValues:
    return batch[WEIGHT].to_numpy() if WEIGHT in batch.columns else None


def frequencies(batch: pl.DataFrame) -> RowValues:
    return batch[FREQUENCY].to_numpy() if FREQUENCY in batch.columns else None


def times(factor: RowValues, values: Array) -> Array:
    return values if factor is None else factor * values


def over(values: Array, divisor: RowValues) -> Array:
    return values if divisor is None else values / divisor


def sum_by_group(batch: pl.DataFrame, n_groups: int, values: Array) -> Array:
    if GROUP not in batch.columns:
        return np.array([values.sum()])
    return np.bincount(batch[GROUP].to_numpy(), values, n_groups)


def spread(batch: pl.DataFrame, values: Array) -> Array:
    """One value for each group, as an array that broadcasts against the rows."""
    return values[batch[GROUP].to_numpy()] if GROUP in batch.columns else values


def _evaluate(batch: pl.DataFrame, expression: pl.Expr) -> Array:
    return batch.with_columns(value=expression)["value"].to_numpy()


def _powers(start: pl.Expr | None, count: int) -> list[pl.Expr | None]:
    terms = [start]
    while len(terms) < count:
        terms.append(pl.col("t") if terms[-1] is None else terms[-1] * pl.col("t"))
    return terms[:count]


def _sums(rows: pl.DataFrame, key: pl.Expr | None, terms: Sequence[pl.Expr | None]) -> tuple[Array, Array]:
    """The keys that occur, and the sums of the terms within each. A term of None counts rows."""
    totals = [(pl.len() if term is None else term.sum()).alias(f"s{index}") for index, term in enumerate(terms)]
    table = aggregate(rows, [] if key is None else [key.alias("key")], totals)
    keys = np.zeros(1, dtype=np.int64) if key is None else table["key"].to_numpy()
    return keys, table.drop("key", strict=False).to_numpy().astype(float, copy=False)


def _dense_sums(rows: pl.DataFrame, key: str, size: int, terms: Sequence[pl.Expr | None]) -> Array:
    dense = np.zeros((size, len(terms)))
    if terms:
        keys, sums = _sums(rows, pl.col(key) if size > 1 else None, terms)
        dense[keys] = sums
    return dense


def _cross_table(
    rows: pl.DataFrame, one: str, other: str, shape: tuple[int, int], terms: list[pl.Expr | None]
) -> Sparse:
    """The sums within each pair of keys, with the terms side by side."""
    keys, sums = _sums(rows, pl.col(one).cast(pl.Int64) * shape[1] + pl.col(other), terms)
    row, column = np.divmod(keys, shape[1])
    columns = (column[:, None] * len(terms) + np.arange(len(terms))).ravel()
    kind = np.int32 if max(shape[0], shape[1] * len(terms)) < 2**31 else np.int64
    places = (np.repeat(row.astype(kind), len(terms)), columns.astype(kind))
    return sparse.csr_array((sums.ravel(), places), shape=(shape[0], shape[1] * len(terms)))


@dataclass(frozen=True)
class RawDesign:
    """Sums over the raw design, with powers of t up to `order`."""

    layout: Layout
    numeric: tuple[str, ...]
    order: int

    @property
    def levels(self) -> list[str]:
        return [f"level{index}" for index in range(self.layout.n_factors)]

    def _index(self, coefficients: RawVector) -> pl.Expr:
        index = self._polynomial(coefficients.bins)
        for name, column in zip(self.numeric, coefficients.numeric.T, strict=True):
            index += pl.col(name) * of_group(column)
        for name in self.levels:
            index += pl.lit(pl.Series(coefficients.levels)).gather(pl.col(name))
        return index

    def index(self, batch: pl.DataFrame, coefficients: RawVector) -> Array:
        """Zθ for each row: the spline, the controls, and the effects of its levels."""
        return _evaluate(batch, self._index(coefficients))

    def residual(self, batch: pl.DataFrame, coefficients: RawVector) -> Array:
        return _evaluate(batch, pl.col("y") - self._index(coefficients))

    def polynomial(self, batch: pl.DataFrame, polynomials: Array) -> Array:
        """Each bin's polynomial in t at its rows."""
        return _evaluate(batch, self._polynomial(polynomials))

    def _polynomial(self, polynomials: Array) -> pl.Expr:
        value = _of_bin(polynomials[:, -1])
        for column in polynomials.T[-2::-1]:
            value = value * pl.col("t") + _of_bin(column)
        return value

    def _by_bin(self, start: pl.Expr | None) -> list[pl.Expr | None]:
        return _powers(start, self.order + 1)

    def _by_control(self, start: pl.Expr | None) -> list[pl.Expr | None]:
        return [pl.col(name) if start is None else start * pl.col(name) for name in self.numeric]

    def _totals(self, rows: pl.DataFrame, name: str, by_bin: Array) -> RawVector:
        layout, numeric = self.layout, np.zeros((self.layout.n_groups, len(self.numeric)))
        values, controls = rows[name].to_numpy(), [rows[control].to_numpy() for control in self.numeric]
        for group, run in group_runs(rows) if controls else []:
            numeric[group] = [control[run] @ values[run] for control in controls]
        levels = np.zeros(layout.n_levels)
        for level in self.levels:
            levels += _dense_sums(rows, level, layout.n_levels, [pl.col(name)])[:, 0]
        return RawVector(by_bin, numeric, levels)

    def totals(self, batch: pl.DataFrame, score: Array) -> RawVector:
        """Z'u."""
        rows = batch.with_columns(u=pl.Series(score))
        return self._totals(rows, "u", _dense_sums(rows, "bin", self.layout.n_bins, self._by_bin(pl.col("u"))))

    def products(
        self, batch: pl.DataFrame, curvature: RowValues, *scores: Array
    ) -> tuple[Products, tuple[RawVector, ...]]:
        """Z' diag(c) Z, and Z'u for each score u."""
        names = [f"u{index}" for index in range(len(scores))]
        rows = batch.with_columns(pl.Series(name, score) for name, score in zip(names, scores, strict=True))
        c = None if curvature is None else pl.col("c")
        rows = rows if curvature is None else rows.with_columns(c=pl.Series(curvature))
        width, n_bins = self.order + 1, self.layout.n_bins
        # The first moment is always taken, since it places the dots.
        moments = _powers(c, max(2 * self.order + 1, 2))
        mixed = [term for power in self._by_bin(c) for term in self._by_control(power)]
        by_score = [term for name in names for term in self._by_bin(pl.col(name))]
        sums = _dense_sums(rows, "bin", n_bins, [*moments, *mixed, *by_score])
        by_power, by_control, by_name = np.split(sums, [len(moments), len(moments) + len(mixed)], axis=1)
        products = Products(
            by_power,
            by_control.reshape(n_bins, width, len(self.numeric)),
            self._control_products(rows, curvature),
            self._level_products(rows, c) if self.levels else None,
        )
        totals = (self._totals(rows, name, by_name[:, i * width : (i + 1) * width]) for i, name in enumerate(names))
        return products, tuple(totals)

    def _control_products(self, rows: pl.DataFrame, curvature: RowValues) -> Array:
        """These grow with the square of the controls but need no bins, so BLAS takes them."""
        size = len(self.numeric)
        products = np.zeros((self.layout.n_groups, size, size))
        controls = [rows[name].to_numpy() for name in self.numeric]
        for group, run in group_runs(rows) if size else []:
            for start in range(run.start, run.stop, 8192):  # a block that stays in cache
                part = slice(start, min(start + 8192, run.stop))
                block = np.array([control[part] for control in controls])
                products[group] += (block if curvature is None else block * curvature[part]) @ block.T
        return products

    def _level_products(self, rows: pl.DataFrame, c: pl.Expr | None) -> KeyedTotals:
        size = self.layout.n_levels
        bins, upper = (
            sparse.csr_array((size, self.layout.n_bins * (self.order + 1))),
            sparse.csr_array((size, size)),
        )
        own = np.zeros((size, 1 + len(self.numeric)))
        for index, level in enumerate(self.levels):
            bins += _cross_table(rows, level, "bin", (size, self.layout.n_bins), self._by_bin(c))
            own += _dense_sums(rows, level, size, [c, *self._by_control(c)])
            for other in self.levels[:index]:
                upper += _cross_table(rows, other, level, (size, size), [c])
        return KeyedTotals(bins, own[:, 1:], upper + upper.T.tocsr() + sparse.diags_array(own[:, 0], format="csr"))

    def keyed_totals(self, batch: pl.DataFrame, score: Array, key: str, n_keys: int) -> KeyedTotals:
        """Z'u within each value of a key."""
        rows, u, layout = batch.with_columns(u=pl.Series(score)), pl.col("u"), self.layout
        levels = sparse.csr_array((n_keys, layout.n_levels))
        for level in self.levels:
            levels += _cross_table(rows, key, level, (n_keys, layout.n_levels), [u])
        bins = _cross_table(rows, key, "bin", (n_keys, layout.n_bins), self._by_bin(u))
        return KeyedTotals(bins, _dense_sums(rows, key, n_keys, self._by_control(u)), levels)
