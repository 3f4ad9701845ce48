"""Sums of products of columns within keys: the one reduction that every estimator rests on."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import polars as pl
from scipy import sparse

from binsframe import limits
from binsframe.core.arrays import Array, Sparse
from binsframe.core.sums_by_key import sums_by
from binsframe.sources.totals import aggregate

Monomial = tuple[str, ...]  # the product of these columns; of none, 1


_MOST_COUNTED_TERMS = 3
_MOST_QUERY_KEYS = 20_000
_GLIMPSE = 1 << 13  # rows


def _products(rows: pl.DataFrame, terms: Sequence[Monomial]) -> Iterator[Array | None]:
    """One at a time, each from the last if it only adds a column. None for the product of no columns."""
    columns = {name: rows[name].to_numpy() for name in set().union(*terms)}
    last: Monomial = ()
    product = None
    for term in terms:
        if last and term[:-1] == last:
            product = product * columns[term[-1]]
        else:
            product = reduce(operator.mul, map(columns.__getitem__, term)) if term else None
        last = term
        yield product


def dense_sums(rows: pl.DataFrame, key: str, size: int, terms: Sequence[Monomial]) -> Array:
    """key × term, for keys numbered from 0 to `size`."""
    dense = np.zeros((size, len(terms)))
    # A query fuses its products with their sums, but starting it and hashing the keys cost more than a few sums do.
    is_small = rows.height < limits.FEWEST_QUERY_ROWS
    if is_small or (size > 1 and len(terms) <= _MOST_COUNTED_TERMS) or size > _MOST_QUERY_KEYS:
        for index, sums in enumerate(sums_by(rows[key].to_numpy(), size, _products(rows, terms))):
            dense[:, index] = sums
    elif terms:
        totals = [
            (reduce(operator.mul, map(pl.col, term)).sum() if term else pl.len()).alias(f"s{index}")
            for index, term in enumerate(terms)
        ]
        table = aggregate(rows, [key] if size > 1 else [], totals)
        keys = table.drop_in_place(key).to_numpy() if size > 1 else 0
        dense[keys] = np.array([column.to_numpy() for column in table.get_columns()], dtype=float).T
    return dense


def _in_order(values: Array, row: Array, column: Array, shape: tuple[int, int]) -> Sparse:
    """A table that may repeat a cell. Two changes of format are two counting sorts, where scipy would compare."""
    table = sparse.coo_array((values, (row, column)), shape)
    table.has_canonical_format = True  # so that repeats are not yet looked for
    return table.tocsc().tocsr()


def _without_repeats(table: Sparse) -> Sparse:
    table.has_canonical_format, table.has_sorted_indices = False, True
    table.sum_duplicates()
    return table


def _partners(one: Array, other: Array, size: int) -> Array | None:
    """For each value of one key, the only value of the other that it occurs with, if one is nested in the other."""
    partners = np.zeros(size, dtype=other.dtype)
    for some in (slice(_GLIMPSE), slice(None)):  # the first rows nearly always tell if it is not
        places = one[some].astype(np.intp)
        partners[places] = other[some]
        if (partners.take(places) != other[some]).any():
            return None
    return partners


def _few_cells(row: Array, column: Array) -> tuple[Array, Array, Array] | None:
    """If the pairs can be counted without sorting: the cell of each, and every cell's row and column."""
    # A factor's levels are a short run among those of all factors, and often few enough to count in a dense block.
    first_row, first_column = int(row.min()), int(column.min())
    height, breadth = int(row.max()) - first_row + 1, int(column.max()) - first_column + 1
    if height * breadth <= len(row):
        down, across = np.indices((height, breadth), row.dtype).reshape(2, -1)
        return (row - first_row) * breadth + (column - first_column), down + first_row, across + first_column
    if len(row) > _GLIMPSE and (partners := _partners(row, column, first_row + height)) is not None:
        return row, np.arange(len(partners), dtype=row.dtype), partners
    return None


def cross_table(rows: pl.DataFrame, one: str, other: str, shape: tuple[int, int], terms: Sequence[Monomial]) -> Sparse:
    """The sums within each pair of keys, with the terms side by side."""
    width = shape[1] * len(terms)
    if not rows.height:
        return sparse.csr_array((shape[0], width))
    kind = np.int32 if max(shape[0], width, rows.height * len(terms)) < 2**31 else np.int64
    row, column = (rows[name].to_numpy().astype(kind, copy=False) for name in (one, other))
    products = _products(rows, terms)
    if (few := _few_cells(row, column)) is not None:
        cells, row, column = few
        occupied = np.zeros(len(row), dtype=bool)
        occupied[cells.astype(np.intp)] = True
        products = (sums[occupied] for sums in sums_by(cells, len(row), products))
        row, column = row[occupied], column[occupied]
    values = (np.ones(len(row)) if own is None else own.astype(float, copy=False) for own in products)
    if len(terms) == 1:
        return _without_repeats(_in_order(next(values), row, column, shape))
    order = _in_order(np.arange(len(row), dtype=kind), row, column, shape)
    for index, own in enumerate(values):
        table = sparse.csr_array((own.take(order.data), order.indices.copy(), order.indptr.copy()), shape)
        table = _without_repeats(table)
        if not index:  # every term has the same cells
            sums, places = np.empty((table.nnz, len(terms))), np.empty((table.nnz, len(terms)), dtype=kind)
        sums[:, index], places[:, index] = table.data, table.indices * len(terms) + index
    return sparse.csr_array((sums.ravel(), places.ravel(), table.indptr * len(terms)), (shape[0], width))
