"""What a model provides: a solution, and each row's curvature and score at it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.curve import Link
from binsframe.core.equations.sums import Products, RawVector
from binsframe.core.equations.system import System
from binsframe.core.splines.basis import Basis
from binsframe.fitting.design import RawDesign, RowValues
from binsframe.fitting.problem import Problem
from binsframe.groups import Failure
from binsframe.sample.dataset import Variable
from binsframe.sample.sample import Sample

Bases = dict[int, Basis]  # by group


@dataclass(frozen=True)
class RowTerms:
    """Each row's part in H = Σ c XX' and in the score Σ u X, with its weights included."""

    curvature: RowValues
    score: Array
    loss: Array | None = None  # for step halving
    square: Array | None = None  # the score's variance, where the model knows it
    dispersion: tuple[Array, Array] | None = None  # for "iid": the numerator, and which rows bear on it


Terms = Callable[[pl.DataFrame], RowTerms]


@dataclass(frozen=True)
class GroupFit:
    system: System
    theta: Array
    iterations: int = 0
    runaway: Array | None = None  # the spline coefficients whose optimum is infinite
    boundary: Array | None = None  # the mean in each bin where those put it at the end of its range


@dataclass(frozen=True)
class Solution:
    fits: dict[int, GroupFit]
    failures: dict[int, Failure] = field(default_factory=dict)
    terms_at: Callable[[RawVector], Terms] | None = None  # as the solver last used them

    def coefficients(self, problem: Problem) -> RawVector:
        return problem.layout.stack({group: fit.system.expand(fit.theta) for group, fit in self.fits.items()})


@dataclass(frozen=True)
class Scoring:
    """What the sandwich needs. `problem` has the rows that `terms` is to be run on."""

    problem: Problem
    terms: Terms
    bread: Products | None = None  # Z' diag(c) Z, if the solution's systems are built on it
    failures: dict[int, Failure] = field(default_factory=dict)
    known_variance: bool = False  # the terms carry `square`, so there is no dispersion to estimate


def raw_design(problem: Problem, bases: Bases) -> RawDesign:
    return problem.raw(max((basis.degree.p for basis in bases.values()), default=0))


class Model(ABC):
    name: str
    link: Link | None = None  # None for the identity, in which case y may be centred
    solves_from_moments = False

    def check_outcome(self, sample: Sample, outcome: Variable) -> None:  # noqa: B027
        """Refuse values that the loss is not defined for."""

    @abstractmethod
    def solve(self, problem: Problem, bases: Bases) -> Solution: ...

    def scoring(self, problem: Problem, solution: Solution, vcov: str) -> Scoring:
        assert solution.terms_at is not None
        return Scoring(problem, solution.terms_at(solution.coefficients(problem)))
