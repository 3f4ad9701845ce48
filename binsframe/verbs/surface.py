"""surface: the binscatter in two variables, with one constant for each occupied cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl

from binsframe.bins.grid_selection import CONSTANT, choose_grid
from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.estimand import Values
from binsframe.core.splines.cells import Cells
from binsframe.errors import BinningWarning, BinsError, ControlWarning, warn
from binsframe.fitting.bases import Shape
from binsframe.fitting.losses import loss_for
from binsframe.fitting.point import EvaluationPoint, incomparable_levels
from binsframe.groups import Failure, report
from binsframe.inference.simulation import Simulation
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method
from binsframe.verbs.model import Rows


@dataclass(frozen=True)
class Surface:
    """Of one group, outcome and loss. The arrays run over the cells that are shown."""

    group: int
    label: str | None
    outcome: str
    model: str
    cells: Cells
    shown: Array
    values: Values
    interval: tuple[Array, Array] | None
    band: tuple[Array, Array] | None


def _refuse_equal_axes(sample: Sample) -> None:
    first, second = sample.roles.axes
    one, other = sample.summary(first), sample.summary(second)
    may_be_equal = np.array_equal(one.low, other.low) and np.array_equal(one.high, other.high)
    differing = (pl.col(first.alias) != pl.col(second.alias)).sum()
    if may_be_equal and not sample.rows.reduce("comparing the axes", lambda batch: batch.select(differing).item()):
        raise BinsError(f"{first.what} and {second.what} are equal in every row. Use two different columns, or reg.")


def _large_enough(cells: Cells, least: int) -> Array:
    shown = np.flatnonzero(cells.count >= least)
    if not len(shown):
        raise Failure(f"Every cell has too few rows for min_bin_size={least}. Lower it, or use fewer bins.")
    if len(shown) < len(cells):
        text = f"{len(cells) - len(shown):,} of {len(cells):,} cells have under {least:,} rows, and are withheld."
        warn(BinningWarning, "withheld", text)
    return shown


def _varying(curve: Curve, cells: Cells, sample: Sample) -> Curve:
    """Effects that explain an axis leave a single row or column of cells identified."""
    is_known = ~np.isnan(curve.at(cells.middles).estimate) | ~np.isnan(curve.boundary)
    for variable, places in zip(sample.roles.axes, cells.places, strict=True):
        if sample.factors and len(np.unique(places[is_known])) == 1 < len(np.unique(places)):
            raise Failure(
                f"{variable.what} has no variation between cells left once the effects and dummies are fitted. "
                "Use fewer or coarser effects, or a variable that varies within them."
            )
    return curve


def surface(sample: Sample, request: Request, method: Method) -> list[Surface]:
    _refuse_equal_axes(sample)
    point, layers = EvaluationPoint(sample, request.at), [layer.name for layer in request.layers.splines]
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    level = request.inference.conf_level
    # Small cells are fitted like any other, and only withheld from the result.
    binnings = [replace(binning, min_bin_size=None) for binning in request.binnings]

    def evaluated(
        shown: Array, cells: Cells, group: int, curves: dict[int, Curve], outcome: str, model: str
    ) -> Surface:
        points, curve = cells.middles.where(shown), curves.get(group)
        nulls = np.full(len(shown), np.nan)
        values = Values(nulls, nulls) if curve is None else curve.at(points)
        interval = values.limits(NormalDist().inv_cdf(0.5 + level / 2), uniform=False) if "ci" in layers else None
        band = None
        if "band" in layers and curve is not None:
            band = values.limits(simulation.critical_values({group: (curve, points)}, level)[group], uniform=True)
        return Surface(group, sample.groups.labels[group], outcome, model, cells, shown, values, interval, band)

    results: list[Surface] = []
    for outcome in sample.roles.outcomes:
        sharing = sample.roles.outcomes if request.binning.same_bins else (outcome,)
        grid = choose_grid(sample, list(map(sample.roles.selected_on, sharing)), binnings, request.stopping)
        shown = sample.groups.map(
            lambda group, cells: _large_enough(cells, request.binning.min_bin_size or 1), grid.cells
        )
        report("The surface", shown)
        has_limits, n_groups = request.layers.have_limits, sample.n_groups
        rows = Rows(sample, outcome, list(grid.cells), point, request, method, 0, has_limits, grid.binner)
        for loss in map(loss_for, request.losses):
            checked = rows.fitter(loss, binnings[0])
            curves = checked.curves(Shape((CONSTANT,) * n_groups), (0,) * n_groups, with_variance=has_limits)
            curves = curves.map(partial(_varying, sample=sample), grid.cells)
            report("The surface", curves)
            if text := incomparable_levels(sample, bool(checked.fitter.binned.unreachable_shares)):
                warn(ControlWarning, "incomparable", text.partition(" If the groups")[0])
            of_group = partial(evaluated, curves=curves.results, outcome=outcome.name, model=loss.name)
            results += shown.map(of_group, grid.cells, sample.groups).results.values()
    return sorted(results, key=lambda result: result.group)
