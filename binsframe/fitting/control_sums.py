"""Each group's sums of products with the numeric controls. They need no bins, and grow with the controls' square."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.sample.factors import group_runs

_BLOCK = 16_384  # rows that stay in the processor's cache
_FEW_CONTROLS = 4


def control_totals(rows: pl.DataFrame, names: Sequence[str], n_groups: int, score: Array) -> Array:
    """Group × control: Σ u w."""
    controls, runs = [rows[name].to_numpy() for name in names], group_runs(rows) if names else []
    totals = np.zeros((n_groups, len(names)))
    for group, run in runs:
        totals[group] = [control[run] @ score[run] for control in controls]
    return totals


def _products_of(controls: list[Array], curvature: Array | None) -> Array:
    size = len(controls)
    if size > _FEW_CONTROLS or (size > 1 and len(controls[0]) < _BLOCK):
        block = np.array(controls)
        return np.asarray((block if curvature is None else block * curvature) @ block.T)
    # BLAS takes longer over so narrow a matrix than over each pair of its columns.
    products = np.empty((size, size))
    for one, control in enumerate(controls):
        weighted = control if curvature is None else control * curvature
        products[one, one:] = products[one:, one] = [weighted @ other for other in controls[one:]]
    return products


def control_products(rows: pl.DataFrame, names: Sequence[str], n_groups: int, curvature: Array | None) -> Array:
    """Group × control × control: Σ c w w'."""
    controls, runs = [rows[name].to_numpy() for name in names], group_runs(rows) if names else []
    size, products = len(names), np.zeros((n_groups, len(names), len(names)))
    step = _BLOCK if size > _FEW_CONTROLS else 4 * _BLOCK
    for group, run in runs:
        for start in range(run.start, run.stop, step):
            part = slice(start, min(start + step, run.stop))
            products[group] += _products_of(
                [own[part] for own in controls], curvature if curvature is None else curvature[part]
            )
    return products
