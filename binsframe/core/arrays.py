"""Array aliases and small helpers shared by the numerics."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which ships no types

FULL = 0.1  # the share of its entries from which a matrix is better held dense
CACHED_ROWS = 1 << 16  # so many stay in cache; with fewer, threads spend their time handing over the interpreter


def starts_of(sizes: Any) -> Array:
    """Where each of consecutive runs begins, followed by the total."""
    starts = np.zeros(len(sizes) + 1, dtype=np.int64)
    starts[1:] = sizes
    return starts.cumsum(out=starts)


def slices_of(starts: Array) -> list[slice]:
    """The runs themselves."""
    return list(itertools.starmap(slice, itertools.pairwise(starts.tolist())))


def as_run(places: Array) -> Array | slice:
    """Rising places, as a slice if they adjoin, which takes no copy."""
    first, last = int(places[0]), int(places[-1])
    return slice(first, last + 1) if last - first < len(places) else places


def divide(top: Any, bottom: Any, otherwise: float = 0.0) -> Array:
    """top / bottom, and `otherwise` where the bottom is not positive."""
    quotient: Array = np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, otherwise), where=bottom > 0)
    return quotient


def moved_by(directions: Array) -> Array:
    """The coefficients that any of these directions, one a column, changes by more than rounding."""
    return np.asarray((np.abs(directions) > 1e-6).any(axis=1))


def in_blocks(function: Callable[..., Sequence[Array]], *columns: Array) -> Sequence[Array]:
    """An elementwise function whose results are of one type, a block at a time, so that its steps stay in cache."""
    length, block = len(columns[0]), CACHED_ROWS
    if length <= block:
        return function(*columns)
    results: Any = None
    for start in range(0, length, block):
        parts = function(*(column[start : start + block] for column in columns))
        if results is None:  # as one array: the system would take several smaller ones back, and fetch them again
            results = np.empty((len(parts), length), parts[0].dtype)
        for result, part in zip(results, parts, strict=True):
            result[start : start + block] = part
    return list(results)


def hankel(moments: Array, rows: int, columns: int) -> Array:
    """From each bin's sums of tᵃ, the sums of tᵃ·tᵇ."""
    return moments.take(np.arange(rows)[:, None] + np.arange(columns), axis=1)


def midpoint(low: Array, high: Array) -> Array:
    """A point in [low, high), even for neighbouring floats; low itself where the two are equal."""
    middle = low + (high - low) / 2
    return np.where(middle < high, middle, low)
