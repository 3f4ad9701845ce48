"""A statsmodels family and link as a loss: curvature, score and deviance, and the range of the mean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from binsframe.core.arrays import Array

_NAMES = {("Binomial", "Logit"): "logit", ("Binomial", "Probit"): "probit", ("Poisson", "Log"): "poisson"}
_LEAST_CURVATURE = 0.01  # of a row in a step, as a share of its expectation


@dataclass(frozen=True)
class FamilyLoss:
    family: Any

    @cached_property
    def _kinds(self) -> set[str]:
        return {kind.__name__ for kind in type(self.family).__mro__}

    @cached_property
    def name(self) -> str:
        names = type(self.family).__name__, type(self.family.link).__name__
        return _NAMES.get(names, "-".join(names).lower())

    @cached_property
    def _range(self) -> tuple[float, float, bool]:
        """The least and greatest y, and whether the least itself is allowed."""
        if "Binomial" in self._kinds:
            return 0.0, 1.0, True
        power = self.family.var_power if "Tweedie" in self._kinds else None
        if self._kinds & {"Gamma", "InverseGaussian"} or (power is not None and power >= 2):
            return 0.0, np.inf, False
        if self._kinds & {"Poisson", "NegativeBinomial"} or power:
            return 0.0, np.inf, True
        return -np.inf, np.inf, True

    @property
    def range_in_words(self) -> str:
        _, high, closed = self._range
        return "between 0 and 1" if high == 1 else ("0 or more" if closed else "above 0")

    def admits(self, y: Array) -> Array:
        low, high, closed = self._range
        admitted: Array = (y >= low if closed else y > low) & (y <= high)
        return admitted

    def _limits(self, index: float) -> Array:
        with np.errstate(all="ignore"):
            limits: Array = self.family.link.inverse(np.array([-index, index]))
        return limits

    @cached_property
    def ends(self) -> list[float]:
        """The ends of the mean's range that y may take."""
        low, high, closed = self._range
        return [end for end in ([low, high] if closed else [high]) if np.isfinite(end)]

    @cached_property
    def unreachable_ends(self) -> list[float]:
        """Those that the mean reaches only as the index goes to infinity."""
        return [end for end in self.ends if (np.abs(self._limits(1e12) - end) < 1e-9).any()]

    @cached_property
    def index_is_unitless(self) -> bool:
        """True of links like the log and logit, and false of powers, whose index carries y's units."""
        return "Power" not in {kind.__name__ for kind in type(self.family.link).__mro__}

    def starting_index(self, means: Array, overall: float) -> Array:
        """The link of each mean, moved towards the overall mean where the link cannot take it."""
        low, high, _ = self._range
        index = np.full(len(means), np.nan)
        fallback = 0.5 if high == 1 else max(abs(overall), np.abs(means).max() / 100) or 1.0
        with np.errstate(all="ignore"):
            for candidate in (means, 0.9 * means + 0.1 * overall, np.full(len(means), fallback)):
                # statsmodels clips a mean into the link's domain, so the round trip tells if it was there.
                proposal = self.family.link(candidate)
                returns = np.isclose(self.family.link.inverse(proposal), candidate, rtol=1e-6, atol=0)
                usable = (candidate > low) & (candidate < high * (1 - 1e-14)) & np.isfinite(proposal) & returns
                index = np.where(np.isnan(index) & usable, proposal, index)
        return index

    def terms(self, y: Array, index: Array) -> tuple[Array, ...]:
        """Curvature, score and deviance for a unit weight. The deviance is NaN where the mean is invalid."""
        low, high, _ = self._range
        with np.errstate(all="ignore"):
            if self.name == "logit":
                return _logit_terms(y, index)
            if self.name == "probit":
                return _probit_terms(y, index)[1:]
            mean, slope = self.family.link.inverse(index), self.family.link.inverse_deriv(index)
            ratio = slope / self.family.variance(mean)
            deviance = np.where((mean >= low) & (mean <= high), self.family.resid_dev(y, mean) ** 2, np.nan)
            deviance[mean == y] = 0.0  # statsmodels gives NaN where a mean has underflowed to y = 0
            curvature, score = ratio * slope, ratio * (y - mean)
            # Far out in a tail the slope and the variance both vanish.
            vanished = ~np.isfinite(curvature + score)
            return np.where(vanished, 0.0, curvature), np.where(vanished, 0.0, score), deviance

    def step_terms(self, y: Array, index: Array) -> tuple[Array, ...]:
        """The same with the loss's own curvature, where `terms` has its expectation. Steps on that converge slowly."""
        if self.name == "probit":
            observed, _, score, deviance = _probit_terms(y, index)
            return observed, score, deviance
        expected, score, deviance = self.terms(y, index)
        if self.name in ("logit", "poisson"):  # under a canonical link the two are equal
            return expected, score, deviance
        link, variance = self.family.link, self.family.variance
        with np.errstate(all="ignore"):
            mean, slope = link.inverse(index), link.inverse_deriv(index)
            observed = expected - score * (
                link.inverse_deriv2(index) / slope - slope * variance.deriv(mean) / variance(mean)
            )
        # It can be negative, or rounding in a tail, and a step needs it positive.
        return (
            np.where(np.isfinite(observed), np.maximum(observed, _LEAST_CURVATURE * expected), expected),
            score,
            deviance,
        )


def _logit_terms(y: Array, index: Array) -> tuple[Array, ...]:
    """The commonest family, with one exponential and one logarithm a row. The loss is short of the deviance
    by a constant."""
    odds = np.exp(-np.abs(index))
    larger = 1 / (1 + odds)
    mean = 0.5 + np.copysign(larger - 0.5, index)
    return odds * larger * larger, y - mean, np.maximum(index, 0) - y * index - np.log(larger)


def _probit_terms(y: Array, index: Array) -> tuple[Array, ...]:
    """Observed and expected curvature, score and loss. Logarithms keep the digits that 1 − Φ loses in a tail."""
    with np.errstate(all="ignore"):
        of_one, of_zero, density = log_ndtr(index), log_ndtr(-index), -(index**2 + np.log(2 * np.pi)) / 2
        up, down = np.exp(density - of_one), np.exp(density - of_zero)
        observed = y * up * (up + index) + (1 - y) * down * (down - index)
        return observed, up * down, y * up - (1 - y) * down, -y * of_one - (1 - y) * of_zero
