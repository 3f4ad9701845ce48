"""The basis that each group's rows can bear, for a spline or a global polynomial."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from binsframe import limits
from binsframe.core.equations.regressors import Regressors
from binsframe.core.splines.basis import Basis, Degree, global_basis, spline_basis
from binsframe.core.splines.partition import Partition, merged, surviving_knots
from binsframe.errors import listing
from binsframe.fitting import remarks
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import GroupFit
from binsframe.groups import Failure, PerGroup
from binsframe.request.records import Binning
from binsframe.sample.variables import Variable


class Shape(NamedTuple):
    """A spline with each group's degree, or a polynomial between cutoffs."""

    degrees: tuple[Degree, ...]
    is_global: bool = False

    @classmethod
    def polynomial(cls, degree: int, n_groups: int) -> Shape:
        return cls((Degree(degree, degree),) * n_groups, is_global=True)


def lacks_values(partition: Partition, p: int) -> bool:
    return bool(merged(partition.distinct, partition.is_cutoff).min() <= p)


def bearable_basis(partition: Partition, degree: Degree, is_global: bool, binning: Binning, x: Variable) -> Basis:
    """A bin with too few values of x joins a neighbour."""
    if partition.count.min() < (binning.min_bin_size or 1):
        raise Failure(f"There are too few rows for min_bin_size={binning.min_bin_size}. Lower it.")
    if lacks_values(partition, degree.p):
        where = " on one side of a cutoff" if partition.is_cutoff.any() else ""
        raise Failure(
            f"{x.what} has too little variation{where}: a fit of degree {degree.p} needs "
            f"{degree.p + 1} distinct values. Use a lower degree or derivative."
        )
    if is_global:
        return global_basis(partition, degree.p)
    amounts = partition.distinct if binning.check_bins else np.where(np.diff(partition.edges) > 0, np.inf, 1)
    keep = surviving_knots(amounts, degree.p + 1, partition.is_cutoff)
    if not keep.all():
        remarks.joined(partition, degree, amounts <= degree.p)
    return spline_basis(partition, degree, keep)


def check_size(bases: PerGroup[Basis]) -> None:
    size = max((basis.size for basis in bases.results.values()), default=0)
    what = "The number of spline coefficients in a fit with standard errors or absorbed effects"
    limits.check_limit(size, limits.MAX_COEFFICIENTS, what, "Use fewer bins, or more smoothness.")


def varying_partitions(binned: Binned) -> PerGroup[Partition]:
    """Each group's bins, unless its dummies and effects leave x no variation. That takes sums of order 1."""
    sample = binned.sample

    def varying(group: int, partition: Partition) -> Partition:
        if not sample.factors or not binned.order or not _factors_explain_x(binned, group):
            return partition
        names = listing(repr(factor.name) for factor in (*sample.categorical, *sample.absorbed))
        done, remedy = ("controlled for", "Use") if sample.categorical else ("absorbed", "Absorb")
        raise Failure(
            f"{sample.roles.x.what} has no variation left once {names} is {done}. "
            f"{remedy} fewer or coarser effects, or use an x that varies within them."
        )

    return binned.groups.map(varying, binned.partitions)


def _factors_explain_x(binned: Binned, group: int) -> bool:
    partition, controls = binned.partitions[group], binned.held[group]
    if partition.width == 0:
        return bool(controls.absorbed)
    return bool(binned.least_squares(Regressors(_line(partition), controls.factors_only()), group).dropped[1])


def _line(partition: Partition) -> Basis:
    return global_basis(replace(partition, is_cutoff=np.zeros_like(partition.is_cutoff)), 1)


def controls_that_repeat_x(binned: Binned, fit: GroupFit, group: int) -> list[str]:
    """Those that a line in x would drop, and a step function keeps. That takes sums of order 1."""
    basis, controls = fit.regressors.basis, fit.regressors.controls
    if basis.degree.p or not binned.order or not controls.n_numeric or basis.partition.width == 0:
        return []
    with_line = binned.least_squares(Regressors(_line(basis.partition), controls), group)
    repeats = with_line.left_out[2:] & ~fit.system.left_out[basis.size :]
    return [controls.names[index] for index in np.flatnonzero(repeats)]
