"""Each group's sums of products with the numeric controls. They need no bins, and grow with the controls' square."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, slices_of
from binsframe.sample.factors import group_starts

_BLOCK = 16_384  # rows that stay in the processor's cache
_FEW_CONTROLS = 4
_SHORT_RUN = 4000  # rows whose arithmetic costs less than a call from Python


def _dots(one: Array, other: Array, starts: Array) -> Array:
    """Within each run of rows. None is empty."""
    if len(one) < _SHORT_RUN * (len(starts) - 1):
        return np.asarray(np.add.reduceat(one * other, starts[:-1]))
    return np.array([one[run] @ other[run] for run in slices_of(starts)])


def control_totals(rows: pl.DataFrame, names: Sequence[str], n_groups: int, score: Array) -> Array:
    """Group × control: Σ u w."""
    (groups, starts), totals = group_starts(rows), np.zeros((n_groups, len(names)))
    for column, name in zip(totals.T, names, strict=True):
        column[groups] = _dots(rows[name].to_numpy(), score, starts)
    return totals


def control_products(rows: pl.DataFrame, names: Sequence[str], n_groups: int, curvature: Array | None) -> Array:
    """Group × control × control: Σ c w w'."""
    (groups, starts), controls = group_starts(rows), [rows[name].to_numpy() for name in names]
    products = np.zeros((n_groups, len(names), len(names)))
    if len(names) <= _FEW_CONTROLS:  # BLAS takes longer over so narrow a matrix than over each pair of its columns
        for one, control in enumerate(controls):
            weighted = control if curvature is None else control * curvature
            for other in range(one + 1):
                products[groups, one, other] = products[groups, other, one] = _dots(weighted, controls[other], starts)
        return products
    for group, run in zip(groups, slices_of(starts), strict=True):
        for start in range(run.start, run.stop, _BLOCK):
            part = slice(start, min(start + _BLOCK, run.stop))
            block = np.array([own[part] for own in controls])
            products[group] += (block if curvature is None else block * curvature[part]) @ block.T
    return products
