"""The losses, one to a file. docs/architecture.md says how to add one."""

from __future__ import annotations

from collections.abc import Callable

from binsframe.fitting.losses.base import Loss
from binsframe.fitting.losses.glm import GeneralisedLinear
from binsframe.fitting.losses.huber import HuberLoss
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.losses.lp import LpLoss
from binsframe.fitting.losses.quantile import QuantileLoss
from binsframe.fitting.losses.trimmed import TrimmedLoss
from binsframe.request.losses import Family, Huber, LossChoice, Lp, Mean, Quantile, Trimmed

_SOLVERS: dict[type, Callable[..., Loss]] = {
    Mean: LeastSquares,
    Family: GeneralisedLinear,
    Quantile: QuantileLoss,
    Huber: HuberLoss,
    Lp: LpLoss,
    Trimmed: TrimmedLoss,
}


def loss_for(choice: LossChoice) -> Loss:
    """A solver takes the fields of its choice."""
    return next(solver for kind, solver in _SOLVERS.items() if isinstance(choice, kind))(**vars(choice))
