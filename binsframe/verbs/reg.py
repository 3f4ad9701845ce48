"""reg: the binscatter, step by step. `models` takes steps 1 and 2. The other verbs are built from these steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from binsframe.bins.choice import Needs
from binsframe.bins.edges import rows_on
from binsframe.core.curve import Curve
from binsframe.core.derived import Contrast
from binsframe.core.estimand import Estimand
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition
from binsframe.errors import ControlWarning, InferenceWarning, warn
from binsframe.fitting.point import EvaluationPoint, incomparable_levels
from binsframe.groups import Failure, PerGroup, report
from binsframe.inference.evaluation import completed
from binsframe.inference.layers import Geometry, Layer, LayerMaker, Series, check_result_size, on_steps, placed_points
from binsframe.inference.pairs import Across
from binsframe.inference.simulation import Simulation
from binsframe.request.records import LayerChoice, Layers, Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method
from binsframe.verbs.model import Model, may_take_values, models

DOTS = LayerChoice("dots", None, corrects_bias=False)
RELATIVE_TO = ", relative to "  # in the name of a model that has a baseline
# The rows at a baseline are a heap from so many, and from this share of all: less, where x counts periods.
_ROWS_OF_A_HEAP, _HEAP, _HEAP_OF_PERIODS = 5, 0.01, 0.001


def needs_of(request: Request) -> Needs:
    layers = request.layers
    return Needs(request.deriv or 0, layers.splines, max(layers.polys, default=None), shows_dots=True)


@dataclass(frozen=True)
class FittedLayer:
    """One layer's curve in every group."""

    name: str
    curves: PerGroup[Curve]
    degrees: tuple[Degree, ...]
    scale: str
    across: Across


def fit_layers(model: Model, layers: Layers, scale: str) -> list[FittedLayer]:
    """3. Minimise the loss over the spline, the controls and the effects together, at each layer's degree.

    Intervals and bands are a degree above the dots, which corrects their bias.
    """
    check_result_size(layers, model.bins.partitions)
    fitted = []

    def add(name: str, curves: PerGroup[Curve], degrees: tuple[Degree, ...], scale: str, across: Across) -> None:
        report("A layer", curves)
        fitted.append(FittedLayer(name, curves, degrees, scale, across))

    for layer in layers.splines:
        add(layer.name, model.curves(layer), model.bins.shape(layer).degrees, scale, model.across(layer))
    for degree in layers.polys:
        curves = model.polynomials(degree, with_variance=True)
        degrees = (Degree(degree, degree),) * len(model.bins.derivs)
        add("poly", curves, degrees, scale, model.across(degree))
        if degree == 1:
            # One number describes the line only on the scale where it is straight.
            slopes = curves.map(lambda curve: replace(curve, deriv=1, link=None))
            add("slope", slopes, degrees, scale if model.loss.link is None else "link", model.across(degree))
    return fitted


def layer_makers(request: Request, model: Model) -> PerGroup[LayerMaker]:
    """4. Place the dots at the bins' means of x, and grids within the bins."""
    binned, least, level = model.binned, request.binning.min_bin_size, request.inference.conf_level
    simulation = Simulation.of(request.inference, request.testing, binned.x.axis)

    def maker(group: int) -> LayerMaker:
        partition = binned.partitions[group]
        geometry = Geometry.of(partition, binned.mean_x(group), conceal_ends=least is not None)
        support = None if partition.values is None else geometry.means
        return LayerMaker(request.layers, model.bins.deriv, level, simulation, geometry, geometry, support)

    # Even the position and count of a bin that is too small would disclose its rows.
    large_enough = np.flatnonzero([partition.count.min() >= (least or 1) for partition in binned.partitions])
    return binned.groups.only(large_enough.tolist()).map(maker)


def make_series(
    makers: PerGroup[LayerMaker],
    fitted: list[FittedLayer],
    model: Model,
    name: str,
    baselines: PerGroup[Points] | None = None,
) -> list[Series]:
    """5. Evaluate each curve there, with its intervals, or with the band from a simulated supremum."""

    def layer(maker: LayerMaker, each: FittedLayer, group: int) -> Layer:
        curve, trusted = each.curves.get(group), None
        estimand: Estimand | None = curve
        if curve is not None and each.name != "slope":
            trusted = curve.trusted_edges
            if baselines is not None:
                estimand = None if (baseline := baselines.get(group)) is None else Contrast.of(curve, baseline)
        return maker.layer(each.name, estimand, each.degrees[group], each.scale, trusted)

    def series(maker: LayerMaker, group: int) -> Series:
        layers = [layer(maker, each, group) for each in fitted]
        return Series(group, makers.labels[group], model.outcome.name, name, layers)

    if (maker := next(iter(makers.results.values()), None)) is None:
        return []
    placed = list(makers.map(series, makers.numbers()).results.values())
    return completed(placed, maker.simulation, maker.conf_level, bool(model.binned.sample.clusters))


def _warn_of_heap(partition: Partition, own: int, rows: float, has_splines: bool, sample: Sample) -> None:
    """The rows at a baseline are often unlike their neighbours, as the untreated and the last period before are."""
    axis = sample.roles.x.axis
    is_apart = partition.has_one_value[own] or (partition.distinct[own] == 1 and not has_splines)
    share = _HEAP_OF_PERIODS if axis.dtype.is_integer() or axis.is_date else _HEAP
    if not is_apart and rows >= max(_ROWS_OF_A_HEAP, share * partition.count.sum()):
        text = (
            f"The {rows:,.0f} rows at the baseline are fitted together with those beside them, so a jump there is "
            "smoothed over. Set them apart with cutoffs on each side that has other rows, or pass nbins='distinct'."
        )
        if sample.clusters:
            text += " If they are one cluster or period, that leaves no limits: use fit(cutoffs=...).jumps() instead."
        warn(InferenceWarning, "baseline", text)


def _baselines(
    makers: PerGroup[LayerMaker], baseline: float, sample: Sample, fitted: list[FittedLayer]
) -> PerGroup[Points]:
    axis, splines = sample.roles.x.axis, [each for each in fitted if each.name not in ("poly", "slope")]
    given = f"baseline={axis.show(baseline)}"

    def placed(maker: LayerMaker, group: int, rows: float) -> Points:
        points, degrees = (
            placed_points(maker.bins, np.array([baseline]), axis),
            [own.degrees[group].p for own in splines],
        )
        if points.bin[0] < 0:
            low, high = map(axis.show, maker.bins.edges[[0, -1]])
            hidden = " min_bin_size withholds what lies beyond the outer dots." if np.isnan(maker.bins.left[0]) else ""
            raise Failure(f"{given} is outside the range of {axis.name!r}, {low} to {high}.{hidden}")
        is_absent = on_steps(maker.bins, points).bin[0] < 0 or (maker.bins.partition.values is not None and not rows)
        if 0 in degrees and is_absent:
            raise Failure(f"{given} has no rows, and so no estimate. Choose a value of {axis.name!r} that occurs.")
        curves = [curve for own in splines if (curve := own.curves.get(group)) is not None]
        if any(np.isnan(curve.at(points).estimate[0]) for curve in curves):
            text = f"{given} has no estimate, so all that is measured from it is null. Choose another baseline."
            warn(InferenceWarning, "null baseline", text)
        if splines:
            _warn_of_heap(maker.bins.partition, points.bin[0], rows, any(degrees), sample)
        return points

    found = makers.map(placed, makers.numbers(), rows_on(sample.order, baseline, axis))
    report("The result", found)
    return found


@dataclass(frozen=True)
class Binscatter:
    """Of one outcome and loss, in every group."""

    series: list[Series]
    model: Model
    makers: PerGroup[LayerMaker]
    fitted: list[FittedLayer]


def reg(sample: Sample, request: Request, method: Method, point: EvaluationPoint, needs: Needs) -> Iterator[Binscatter]:
    axis = sample.roles.x.axis
    baseline = None if request.baseline is None else float(axis.floats([request.baseline], "baseline")[0])
    if baseline is not None:
        needs = replace(needs, baseline=baseline, by_value=not needs.deriv and may_take_values(request, needs.layers))
    for model in models(sample, request, method, point, needs):
        fitted, makers = fit_layers(model, request.layers, request.scale), layer_makers(request, model)
        name, baselines = model.name, None
        if baseline is not None:
            name += f"{RELATIVE_TO}{axis.name} = {axis.show(baseline)}"
            baselines = _baselines(makers, baseline, sample, fitted)
        has_level = (not needs.deriv and baseline is None) or model.is_through_link(request.scale)
        if has_level and (text := incomparable_levels(sample, bool(model.binned.unreachable_shares), needs.deriv > 0)):
            warn(ControlWarning, "incomparable", text)
        yield Binscatter(make_series(makers, fitted, model, name, baselines), model, makers, fitted)
