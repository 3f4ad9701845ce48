"""The frames of test, pwc and select."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from binsframe.core.arrays import Array
from binsframe.output import schemas
from binsframe.output.schemas import Publisher
from binsframe.verbs.pwc import Comparison
from binsframe.verbs.select import SelectResult
from binsframe.verbs.test import TestResult


def _judged(result: TestResult | Comparison) -> dict[str, Any]:
    shared = {"null": result.null, "metric": result.metric, "model": result.model, "outcome": result.outcome}
    return shared | ({} if result.verdict is None else asdict(result.verdict))


def test_frame(publisher: Publisher, results: Sequence[TestResult], nobs: Array) -> Any:
    rows = [
        {
            **_judged(result),
            "nbins": result.nbins,
            "nobs": nobs[result.group],
            "degree": result.degree.p,
            "smoothness": result.degree.s,
            "deriv": result.deriv,
        }
        for result in results
    ]
    return publisher.from_rows(schemas.TEST, rows, [result.group for result in results])


def pwc_frame(publisher: Publisher, results: Sequence[Comparison], nobs: Array) -> Any:
    rows = [
        {
            **_judged(result),
            "group": result.pair.names[0],
            "reference": result.pair.names[1],
            "p_holm": result.p_holm,
            "nbins_group": result.nbins[0],
            "nbins_reference": result.nbins[1],
            "nobs_group": nobs[result.pair.group],
            "nobs_reference": nobs[result.pair.reference],
            "deriv": result.deriv,
        }
        for result in results
    ]
    return publisher.from_rows(schemas.PWC, rows, None)


def select_frame(publisher: Publisher, candidates: Sequence[SelectResult]) -> Any:
    rows = []
    for candidate in candidates:
        selection = candidate.selection
        row: dict[str, Any] = {
            **{name: getattr(candidate, name) for name in ("chosen", "nobs", "n_distinct", "n_clusters", "outcome")},
            "degree": selection.degree.p,
            "smoothness": selection.degree.s,
        }
        if selection.failure is None:
            row |= {name: getattr(selection, name) for name in ("nbins", "method", "nbins_rot", "nbins_dpi")}
        for suffix, constants in (("rot", selection.rot), ("dpi", selection.dpi)):
            if constants is not None:
                row |= {f"bias2_{suffix}": constants.bias2, f"variance_{suffix}": constants.variance}
        rows.append(row)
    return publisher.from_rows(schemas.SELECT, rows, [candidate.group for candidate in candidates])
