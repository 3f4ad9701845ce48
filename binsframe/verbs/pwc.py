"""pwc: tests of the difference between each pair of groups. Each group is fitted once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from binsframe.bins.choice import Needs
from binsframe.core.curve import Curve
from binsframe.core.simulate import holm
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.slips.strata import about_strata
from binsframe.groups import PerGroup, report
from binsframe.inference.functions import on_grid
from binsframe.inference.pairs import Across, Pair, check_comparable, find_pairs, with_own_draws
from binsframe.inference.process import Verdict
from binsframe.inference.simulation import Simulation
from binsframe.request.conflicts import tested_derivative
from binsframe.request.hypotheses import Hypothesis, Poly
from binsframe.request.losses import Family
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method
from binsframe.verbs.model import Model, may_take_values, models


@dataclass(frozen=True)
class Comparison:
    pair: Pair
    order: tuple[int, int]  # of the pair and the hypothesis
    null: str
    verdict: Verdict | None
    p_holm: float
    metric: str
    nbins: tuple[int, int]
    deriv: int
    model: str
    outcome: str


def _compare(
    simulation: Simulation,
    nulls: list[Hypothesis],
    method: Method,
    model: Model,
    curves: PerGroup[Curve],
    across: Across,
    pair: Pair,
) -> list[Verdict]:
    pair = method.placed(pair.overlapping(), model.bins.for_limits)
    paired, axis, cutoffs = pair.paired(curves, across), model.binned.x.axis, model.bins.spacing.cutoffs
    points = simulation.points(pair.trusted_edges(curves), pair.support(model.bins.for_limits))
    if min(curve.basis.degree.p for curve in paired.curves) == 0 and pair.common is None:
        points = points.where(~pair.lacks_rows(model.bins.for_limits, points.x))
    tester = method.tester(simulation, paired.curves, points, paired.difference, model.bins.deriv)
    if paired.curves[0].deriv != model.bins.deriv:
        tester = tester.of_differences(model.bins.deriv)

    def verdict(null: Hypothesis) -> Verdict:
        if not isinstance(bound := null.bound, Poly):
            values: Any = on_grid(bound, axis, points, cutoffs) if callable(bound) else bound
            return tester.against_values(values, null.side)
        if (degree := bound.degree - model.bins.deriv) < 0:
            return tester.against_values(bound.shift, null.side)
        return tester.against_nearest_polynomial(degree, cutoffs, bound.shift, null.side)

    return list(map(verdict, nulls))


def _kind(request: Request, null: Hypothesis) -> tuple[int, bool]:
    """Its derivative, and whether the groups' levels bear on it."""
    deriv, has_link = (
        tested_derivative(request, null),
        isinstance(request.losses[0], Family) and request.scale == "response",
    )
    return deriv, not deriv and (has_link or not null.is_a_form)


def pwc(sample: Sample, request: Request, method: Method) -> list[Comparison]:
    layer, kinds = request.testing.degree, [_kind(request, null) for null in request.testing.hypotheses]
    pairs = find_pairs(sample, request.reference, has_level := any(own for _, own in kinds))
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    results, outcomes = [], []
    about_strata(sample, (point := EvaluationPoint(sample, request.at)).controls[0], not has_level)
    for deriv, has_level in sorted(set(kinds)):  # hypotheses of one kind share a fit and its draws
        nulls = {
            place: null for place, null in enumerate(request.testing.hypotheses) if kinds[place] == (deriv, has_level)
        }
        are_shapes = all(null.shape for null in nulls.values()) and request.binning.is_selected
        by_value = (not deriv or are_shapes) and may_take_values(request, (layer,))
        needs = Needs(deriv, (layer,), by_value=by_value, compares=True, fits_exactly=not (deriv or has_level))
        for model in models(sample, request, method, point, needs):
            check_comparable(model.binned, pairs, has_level, model.is_through_link(request.scale))
            bins, curves = model.bins, with_own_draws(model.curves(layer))
            compare = partial(_compare, simulation, list(nulls.values()), method, model, curves, model.across(layer))
            outcomes.append(pairs.map(compare))
            for own, (position, null) in enumerate(nulls.items()):
                verdicts = list(map(outcomes[-1].map(itemgetter(own)).get, pairs.results))
                adjusted = holm(np.array([np.nan if verdict is None else verdict.p_value for verdict in verdicts]))
                results += [
                    Comparison(
                        pair=pair,
                        order=(index, position),
                        null=null.words_for_pair(deriv),
                        verdict=verdicts[index],
                        p_holm=adjusted[index],
                        metric=simulation.metric(null.side),
                        nbins=(len(bins.partitions[pair.group]), len(bins.partitions[pair.reference])),
                        deriv=deriv,
                        model=model.name,
                        outcome=model.outcome.name,
                    )
                    for index, pair in pairs.results.items()
                ]
    report("The comparison", *outcomes)
    return sorted(results, key=lambda result: result.order)
