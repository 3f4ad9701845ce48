"""The losses, one to a file. docs/architecture.md says how to add one."""

from __future__ import annotations

from typing import assert_never

from binsframe.fitting.losses.base import Loss
from binsframe.fitting.losses.glm import GeneralisedLinear
from binsframe.fitting.losses.huber import HuberLoss
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.losses.lp import LpLoss
from binsframe.fitting.losses.quantile import QuantileLoss
from binsframe.fitting.losses.trimmed import TrimmedLoss
from binsframe.request.losses import Family, Huber, LossChoice, Lp, Mean, Quantile, Trimmed


def loss_for(choice: LossChoice) -> Loss:
    if isinstance(choice, Family):
        return GeneralisedLinear(choice.family)
    if isinstance(choice, Quantile):
        return QuantileLoss(choice.tau)
    if isinstance(choice, Huber):
        return HuberLoss(choice.threshold)
    if isinstance(choice, Lp):
        return LpLoss(choice.power)
    if isinstance(choice, Trimmed):
        return TrimmedLoss(choice.threshold)
    if isinstance(choice, Mean):
        return LeastSquares()
    assert_never(choice)
