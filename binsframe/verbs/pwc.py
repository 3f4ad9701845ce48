"""pwc: tests of the difference between each pair of groups. Each group is fitted once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from binsframe.core.curve import Curve
from binsframe.core.simulate import holm
from binsframe.core.splines.partition import Partition
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.remarks import relative_level
from binsframe.groups import PerGroup, report
from binsframe.inference.hypotheses import Tester
from binsframe.inference.pairs import Pair, find_pairs, independent, refuse_incomparable
from binsframe.inference.process import Simulation, Verdict
from binsframe.request.hypotheses import Hypothesis
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.model import Needs, may_take_values, models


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
    nulls: tuple[Hypothesis, ...],
    partitions: list[Partition],
    curves: PerGroup[Curve],
    pair: Pair,
) -> list[Verdict]:
    both = pair.overlapping().curves(curves)
    points = simulation.points(pair.trusted_edges(curves), pair.support(partitions))
    tester = Tester(simulation, both, points, pair.view(partitions, curves), both[0].deriv)
    return [tester.against_values(null.bound, null.side) for null in nulls if isinstance(null.bound, float)]


def pwc(sample: Sample, request: Request) -> list[Comparison]:
    deriv, layer, nulls = request.deriv or 0, request.testing.degree, request.testing.hypotheses
    pairs = find_pairs(sample, request.reference, deriv)
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    results, outcomes = [], []
    needs = Needs(deriv, (layer,), by_value=not deriv and may_take_values(request, (layer,)), compares=True)
    for model in models(sample, request, EvaluationPoint(sample, request.at), needs):
        refuse_incomparable(sample, deriv, bool(model.binned.unreachable_shares))
        bins, curves = model.bins, independent(model.curves(layer))
        if not deriv:
            sample.groups.map(relative_level, sample.nested)
        outcomes.append(pairs.map(partial(_compare, simulation, nulls, bins.for_limits, curves)))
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
                    model=model.loss.name,
                    outcome=model.outcome.name,
                )
                for index, pair in pairs.results.items()
            ]
    report("The comparison", *outcomes)
    return sorted(results, key=lambda result: result.order)
