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
from binsframe.inference.functions import evaluate
from binsframe.inference.pairs import Across, Pair, find_pairs, refuse_incomparable, with_own_draws
from binsframe.inference.process import Simulation, Verdict
from binsframe.request.hypotheses import Hypothesis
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
    model: str
    outcome: str


def _compare(
    simulation: Simulation,
    request: Request,
    method: Method,
    model: Model,
    curves: PerGroup[Curve],
    across: Across,
    pair: Pair,
) -> list[Verdict]:
    pair = method.placed(pair.overlapping(), model.bins.for_limits)
    paired, axis = pair.paired(curves, across), model.binned.x.axis
    points = simulation.points(pair.trusted_edges(curves), pair.support(model.bins.for_limits))
    if min(curve.basis.degree.p for curve in paired.curves) == 0 and pair.common is None:
        points = points.where(~pair.lacks_rows(model.bins.for_limits, points.x))
    tester = method.tester(simulation, paired.curves, points, paired.difference, model.bins.deriv)

    def bound(null: Hypothesis) -> Any:
        return evaluate(null.bound, axis, points.x) if callable(null.bound) else null.bound

    return [tester.against_values(bound(null), null.side) for null in request.testing.hypotheses]


def pwc(sample: Sample, request: Request, method: Method) -> list[Comparison]:
    deriv, layer, nulls = request.deriv or 0, request.testing.degree, request.testing.hypotheses
    pairs = find_pairs(sample, request.reference, deriv)
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    results, outcomes = [], []
    needs = Needs(deriv, (layer,), by_value=not deriv and may_take_values(request, (layer,)), compares=True)
    about_strata(sample, (point := EvaluationPoint(sample, request.at)).controls[0], deriv)
    for model in models(sample, request, method, point, needs):
        refuse_incomparable(sample, deriv, bool(model.binned.unreachable_shares))
        bins, curves = model.bins, with_own_draws(model.curves(layer))
        outcomes.append(pairs.map(partial(_compare, simulation, request, method, model, curves, model.across(layer))))
        for position, null in enumerate(nulls):
            verdicts = list(map(outcomes[-1].map(itemgetter(position)).get, pairs.results))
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
                    model=model.name,
                    outcome=model.outcome.name,
                )
                for index, pair in pairs.results.items()
            ]
    report("The comparison", *outcomes)
    return sorted(results, key=lambda result: result.order)
