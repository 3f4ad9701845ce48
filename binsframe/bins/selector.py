"""The rule-of-thumb and direct plug-in selectors, for all groups at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.bins.knots import Spacing
from binsframe.core.arrays import Array, in_blocks
from binsframe.core.equations.sums import RawVector
from binsframe.core.splines import imse as selector
from binsframe.core.splines.basis import Basis, Degree, differentiate, spline_basis
from binsframe.core.splines.imse import UNIT_CONSTANTS, Constants
from binsframe.fitting.design import RawDesign, spread, sum_by_group, times, weights
from binsframe.fitting.fitter import global_basis, lacks_values, warn_of_dropped_controls
from binsframe.fitting.losses.base import Bases, GroupFit, Solution
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.point import Point
from binsframe.fitting.problem import Problem
from binsframe.fitting.sandwich import Covariance, Sandwich
from binsframe.groups import Failure
from binsframe.request.records import Binning, Request
from binsframe.sample.dataset import Variable
from binsframe.sample.order.distinct import uniform_hash
from binsframe.sample.sample import Sample, build_sample
from binsframe.sources.frame import ROW_NUMBER

_LEAST_SUBSAMPLE = 500  # rows of a group


@dataclass(frozen=True)
class Selection:
    degree: Degree
    nbins: int
    method: str
    nbins_rot: int | None = None
    rot: Constants | None = None
    nbins_dpi: int | None = None
    dpi: Constants | None = None
    failure: Failure | None = None


def distinct_values(sample: Sample, binning: Binning) -> Array:
    return sample.order.distinct if binning.count_distinct else sample.count


def effective_size(sample: Sample, binning: Binning) -> Array:
    size = np.minimum(sample.count, distinct_values(sample, binning))
    return size if sample.n_clusters is None else np.minimum(size, sample.n_clusters)


def subsample(sample: Sample, share: float | None, seed: int) -> Sample:
    """A share of the rows, chosen by their position. A small group keeps more, so that none is lost."""
    if share is None or share == 1:
        return sample
    rates, encoder = np.maximum(share, _LEAST_SUBSAMPLE / sample.stat("rows")), sample.encoder

    def thin(batch: pl.DataFrame) -> pl.DataFrame:
        draws = uniform_hash(batch[ROW_NUMBER].cast(pl.Int64).to_numpy(), seed)
        return batch.filter(draws < spread(encoder.number_levels(batch), rates))

    return build_sample(replace(sample.dataset, source=sample.dataset.source.map(thin)), pooled=not sample.by)


@dataclass(frozen=True)
class _Reference:
    """The global polynomial and normal density whose averages give the rule of thumb."""

    raw: RawDesign
    mean: RawVector
    square: RawVector | None  # the fit to y², unless its average is that of the squared residuals
    derivative: Array  # the (p+1)-th, on the unit interval
    centre: Array
    sd: Array
    width: Array
    noise_power: int
    roughness_power: int

    def averages(self, batch: pl.DataFrame) -> Array:
        raw, weight = self.raw, weights(batch)
        residual = raw.residual(batch, self.mean)
        columns = [
            (batch["x"].to_numpy() - spread(batch, self.centre)) / spread(batch, self.sd),
            np.broadcast_to(spread(batch, self.sd / self.width), batch.height),
            raw.polynomial(batch, self.derivative),
            residual,
        ]
        if self.square is not None:
            columns.append(raw.index(batch, self.square) - (batch["y"].to_numpy() - residual) ** 2)
        terms = in_blocks(self._terms, *columns)
        return np.array([sum_by_group(batch, len(self.sd), times(weight, term)) for term in terms])

    def _terms(self, standardised: Array, sd: Array, derivative: Array, residual: Array, *noise: Array) -> list[Array]:
        density = selector.reference_density(standardised, sd)
        variances = (variance * density**self.noise_power for variance in (residual**2, *noise))
        return [derivative**2 / density**self.roughness_power, *variances]


def _fit_to_squares(problem: Problem, solution: Solution) -> RawVector:
    raw = problem.raw(problem.order)
    totals = problem.source.reduce(
        "choosing bins", lambda batch: raw.totals(batch, times(weights(batch), batch["y"].to_numpy() ** 2))
    )
    fits = {
        g: GroupFit(fit.system, fit.system.regress(problem.layout.vector_of(g, totals)))
        for g, fit in solution.fits.items()
    }
    return Solution(fits).coefficients(problem)


class Selector:
    """Selects for one outcome. The constants come from `pilot`, which is the sample or a share of it."""

    def __init__(self, sample: Sample, request: Request, outcome: Variable, deriv: int) -> None:
        binning = request.binning
        self._sample = sample
        self._request = request
        self._binning = binning
        self._outcome = outcome
        self._deriv = deriv
        self._pilot = subsample(sample, binning.subsample, request.seed)
        spacing = Spacing.of(sample, binning)
        pilot = Spacing.of(self._pilot, replace(binning, cutoffs=(), knots=None, min_bin_size=None))
        self._spacing = replace(pilot, cutoffs=spacing.cutoffs)
        self._point = Point(self._pilot, "zero" if binning.selector == "binsreg" else "group_mean", quiet=True)

    def _problem(self, nbins: list[int], order: int) -> Problem:
        partitions = self._spacing.partitions(nbins)
        return Problem.of(self._pilot, self._outcome, partitions, self._point, self._request.stopping, order)

    def _rule_of_thumb(self, p: int, groups: list[int]) -> dict[int, Constants | Failure]:
        problem = self._problem([1] * self._pilot.n_groups, p + 2)
        deriv = self._deriv
        even = self._binning.spacing == "even"
        layout = problem.layout
        usable = [g for g in groups if g not in problem.unusable and not lacks_values(problem.partitions[g], 1)]
        solution = LeastSquares().solve(problem, {g: global_basis(problem.partitions[g], p + 2) for g in usable})
        derivative = np.zeros((layout.n_bins, 2))
        centre, sd, width = np.ones((3, layout.n_groups))
        for group, fit in solution.fits.items():
            partition, moments = problem.partitions[group], problem.group_products[group].moments
            polynomials = fit.system.expand(fit.theta).bins
            derivative[layout.bins(group)] = differentiate(polynomials, p + 1, partition.scale / partition.width)
            centre[group], sd[group] = selector.mean_and_sd(partition, moments, self._pilot.count[group])
            width[group] = partition.width
            if self._request.verb == "select":
                warn_of_dropped_controls(problem, group, fit)
        square = _fit_to_squares(problem, solution) if even or deriv else None
        powers = (-1, 0) if even else (2 * deriv, 2 * (p + 1 - deriv))
        reference = _Reference(
            problem.raw(0), solution.coefficients(problem), square, derivative, centre, sd, width, *powers
        )
        roughness, residual, *rest = problem.source.reduce("choosing bins", reference.averages) / self._pilot.count
        noise = np.where(rest[0] > 0, rest[0], residual) if rest else residual
        # Without noise more bins are always better, and the rule has no answer.
        noisy = residual > (1e-10 * problem.y_range) ** 2
        constants = {g: selector.rule_of_thumb(p, deriv, noise[g], roughness[g]) for g in solution.fits if noisy[g]}
        return {**constants, **problem.unusable}

    def _pilot_bases(self, problem: Problem, degree: Degree, groups: list[int]) -> Bases:
        size, bases = effective_size(self._pilot, self._binning), {}
        for group in groups:
            partition = problem.partitions[group]
            sparse = partition.distinct.min() < degree.p + 1 and self._binning.check_bins
            if not sparse and np.diff(partition.edges).min() > 0:
                basis = spline_basis(partition, degree, np.ones(len(partition) - 1, dtype=bool))
                if size[group] > self._binning.min_df[1] + basis.size + 1:
                    bases[group] = basis
        return bases

    def _pilot_covariances(self, problem: Problem, solution: Solution) -> dict[int, Covariance | Failure]:
        pilot, distinct = self._pilot, distinct_values(self._pilot, self._binning)
        kinds = np.where(distinct < pilot.count, "x", "rows")
        if pilot.n_clusters is not None:
            kinds = np.where(pilot.n_clusters < distinct, "user", kinds)
        covariances: dict[int, Covariance | Failure] = {}
        for kind in sorted({str(kinds[group]) for group in solution.fits}):
            own = Solution({group: fit for group, fit in solution.fits.items() if kinds[group] == kind})
            sandwich = Sandwich(own, LeastSquares().scoring(problem, own, "robust"), control_variance=True)
            covariances |= sandwich.covariances("robust", None if kind == "rows" else kind)
        return covariances

    def _plug_in(self, degree: Degree, pilot_nbins: dict[int, int]) -> dict[int, Constants]:
        deriv, size = self._deriv, effective_size(self._pilot, self._binning)
        problem = self._problem([pilot_nbins.get(group, 1) for group in range(self._pilot.n_groups)], degree.p + 1)
        richer = LeastSquares().solve(problem, self._pilot_bases(problem, degree.raised(), list(pilot_nbins))).fits
        identified = [group for group, fit in richer.items() if not fit.system.blind.shape[1]]
        solution = LeastSquares().solve(
            problem, {g: _same_knots(richer[g].system.columns.basis, degree) for g in identified}
        )
        solution = Solution({group: fit for group, fit in solution.fits.items() if not fit.system.blind.shape[1]})
        constants = {}
        for group, covariance in self._pilot_covariances(problem, solution).items():
            if isinstance(covariance, Failure):
                continue
            basis = solution.fits[group].system.columns.basis
            moments = problem.group_products[group].moments
            nbins, unit = pilot_nbins[group], basis.partition.width ** (2 * deriv)
            bias = selector.mean_squared_bias(
                basis, richer[group].system.expand(richer[group].theta).bins, moments, deriv
            )
            variance = selector.mean_variance(basis, covariance.curve, moments, deriv)
            if unit * variance > (1e-11 * problem.y_range[group]) ** 2:
                constants[group] = Constants(
                    unit * bias * float(nbins) ** (2 * (degree.p + 1 - deriv)),
                    unit * variance * size[group] / float(nbins) ** (1 + 2 * deriv),
                )
        return constants

    def select(self, degree: Degree) -> list[Selection]:
        binning, p, deriv = self._binning, degree.p, self._deriv
        distinct = distinct_values(self._sample, binning)
        pilot_size = effective_size(self._pilot, binning)
        size = (
            np.full(len(distinct), binning.effective_n)
            if binning.effective_n
            else effective_size(self._sample, binning)
        )
        most = np.minimum(distinct, (limits.MAX_COEFFICIENTS - p - 1) // (p - degree.s + 1)).astype(np.int64)

        def count(constants: Constants, group: int, sizes: Array) -> int:
            return min(constants.nbins(p, deriv, sizes[group]), int(most[group]))

        def at_least_unit(constants: Constants, group: int, sizes: Array) -> int:
            return max(count(constants, group, sizes), count(UNIT_CONSTANTS, group, sizes))

        selections = [Selection(degree, count(UNIT_CONSTANTS, group, size), "minimum") for group in range(len(size))]
        varied = [group for group in range(len(size)) if distinct[group] > binning.min_df[0] + p + 3]
        pilot_nbins = {}
        for group, rot in (self._rule_of_thumb(p, varied) if varied else {}).items():
            if isinstance(rot, Failure):
                selections[group] = replace(selections[group], failure=rot)
                continue
            given = binning.pilot_nbins and min(binning.pilot_nbins, int(most[group]))
            nbins = given or at_least_unit(rot, group, size)
            selections[group] = Selection(degree, nbins, "rot", nbins, rot)
            pilot_nbins[group] = given or at_least_unit(rot, group, pilot_size)
        if binning.selector != "rot" and pilot_nbins:
            for group, dpi in self._plug_in(degree, pilot_nbins).items():
                nbins = count(dpi, group, size)
                selections[group] = replace(
                    selections[group], nbins=nbins, method=binning.selector, nbins_dpi=nbins, dpi=dpi
                )
        return selections


def _same_knots(basis: Basis, degree: Degree) -> Basis:
    return spline_basis(basis.partition, degree, np.ones(len(basis.partition) - 1, dtype=bool))
