"""fit: what reg gives, and the facts about each series that a `Fit` reports."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.fitting.coefficients import Coefficients
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.ties import ties_skipped
from binsframe.groups import PerGroup
from binsframe.inference.layers import LayerMaker, Series
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.reg import DOTS, Binscatter, needs_of, reg
from binsframe.verbs.residualize import residualised, residualised_reg


@dataclass(frozen=True)
class Details:
    """What a `Fit` knows of a series beyond its layers."""

    glance: dict[str, Any]
    coefficients: PerGroup[Coefficients]  # of its group alone
    grid: Array


@dataclass(frozen=True)
class FitResult:
    series: list[Series]
    details: list[Details]  # one for each series
    points: list[list[tuple[str, float]]]  # each group's evaluation point


def binscatters(sample: Sample, request: Request) -> tuple[EvaluationPoint, Iterator[Binscatter]]:
    needs = needs_of(request)
    if request.verb == "fit":
        needs = replace(needs, layers=(*needs.layers, DOTS), with_errors=True)
    if not request.residualize:
        point = EvaluationPoint(sample, request.at)
        return point, reg(sample, request, point, needs)
    plain, full = residualised(sample, request)
    return EvaluationPoint(plain, "mean"), residualised_reg(plain, full, request, needs)


def _grid(maker: LayerMaker, series: Series) -> Array:
    """The band's, if there is one. Bins of values are judged at every one of them."""
    values = maker.bins.partition.values
    if values is not None and isinstance(maker.simulation.grid, int) and not np.isnan(maker.bins.left[0]):
        return values
    bands = [layer.estimand for layer in series.layers if layer.name == "band" and isinstance(layer.estimand, Curve)]
    return maker.supremum_points(bands[0].trusted_edges if bands else None).x


def _details(binscatter: Binscatter, request: Request, point: EvaluationPoint) -> Iterator[Details]:
    bins, checked, sample = binscatter.model.bins, binscatter.model.plain(), binscatter.model.binned.sample
    shape, order = bins.shape(DOTS), sample.order
    fits = checked.fits(shape, bins.deriv)
    coefficients = checked.fitter.coefficients(shape, [point.units(group) for group in range(sample.n_groups)])
    coefficients = coefficients.updated(fits.failed())
    dropped, singletons, distinct = sample.by_group(sample.dropped), sample.by_group(sample.singletons), order.distinct
    selected_on = sample.pooled.order if request.binning.same_bins else order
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
            "vcov": request.inference.vcov,
            "conf_level": request.inference.conf_level,
            "critical_value": next((layer.critical_value for layer in series.layers if layer.name == "band"), None),
            "converged": fit is not None,
            "iterations": 0 if fit is None else fit.iterations,
            "model": series.model,
            "outcome": series.outcome,
        }
        yield Details(glance, coefficients.only([group]), _grid(binscatter.makers[group], series))


def fit(sample: Sample, request: Request) -> FitResult:
    point, found = binscatters(sample, request)
    fitted = FitResult([], [], [point.described(group) for group in range(sample.n_groups)])
    for binscatter in found:
        fitted.series.extend(binscatter.series)
        fitted.details.extend(_details(binscatter, request, point))
    return fitted
