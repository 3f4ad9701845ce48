"""Sums of products of columns within keys: the one reduction that every estimator rests on."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
import polars as pl
from scipy import sparse

from binsframe import limits
from binsframe.core.arrays import Array, Sparse
from binsframe.sources.totals import aggregate

Monomial = tuple[str, ...]  # the product of these columns; of none, 1


_MOST_COUNTED_TERMS = 3
_MOST_QUERY_KEYS = 20_000


def _product(rows: pl.DataFrame, term: Monomial) -> Array | None:
    """None for the product of no columns."""
    return reduce(operator.mul, (rows[name].to_numpy() for name in term)) if term else None


def dense_sums(rows: pl.DataFrame, key: str, size: int, terms: Sequence[Monomial]) -> Array:
    """key × term, for keys numbered from 0 to `size`."""
    dense = np.zeros((size, len(terms)))
    # A query fuses its products with their sums, but starting it and hashing the keys cost more than a few sums do.
    is_small = rows.height < limits.FEWEST_QUERY_ROWS
    if is_small or (size > 1 and len(terms) <= _MOST_COUNTED_TERMS) or size > _MOST_QUERY_KEYS:
        codes = rows[key].to_numpy().astype(np.intp)
        columns = {name: rows[name].to_numpy() for name in set().union(*terms)}
        for index, term in enumerate(terms):
            product = reduce(operator.mul, map(columns.__getitem__, term)) if term else None
            dense[:, index] = np.bincount(codes, product, size)
    elif terms:
        totals = [
            (reduce(operator.mul, map(pl.col, term)).sum() if term else pl.len()).alias(f"s{index}")
            for index, term in enumerate(terms)
        ]
        table = aggregate(rows, [key] if size > 1 else [], totals)
        keys = table.drop_in_place(key).to_numpy() if size > 1 else 0
        dense[keys] = np.array([column.to_numpy() for column in table.get_columns()], dtype=float).T
    return dense


def _positions_by_cell(row: Array, column: Array, shape: tuple[int, int]) -> Sparse:
    """Each pair's position, in its cell. Two changes of format are two counting sorts, where scipy would compare."""
    one_a_row = np.arange(len(row) + 1, dtype=row.dtype)
    by_column = sparse.csr_array((row, column, one_a_row), (len(row), shape[1])).tocsc()
    return sparse.csc_array((by_column.indices, by_column.data, by_column.indptr), shape).tocsr()


def cross_table(rows: pl.DataFrame, one: str, other: str, shape: tuple[int, int], terms: Sequence[Monomial]) -> Sparse:
    """The sums within each pair of keys, with the terms side by side."""
    width = shape[1] * len(terms)
    kind = np.int32 if max(shape[0], width, rows.height * len(terms)) < 2**31 else np.int64
    row, column = (rows[name].to_numpy().astype(kind, copy=False) for name in (one, other))
    products = [_product(rows, term) for term in terms]
    if not rows.height:
        return sparse.csr_array((shape[0], width))
    # A factor's levels are a short run among those of all factors, and often few enough to count in a dense block.
    first_row, first_column = int(row.min()), int(column.min())
    height, breadth = int(row.max()) - first_row + 1, int(column.max()) - first_column + 1
    if height * breadth <= rows.height:
        cells = (row - first_row).astype(np.intp) * breadth + (column - first_column)
        occupied = np.flatnonzero(counts := np.bincount(cells))
        products = [(counts if own is None else np.bincount(cells, own))[occupied] for own in products]
        row, column = (occupied // breadth + first_row).astype(kind), (occupied % breadth + first_column).astype(kind)
    by_cell = _positions_by_cell(row, column, shape)
    values, places = np.ones((len(row), len(terms))), np.empty((len(row), len(terms)), dtype=kind)
    for index, own in enumerate(products):
        places[:, index] = by_cell.indices * len(terms) + index
        if own is not None:
            values[:, index] = own.take(by_cell.data)
    table = sparse.csr_array((values.ravel(), places.ravel(), by_cell.indptr * len(terms)), (shape[0], width))
    table.sum_duplicates()
    return table
