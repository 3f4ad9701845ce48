"""Sums of arrays within numbered keys."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from binsframe.core.arrays import Array

_MANY_ROWS = 1 << 15


def sums_by(keys: Array, size: int, columns: Iterable[Array | None]) -> Iterator[Array]:
    """Each column's sums within keys that are numbered from 0 to `size`. None stands for ones."""
    # scipy adds up a row's repeated entries in half the time of bincount, but is slow to start, and checks no key.
    is_long = _MANY_ROWS < len(keys) < 2**31 and 0 <= keys.min() <= keys.max() < size < 2**31
    keys = keys.astype(np.int32 if is_long else np.intp, copy=False)
    for values in columns:
        if is_long and values is not None:
            yield sparse.csr_array((values, keys, np.array([0, len(keys)], np.int32)), (1, size), float).toarray()[0]
        else:
            yield np.bincount(keys, values, size)
