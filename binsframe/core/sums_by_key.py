"""Sums of arrays within numbered keys, and within pairs of them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array, Sparse, starts_of
from binsframe.core.sparse_rows import sharing

_MANY_ROWS = 1 << 15
_GLIMPSE = 1 << 13  # rows

Columns = Iterable[Array | None]  # None stands for ones
Parts = tuple[Array, Array, Array]  # of a sparse table: its values, their columns, and where each row starts


def sums_by(keys: Array, size: int, columns: Columns) -> Iterator[Array]:
    """Each column's sums within keys that are numbered from 0 to `size`."""
    # scipy adds up a row's repeated entries in half the time of bincount, but is slow to start, and checks nothing.
    is_long = _MANY_ROWS < len(keys) < 2**31 and size < 2**31 and keys.itemsize >= 4
    if is_long:
        keys = keys.view(np.int32) if keys.dtype == np.uint32 else keys  # a cast would copy
        is_long = keys.view(f"u{keys.itemsize}").max() < size  # seen so, a negative key is a large one
    keys = keys.astype(np.int32 if is_long else np.intp, copy=False)
    for values in columns:
        if is_long and values is not None and len(values) == len(keys):
            row = np.ascontiguousarray(values, float), keys, np.array([0, len(keys)], np.int32)
            yield sharing(sparse.csr_array, (1, size), *row).toarray()[0]
        else:
            yield np.bincount(keys, values, size)


def _partners(one: Array, other: Array, size: int) -> Array | None:
    """For each value of one key, the only value of the other that it occurs with, if one is nested in the other."""
    partners = np.zeros(size, dtype=other.dtype)
    for some in (slice(_GLIMPSE), slice(None)):  # the first rows nearly always tell if it is not
        places = one[some].astype(np.intp)
        partners[places] = other[some]
        if (partners.take(places) != other[some]).any():
            return None
    return partners


def _few_cells(one: Array, other: Array) -> tuple[Array, Array, Array] | None:
    """If the pairs can be counted without sorting: the cell of each, and every cell's two keys."""
    # A factor's levels are a short run among those of all factors, and often few enough to count in a dense block.
    first, other_first = int(one.min()), int(other.min())
    height, breadth = int(one.max()) - first + 1, int(other.max()) - other_first + 1
    if height * breadth <= len(one):
        cells = one - first
        cells *= breadth
        cells -= other_first
        cells += other
        down, across = np.indices((height, breadth), one.dtype).reshape(2, -1)
        return cells, down + first, across + other_first
    if len(one) > _GLIMPSE and (partners := _partners(one, other, first + height)) is not None:
        return one, np.arange(len(partners), dtype=one.dtype), partners
    return None


def _by_counting(cells: Array, down: Array, across: Array, height: int, columns: Columns) -> Iterator[Parts]:
    counts = np.bincount(cells, minlength=len(down))
    occupied = np.flatnonzero(counts)
    places, starts = across[occupied], starts_of(np.bincount(down[occupied], minlength=height)).astype(cells.dtype)
    for values in columns:
        sums = counts.astype(float) if values is None else next(sums_by(cells, len(down), [values]))
        yield sums[occupied], places, starts


def _filled(values: Array | None, length: int) -> Array:
    return np.ones(length) if values is None else values.astype(float, copy=False)


def _in_order(values: Array, one: Array, other: Array, shape: tuple[int, int]) -> Sparse:
    """A table that may repeat a cell. Two changes of format are two counting sorts, where scipy would compare."""
    table = sparse.coo_array((values, (one, other)), shape)
    table.has_canonical_format = True  # so that repeats are not yet looked for
    return table.tocsc().tocsr()


def _without_repeats(table: Sparse) -> Parts:
    table.has_canonical_format, table.has_sorted_indices = False, True
    table.sum_duplicates()
    return table.data, table.indices, table.indptr


def _counts_by_sorting(one: Array, other: Array, height: int) -> Parts | None:
    """With no values to carry along, a pair is one small number, which numpy sorts faster. None if it is not small."""
    first = int(other.min())
    bits = (int(other.max()) - first).bit_length()
    if height << bits >= 2**31 or not _MANY_ROWS < len(one) < 2**31:
        return None
    cells = np.left_shift(one, bits, dtype=np.int32)
    cells += other - first
    cells.sort()
    is_edge = np.ones(len(cells) + 1, dtype=bool)
    np.not_equal(cells[1:], cells[:-1], out=is_edge[1:-1])
    edges = np.flatnonzero(is_edge)
    cells = cells.take(edges[:-1])
    starts = cells.searchsorted(np.arange(height + 1, dtype=np.int32) << bits)
    places = (cells & ((1 << bits) - 1)).astype(one.dtype, copy=False) + first
    return np.subtract(edges[1:], edges[:-1], dtype=float), places, starts.astype(one.dtype)


def _by_sorting(one: Array, other: Array, shape: tuple[int, int], columns: Columns, count: int) -> Iterator[Parts]:
    if count == 1:
        [values] = columns
        counts = _counts_by_sorting(one, other, shape[0]) if values is None else None
        yield _without_repeats(_in_order(_filled(values, len(one)), one, other, shape)) if counts is None else counts
        return
    order = _in_order(np.arange(len(one), dtype=one.dtype), one, other, shape)
    for values in columns:
        parts = _filled(values, len(one)).take(order.data), order.indices.copy(), order.indptr.copy()
        yield _without_repeats(sparse.csr_array(parts, shape))


def sums_by_pair(one: Array, other: Array, shape: tuple[int, int], columns: Columns, count: int) -> Sparse:
    """One key × the other, with the sums of the `count` columns side by side."""
    wide = shape[0], shape[1] * count
    if not len(one):
        return sparse.csr_array(wide)
    kind = np.int32 if max(*wide, len(one) * count) < 2**31 else np.int64
    one, other = one.astype(kind, copy=False), other.astype(kind, copy=False)
    few = _few_cells(one, other)
    tables = _by_sorting(one, other, shape, columns, count) if few is None else _by_counting(*few, shape[0], columns)
    first = next(tables)
    if count == 1:
        return sparse.csr_array(first, wide)
    # Every column has the same cells.
    sums, places = np.empty((len(first[0]), count)), np.empty((len(first[0]), count), dtype=kind)
    for index, (own, across, _) in enumerate(itertools.chain([first], tables)):
        sums[:, index], places[:, index] = own, across * count + index
    return sparse.csr_array((sums.ravel(), places.ravel(), first[2] * count), wide)
