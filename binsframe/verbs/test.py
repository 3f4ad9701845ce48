"""test: hypotheses about one curve's form or shape."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from operator import itemgetter

from binsframe.bins.choice import Needs
from binsframe.core.estimand import is_identity
from binsframe.core.splines.basis import Degree
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.remarks import relative_level
from binsframe.groups import PerGroup, report
from binsframe.inference.curve_tests import OnGrid
from binsframe.inference.fitted_values import FittedValues
from binsframe.inference.process import Verdict
from binsframe.inference.simulation import Simulation
from binsframe.request.conflicts import tested_derivative
from binsframe.request.hypotheses import Fitted, Hypothesis, Poly
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method
from binsframe.verbs.model import Model, may_take_values, models


@dataclass(frozen=True)
class TestResult:
    group: int
    position: int  # of the hypothesis in the call
    null: str
    verdict: Verdict | None
    metric: str
    nbins: int
    degree: Degree
    deriv: int
    model: str
    outcome: str


def verdicts_on(
    model: Model, tests: PerGroup[OnGrid], null: Hypothesis, fitted: FittedValues | None
) -> list[tuple[str, PerGroup[Verdict]]]:
    """With the name of each column of a `Fitted`."""
    bound, side = null.bound, null.side
    if fitted is not None:
        found = tests.map(lambda own, group: own.against_fitted(*fitted.of(group), side), tests.numbers())
        return [(name, found.map(itemgetter(index))) for index, name in enumerate(fitted.names)]
    if callable(bound):
        return [("", tests.map(lambda own: own.against_function(bound, side)))]
    if not isinstance(bound, Poly):
        return [("", tests.map(lambda own: own.against_number(bound, side)))]
    tests = tests.map(lambda own: own.can_test(bound.degree))
    fits = model.polynomials(bound.degree, with_variance=False) if tests.results else tests
    return [("", tests.map(lambda own, fit: own.against_polynomial(fit, bound.shift, side), fits))]


def _can_take_values(request: Request, null: Hypothesis) -> bool:
    """Whether the hypothesis can be stated in the bins' estimates and their divided differences."""
    deriv = tested_derivative(request, null)
    is_expressible = deriv <= 1 or null.bound == 0 if isinstance(null.bound, float) else not request.deriv
    return is_expressible and may_take_values(request, (request.testing.degree,))


def _fits_exactly(request: Request, null: Hypothesis) -> bool:
    """Whether the spline that is tested holds every curve of the null."""
    dots = request.binning.candidates(tested_derivative(request, null))
    lowest = min(request.testing.degree.degree(own).p for own in dots)
    return null.side == "equal" and isinstance(null.bound, Poly) and null.bound.degree <= lowest


def test(sample: Sample, request: Request, method: Method) -> list[TestResult]:
    nulls, layer, point = request.testing.hypotheses, request.testing.degree, EvaluationPoint(sample, request.at)
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    fitted = [FittedValues(sample, null.bound.frame) if isinstance(null.bound, Fitted) else None for null in nulls]
    kinds = [
        (tested_derivative(request, null), _can_take_values(request, null), _fits_exactly(request, null))
        for null in nulls
    ]
    results, outcomes = [], []
    for kind in sorted(set(kinds)):  # hypotheses of one kind share a fit and its draws
        deriv, takes_values, is_exact = kind
        positions = [position for position, own in enumerate(kinds) if own == kind]
        polys = [bound.degree for position in positions if isinstance(bound := nulls[position].bound, Poly)]
        if len(polys) < len(positions) and not (deriv or sample.roles.doses):
            sample.groups.map(relative_level, sample.nested)
        needs = Needs(deriv, (layer,), max(polys, default=None), by_value=takes_values, fits_exactly=is_exact)
        for model in models(sample, request, method, point, needs):
            tests = model.curves(layer).map(partial(method.tests, simulation, x=sample.roles.x, needs=needs))
            degrees = model.bins.shape(layer).degrees
            subject = "the effect" if sample.roles.doses else "the curve"
            has_link = not (is_identity(model.loss.link) or sample.roles.doses)
            for position in positions:
                null = nulls[position]
                derivs = model.bins.derivs if isinstance(null.bound, Poly) else [deriv] * sample.n_groups
                for name, verdicts in verdicts_on(model, tests, null, fitted[position]):
                    outcomes.append(verdicts)
                    results += [
                        TestResult(
                            group=group,
                            position=position,
                            null=null.words(derivs[group], name, subject, has_link=has_link),
                            verdict=verdicts.get(group),
                            metric=simulation.metric(null.side),
                            nbins=len(partition),
                            degree=degrees[group],
                            deriv=derivs[group],
                            model=model.name,
                            outcome=model.outcome.name,
                        )
                        for group, partition in enumerate(model.bins.partitions)
                    ]
    report("A test", *outcomes)
    return sorted(results, key=lambda result: (result.group, result.position))
