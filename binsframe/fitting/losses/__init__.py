"""The losses. A new one is a class here, a line in `loss_for`, and its spelling in `request/losses.py`."""

from __future__ import annotations

from binsframe.fitting.losses.base import Loss
from binsframe.fitting.losses.glm import GeneralisedLinear
from binsframe.fitting.losses.huber import HuberLoss
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.losses.lp import LpLoss
from binsframe.fitting.losses.quantile import QuantileLoss
from binsframe.fitting.losses.trimmed import TrimmedLoss
from binsframe.request.losses import Family, Huber, LossChoice, Lp, Quantile, Trimmed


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
    return LeastSquares()
