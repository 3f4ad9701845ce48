"""diff: the difference between groups as a curve."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from binsframe.core.derived import Difference, Restricted
from binsframe.core.estimand import Estimand
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.partition import Partition
from binsframe.errors import InferenceWarning, warn
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.slips.strata import about_strata
from binsframe.groups import PerGroup, report
from binsframe.inference.evaluation import completed
from binsframe.inference.layers import Geometry, Layer, LayerMaker, Series, unplaced_layer
from binsframe.inference.pair_bins import pair_geometries
from binsframe.inference.pairs import Pair, check_comparable, find_pairs, with_own_draws
from binsframe.inference.simulation import Simulation
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method
from binsframe.verbs.model import Model, may_take_values, models
from binsframe.verbs.reg import FittedLayer, fit_layers, needs_of


def _layer(
    maker: LayerMaker, pair: Pair, fitted: FittedLayer, difference: Estimand | None, partitions: list[Partition]
) -> Layer:
    one, other = fitted.degrees[pair.group], fitted.degrees[pair.reference]
    if difference is not None and min(one.p, other.p) == 0 and fitted.name != "poly":
        # A step says nothing of a value, or an interval, that its group lacks.
        pieces = maker.pieces.partition
        if maker.support is not None:
            known = np.bincount(pieces.locate(maker.support), minlength=len(pieces)) > 0
        else:
            ends = np.nextafter(pieces.lows, pieces.highs), np.nextafter(pieces.highs, pieces.lows)
            known = ~(pair.lacks_rows(partitions, ends[0]) & pair.lacks_rows(partitions, ends[1]))
        if not known.all():
            text = "The difference is null away from the values of x that both groups have."
            warn(InferenceWarning, "unshared values", text)
            difference = Restricted(difference, pieces, known)
    # The difference has the higher of the two degrees, and the lower smoothness.
    degree = Degree(max(one.p, other.p), min(one.s, other.s))
    trusted = pair.trusted_edges(fitted.curves) if difference is not None and fitted.name == "band" else None
    return maker.layer(fitted.name, difference, degree, fitted.scale, trusted)


def _series(sample: Sample, request: Request, method: Method, model: Model, pairs: PerGroup[Pair]) -> list[Series]:
    """Of each pair."""
    bins, level = model.bins, request.inference.conf_level
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    fitted = fit_layers(model, method.layers_of_a_difference(request, bins), request.scale)
    fitted = [replace(each, curves=with_own_draws(each.curves)) for each in fitted]
    pairs = pairs.map(partial(method.placed, partitions=bins.partitions))
    geometries = pair_geometries(sample, request.binning, bins, pairs.map(Pair.overlapping))
    placed = pairs.updated(geometries.failed())

    def difference(each: FittedLayer, pair: Pair) -> Difference:
        paired = pair.paired(each.curves, each.across)
        return paired.difference(*paired.curves)

    differences = [placed.map(partial(difference, each)) for each in fitted]
    for own in differences:
        report("The difference", own)

    def layers(pair: Pair, geometry: tuple[Geometry, Geometry], index: int) -> list[Layer]:
        maker = LayerMaker(request.layers, bins.deriv, level, simulation, *geometry, pair.support(bins.partitions))
        return [
            _layer(maker, pair, each, own.get(index), bins.partitions)
            for each, own in zip(fitted, differences, strict=True)
        ]

    found = placed.map(layers, geometries, placed.numbers())
    unplaced = [unplaced_layer(each.name, bins.deriv, each.scale) for each in fitted]
    names = model.outcome.name, model.name
    series = [Series(index, pairs.labels[index], *names, found.get(index) or unplaced) for index in pairs.results]
    return completed(series, simulation, level, bool(sample.clusters))


def diff(sample: Sample, request: Request, method: Method) -> tuple[list[Pair], list[Series]]:
    deriv, series = request.deriv or 0, []
    pairs = find_pairs(sample, request.reference, not deriv)
    by_value = not deriv and needs_of(request).has_spline_limits and may_take_values(request, request.layers.splines)
    needs = replace(needs_of(request), shows_dots=False, by_value=by_value, compares=True, with_one_degree_up=True)
    about_strata(sample, (point := EvaluationPoint(sample, request.at)).controls[0], deriv)
    for model in models(sample, request, method, point, needs):
        check_comparable(model.binned, pairs, not deriv, model.is_through_link(request.scale))
        series += _series(sample, request, method, model, pairs)
    return list(pairs.results.values()), series
