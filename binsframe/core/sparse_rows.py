"""Runs of a sparse table's rows, taken without copying, and the products that they let two threads share."""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse
from binsframe.core.threads import blocks, in_parallel

_WORTH_THREADS = 500_000  # entries


@lru_cache(maxsize=32)
def _empty(kind: Any, shape: tuple[int, int]) -> Sparse:
    table = kind(shape)
    table.indptr = None  # it is as long as the table, and would outlive the call
    return table


def sharing(kind: Any, shape: tuple[int, int], values: Array, places: Array, starts: Array) -> Sparse:
    """scipy's constructor would copy a small part of a large array, and holds the interpreter for its checks."""
    table = copy.copy(_empty(kind, shape))
    table.data, table.indices, table.indptr = values, places, starts
    return table


def rows_of(table: Sparse, start: int, stop: int | None = None) -> Sparse:
    """A run of rows that shares the table's memory, where scipy's slice would copy it."""
    assert table.format == "csr"
    if start == 0 and stop == table.shape[0]:
        return table
    pointers = table.indptr[start : None if stop is None else stop + 1]
    entries, shape = slice(pointers[0], pointers[-1]), (len(pointers) - 1, table.shape[1])
    return sharing(sparse.csr_array, shape, table.data[entries], table.indices[entries], pointers - pointers[0])


def some_rows(table: Sparse, rows: slice | Array) -> Sparse:
    return rows_of(table, rows.start, rows.stop) if isinstance(rows, slice) else table[rows]


def as_columns(table: Sparse, rows: slice | Array) -> Sparse:
    """The transpose of some rows."""
    own = some_rows(table, rows)
    return sharing(sparse.csc_array, own.shape[::-1], own.data, own.indices, own.indptr)


def _halves(table: Sparse) -> list[slice]:
    return blocks(table.shape[0], -(-table.shape[0] // 2))


def table_times(table: Sparse, values: Array) -> Array:
    if table.nnz < _WORTH_THREADS:
        return np.asarray(table @ values)
    return np.concatenate(list(in_parallel(lambda rows: some_rows(table, rows) @ values, _halves(table))))


def transpose_times(table: Sparse, values: Array) -> Array:
    if table.nnz < _WORTH_THREADS:
        return np.asarray(table.T @ values)
    return np.asarray(sum(in_parallel(lambda rows: as_columns(table, rows) @ values[rows], _halves(table))))
