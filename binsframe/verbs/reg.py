"""reg and fit: every layer of every group, outcome and model."""

from __future__ import annotations

from dataclasses import dataclass, replace

from binsframe.bins.choice import GroupBins, fitters
from binsframe.core.arrays import Array
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Degree
from binsframe.errors import ControlWarning, listing
from binsframe.fitting.fitter import Coefficients, Fitter
from binsframe.fitting.point import Point, unshared_effects
from binsframe.fitting.problem import Problem
from binsframe.fitting.ties import ties_skipped
from binsframe.groups import Failure, report
from binsframe.inference.layers import Geometry, LayerMaker, Series, check_result_size
from binsframe.request.records import LayerChoice, Request
from binsframe.sample.sample import Sample

DOTS = LayerChoice("dots", None, False)


@dataclass(frozen=True)
class FittedLayer:
    """One layer's curve in every group."""

    name: str
    curves: list[Curve | Failure]
    degrees: tuple[Degree, ...]
    scale: str


@dataclass(frozen=True)
class Details:
    """What a `Fit` knows of a series beyond its layers."""

    method: str
    degree: Degree
    iterations: int
    converged: bool
    ties_skipped: bool
    coefficients: Coefficients | Failure
    grid: Array


def fit_layers(request: Request, bins: GroupBins, fitter: Fitter) -> list[FittedLayer]:
    """Fit what the request asks for. A layer that no group can have is an error."""
    sample, layers, deriv = fitter.problem.sample, request.layers, bins.deriv
    check_result_size(request, bins.partitions)
    shapes = [(layer.name, bins.shape(layer)) for layer in layers.splines]
    if layers.poly is not None:
        shapes.append(("poly", fitter.polynomial(layers.poly)))
    fitted = []
    for name, shape in shapes:
        curves = fitter.curves(shape, deriv, with_variance=name not in ("dots", "line"))
        report(sample.notes, "The result", ((sample.label(group), curve) for group, curve in enumerate(curves)))
        fitted.append(FittedLayer(name, curves, shape.degrees, request.scale))
    if layers.poly == 1:
        # One number describes the line only on the scale where it is straight.
        slopes = [c if isinstance(c, Failure) else replace(c, deriv=1, link=None) for c in fitted[-1].curves]
        scale = request.scale if fitter.model.link is None else "link"
        fitted.append(FittedLayer("slope", slopes, fitted[-1].degrees, scale))
    return fitted


def incomparable_levels(sample: Sample, problem: Problem | None = None) -> str | None:
    """Why the groups' levels cannot be compared, if they cannot."""
    if unshared := unshared_effects(sample):
        cause = f"Some levels of {listing(repr(factor.name) for factor in unshared)} occur in only some groups"
    elif problem is not None and problem.unreachable_shares:
        cause = "The absorbed effects fall into unconnected sets whose sizes differ between groups"
    else:
        return None
    return (
        f"{cause}, so each group sits at its own mean effect, and the groups' levels are not comparable. "
        "Compare their slopes, with deriv=1."
    )


def _details(bins: GroupBins, fitter: Fitter, makers: dict[int, LayerMaker]) -> list[Details]:
    shape = bins.shape(DOTS)
    solution, coefficients = fitter.solution(shape), fitter.coefficients(shape)
    return [
        Details(
            method=bins.choices[group].method,
            degree=bins.choices[group].degree,
            iterations=solution.fits[group].iterations if group in solution.fits else 0,
            converged=group in solution.fits,
            ties_skipped=bins.choices[group].dpi is not None and ties_skipped(bins.chosen_on),
            coefficients=coefficients[group],
            grid=maker.simulation_points().x,
        )
        for group, maker in makers.items()
    ]


def estimate(sample: Sample, request: Request, point: Point) -> tuple[list[Series], list[Details]]:
    """The details, which cost further passes, are only for `fit`."""
    deriv, least, detailed = request.deriv or 0, request.binning.min_bin_size, request.verb == "fit"
    series: list[Series] = []
    details: list[Details] = []
    layers = request.layers.splines + ((DOTS,) if detailed else ())
    for bins, fitter in fitters(sample, request, point, deriv, layers, request.layers.poly or 0):
        problem, fitted = fitter.problem, fit_layers(request, bins, fitter)
        if deriv == 0 and (text := incomparable_levels(sample, problem)):
            sample.notes.add(ControlWarning, "incomparable", text)
        makers = {}
        for group, partition in enumerate(bins.partitions):
            # Even the position and count of a bin that is too small would disclose its rows.
            if partition.count.min() >= (least or 1):
                geometry = Geometry.of(partition, problem.dot_positions(group), conceal_ends=least is not None)
                makers[group] = LayerMaker(sample, request, sample.label(group), geometry, geometry, partition.values)
        for group, maker in makers.items():
            own = [maker.layer(each.name, each.curves[group], each.degrees[group], each.scale) for each in fitted]
            series.append(Series(group, maker.label, problem.outcome.name, fitter.model.name, own))
        if detailed:
            details += _details(bins, fitter, makers)
    return series, details
