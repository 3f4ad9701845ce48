"""T' diag(w) T for a sparse table T."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from binsframe.core.arrays import FULL, Array, Sparse
from binsframe.core.threads import blocks, in_parallel

_MOST_FULL_ENTRIES = 4_000_000  # of a result that is built dense, in the expectation that it will be full
_LONGEST_ROW = 100  # for which Python may loop over the lengths of rows, and over a row's entries
_BLOCK_ENTRIES = 1 << 18


def n_pairs(table: Sparse) -> float:
    """Of entries that share a row, which is the number of products to add up."""
    lengths = np.diff(table.indptr).astype(float)
    return float(lengths @ lengths)


def scaled_rows(table: Sparse, weights: Array) -> Sparse:
    values = table.data * np.repeat(weights, np.diff(table.indptr))
    return sparse.csr_array((values, table.indices, table.indptr), shape=table.shape)


def _by_dense_blocks(table: Sparse, weights: Array) -> Array:
    def of_block(rows: slice) -> Array:
        block: Array = table[rows].toarray()
        block *= np.sqrt(weights[rows, None])
        return block.T @ block

    return np.asarray(sum(in_parallel(of_block, blocks(len(weights), max(_BLOCK_ENTRIES // table.shape[1], 1024)))))


def _by_pairs(table: Sparse, weights: Array, lengths: Array) -> Array:
    """Of the rows that have these lengths, flat: each pair of a row's entries once, where scipy takes it twice."""
    size, half = table.shape[1], np.zeros(table.shape[1] ** 2)
    for length in lengths:
        rows = np.flatnonzero(np.diff(table.indptr) == length)
        entries = table.indptr[rows] + np.arange(length)[:, None]
        columns, values = table.indices.take(entries).astype(np.intp), table.data.take(entries) * np.sqrt(weights[rows])
        for rank, (column, value) in enumerate(zip(columns, values, strict=True)):
            np.add.at(half, (column * size + columns[:rank]).ravel(), (value * values[:rank]).ravel())
        np.add.at(half, columns.ravel() * (size + 1), values.ravel() ** 2 / 2)
    return half


def weighted_square(table: Sparse, weights: Array) -> Sparse | Array:
    """No weight may be negative."""
    (height, size), lengths = table.shape, np.diff(table.indptr)
    if size**2 < _MOST_FULL_ENTRIES and table.nnz > FULL * height * size:
        return _by_dense_blocks(table, weights)
    if size**2 >= min(n_pairs(table) / 4, _MOST_FULL_ENTRIES) or lengths.max() > _LONGEST_ROW:
        return table.T.tocsr() @ scaled_rows(table, weights)
    distinct = np.unique(lengths)
    one, other = in_parallel(partial(_by_pairs, table, weights), [distinct[::2], distinct[1::2]])
    half = (one + other).reshape(size, size)
    return half + half.T


def difference(table: Sparse, square: Sparse | Array) -> Sparse | Array:
    """Dense if it is full enough, and otherwise sparse. A dense `square` is overwritten."""
    most = FULL * table.shape[0] * table.shape[1]
    if not isinstance(square, np.ndarray):
        found = sparse.csr_array(table - square)
        return found.toarray() if found.nnz > most else found
    entries = table.tocoo()
    np.negative(square, out=square)[entries.row, entries.col] += entries.data
    return square if np.count_nonzero(square) > most else sparse.csr_array(square)
