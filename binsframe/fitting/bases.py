"""The basis that each group's rows can bear, for a spline or a global polynomial."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.core.splines.basis import Basis, Degree, global_basis, spline_basis, with_constants
from binsframe.core.splines.partition import Partition, merged, surviving_knots
from binsframe.core.splines.stack import spline_bases
from binsframe.groups import Failure, PerGroup
from binsframe.request.records import Binning
from binsframe.sample.variables import Variable


class Shape(NamedTuple):
    """A spline with each group's degree, or a polynomial between cutoffs."""

    degrees: tuple[Degree, ...]
    is_global: bool = False
    lifts: bool = False  # beside a treatment's effect, x alone has a spline of one more degree

    @classmethod
    def polynomial(cls, degree: int, n_groups: int) -> Shape:
        return cls((Degree(degree, degree),) * n_groups, is_global=True)


def lacks_values(partition: Partition, p: int) -> bool:
    """A side of a cutoff that holds one value, such as the untreated, is a constant, and needs no more."""
    distinct = merged(partition.distinct, partition.is_cutoff)
    return bool(min((own for own in distinct.tolist() if own > 1), default=1) <= p)


def _bases(wanted: PerGroup[tuple[Partition, Degree, Array]]) -> PerGroup[Basis]:
    bases = wanted.together(spline_bases)
    if not any(own.is_cutoff.any() for own, _, _ in wanted.results.values()):
        return bases
    return bases.map(lambda basis: with_constants(basis, basis.partition.has_one_value))


def _bearable(
    partition: Partition, degree: Degree, is_global: bool, binning: Binning, x: Variable
) -> tuple[Partition, Degree, Array]:
    if partition.count.min() < (binning.min_bin_size or 1):
        raise Failure(f"There are too few rows for min_bin_size={binning.min_bin_size}. Lower it.")
    if lacks_values(partition, degree.p):
        where = " on one side of a cutoff" if partition.is_cutoff.any() else ""
        raise Failure(
            f"{x.what} has too little variation{where}: a fit of degree {degree.p} needs "
            f"{degree.p + 1} distinct values. Use a lower degree or derivative."
        )
    if is_global:
        return partition, degree, partition.is_cutoff
    return partition, degree, surviving_knots(_values_in_bins(partition, binning), degree.p + 1, partition.is_cutoff)


def with_level(basis: Basis, shape: Shape) -> Basis:
    """An effect's basis, with the spline of x alone. That must hold it, or the dose's origin would matter."""
    partition, (p, s) = basis.partition, basis.degree
    if shape.lifts:
        keep = (np.diff(basis.first) > 0) | shape.is_global
        # A heap at the least x, such as the zeros of earnings, often lies off the curve that the other rows follow.
        apart = replace(partition, is_cutoff=partition.is_cutoff | (partition.widths[:-1] == 0))
        level = spline_basis(apart, Degree(p + 1, 0 if shape.is_global else s), keep)
    elif shape.is_global and not p:
        level = global_basis(partition, 1)
    else:
        return basis
    # B-splines vanish on a piece of no width, whose rows still need a level.
    level.maps[~level.maps.any(axis=(1, 2)), 0, 0] = 1.0
    return replace(basis, beside=level)


def bearable_bases(partitions: PerGroup[Partition], shape: Shape, binning: Binning, x: Variable) -> PerGroup[Basis]:
    """A bin with too few values of x joins a neighbour."""
    bearable = partial(_bearable, is_global=shape.is_global, binning=binning, x=x)
    return _bases(partitions.map(bearable, shape.degrees))


def full_bases(partitions: PerGroup[Partition], degree: Degree) -> PerGroup[Basis]:
    """With a knot at every inner edge."""
    return partitions.map(lambda own: (own, degree, np.ones(len(own) - 1, dtype=bool))).together(spline_bases)


def global_bases(partitions: PerGroup[Partition], p: int) -> PerGroup[Basis]:
    """One polynomial between each pair of cutoffs."""
    return _bases(partitions.map(lambda own: (own, Degree(p, p), own.is_cutoff)))


def _values_in_bins(partition: Partition, binning: Binning) -> Array:
    return partition.distinct if binning.check_bins else np.where(partition.widths > 0, np.inf, 1)


def joined_bins(basis: Basis, binning: Binning) -> Array:
    """Those that have too few values for a piece of their own."""
    return np.asarray(_values_in_bins(basis.partition, binning) <= basis.degree.p) & ~basis.is_constant


def check_size(bases: PerGroup[Basis], n_doses: int) -> None:
    size = max(((own.beside or own).size + n_doses * own.size for own in bases.results.values()), default=0)
    what = "The number of spline coefficients in a fit with standard errors, absorbed effects or a treatment"
    limits.check_limit(size, limits.MAX_COEFFICIENTS, what, "Use fewer bins, or more smoothness.")
