"""T' diag(w) T for a sparse table T, by whichever way is quickest for how full T and the result are."""

from __future__ import annotations

import operator
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from binsframe.core.arrays import FULL, Array, Sparse, slices_of, starts_of
from binsframe.core.sparse_rows import rows_of
from binsframe.core.threads import blocks, in_parallel

_MOST_FULL_ENTRIES = 4_000_000  # of a result that is built dense, in the expectation that it will be full
_MANY_PAIRS = 600_000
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
        block: Array = rows_of(table, rows.start, rows.stop).toarray()
        block *= np.sqrt(weights[rows, None])
        return block.T @ block

    return np.asarray(sum(in_parallel(of_block, blocks(len(weights), max(_BLOCK_ENTRIES // table.shape[1], 1024)))))


def _triangle(size: Any) -> Any:
    return size * (size + 1) // 2


def _lower_pairs(table: Sparse, weights: Array, rows: Array) -> Array:
    """The lower triangle, row after row, of the sum over some of the table's rows. The longest come first."""
    starts = table.indptr[rows]
    lengths = table.indptr[rows + 1] - starts
    # Rank × row. The rows that have a rank are a run, and the rest is never read.
    entries = starts + np.arange(lengths[0])[:, None]
    columns, values = table.indices.take(entries, mode="clip"), table.data.take(entries, mode="clip")
    values *= np.sqrt(weights[rows])
    counts = np.searchsorted(-lengths, -np.arange(lengths[0]))
    bounds = starts_of(counts * np.arange(1, len(counts) + 1))
    cells, products = np.empty(bounds[-1], np.intp), np.empty(bounds[-1])
    for rank, (count, own) in enumerate(zip(counts, slices_of(bounds), strict=True)):
        np.add(_triangle(columns[rank, :count]), columns[: rank + 1, :count], out=cells[own].reshape(-1, count))
        np.multiply(values[rank, :count], values[: rank + 1, :count], out=products[own].reshape(-1, count))
    return np.bincount(cells, products, _triangle(table.shape[1]))


def _by_pairs(table: Sparse, weights: Array) -> Array:
    """Each pair of a row's sorted entries once. scipy takes it twice, after a pass that counts the result."""
    size, lengths = table.shape[1], np.diff(table.indptr)
    waiting, runs = np.argsort(-lengths)[: np.count_nonzero(lengths)], []
    while len(waiting):
        # Each run of rows starts a triangle of its own, and should have enough pairs to be worth one.
        count = max(_triangle(size), _MANY_PAIRS) // _triangle(int(lengths[waiting[0]]))
        runs.append(waiting[:count])
        waiting = waiting[count:]
    lower = reduce(operator.iadd, in_parallel(partial(_lower_pairs, table, weights), runs))
    square, is_lower = np.empty((size, size)), np.tri(size, dtype=bool)
    square[is_lower] = square.T[is_lower] = lower
    return square


def _by_sparse_product(table: Sparse, weights: Array, is_large: bool) -> Sparse:
    size = table.shape[1]
    if not is_large:
        return table.T.tocsr() @ scaled_rows(table, weights)
    left, right = in_parallel(operator.call, [table.T.tocsr, lambda: scaled_rows(table, weights)])
    parts = in_parallel(lambda rows: rows_of(left, rows.start, rows.stop) @ right, blocks(size, -(-size // 4)))
    return sparse.vstack(list(parts), format="csr")


def weighted_square(table: Sparse, weights: Array) -> Sparse | Array:
    """No weight may be negative."""
    (height, size), pairs = table.shape, n_pairs(table)
    if size**2 < _MOST_FULL_ENTRIES and table.nnz > FULL * height * size:
        return _by_dense_blocks(table, weights)
    if size**2 < min(pairs / 4, _MOST_FULL_ENTRIES) and pairs > _MANY_PAIRS and table.has_canonical_format:
        return _by_pairs(table, weights)
    return _by_sparse_product(table, weights, pairs > _MANY_PAIRS)


def difference(table: Sparse, square: Sparse | Array) -> Sparse | Array:
    """Dense if it is full enough, and otherwise sparse. A dense `square` is overwritten."""
    most = FULL * table.shape[0] * table.shape[1]
    if not isinstance(square, np.ndarray):
        found = sparse.csr_array(table - square)
        return found.toarray() if found.nnz > most else found
    entries = table.tocoo()
    np.negative(square, out=square)[entries.row, entries.col] += entries.data
    return square if np.count_nonzero(square) > most else sparse.csr_array(square)
