"""Values that are equal but for rounding, as 0.1 + 0.2 and 0.3 are, and the decimals at which they agree."""

from __future__ import annotations

import math

import numpy as np
import polars as pl

from binsframe.core.arrays import Array

# The widest gap that may be rounding, relative to the values, and how many times wider every other gap must be.
_DOUBLE = 1e-9, 1e5
_SINGLE = 1e-4, 1e3


def is_single(values: Array) -> bool:
    """Whether single precision holds these values, whatever their type is now."""
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


def _noise(values: Array, widest: float, contrast: float) -> Array:
    """The gaps that are rounding. Data that is merely dense has gaps of every size, and so none."""
    gaps, sizes = np.diff(values), np.abs(values)
    # What is left of a zero has no size of its own. In a positive column, a tiny value is just that.
    least = np.median(sizes) if values[0] <= 0 <= values[-1] else 0.0
    scale = np.minimum(np.maximum(sizes[1:], least), values[-1] - values[0])
    is_whole = values == np.floor(values)
    is_noise = (gaps <= widest * scale) & ~(is_whole[1:] & is_whole[:-1])
    if is_noise.all() or not is_noise.any() or gaps[~is_noise].min() < contrast * gaps[is_noise].max():
        return gaps[:0]
    return np.asarray(gaps[is_noise])


def agreeing_decimals(some: Array) -> int | None:
    """From some of a column's values. None if no two of them differ by rounding alone."""
    values = np.unique(some[np.abs(some) < 1e100])
    if len(values) < 3:
        return None
    if len(noise := _noise(values, *_DOUBLE)):
        decimals = math.floor(-math.log10(1000 * noise.max()))
        return decimals if 0 <= decimals <= 22 else None  # the powers of ten that a float holds exactly
    if is_single(values) and len(noise := _noise(values, *_SINGLE)) >= 3:
        # So few digits leave room for chance, so the values must also lie at those decimals already.
        decimals = math.floor(-math.log10(30 * noise.max()))
        if 0 <= decimals <= 22 and np.abs(values - values.round(decimals)).max() <= 4 * noise.max():
            return decimals
    return None


def rounded(column: pl.Series, decimals: int) -> pl.Series:
    values = column.cast(pl.Float64).to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(np.abs(values) * 10.0**decimals < 2**52, values.round(decimals) + 0.0, values)
    return pl.Series(column.name, values, nan_to_null=True).cast(column.dtype)
