"""T' diag(w) T for a sparse table T."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from binsframe.core.arrays import FULL, Array, Sparse, slices_of, starts_of
from binsframe.core.threads import blocks, in_parallel

_MOST_FULL_ENTRIES = 4_000_000  # of a result that is built dense, in the expectation that it will be full
_BLOCK_PAIRS = 4_000_000  # which take 24 MB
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


def _lower_triangle(table: Sparse, weights: Array, rows: Array) -> Array:
    """Of some rows' sum, flat. It takes each pair of a row's sorted entries once, where scipy takes it twice.

    The longest rows come first, so those that have an entry of any rank are the first so many.
    """
    lengths, size = table.indptr[rows + 1] - table.indptr[rows], table.shape[1]
    ranks = np.arange(lengths[0])
    entries, counts = table.indptr[rows] + ranks[:, None], np.searchsorted(-lengths, -ranks)
    columns, values = table.indices.take(entries, mode="clip"), table.data.take(entries, mode="clip")
    values *= np.sqrt(weights[rows])
    count = (starts := starts_of(counts * (ranks + 1)))[-1]
    cells, products = np.empty(count, np.int32), np.empty(count)
    for rank, (own, run) in enumerate(zip(counts, slices_of(starts), strict=True)):
        later = columns[rank, :own]
        np.add(later * (later + 1) // 2, columns[: rank + 1, :own], out=cells[run].reshape(-1, own))
        np.multiply(values[rank, :own], values[: rank + 1, :own], out=products[run].reshape(-1, own))
    # Unlike bincount, a sparse column adds up its repeated cells while other threads run.
    column = sparse.csc_array((products, cells, np.array([0, count], np.int32)), (size * (size + 1) // 2, 1))
    return np.asarray(column @ np.ones(1))


def _by_pairs(table: Sparse, weights: Array) -> Array:
    table.sort_indices()
    lengths, runs = np.diff(table.indptr), []
    waiting = np.argsort(-lengths)[: np.count_nonzero(lengths)]
    while len(waiting):
        run, waiting = np.split(waiting, [_BLOCK_PAIRS // lengths[waiting[0]] ** 2 + 1])
        runs.append(run)
    square, is_lower = np.empty((table.shape[1],) * 2), np.tri(table.shape[1], dtype=bool)
    square[is_lower] = square.T[is_lower] = sum(in_parallel(partial(_lower_triangle, table, weights), runs))
    return square


def weighted_square(table: Sparse, weights: Array) -> Sparse | Array:
    """No weight may be negative."""
    height, size = table.shape
    if size**2 < _MOST_FULL_ENTRIES and table.nnz > FULL * height * size:
        return _by_dense_blocks(table, weights)
    if size**2 >= min(n_pairs(table) / 4, _MOST_FULL_ENTRIES):
        return table.T.tocsr() @ scaled_rows(table, weights)
    return _by_pairs(table, weights)


def difference(table: Sparse, square: Sparse | Array) -> Sparse | Array:
    """Dense if it is full enough, and otherwise sparse. A dense `square` is overwritten."""
    most = FULL * table.shape[0] * table.shape[1]
    if not isinstance(square, np.ndarray):
        found = sparse.csr_array(table - square)
        return found.toarray() if found.nnz > most else found
    entries = table.tocoo()
    np.negative(square, out=square)[entries.row, entries.col] += entries.data
    return square if np.count_nonzero(square) > most else sparse.csr_array(square)
