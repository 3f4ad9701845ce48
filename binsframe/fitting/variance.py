"""A solution's covariance, by the sandwich or by the bootstrap."""

from __future__ import annotations

from typing import Any

from binsframe.fitting.binned import Binned
from binsframe.fitting.bootstrap import bootstrap
from binsframe.fitting.covariance import Covariance
from binsframe.fitting.losses.base import Loss, Solution
from binsframe.fitting.sandwich import RowTask, Sandwich, sum_terms
from binsframe.groups import PerGroup
from binsframe.request.records import Inference


def estimate_variance(
    binned: Binned, loss: Loss, solution: Solution, inference: Inference, by_bin: bool, rider: RowTask | None
) -> tuple[PerGroup[Covariance], Any]:
    """With the total of the `rider`, a task that shares the pass over the rows' scores.

    `by_bin` lets a loss estimate its curvature bin by bin, which suits a spline's own coefficients.
    """
    if inference.vcov != "bootstrap":
        solution = loss.for_sandwich(binned, solution, inference.vcov, by_bin)
        sandwich = Sandwich(binned, solution, inference.control_variance, rider)
        return sandwich.covariances(inference.vcov), sandwich.ridden
    covariances = bootstrap(binned, loss, solution, inference.nboot, inference.seed)
    if rider is None:
        return covariances, None
    # A solver's own terms need not have the loss's true curvature.
    terms = loss.for_sandwich(binned, solution, inference.vcov, by_bin).terms
    return covariances, sum_terms(binned.source, terms, [rider])[0]
