"""Each group's sums of products with the numeric controls. They need no bins, and grow with the controls' square."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.sample.factors import group_runs

_BLOCK = 16_384  # rows that stay in the processor's cache
_TERMS_FOR_A_CALL = 5000  # that numpy adds in the time that it takes to hand a group to BLAS
_FEW_GROUPS = 8

Runs = list[tuple[int, slice]]


def _are_short(runs: Runs, terms_a_row: int) -> bool:
    return len(runs) > _FEW_GROUPS and runs[-1][1].stop * terms_a_row < _TERMS_FOR_A_CALL * len(runs)


def _sums_within(runs: Runs, n_groups: int, values: Array) -> Array:
    sums = np.zeros(n_groups)
    sums[[group for group, _ in runs]] = np.add.reduceat(values, [run.start for _, run in runs])
    return sums


def control_totals(rows: pl.DataFrame, names: Sequence[str], n_groups: int, score: Array) -> Array:
    """Group × control: Σ u w."""
    controls, runs = [rows[name].to_numpy() for name in names], group_runs(rows) if names else []
    if _are_short(runs, 1):
        return np.column_stack([_sums_within(runs, n_groups, control * score) for control in controls])
    totals = np.zeros((n_groups, len(names)))
    for group, run in runs:
        totals[group] = [control[run] @ score[run] for control in controls]
    return totals


def control_products(rows: pl.DataFrame, names: Sequence[str], n_groups: int, curvature: Array | None) -> Array:
    """Group × control × control: Σ c w w'."""
    controls, runs = [rows[name].to_numpy() for name in names], group_runs(rows) if names else []
    size, products = len(names), np.zeros((n_groups, len(names), len(names)))
    if _are_short(runs, size * (size + 1) // 2):
        weighted = controls if curvature is None else [control * curvature for control in controls]
        for one, other in itertools.combinations_with_replacement(range(size), 2):
            sums = _sums_within(runs, n_groups, weighted[one] * controls[other])
            products[:, one, other] = products[:, other, one] = sums
        return products
    for group, run in runs:
        for start in range(run.start, run.stop, _BLOCK):
            part = slice(start, min(start + _BLOCK, run.stop))
            block = np.array([control[part] for control in controls]) if size > 1 else controls[0][None, part]
            products[group] += (block if curvature is None else block * curvature[part]) @ block.T
    return products
