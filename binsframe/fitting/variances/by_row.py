"""Variances of independent rows: the robust ones, and the classical one of even noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide, slices_of
from binsframe.core.equations.sums import Products
from binsframe.core.equations.system import Leverage, System
from binsframe.errors import BinsError
from binsframe.fitting.design import Design, frequencies, over, times
from binsframe.fitting.keyed_sums import sums_by_group
from binsframe.fitting.losses.base import RowTerms
from binsframe.fitting.variances.sandwich import Middle, MiddleOf, Sandwich, SandwichVariance
from binsframe.sample.factors import group_starts
from binsframe.sample.variables import Roles

_LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}


def _leverages(design: Design, leverages: dict[int, Leverage], batch: pl.DataFrame, row: RowTerms) -> Array:
    layout, forms = design.layout, np.zeros(batch.height)
    groups, starts = group_starts(batch)
    for group, run in zip(groups.tolist(), slices_of(starts), strict=True):
        if group in leverages:
            rows, bins = batch[run], layout.bins[group]
            forms[run] = leverages[group].of_rows(
                rows["bin"].to_numpy().astype(np.int64) - bins.start,
                design.within_bins(rows),
                [rows[name].to_numpy() for name in design.numeric],
                [rows[name].to_numpy().astype(np.int64) - layout.levels[group].start for name in design.levels],
                bins.stop - bins.start,
            )
    return over(times(row.curvature, forms), frequencies(batch))


def _squares(
    design: Design, leverages: dict[int, Leverage], power: int, batch: pl.DataFrame, row: RowTerms
) -> Products:
    square = over(row.score**2, frequencies(batch)) if row.square is None else row.square
    if power:
        # A row of leverage 1 is fitted exactly, and adds nothing.
        rest = 1 - _leverages(design, leverages, batch, row)
        square = divide(square, (rest * (rest > 1e-9)) ** power)
    return design.products(batch, square)


def _dispersion(n_groups: int, batch: pl.DataFrame, row: RowTerms) -> Array:
    ones = np.ones(batch.height)
    noise, curvature = row.dispersion or (divide(row.score**2, times(row.curvature, ones)), ones)
    return sums_by_group(batch, n_groups, noise, times(frequencies(batch), curvature))


@dataclass(frozen=True)
class ByRow(SandwichVariance):
    name: str = "robust"

    def check(self, roles: Roles) -> None:
        if self.name in _LEVERAGE_POWERS and len(roles.absorb) > 1:
            raise BinsError(
                f"vcov={self.name!r} is built for one absorbed factor, and there are {len(roles.absorb)}. "
                "Pass the smaller ones as categorical=, or use vcov='robust'."
            )

    def middles(self, sandwich: Sandwich) -> MiddleOf:
        power = _LEVERAGE_POWERS.get(self.name, 0)
        leverages = sandwich.systems.map(lambda system: system.leverage()).results if power else {}
        squares = sandwich.sum(partial(_squares, sandwich.design, leverages, power))
        of_groups = sandwich.binned.layout.products_for(sandwich.solution.bases.results, squares)
        is_scaled = self.name == "robust" and not sandwich.solution.has_known_variance

        def middle(system: System, group: int, n: float, k: int) -> Middle:
            return Middle((n / (n - k) if is_scaled else 1.0) * system.row_meat(of_groups[group]))

        return middle


class Classical(SandwichVariance):
    has_even_noise = True

    def middles(self, sandwich: Sandwich) -> MiddleOf:
        if sandwich.solution.has_known_variance:
            return ByRow().middles(sandwich)
        noise, curvature = sandwich.sum(partial(_dispersion, sandwich.binned.sample.n_groups))
        dispersion = divide(noise, curvature, np.nan)
        return lambda system, group, n, k: Middle(float(dispersion[group] * n / (n - k)))
