"""The fitted binscatter, from which frames, predictions and charts are drawn without the rows."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import polars as pl

from binsframe.bins.edges import in_single, slack_of
from binsframe.core.arrays import Array
from binsframe.core.splines.grids import loose_points
from binsframe.errors import BinsError, InferenceWarning, Notes, gathering_warnings
from binsframe.groups import report
from binsframe.inference.layers import Layer, Series
from binsframe.output import schemas
from binsframe.output.curves import curve_columns, curve_frame
from binsframe.output.display import Display
from binsframe.output.figures import Labels
from binsframe.output.schemas import Publisher
from binsframe.output.summary import Fact, Summary
from binsframe.output.tables.fits import fit_sheet
from binsframe.output.tables.sheet import Sheet
from binsframe.request import values
from binsframe.sample.numbers import Axis, to_float
from binsframe.sources.frame import Frame
from binsframe.sources.polars import PolarsFrame
from binsframe.sources.zones import on_own_clock
from binsframe.verbs.fit import FitResult

ResultT = TypeVar("ResultT")


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Display, Generic[ResultT]):
    """What `df.bins.fit(...)` returns. It is immutable and holds no rows.

    Its frames are polars or pandas, as the input was.

    >>> fit = df.bins.fit("y", "x", controls="w", nbins=10, poly=1)
    >>> print(fit)
    Binscatter of y on x
    Slope: ... (s.e. ...), n = 1,000, p ...
    Controls: w
    ...
    """

    _publisher: Publisher
    _fitted: FitResult
    _conf_level: float
    _heading: tuple[Fact, ...]

    @property
    def _series(self) -> list[Series]:
        return self._fitted.series

    def tidy(self) -> ResultT:
        """The curve frame that `reg` returns.

        >>> df.bins.fit("y", "x", nbins=10).tidy().shape
        (10, 20)
        """
        frame: ResultT = curve_frame(self._publisher, self._series, self._conf_level)
        return frame

    def _in_order(self) -> list[int]:
        return sorted(range(len(self._series)), key=lambda index: self._series[index].unit)

    def glance(self) -> ResultT:
        """A row for each group, outcome and model: its rows, bins, critical value and convergence.

        >>> df.bins.fit("y", "x", nbins=10).glance().select("nobs", "nbins", "method").row(0)
        (1000, 10, 'given')
        """
        order = self._in_order()
        rows = [self._fitted.details[index].glance for index in order]
        groups = [self._series[index].unit for index in order]
        frame: ResultT = self._publisher.from_rows(schemas.GLANCE, rows, groups)
        return frame

    def coefficients(self) -> ResultT:
        """The controls' coefficients in the dots' fit, with p-values and limits.

        A GLM's are on the scale of its index. A control that was dropped has nulls.

        >>> df.bins.fit("y", "x", controls="w", nbins=10).coefficients()["term"].to_list()
        ['w']
        """
        frame: ResultT = self._publisher.from_rows(schemas.COEFFICIENTS, *self._coefficient_rows())
        return frame

    def _coefficient_rows(self) -> tuple[list[dict[str, Any]], list[int]]:
        """With each row's group."""
        order, details = self._in_order(), self._fitted.details
        with gathering_warnings():
            report("The table of coefficients", *(details[index].coefficients for index in order))
        rows, groups = [], []
        for index in order:
            series = self._series[index]
            if (found := details[index].coefficients.get(series.unit)) is None:
                continue
            columns = (found.names, found.estimate, found.std_error, *found.tests(), *found.limits(self._conf_level))
            for row in zip(*columns, strict=True):
                rows.append(dict(zip(schemas.COEFFICIENTS, (*row, series.model, series.outcome), strict=True)))
                groups.append(series.unit)
        return rows, groups

    def predict(self, x: Any, layer: str | None = None) -> ResultT:
        """One layer at your own x, in your order, as a curve frame.

        `layer` is one that was fitted, by default the first. The curve is not extrapolated: outside a
        group's range of x the estimate is null, with a warning.

        >>> fit = df.bins.fit("y", "x", nbins=10, band=True)
        >>> fit.predict([0.25, 0.5], layer="band")["x"].to_list()
        [0.25, 0.5]
        """
        names = tuple(dict.fromkeys(each.name for each in self._series[0].layers if each.name != "slope"))
        if layer is not None and layer not in names:
            raise BinsError(f"layer={layer!r} was not fitted. This fit has {', '.join(map(repr, names))}.")
        positions, notes, series = self._positions(x), Notes(), []
        for each in self._series:
            chosen = [own for own in each.layers if own.name == (layer or names[0])]
            moved = [_at(own, positions, self._publisher.axis) for own in chosen]
            if outside := int((moved[0].points.bin < 0).sum()):
                text = (
                    f"{outside:,} of the {len(positions):,} x are missing or outside the fitted range, and get nulls."
                )
                notes.add(InferenceWarning, "outside", text, each.label)
            series.append(replace(each, layers=moved))
        notes.warn()
        frame: ResultT = curve_frame(self._publisher, series, self._conf_level)
        return frame

    def _positions(self, x: Any) -> Array:
        axis = self._publisher.axis
        if isinstance(x, pl.Series) and Axis("x", x.dtype).is_date == axis.is_date:
            return to_float(x, "x").to_numpy()
        if getattr(x, "ndim", 0) == 1 and getattr(x.dtype, "kind", "") in "fiu" and not axis.is_date:
            return np.asarray(x, dtype=float)
        given = values.several(x)
        known = [not (value is None or value is pd.NA or value != value) for value in given]
        positions = np.full(len(given), np.nan)
        positions[known] = axis.floats(itertools.compress(given, known), "x")
        return positions

    def at(self) -> ResultT:
        """The evaluation point: each control's `value`, and each level's share, by `term`.

        >>> df.bins.fit("y", "x", controls="w", at={"w": 2}, nbins=10).at().rows()
        [('w', 2.0)]
        """
        terms = [(group, name, value) for group, own in enumerate(self._fitted.points) for name, value in own]
        rows = [{"term": name, "value": value} for _, name, value in terms]
        frame: ResultT = self._publisher.from_rows(schemas.AT, rows, [group for group, _, _ in terms])
        return frame

    def grid(self) -> ResultT:
        """The points `x` over which suprema run. Add fitted values to make a `Fitted`.

        >>> df.bins.fit("y", "x", nbins=10, sim_grid=5).grid().shape
        (59, 1)
        """
        by_group: dict[int, Array] = {}
        for series, details in zip(self._series, self._fitted.details, strict=True):
            by_group[series.unit] = np.union1d(by_group.get(series.unit, []), details.grid)
        groups = np.repeat(list(by_group), [len(x) for x in by_group.values()])
        frame: ResultT = self._publisher.frame(schemas.GRID, {"x": np.concatenate(list(by_group.values()))}, groups)
        return frame

    def _curve(self) -> pl.DataFrame:
        columns, groups = curve_columns(self._series, self._conf_level, self._publisher.axis.name)
        return self._publisher.polars(schemas.CURVE, columns, groups)

    def _result(self) -> Frame:
        curve, offset = self._curve(), self._publisher.axis.offset
        return PolarsFrame(
            curve.with_columns(on_own_clock(curve[name], offset) for name in ("x", "bin_left", "bin_right"))
        )

    def _labels(self) -> Labels:
        outcomes, x, *_ = self._heading
        return {"outcome": outcomes.formulas, "term": x.formulas}

    def _summary(self) -> Summary:
        details = self._fitted.details
        rows = [{"series": self._series[index].label, **details[index].glance} for index in self._in_order()]
        return Summary(self._heading, self._curve(), rows, self._publisher.axis.offset)

    def _sheet(self) -> Sheet:
        labels = {series.unit: series.label for series in self._series}
        rows = [row | {"series": labels[group]} for row, group in zip(*self._coefficient_rows(), strict=True)]
        return fit_sheet(self._summary(), rows)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def _as_stored(x: Array, edges: Array, axis: Axis) -> Array:
    """A point that is an edge but for rounding is moved onto it, and so falls in the bin of the rows there."""
    above = np.clip(np.searchsorted(edges, x), 1, len(edges) - 1)
    nearest = edges[np.where(x - edges[above - 1] < edges[above] - x, above - 1, above)]
    is_on = np.abs(x - nearest) <= slack_of(nearest, axis)
    near = np.flatnonzero(np.isclose(x, nearest, rtol=1e-6, atol=0))
    is_on[near] |= in_single(x[near], axis) == nearest[near]
    return np.where(is_on, nearest, x)


def _at(layer: Layer, x: Array, axis: Axis) -> Layer:
    assert layer.geometry is not None
    geometry = layer.geometry
    stored = _as_stored(x, np.sort(np.r_[geometry.low, geometry.high]), axis)
    inside = (stored >= geometry.low[0]) & (stored <= geometry.high[-1])
    points = loose_points(stored, np.where(inside, geometry.partition.locate(stored), -1))
    return replace(layer, points=replace(points, x=x))
