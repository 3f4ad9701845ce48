"""Sums of products of columns within keys: the one reduction that every estimator rests on."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from itertools import chain

import numpy as np
import polars as pl
from scipy import sparse

from binsframe.core.arrays import Array, Sparse
from binsframe.sample.factors import GROUP
from binsframe.sources.totals import aggregate

Monomial = tuple[str, ...]  # the product of these columns; of none, 1


def _sums(rows: pl.DataFrame, keys: list[str], terms: Sequence[Monomial]) -> list[Array]:
    """The keys that occur, and then each term's sums."""
    used = rows[list(dict.fromkeys(chain(keys, *terms))) or rows.columns[:1]]
    totals = [
        (reduce(operator.mul, map(pl.col, term)).sum() if term else pl.len()).alias(f"sum {index}")
        for index, term in enumerate(terms)
    ]
    return [column.to_numpy() for column in aggregate(used, keys, totals).get_columns()]


def dense_sums(rows: pl.DataFrame, key: str, size: int, terms: Sequence[Monomial]) -> Array:
    """key × term, for keys numbered from 0 to `size`."""
    dense = np.zeros((size, len(terms)))
    if terms and size == 1:
        dense[0] = np.concatenate(_sums(rows, [], terms))
    elif terms:
        keys, *sums = _sums(rows, [key], terms)
        for column, own in zip(dense.T, sums, strict=True):
            column[keys] = own
    return dense


def sums_by_group(batch: pl.DataFrame, n_groups: int, *values: Array) -> Array:
    """Array × group, of arrays that have a value for each row."""
    rows = pl.DataFrame([pl.Series(str(index), own, dtype=pl.Float64) for index, own in enumerate(values)])
    terms = [(name,) for name in rows.columns]
    return dense_sums(rows.hstack([batch[GROUP]]) if n_groups > 1 else rows, GROUP, n_groups, terms).T


def _cells(rows: pl.DataFrame, one: str, other: str, shape: tuple[int, int], terms: Sequence[Monomial]) -> list[Array]:
    """`_sums` within pairs of keys. One small whole number is hashed faster than two."""
    kind = pl.UInt32 if shape[0] * shape[1] < 2**32 else pl.Int64
    pair = rows[one].cast(kind) * shape[1] + rows[other].cast(kind)
    return _sums(rows.hstack([pair.alias("pair")]), ["pair"], terms)


def cross_tables(
    rows: pl.DataFrame, keys: Sequence[tuple[str, str]], shape: tuple[int, int], terms: Sequence[Monomial]
) -> Sparse:
    """The sums within pairs of keys that have no cell in common, as one table with the terms side by side."""
    (height, breadth), count = shape, len(terms)
    if not keys:
        return sparse.csr_array((height, breadth * count))
    cells, *sums = map(np.concatenate, zip(*(_cells(rows, *pair, shape, terms) for pair in keys), strict=True))
    index = np.int32 if max(height, breadth * count, len(cells) * count) < 2**31 else np.int64
    down, across = (own.astype(index) for own in np.divmod(cells, breadth))
    # Two changes of format are two counting sorts, which put the cells in order.
    table = sparse.coo_array((sums[0] if count == 1 else np.arange(len(cells), dtype=index), (down, across)), shape)
    table.has_canonical_format = True
    table = table.tocsc().tocsr()
    if count == 1:
        return table.astype(float, copy=False)
    values = np.column_stack(sums).take(table.data, axis=0).astype(float, copy=False)
    columns = table.indices[:, None] * count + np.arange(count, dtype=index)
    return sparse.csr_array((values.ravel(), columns.ravel(), table.indptr * count), (height, breadth * count))


def cross_table(rows: pl.DataFrame, one: str, other: str, shape: tuple[int, int], terms: Sequence[Monomial]) -> Sparse:
    return cross_tables(rows, [(one, other)], shape, terms)
