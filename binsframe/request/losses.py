"""Which loss to minimise: the `family` and `quantile` arguments."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, TypeAlias

from binsframe.errors import BinsError
from binsframe.request import values


@dataclass(frozen=True)
class Huber:
    """Huber's loss, with a threshold in y's units. By default it is 1.345 robust standard deviations.

    >>> df.bins.reg("y", "x", family=binsframe.Huber(0.5), nbins=5)["model"][0]
    'huber'
    """

    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            object.__setattr__(self, "threshold", values.positive("Huber(threshold)", self.threshold))


@dataclass(frozen=True)
class Lp:
    """The sum of |residual| to a power above 1 and at most 4. A power of 2 is least squares.

    >>> df.bins.reg("y", "x", family=binsframe.Lp(1.5), nbins=5)["model"][0]
    'L1.5'
    """

    power: float

    def __post_init__(self) -> None:
        power = values.number("Lp(power)", self.power)
        if not 1 < power <= 4:
            hint = " For a power of 1, pass quantile=0.5." if power == 1 else ""
            raise BinsError(f"Lp(power) must be above 1 and at most 4, not {power:g}.{hint}")
        object.__setattr__(self, "power", power)


@dataclass(frozen=True)
class Trimmed:
    """Least squares that ignores residuals beyond a threshold, by default 2.795 robust standard deviations.

    The loss is not convex: the fit is the local optimum reached from Huber's.

    >>> df.bins.reg("y", "x", family=binsframe.Trimmed(), nbins=5)["model"][0]
    'trimmed'
    """

    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            object.__setattr__(self, "threshold", values.positive("Trimmed(threshold)", self.threshold))


@dataclass(frozen=True)
class Mean:
    pass


@dataclass(frozen=True)
class Quantile:
    tau: float


@dataclass(frozen=True)
class Family:
    family: Any  # a statsmodels family, with its link


_Public: TypeAlias = Huber | Lp | Trimmed
LossChoice: TypeAlias = Mean | Quantile | Family | _Public
_BY_NAME: dict[str, _Public] = {"huber": Huber(), "trimmed": Trimmed()}


def parse_losses(family: object, quantile: object) -> tuple[LossChoice, ...]:
    if quantile is not None:
        if family is not None:
            raise BinsError("quantile and family exclude each other: pass one of them.")
        levels = [values.proportion("quantile", level) for level in values.several(quantile)]
        if not levels or len(set(levels)) < len(levels):
            raise BinsError(f"quantile needs one or more different levels, not {values.shown(quantile)}.")
        return tuple(Quantile(level) for level in levels)
    if family is None:
        return (Mean(),)
    if isinstance(family, _Public):
        return (family,)
    if isinstance(family, str) and family in _BY_NAME:
        return (_BY_NAME[family],)
    return (Family(_statsmodels_family(family)),)


def _statsmodels_family(family: object) -> Any:
    from statsmodels.genmod import families

    if isinstance(family, families.Binomial):
        # A fit to counts leaves its numbers of trials in the family.
        unfitted: Any = copy.copy(family)
        unfitted.n, unfitted.variance = 1, families.varfuncs.binary
        return unfitted
    if isinstance(family, families.Family):
        return family
    if isinstance(family, type):
        raise BinsError(f"family must be an instance: pass {family.__name__}(), with the brackets.")
    name = values.choice(
        "family",
        family,
        ("logit", "probit", "poisson", *_BY_NAME),
        "None, a Huber, Lp or Trimmed, or a statsmodels family",
    )
    if name == "poisson":
        return families.Poisson()
    return families.Binomial({"logit": families.links.Logit, "probit": families.links.Probit}[name]())
