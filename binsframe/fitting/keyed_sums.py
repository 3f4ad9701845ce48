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


def _sums(rows: pl.DataFrame, key: pl.Expr | None, terms: Sequence[Monomial]) -> tuple[Array, Array]:
    """The keys that occur, and the sums of the terms within each."""
    totals = [
        (reduce(operator.mul, map(pl.col, term)).sum() if term else pl.len()).alias(f"s{index}")
        for index, term in enumerate(terms)
    ]
    table = aggregate(rows, [] if key is None else [key.alias("key")], totals)
    columns = [column.to_numpy() for column in table.get_columns()]
    keys = np.zeros(1, dtype=np.int64) if key is None else columns.pop(0)
    return keys, np.array(columns, dtype=float).T


def dense_sums(rows: pl.DataFrame, key: str, size: int, terms: Sequence[Monomial]) -> Array:
    """key × term, for keys numbered from 0 to `size`."""
    dense = np.zeros((size, len(terms)))
    if rows.height < limits.FEWEST_QUERY_ROWS:
        # On so few rows, starting a query takes ten times as long as the sums.
        codes = rows[key].to_numpy()
        columns = {name: rows[name].to_numpy() for name in set().union(*terms)}
        for index, term in enumerate(terms):
            product = reduce(operator.mul, map(columns.__getitem__, term)) if term else None
            dense[:, index] = np.bincount(codes, product, size)
    elif terms:
        keys, sums = _sums(rows, pl.col(key) if size > 1 else None, terms)
        dense[keys] = sums
    return dense


def cross_table(rows: pl.DataFrame, one: str, other: str, shape: tuple[int, int], terms: Sequence[Monomial]) -> Sparse:
    """The sums within each pair of keys, with the terms side by side."""
    keys, sums = _sums(rows, pl.col(one).cast(pl.Int64) * shape[1] + pl.col(other), terms)
    row, column = np.divmod(keys, shape[1])
    columns = (column[:, None] * len(terms) + np.arange(len(terms))).ravel()
    kind = np.int32 if max(shape[0], shape[1] * len(terms)) < 2**31 else np.int64
    places = (np.repeat(row.astype(kind), len(terms)), columns.astype(kind))
    return sparse.csr_array((sums.ravel(), places), shape=(shape[0], shape[1] * len(terms)))
