"""fit: what reg gives, and the facts about each series that a `Fit` reports."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from binsframe.bins.choice import Needs
from binsframe.bins.knots import Spacing
from binsframe.core.arrays import Array, divide
from binsframe.core.curve import Curve
from binsframe.core.estimand import is_identity, is_log
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.grids import loose_points
from binsframe.errors import BinsError, holding_warnings
from binsframe.fitting.bases import Shape
from binsframe.fitting.coefficients import Coefficients
from binsframe.fitting.losses.base import GroupFit
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.variances.by_value import ties_skipped
from binsframe.groups import Failure, PerGroup
from binsframe.inference.contrasts import Contrastable
from binsframe.inference.layers import Series
from binsframe.request.records import Binning, Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method
from binsframe.verbs.model import CheckedFitter, Model, Rows
from binsframe.verbs.reg import DOTS, Binscatter, needs_of, reg
from binsframe.verbs.residualize import residualised, residualised_reg

_FAR = 0.2  # of the curve's mean from y's, as a share of y's distance from the end of its range


@dataclass(frozen=True)
class Details:
    """What a `Fit` knows of a series beyond its layers."""

    glance: dict[str, Any]
    coefficients: PerGroup[Coefficients]  # of its group alone
    beside_slope: PerGroup[
        Coefficients
    ]  # the same in the regression that gives the slope or the overall effect, if there is one
    grid: Array
    contrastable: list[Contrastable]  # the layers, the dots in any case, and last a fit for jumps if there are cutoffs
    cutoffs: Array
    level: tuple[float, float] | None  # the curve's mean and y's, if they are far apart


@dataclass(frozen=True)
class FitResult:
    series: list[Series]
    details: list[Details]  # one for each series
    points: list[list[tuple[str, float]]]  # each group's evaluation point
    binning: Binning


def binscatters(
    sample: Sample, request: Request, method: Method, needs: Needs
) -> tuple[EvaluationPoint, Iterator[Binscatter]]:
    if not request.residualize:
        point = EvaluationPoint(sample, request.at)
        return point, reg(sample, request, method, point, needs)
    plain, full = residualised(sample, request)
    return EvaluationPoint(plain, "mean"), residualised_reg(plain, full, request, method, needs)


def _for_later(
    layer: str, curves: Callable[[], PerGroup[Curve]], degrees: tuple[Degree, ...], model: Model
) -> Contrastable:
    """A fit that only `contrast` or `jumps` may ask for. Neither its warnings nor its failure concern the others."""
    with holding_warnings() as notes:
        try:
            found = curves()
        except BinsError as error:
            found = model.binned.groups.failed(Failure(str(error), type(error)))
    return Contrastable(layer, found, degrees, notes)


def _contrastable(binscatter: Binscatter, request: Request) -> list[Contrastable]:
    model, with_limits = binscatter.model, ("ci", "band", "poly")
    found = [
        Contrastable(each.name, each.curves, each.degrees) for each in binscatter.fitted if each.name in with_limits
    ]
    for layer in dict.fromkeys([DOTS, *(own for own in request.layers.splines if not own.has_limits)]):
        curves = partial(model.curves, layer, with_variance=True)
        found.append(_for_later(layer.name, curves, model.bins.shape(layer).degrees, model))
    if request.binning.cutoffs:
        found.append(
            _for_later("jump", model.one_degree_up, tuple(own.degree.raised() for own in model.bins.selections), model)
        )
    return found


def _distant_level(model: Model, request: Request, fit: GroupFit | None, group: int) -> tuple[float, float] | None:
    """Through a link, the curve at the controls' means can lie far from the data."""
    link, binned = model.loss.link, model.binned
    roles = binned.sample.roles
    can_average = not is_identity(link) and (is_log(link) or not roles.absorb) and (roles.controls or roles.absorb)
    is_level = request.scale == "response" and not request.deriv and request.baseline is None
    if fit is None or not (can_average and is_level and request.at in ("mean", "group_mean")):
        return None
    if roles.offsets and not roles.rates:
        return None
    curve = model.plain().fitter.curves(model.bins.shape(DOTS), model.bins.derivs, with_variance=False)[group]
    heights, mass = curve.at(loose_points(binned.mean_x(group))).estimate, binned.products[group].moments[:, 0]
    known, observed = ~np.isnan(heights), float(binned.sample.summary(roles.selected_on(model.outcome)).mean[group])
    fitted = float(divide(heights[known] @ mass[known], mass[known].sum(), np.nan))
    room = min(abs(observed - end) for end in model.loss.bounds or [0.0])
    return (fitted, observed) if abs(fitted - observed) > _FAR * room else None


def _grid(binscatter: Binscatter, group: int) -> Array:
    """The band's, if there is one. Bins of values are judged at every one of them."""
    maker = binscatter.makers[group]
    values = maker.bins.partition.values
    if values is not None and isinstance(maker.simulation.grid, int) and not np.isnan(maker.bins.left[0]):
        return values
    band = next((each.curves.get(group) for each in binscatter.fitted if each.name == "band"), None)
    return maker.supremum_points(None if band is None else band.trusted_edges).x


def _coefficients(checked: CheckedFitter, shape: Shape, point: EvaluationPoint) -> PerGroup[Coefficients]:
    return checked.fitter.coefficients(shape, [point.units(group) for group in range(len(shape.degrees))])


def _beside_slope(
    sample: Sample, request: Request, model: Model, point: EvaluationPoint, degree: int
) -> PerGroup[Coefficients]:
    checked, binning = model.plain(), request.binning
    if request.residualize and sample.roles.controls and not (binning.same_bins or binning.cutoffs):
        # The slope is that of y on x and the controls, but the residualised rows have lost the controls' part.
        whole = Spacing.of(sample, replace(binning, knots=None, min_bin_size=None)).partitions([1] * sample.n_groups)
        point = EvaluationPoint(sample, "group_mean")
        rows = Rows(sample, model.outcome, whole, point, request, checked.method, order=1, has_errors=True)
        checked = rows.fitter(model.loss, binning)
    return _coefficients(checked, Shape.polynomial(degree, sample.n_groups), point)


def _details(binscatter: Binscatter, request: Request, point: EvaluationPoint, given: Sample) -> Iterator[Details]:
    """`given` is the sample before any residualising."""
    bins, checked, sample = binscatter.model.bins, binscatter.model.plain(), binscatter.model.binned.sample
    shape, order = bins.shape(DOTS), sample.order
    fits = checked.fits(shape, bins.deriv)
    coefficients = _coefficients(binscatter.model.for_controls(), shape, point)
    if coefficients.failures and bins.without_limits is not None:
        coefficients = _coefficients(checked, shape, point).updated(coefficients.only(coefficients.results))
    coefficients = coefficients.updated(fits.failed())
    printed = [degree for degree in request.layers.polys if degree == 1 or (degree == 0 and sample.roles.doses)]
    beside_slope = _beside_slope(given, request, binscatter.model, point, printed[-1]) if printed else coefficients
    dropped, singletons, distinct = sample.by_group(sample.dropped), sample.by_group(sample.singletons), order.distinct
    selected_on = sample.pooled.order if request.binning.same_bins else order
    contrastable = _contrastable(binscatter, request)
    for series in binscatter.series:
        group = series.unit
        selection, fit = bins.selections[group], fits.get(group)
        glance = {
            "nobs": int(sample.count[group]),
            "n_dropped": int(dropped[group]),
            "n_singletons": int(singletons[group]),
            "n_distinct": int(distinct[group]),
            "n_distinct_estimated": bool(order.estimated[group]),
            "n_clusters": None if sample.n_clusters is None else int(sample.n_clusters[group]),
            "nbins": len(bins.partitions[group]),
            "method": selection.method,
            "ties_skipped": selection.dpi is not None and ties_skipped(selected_on),
            "degree": selection.degree.p,
            "smoothness": selection.degree.s,
            "deriv": request.deriv,
            "vcov": checked.fitter.variance.described(sample, group) or request.inference.vcov,
            "conf_level": request.inference.conf_level,
            "critical_value": next((layer.critical_value for layer in series.layers if layer.name == "band"), None),
            "converged": fit is not None,
            "iterations": 0 if fit is None else fit.iterations,
            "model": series.model,
            "outcome": series.outcome,
        }
        grid, level = _grid(binscatter, group), _distant_level(binscatter.model, request, fit, group)
        own = coefficients.only([group]), beside_slope.only([group])
        yield Details(glance, *own, grid, contrastable, bins.spacing.cutoffs, level)


def fit(sample: Sample, request: Request, method: Method) -> FitResult:
    needs = needs_of(request)
    needs = replace(
        needs, layers=(*needs.layers, DOTS), with_errors=True, with_one_degree_up=bool(request.binning.cutoffs)
    )
    point, found = binscatters(sample, request, method, needs)
    fitted = FitResult([], [], [point.described(group) for group in range(sample.n_groups)], request.binning)
    for binscatter in found:
        fitted.series.extend(binscatter.series)
        fitted.details.extend(_details(binscatter, request, point, sample))
    return fitted
