"""Sums of products of columns within keys: the one reduction that every estimator rests on."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.core.arrays import Array, Sparse
from binsframe.core.sums_by_key import sums_by, sums_by_pair
from binsframe.core.threads import blocks
from binsframe.sources.totals import aggregate

Monomial = tuple[str, ...]  # the product of these columns; of none, 1


_MOST_COUNTED_TERMS = 3
_MOST_QUERY_KEYS = 2_000
_COUNTED_ROWS = 1 << 17  # of a block: each sum has a cost of its own to repay
_ROWS_FOR_A_KEY = 20  # of a block, so that adding up the blocks costs little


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


def counted_sums(rows: pl.DataFrame, key: str, size: int, terms: Sequence[Monomial]) -> Array:
    """`dense_sums` without a query. Unlike a query, it builds each product on the one before."""
    dense = np.zeros((size, len(terms)))
    for some in blocks(rows.height, max(_COUNTED_ROWS, _ROWS_FOR_A_KEY * size)):
        block = rows.slice(some.start, some.stop - some.start)
        for index, sums in enumerate(sums_by(block[key].to_numpy(), size, _products(block, terms))):
            dense[:, index] += sums
    return dense


def dense_sums(rows: pl.DataFrame, key: str, size: int, terms: Sequence[Monomial]) -> Array:
    """key × term, for keys numbered from 0 to `size`."""
    # A query fuses its products with their sums, but starting it and hashing the keys cost more than a few sums do.
    is_small = rows.height < limits.FEWEST_QUERY_ROWS
    if is_small or (size > 1 and len(terms) <= _MOST_COUNTED_TERMS) or size > _MOST_QUERY_KEYS:
        return counted_sums(rows, key, size, terms)
    dense = np.zeros((size, len(terms)))
    if terms:
        totals = [
            (reduce(operator.mul, map(pl.col, term)).sum() if term else pl.len()).alias(f"s{index}")
            for index, term in enumerate(terms)
        ]
        table = aggregate(rows, [key] if size > 1 else [], totals)
        keys = table.drop_in_place(key).to_numpy() if size > 1 else 0
        dense[keys] = np.array([column.to_numpy() for column in table.get_columns()], dtype=float).T
    return dense


def cross_table(rows: pl.DataFrame, one: str, other: str, shape: tuple[int, int], terms: Sequence[Monomial]) -> Sparse:
    """The sums within each pair of keys, with the terms side by side."""
    return sums_by_pair(rows[one].to_numpy(), rows[other].to_numpy(), shape, _products(rows, terms), len(terms))
