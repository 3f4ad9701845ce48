"""diff: the difference between groups as a curve."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from binsframe.core.curve import Curve
from binsframe.core.estimand import Difference, Estimand, Restricted
from binsframe.core.splines.basis import Degree
from binsframe.errors import InferenceWarning, warn
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.remarks import relative_level
from binsframe.groups import PerGroup, report
from binsframe.inference.layers import Geometry, Layer, LayerMaker, Series, unplaced_layer
from binsframe.inference.pair_bins import pair_geometries
from binsframe.inference.pairs import Pair, find_pairs, independent, refuse_incomparable
from binsframe.inference.process import Simulation
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.reg import FittedLayer, Needs, fit_layers, fitters


def _difference(curves: PerGroup[Curve], pair: Pair) -> Difference:
    return Difference(*pair.curves(curves))


def _layer(maker: LayerMaker, pair: Pair, fitted: FittedLayer, difference: Estimand | None) -> Layer:
    one, other = fitted.degrees[pair.group], fitted.degrees[pair.reference]
    if difference is not None and maker.support is not None and min(one.p, other.p) == 0 and fitted.name != "poly":
        # A bin for each value says nothing of a value that its group lacks.
        pieces = maker.pieces.partition
        known = np.bincount(pieces.locate(maker.support), minlength=len(pieces)) > 0
        if not known.all():
            warn(
                InferenceWarning,
                "unshared values",
                "The difference is null away from the values of x that both groups have.",
            )
            difference = Restricted(difference, pieces, known)
    # The difference has the higher of the two degrees, and the lower smoothness.
    return maker.layer(fitted.name, difference, Degree(max(one.p, other.p), min(one.s, other.s)), fitted.scale)


def _layers(
    request: Request,
    simulation: Simulation,
    is_clustered: bool,
    placed: PerGroup[Pair],
    geometries: PerGroup[tuple[Geometry, Geometry]],
    supports: PerGroup[Any],
    fitted: list[FittedLayer],
) -> PerGroup[list[Layer]]:
    differences = [placed.map(partial(_difference, independent(each.curves))) for each in fitted]
    for own in differences:
        report("The difference", own)

    def layers(pair: Pair, geometry: tuple[Geometry, Geometry], support: Any, index: int) -> list[Layer]:
        level = request.inference.conf_level
        maker = LayerMaker(request.layers, request.deriv or 0, level, simulation, *geometry, support, is_clustered)
        return [_layer(maker, pair, each, own.get(index)) for each, own in zip(fitted, differences, strict=True)]

    return placed.map(layers, geometries, supports, placed.numbers())


def diff(sample: Sample, request: Request) -> tuple[list[Pair], list[Series]]:
    deriv, series = request.deriv or 0, []
    pairs = find_pairs(sample, request.reference, deriv)
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    for bins, fitter in fitters(sample, request, EvaluationPoint(sample, request.at), Needs.of_layers(request)):
        refuse_incomparable(sample, deriv, bool(fitter.binned.unreachable_shares))
        fitted = fit_layers(request, bins, fitter)
        if not deriv:
            sample.groups.map(relative_level, sample.nested)
        geometries = pair_geometries(sample, request.binning, bins, pairs.map(Pair.overlapping))
        placed = pairs.updated(geometries.failed())
        supports = placed.map(partial(Pair.support, partitions=bins.partitions))
        layers = _layers(request, simulation, bool(sample.clusters), placed, geometries, supports, fitted)
        for index, label in enumerate(pairs.labels):
            own = layers.get(index) or [unplaced_layer(each.name, deriv, each.scale) for each in fitted]
            series.append(Series(index, label, fitter.binned.outcome.name, fitter.loss.name, own))
    return list(pairs.results.values()), series
