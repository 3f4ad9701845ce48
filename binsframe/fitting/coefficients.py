"""The controls' coefficients in one group, with their tests and limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from binsframe.core.arrays import Array, divide
from binsframe.core.student import as_gaussian, t_critical_value


@dataclass(frozen=True)
class Coefficients:
    """Of the controls, in the user's units."""

    names: tuple[str, ...]
    estimate: Array
    std_error: Array
    df: float
    shortfall: float  # of the variances, which limits and p-values make up for

    def tests(self) -> tuple[Array, Array]:
        """The statistic and p-value of each against 0."""
        t = divide(self.estimate, self.std_error, np.nan)
        return t, 2 * ndtr(-np.abs(as_gaussian(t / np.sqrt(self.shortfall), np.full(len(t), self.df))))

    def limits(self, conf_level: float) -> tuple[Array, Array]:
        margin = t_critical_value(ndtri(0.5 + conf_level / 2), np.array([self.df])) * self.std_error
        margin *= np.sqrt(self.shortfall)
        return self.estimate - margin, self.estimate + margin
