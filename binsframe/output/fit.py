"""The fitted binscatter, from which frames, predictions and charts are drawn without the rows."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.derived import Contrast
from binsframe.core.splines.grids import Points
from binsframe.errors import BinsError, InferenceWarning, Notes, concerning, gathering_warnings, holding_warnings
from binsframe.groups import report
from binsframe.inference.contrasts import sides_of_cutoffs, warn_of_lone_values
from binsframe.inference.evaluation import evaluated
from binsframe.inference.layers import Geometry, Layer, Series, at_own_x, on_steps, placed_points
from binsframe.output import schemas, wording
from binsframe.output.contrasts import contrast_rows
from binsframe.output.curves import curve_columns, curve_frame
from binsframe.output.display import Display
from binsframe.output.figures.background import Background
from binsframe.output.schemas import Publisher
from binsframe.output.summary import Fact, Summary
from binsframe.output.tables.fits import Part, fit_sheet
from binsframe.output.tables.sheet import Sheet
from binsframe.request import values
from binsframe.sample.numbers import Axis
from binsframe.sources.frame import Frame
from binsframe.sources.polars import PolarsFrame
from binsframe.sources.zones import on_own_clock
from binsframe.verbs.fit import Details, FitResult

ResultT = TypeVar("ResultT")

_NEAR_SEPARATION = (
    "Some controls' standard errors are lost to rounding, and are null: those controls predict the outcome all but "
    "perfectly for some rows (near separation). Drop or coarsen them, or leave those rows out."
)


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

    def _coefficient_rows(self, *, of_slope: bool = False) -> tuple[list[dict[str, Any]], list[int]]:
        """With each row's group."""
        order = self._in_order()
        fits = [own.beside_slope if of_slope else own.coefficients for own in self._fitted.details]
        with gathering_warnings():
            report("The table of coefficients", *(fits[index] for index in order))
        rows, groups, notes = [], [], Notes()
        for index in order:
            series = self._series[index]
            if (found := fits[index].get(series.unit)) is None:
                continue
            if (np.isnan(found.std_error) & np.isfinite(found.estimate)).any():
                notes.add(InferenceWarning, "rounding", _NEAR_SEPARATION, series.label)
            columns = (found.names, found.estimate, found.std_error, *found.tests(), *found.limits(self._conf_level))
            for row in zip(*columns, strict=True):
                rows.append(dict(zip(schemas.COEFFICIENTS, (*row, series.model, series.outcome), strict=True)))
                groups.append(series.unit)
        notes.warn()
        return rows, groups

    def predict(self, x: Any, layer: str | None = None) -> ResultT:
        """One layer at your own x, in your order, as a curve frame.

        `layer` is one that was fitted, by default the first. The curve is not extrapolated: outside a
        group's range of x the estimate is null, with a warning. A date may be ISO text.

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
            with gathering_warnings(), concerning(each.label):
                moved = [_at(own, positions, self._publisher.axis) for own in chosen]
            if outside := int((moved[0].points.bin < 0).sum()):
                text = f"{outside:,} of the {len(positions):,} x are missing or outside the fitted range, or have no "
                text += "rows, and get nulls."
                notes.add(InferenceWarning, "outside", text, each.label)
            series.append(replace(each, layers=moved))
        notes.warn()
        frame: ResultT = curve_frame(self._publisher, series, self._conf_level)
        return frame

    def contrast(self, x: Any, reference: Any, layer: str | None = None) -> ResultT:
        """The curve at each `x` less that at `reference`, with the standard error, p-value and limits of that.

        Either may be "first" or "last", for an outer bin's dot. `layer` is by default `ci` if that was fitted, and
        else the dots.

        >>> df.bins.fit("y", "x", nbins=10).contrast("last", "first").select("layer", "degree").rows()
        [('dots', 0)]
        """
        if values.is_several(reference):
            raise BinsError(f"reference must be one value of x, 'first' or 'last', not {values.shown(reference)}.")

        def placed(geometry: Geometry, what: str, given: Any) -> Points:
            axis, own = self._publisher.axis, (None,) if given is None else _flat(given, what)
            ends = {
                index: values.choice(what, end, ("first", "last"), "a value of x")
                for index, end in enumerate(own)
                if isinstance(end, str) and not (end in axis.levels or (axis.is_date and end.lstrip()[:1].isdigit()))
            }
            positions = self._positions([None if index in ends else each for index, each in enumerate(own)], what)
            positions[list(ends)] = geometry.means[[0 if end == "first" else -1 for end in ends.values()]]
            return placed_points(geometry, positions, axis)

        def place(geometry: Geometry, _: Details, are_steps: bool) -> tuple[Points, Points]:
            both = placed(geometry, "x", x), placed(geometry, "reference", reference)
            return (on_steps(geometry, both[0]), on_steps(geometry, both[1])) if are_steps else both

        unplaced = "Some contrasts are null: x or the reference is missing, outside the fitted range, or has no rows."
        with gathering_warnings():
            rows = contrast_rows(self._fitted, layer, ("ci", "dots"), place, unplaced, self._conf_level)
        frame: ResultT = self._publisher.from_rows(schemas.CONTRAST, *rows)
        return frame

    def jumps(self, layer: str | None = None) -> ResultT:
        """At each cutoff, the curve on the right less that on the left; if `fit` had `deriv=1`, the kink.

        `layer` is by default `poly` if there is one, and else a fit one degree above the dots, which reads `ci`.

        >>> df.bins.fit("y", "x", cutoffs=0.5, poly=2).jumps().select("layer", "x").rows()
        [('poly', 0.5)]
        """
        with gathering_warnings():
            frame: ResultT = self._publisher.from_rows(schemas.CONTRAST, *self._jump_rows(layer))
        return frame

    def _jump_rows(self, layer: str | None) -> tuple[list[dict[str, Any]], list[int]]:
        if not len(self._fitted.details[0].cutoffs):
            raise BinsError("A jump is taken at a cutoff, and this fit has none. Pass cutoffs= to fit.")

        def place(geometry: Geometry, details: Details, are_steps: bool) -> tuple[Points, Points]:
            if not are_steps:
                warn_of_lone_values(geometry, self._publisher.axis)
            return sides_of_cutoffs(geometry.partition, details.cutoffs)

        unplaced = "A jump is null: there are no rows on one side of its cutoff."
        return contrast_rows(self._fitted, layer, ("poly", "jump"), place, unplaced, self._conf_level)

    def _positions(self, x: Any, what: str = "x") -> Array:
        axis = self._publisher.axis
        if isinstance(x, pl.Series) and Axis("x", x.dtype).is_date == axis.is_date and not axis.levels:
            return axis.floats_of(x, what)
        if getattr(x, "ndim", 0) == 1 and getattr(x.dtype, "kind", "") in "fiu" and not (axis.is_date or axis.levels):
            return np.asarray(x, dtype=float)
        given = _flat(x, what)
        known = [not (pd.api.types.is_scalar(value) and pd.isna(value)) for value in given]
        positions = np.full(len(given), np.nan)
        positions[known] = axis.floats(itertools.compress(given, known), what)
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

    def _on_own_clock(self, curve: pl.DataFrame) -> Frame:
        offset = self._publisher.axis.offset
        return PolarsFrame(
            curve.with_columns(on_own_clock(curve[name], offset) for name in ("x", "bin_left", "bin_right"))
        )

    def _result(self) -> Frame:
        return self._on_own_clock(self._curve())

    def _with_jumps(self) -> Frame:
        return self._on_own_clock(self._curve_with_jumps())

    def _curve_with_jumps(self) -> pl.DataFrame:
        with gathering_warnings():
            rows, groups = self._jump_rows(None)
        columns = {name: [row.get(name) for row in rows] for name in schemas.CURVE}
        columns |= {"layer": ["jump"] * len(rows), "term": [self._publisher.axis.name] * len(rows)}
        return pl.concat([self._curve(), self._publisher.polars(schemas.CURVE, columns, groups)])

    def _background(self) -> Background:
        withheld = len(self._fitted.points) - len({series.unit for series in self._series})
        return Background.of(self._heading, withheld)

    def _summary(self) -> Summary:
        details = self._fitted.details
        rows = [{"series": self._series[index].label, **details[index].glance} for index in self._in_order()]
        return Summary(self._heading, self._curve(), rows, self._jumps_of_polynomials(), self._publisher.axis.offset)

    def _sheet(self) -> Sheet:
        return fit_sheet(self._parts())

    def _parts(self) -> dict[str, Part]:
        labels = {series.unit: series.label for series in self._series}
        with gathering_warnings():
            summary = self._summary()
        rows, groups = self._coefficient_rows(of_slope=bool(summary.slopes()))
        coefficients = [row | {"series": labels[group]} for row, group in zip(rows, groups, strict=True)]
        return {"": Part(summary, coefficients)}

    def _jumps_of_polynomials(self) -> list[dict[str, Any]]:
        details, show = self._fitted.details[0], self._publisher.axis.show
        if not (len(details.cutoffs) and any(each.layer == "poly" for each in details.contrastable)):
            return []
        rows = [row for row in self._jump_rows("poly")[0] if np.isfinite(row.get("estimate", np.nan))]
        for row in rows:
            scale = "on the index" if wording.is_index(row["model"], row["scale"]) else ""
            row["name"] = wording.joined(wording.jump_name(row, show(row["x"]), with_degree=True), scale)
        return rows

    def __repr__(self) -> str:
        with holding_warnings():  # printing does not warn
            return self._summary().as_text()

    def _repr_html_(self) -> str:
        with holding_warnings():
            return self._summary().as_html()

    def _ipython_display_(self) -> None:
        """In a notebook, the figure and then the summary. Each is an output, so that any Altair renderer serves."""
        display, shell = import_module("IPython.display").display, import_module("IPython").get_ipython()
        if "text/html" in shell.display_formatter.active_types:  # as it is not in a terminal
            with suppress(BinsError):  # a fit without an estimate still has a summary
                display(self.chart())
        display({"text/plain": repr(self), "text/html": self._repr_html_()}, raw=True)


def _flat(x: Any, what: str) -> tuple[Any, ...]:
    if len(getattr(x, "shape", ())) > 1 or any(map(values.is_several, given := values.several(x))):
        raise BinsError(f"{what} must be one value or a flat list of them, not a matrix or a frame. Pass one column.")
    return given


def _at(layer: Layer, x: Array, axis: Axis) -> Layer:
    assert layer.geometry is not None
    points, estimand = placed_points(layer.geometry, x, axis), layer.estimand
    if layer.name != "poly" and layer.degree is not None and not layer.degree.p:
        points = on_steps(layer.geometry, points)
    if isinstance(estimand, Contrast) and isinstance(estimand.group, Curve):
        estimand = replace(estimand, group=at_own_x(estimand.group, points))
    elif isinstance(estimand, Curve):
        estimand = at_own_x(estimand, points)
    with np.errstate(all="ignore"):  # far outside the range, where the result is null anyway, a link can overflow
        return evaluated([replace(layer, points=points, estimand=estimand)])[0]
