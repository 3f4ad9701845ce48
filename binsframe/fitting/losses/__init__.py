"""The loss seam. A new model is one class here, and one line in `model_for`."""

from __future__ import annotations

from binsframe.fitting.losses.base import Model
from binsframe.fitting.losses.glm import GeneralisedLinear
from binsframe.fitting.losses.huber import HuberRegression
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.losses.quantile import QuantileRegression
from binsframe.request.losses import Family, Huber, LossChoice, Quantile


def model_for(choice: LossChoice) -> Model:
    if isinstance(choice, Family):
        return GeneralisedLinear(choice.family)
    if isinstance(choice, Quantile):
        return QuantileRegression(choice.tau)
    if isinstance(choice, Huber):
        return HuberRegression(choice.threshold)
    return LeastSquares()
