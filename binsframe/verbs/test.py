"""test: hypotheses about one curve's form or shape."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

from binsframe.bins.choice import ChosenBins
from binsframe.core.curve import Curve
from binsframe.core.estimand import is_identity
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.grids import loose_points
from binsframe.fitting.bases import Shape
from binsframe.fitting.fitter import Fitter
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.remarks import relative_level
from binsframe.groups import Failure, PerGroup, report
from binsframe.inference.fitted_values import FittedValues
from binsframe.inference.hypotheses import Tester
from binsframe.inference.process import Simulation, Verdict
from binsframe.request.conflicts import tested_derivative
from binsframe.request.hypotheses import Fitted, Hypothesis, Poly
from binsframe.request.records import LayerChoice, Request
from binsframe.sample.sample import Sample
from binsframe.verbs.reg import Needs, fitters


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


class _Tests:
    """The tests of one derivative, outcome and loss, which share a fit and its draws."""

    def __init__(self, simulation: Simulation, layer: LayerChoice, bins: ChosenBins, fitter: Fitter) -> None:
        self._simulation, self._fitter, self._deriv, self.shape = simulation, fitter, bins.deriv, bins.shape(layer)
        self._curves = fitter.curves(self.shape, bins.deriv, with_variance=True)
        self._on_grid: PerGroup[Tester] | None = None

    def _testers(self) -> PerGroup[Tester]:
        def tester(curve: Curve) -> Tester:
            partition = curve.basis.partition
            return Tester(self._simulation, (curve,), self._simulation.points(partition.edges, partition.values))

        self._on_grid = self._on_grid or self._curves.map(tester)
        return self._on_grid

    def _against_polynomial(self, null: Hypothesis, poly: Poly) -> PerGroup[Verdict]:
        def testable(tester: Tester, curve: Curve) -> Tester:
            basis = curve.basis
            if basis.degree.p <= poly.degree and basis.size == (basis.degree.p + 1) * (basis.partition.side[-1] + 1):
                raise Failure(
                    f"{self._fitter.binned.sample.roles.x.what} has too little variation, or too few bins, to test a "
                    f"polynomial of degree {poly.degree}: the fit is itself one. Use more bins, or nbins='distinct' "
                    "with deriv=0."
                )
            return tester

        testers = self._testers().map(testable, self._curves)
        if not testers.results:
            return testers.failed()
        fits = self._fitter.curves(Shape.polynomial(poly.degree, len(testers.labels)), self._deriv, with_variance=False)
        return testers.map(lambda tester, fit: tester.against_polynomial(fit, poly.shift, null.side), fits)

    def _against_fitted(self, null: Hypothesis, fitted: FittedValues) -> Iterator[tuple[str, PerGroup[Verdict]]]:
        def at_own_points(curve: Curve, group: int) -> list[Verdict]:
            x, columns = fitted.of(group)
            keep = self._simulation.admits(x, curve.basis.partition.edges, "Fitted")
            tester = Tester(self._simulation, (curve,), loose_points(x[keep]))
            return [tester.against_values(column[keep], null.side) for column in columns]

        verdicts = self._curves.map(at_own_points, self._curves.numbers())
        for index, name in enumerate(fitted.names):
            yield name, verdicts.map(itemgetter(index))

    def verdicts(self, null: Hypothesis, fitted: FittedValues | None) -> list[tuple[str, PerGroup[Verdict]]]:
        """With the name of each column of a `Fitted`."""
        bound = null.bound
        if fitted is not None:
            return list(self._against_fitted(null, fitted))
        if isinstance(bound, Poly):
            return [("", self._against_polynomial(null, bound))]
        return [("", self._testers().map(lambda tester: tester.against_values(bound, null.side)))]


def test(sample: Sample, request: Request) -> list[TestResult]:
    nulls, point = request.testing.hypotheses, EvaluationPoint(sample, request.at)
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)
    fitted = [FittedValues(sample, null.bound.frame) if isinstance(null.bound, Fitted) else None for null in nulls]
    derivs = [tested_derivative(request, null) for null in nulls]
    results, outcomes = [], []
    for deriv in sorted(set(derivs)):
        positions = [position for position, own in enumerate(derivs) if own == deriv]
        polys = [bound.degree for position in positions if isinstance(bound := nulls[position].bound, Poly)]
        if len(polys) < len(positions) and not deriv:
            sample.groups.map(relative_level, sample.nested)
        needs = Needs(deriv, (request.testing.degree,), max(polys, default=0))
        for bins, fitter in fitters(sample, request, point, needs):
            tests = _Tests(simulation, request.testing.degree, bins, fitter)
            for position in positions:
                null = nulls[position]
                for name, verdicts in tests.verdicts(null, fitted[position]):
                    outcomes.append(verdicts)
                    results += [
                        TestResult(
                            group=group,
                            position=position,
                            null=null.words(deriv, name, has_link=not is_identity(fitter.loss.link)),
                            verdict=verdicts.get(group),
                            metric=simulation.metric(null.side),
                            nbins=len(partition),
                            degree=tests.shape.degrees[group],
                            deriv=deriv,
                            model=fitter.loss.name,
                            outcome=fitter.binned.outcome.name,
                        )
                        for group, partition in enumerate(bins.partitions)
                    ]
    report("A test", *outcomes)
    return sorted(results, key=lambda result: (result.group, result.position))
