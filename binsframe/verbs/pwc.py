"""pwc: tests of the difference between each pair of groups. Each group is fitted once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from binsframe.bins.choice import fitters
from binsframe.core.curve import Curve
from binsframe.core.simulate import holm
from binsframe.core.splines.partition import Partition
from binsframe.fitting.point import Point
from binsframe.groups import Failure, report
from binsframe.inference.pairs import Pair, find_pairs, refuse_incomparable
from binsframe.inference.process import Process, Verdict, in_range, metric_name, simulation_points
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.test import warn_if_relative


@dataclass(frozen=True)
class Comparison:
    pair: Pair
    order: tuple[int, int]  # of the pair and the hypothesis
    null: str
    verdict: Verdict | Failure
    p_holm: float
    metric: str
    nbins: tuple[int, int]
    model: str
    outcome: str


def _verdicts(
    sample: Sample, request: Request, pair: Pair, partitions: list[Partition], curves: list[Curve | Failure]
) -> list[Verdict | Failure]:
    nulls, process = request.testing.hypotheses, pair.difference(curves)
    if isinstance(process, Failure):
        return [process] * len(nulls)
    points = simulation_points(sample, request, pair.edges(partitions), pair.support(partitions), pair.label)
    found = Process.of(request, process, points)
    if isinstance(found, Failure):
        return [found] * len(nulls)
    found.warn_of_gaps(sample, pair.label)
    return [found.test(null.bound, null.side) for null in nulls if isinstance(null.bound, float)]


def compare(sample: Sample, request: Request) -> list[Comparison]:
    pairs, deriv, testing = find_pairs(sample, request), request.deriv or 0, request.testing
    in_range(sample, request, np.zeros(0))  # refuse a wrong range before the work
    results = []
    for bins, fitter in fitters(sample, request, Point(sample, request.at), deriv, (testing.degree,), 0):
        refuse_incomparable(sample, request, fitter.problem)
        curves = fitter.curves(bins.shape(testing.degree), deriv, with_variance=True)
        warn_if_relative(sample, deriv)
        verdicts = [_verdicts(sample, request, pair, bins.partitions, curves) for pair in pairs]
        for position, null in enumerate(testing.hypotheses):
            family = [own[position] for own in verdicts]
            adjusted = holm(np.array([each.p_value if isinstance(each, Verdict) else np.nan for each in family]))
            results += [
                Comparison(
                    pair=pair,
                    order=(index, position),
                    null=null.words_for_pair(deriv),
                    verdict=family[index],
                    p_holm=adjusted[index],
                    metric=metric_name(request, null.side),
                    nbins=(len(bins.partitions[pair.group]), len(bins.partitions[pair.reference])),
                    model=fitter.model.name,
                    outcome=fitter.problem.outcome.name,
                )
                for index, pair in enumerate(pairs)
            ]
    report(sample.notes, "The comparison", ((result.pair.label, result.verdict) for result in results))
    return sorted(results, key=lambda result: result.order)
