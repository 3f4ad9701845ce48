"""Between Student's t and the normal distribution, by equal tails."""

import numpy as np
from scipy import special

from binsframe.core.arrays import Array


def t_critical_value(gaussian: float | Array, df: Array) -> Array:
    """The value with the same tail under t."""
    # The quantile is slow, and neighbouring points often share one.
    gaussian, is_fresh = np.broadcast_to(gaussian, df.shape), np.ones(len(df), dtype=bool)
    is_fresh[1:] = (df[1:] != df[:-1]) | (gaussian[1:] != gaussian[:-1])
    gaussian, df = gaussian[is_fresh], df[is_fresh]
    with np.errstate(all="ignore"):
        student = -special.stdtrit(df, special.ndtr(-gaussian))
    return np.asarray(np.where(np.isfinite(df), np.maximum(student, gaussian), gaussian)[is_fresh.cumsum() - 1])


def as_gaussian(t: Array, df: Array) -> Array:
    """The inverse: the normal value that has the tail of t."""
    if np.isinf(df).all():
        return t
    size = -special.ndtri(special.stdtr(df, -np.abs(t)))
    return np.asarray(np.sign(t) * np.minimum(size, np.abs(t)))
