"""test: hypotheses about one curve's form or shape."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from binsframe.bins.choice import GroupBins, fitters
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.grids import loose_points
from binsframe.errors import InferenceWarning
from binsframe.fitting.fitter import Fitter
from binsframe.fitting.point import Point
from binsframe.groups import Failure, report
from binsframe.inference.fitted_values import FittedValues
from binsframe.inference.process import (
    Process,
    Verdict,
    in_range,
    metric_name,
    simulation_points,
    within_support,
)
from binsframe.request.conflicts import tested_derivative
from binsframe.request.hypotheses import Fitted, Hypothesis, Poly
from binsframe.request.records import Request
from binsframe.sample.sample import Sample


@dataclass(frozen=True)
class TestResult:
    group: int
    position: int  # of the hypothesis in the call
    null: str
    verdict: Verdict | Failure
    metric: str
    nbins: int
    degree: Degree
    deriv: int
    model: str
    outcome: str


def warn_if_relative(sample: Sample, deriv: int) -> None:
    for group in np.flatnonzero(sample.nested.any(axis=1)).tolist() if deriv == 0 else ():
        text = (
            "The absorbed effects are nested in the clusters, so the standard errors describe the curve relative to "
            "its mean, and inference on its level ignores the mean's uncertainty. Use deriv=1."
        )
        sample.warn(InferenceWarning, "relative", group, text)


class _Tests:
    """The tests of one derivative, outcome and model, which share a fit and its draws."""

    def __init__(self, request: Request, bins: GroupBins, fitter: Fitter) -> None:
        self._request = request
        self._bins = bins
        self._fitter = fitter
        self._sample = fitter.problem.sample
        self.shape = bins.shape(request.testing.degree)
        self._curves = fitter.curves(self.shape, bins.deriv, with_variance=True)
        self._processes: dict[int, Process | Failure] = {}
        self._polynomials: dict[int, list[Curve | Failure]] = {}

    def _on_grid(self, group: int, curve: Curve, null: Hypothesis) -> Verdict | Failure:
        sample = self._sample
        partition = self._bins.partitions[group]
        label = self._sample.label(group)
        points = simulation_points(sample, self._request, partition.edges, partition.values, label)
        if group not in self._processes:
            self._processes = {group: Process.of(self._request, curve, points)}
        process = self._processes[group]
        if isinstance(process, Failure):
            return process
        process.warn_of_gaps(sample, label)
        if not isinstance(null.bound, Poly):
            assert isinstance(null.bound, float)
            return process.test(null.bound, null.side)
        degree, basis = null.bound.degree, curve.basis
        if basis.degree.p <= degree and basis.size == (basis.degree.p + 1) * (partition.is_cutoff.sum() + 1):
            return Failure(
                f"{sample.dataset.x.what} has too little variation, or too few bins, to test a polynomial of degree "
                f"{degree}: the fit is itself one. Use more bins, or nbins='distinct' with deriv=0."
            )
        if degree not in self._polynomials:
            self._polynomials[degree] = self._fitter.curves(
                self._fitter.polynomial(degree), curve.deriv, with_variance=False
            )
        polynomial = self._polynomials[degree][group]
        if isinstance(polynomial, Failure):
            return polynomial
        return process.test(polynomial.at(points).estimate + null.bound.shift, null.side)

    def _at_own_points(
        self, group: int, curve: Curve, null: Hypothesis, fitted: FittedValues
    ) -> Iterator[Verdict | Failure]:
        sample, label = self._sample, self._sample.label(group)
        x, columns = fitted.of(group)
        keep = within_support(sample, x, self._bins.partitions[group].edges, "Fitted", label)
        keep &= in_range(sample, self._request, x)
        process = Process.of(self._request, curve, loose_points(x[keep]))
        for column in columns:
            if isinstance(process, Failure):
                yield process
            else:
                process.warn_of_gaps(sample, label)
                yield process.test(column[keep], null.side)

    def verdicts(self, group: int, null: Hypothesis, fitted: FittedValues | None) -> list[Verdict | Failure]:
        curve = self._curves[group]
        if isinstance(curve, Failure):
            return [curve] * (len(fitted.names) if fitted else 1)
        return list(self._at_own_points(group, curve, null, fitted)) if fitted else [self._on_grid(group, curve, null)]


def run_tests(sample: Sample, request: Request) -> list[TestResult]:
    nulls, point = request.testing.hypotheses, Point(sample, request.at)
    in_range(sample, request, np.zeros(0))  # refuse a wrong range before the work
    fitted = [FittedValues(sample, null.bound.frame) if isinstance(null.bound, Fitted) else None for null in nulls]
    derivs = [tested_derivative(request, null) for null in nulls]
    results = []
    for deriv in sorted(set(derivs)):
        positions = [position for position, own in enumerate(derivs) if own == deriv]
        poly = max(bound.degree if isinstance(bound := nulls[position].bound, Poly) else 0 for position in positions)
        if not all(isinstance(nulls[position].bound, Poly) for position in positions):
            warn_if_relative(sample, deriv)
        for bins, fitter in fitters(sample, request, point, deriv, (request.testing.degree,), poly):
            tests = _Tests(request, bins, fitter)
            for group, position in itertools.product(range(sample.n_groups), positions):
                null, values = nulls[position], fitted[position]
                verdicts = tests.verdicts(group, null, values)
                for name, verdict in zip(values.names if values else [""], verdicts, strict=True):
                    results.append(
                        TestResult(
                            group=group,
                            position=position,
                            null=null.words(deriv, name),
                            verdict=verdict,
                            metric=metric_name(request, null.side),
                            nbins=len(bins.partitions[group]),
                            degree=tests.shape.degrees[group],
                            deriv=deriv,
                            model=fitter.model.name,
                            outcome=fitter.problem.outcome.name,
                        )
                    )
    report(sample.notes, "A test", ((sample.label(result.group), result.verdict) for result in results))
    return sorted(results, key=lambda result: (result.group, result.position))
