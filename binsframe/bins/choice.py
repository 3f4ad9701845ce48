"""Each group's bins and the dots' degree, whether given or selected."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from binsframe import limits
from binsframe.bins import pooling
from binsframe.bins.knots import DISTINCT, Spacing, warn_of_bins
from binsframe.bins.selection import Selection, Selector, distinct_values
from binsframe.bins.tails import with_split_tails
from binsframe.core.arrays import Array
from binsframe.core.splines.partition import Partition
from binsframe.core.stopping import Stopping
from binsframe.errors import BinsError, listing
from binsframe.fitting.bases import Shape
from binsframe.request.records import Binning, LayerChoice
from binsframe.sample.labels import find_label
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable

_MOST_FEW_VALUES = 200  # with more, a derivative's test does not ask whether the level would have a bin for each


@dataclass(frozen=True)
class Purpose:
    """What bins are selected for."""

    outcome: Variable
    deriv: int
    stopping: Stopping
    shows_dots: bool = False  # an x with few values then gets a bin for each
    has_limits: bool = False  # of any layer
    needs_rows: bool = False  # the finite-sample correction will give limits or a p-value that rest on the bins
    by_value: bool = False  # a test or comparison that is better taken at the values of an x that has few
    compares: bool = False  # the groups' bins of values are then shared
    fits_exactly: bool = False  # the null is a polynomial that the spline holds, so no tail can bias its test
    is_final: bool = False  # no fit follows


@dataclass(frozen=True)
class ChosenBins:
    partitions: list[Partition]
    selections: list[Selection]
    spacing: Spacing
    shared: Partition | None  # under same_bins, and where groups are compared at their values
    purpose: Purpose | None
    finer: list[Partition] | None = None  # for the limits of a derivative, if x has a long tail

    @property
    def deriv(self) -> int:
        return self.purpose.deriv if self.purpose else 0

    @cached_property
    def derivs(self) -> tuple[int, ...]:
        """Of each group's curve. At the values of x, a derivative is tested by differences of the level."""
        by_value = self.purpose is not None and self.purpose.by_value
        return tuple(0 if by_value and own.values is not None else self.deriv for own in self.partitions)

    @property
    def for_limits(self) -> list[Partition]:
        return self.finer or self.partitions

    def shape(self, layer: LayerChoice) -> Shape:
        """With bins of whole values there is no smoothing bias to correct."""
        each = zip(self.selections, self.partitions, self.derivs, strict=True)
        return Shape(tuple(layer.degree(s.degree, no_bias=p.values is not None and not d) for s, p, d in each))


@dataclass(frozen=True)
class Candidates:
    """One group's selection at each candidate degree."""

    selections: list[Selection]
    chosen: int | None  # None when there are several, and no nbins to choose by


def _given_nbins(sample: Sample, binning: Binning) -> list[int] | None:
    if binning.knots is not None:
        spacing = Spacing.of(sample, binning)
        assert spacing.knots is not None
        return [len(spacing.knots) + len(np.setdiff1d(spacing.cutoffs, spacing.knots)) + 1] * sample.n_groups
    if isinstance(binning.nbins, Mapping):
        counts = {find_label(key, sample.group_keys, "nbins"): count for key, count in binning.nbins.items()}
        if absent := [label for group, label in enumerate(sample.groups.labels) if group not in counts]:
            raise BinsError(f"nbins has no number for {listing(absent)}. Give one for every group.")
        return [counts[group] for group in range(sample.n_groups)]
    return [binning.nbins] * sample.n_groups if isinstance(binning.nbins, int) else None


def _has_few_values(selection: Selection, distinct: int, min_df: tuple[int, int]) -> bool:
    return distinct <= max(min_df[0] + selection.degree.p + 3, min_df[1] + selection.degree.size(selection.nbins))


def _units_at_values(sample: Sample, binning: Binning, purpose: Purpose, is_few: Array) -> Array:
    """Each group's rows or, if limits will rest on clusters, the sum over its few values of their clusters."""
    if not (purpose.needs_rows and sample.clusters and is_few.any()):
        return sample.count
    partitions = Spacing.of(sample, replace(binning, min_bin_size=None)).partitions(
        np.where(is_few, DISTINCT, 1).tolist()
    )
    return np.array([own.sum() for own in pooling.clusters_in_bins(sample, partitions)])


def _settled(sample: Sample, binning: Binning, purpose: Purpose, selector: Selector) -> list[Selection]:
    """One degree's selections, with a bin for each value where x has few."""
    selections = selector.select(announce=purpose.is_final)
    if isinstance(binning.nbins, tuple):
        return [replace(own, nbins=min(binning.nbins, key=lambda count: abs(count - own.nbins))) for own in selections]
    if not binning.is_selected or purpose.deriv or not (purpose.shows_dots or purpose.by_value):
        return selections
    distinct = distinct_values(sample, binning).astype(int)
    is_few = np.array([_has_few_values(own, d, binning.min_df) for own, d in zip(selections, distinct, strict=True)])
    # With under two rows or clusters a value, pooling would only make bins that nothing has selected.
    is_sparse = np.zeros(sample.n_groups, dtype=bool)
    if binning.finite_sample and purpose.has_limits:
        units = _units_at_values(sample, binning, purpose, is_few)
        is_sparse |= units.sum() < 2 * distinct.sum() if purpose.compares else units < 2 * distinct
    if purpose.compares and not is_few.all():
        return selections

    def settled(group: int, selection: Selection) -> Selection:
        if is_few[group] and not is_sparse[group]:
            return replace(selection, nbins=int(distinct[group]), method="distinct")
        return selector.minimum(group) if is_few[group] and purpose.shows_dots else selection

    return [settled(group, selection) for group, selection in enumerate(selections)]


def find_candidates(sample: Sample, binning: Binning, purpose: Purpose) -> list[Candidates]:
    by_degree = [
        _settled(
            sample, binning, purpose, Selector(sample, purpose.outcome, binning, purpose.stopping, own, purpose.deriv)
        )
        for own in binning.candidates(purpose.deriv)
    ]
    given = _given_nbins(sample, binning)

    def candidates(group: int) -> Candidates:
        selections = [own[group] for own in by_degree]
        if given is not None:
            return Candidates(selections, int(np.argmin([abs(each.nbins - given[group]) for each in selections])))
        return Candidates(selections, 0 if len(selections) == 1 else None)

    return list(map(candidates, range(sample.n_groups)))


def _selections(sample: Sample, binning: Binning, purpose: Purpose | None) -> list[Selection]:
    degrees, given = binning.candidates(purpose.deriv if purpose else 0), _given_nbins(sample, binning)
    if binning.nbins == "distinct":
        distinct = sample.order.distinct_upto(np.full(sample.n_groups, limits.MAX_BINS + 1))
        what = f"nbins='distinct': the number of values of {sample.roles.x.name!r}, which is at least this"
        limits.check_limit(int(distinct.max()), limits.MAX_BINS, what, "Round it, or give a number of bins.")
        return [Selection(degrees[0], int(count), "distinct") for count in distinct]
    if given is not None and len(degrees) == 1:
        selections = [Selection(degrees[0], count, "given") for count in given]
    else:
        assert purpose is not None
        selections = [own.selections[own.chosen or 0] for own in find_candidates(sample, binning, purpose)]
        if given is not None:
            selections = [replace(own, nbins=n, method="given") for own, n in zip(selections, given, strict=True)]
    if binning.knots is not None:
        return [replace(own, method="knots") for own in selections]
    if binning.nbins is None:
        return selections
    counts = np.array([own.nbins for own in selections])
    distinct = sample.order.distinct_upto(counts + 1) if binning.count_distinct else sample.count
    return [
        replace(own, method="distinct") if own.nbins >= d else own for own, d in zip(selections, distinct, strict=True)
    ]


def _by_value_if_few(sample: Sample, binning: Binning, purpose: Purpose) -> list[Selection]:
    """For the test of a derivative: the level's selection wherever that is a bin for each value."""
    of_level: list[Selection | None] = [None] * sample.n_groups
    enough = np.full(sample.n_groups, _MOST_FEW_VALUES + 1)
    if (
        not binning.is_selected
        or (sample.order.distinct_upto(enough) <= np.minimum(enough - 1, sample.count / 2)).any()
    ):
        found = _selections(sample, binning, replace(purpose, deriv=0))
        of_level = [own if own.method == "distinct" else None for own in found]
    if all(of_level):
        return [own for own in of_level if own]
    of_derivative = _selections(sample, binning, purpose)
    return [level or own for level, own in zip(of_level, of_derivative, strict=True)]


def choose_bins(sample: Sample, binning: Binning, purpose: Purpose | None = None) -> ChosenBins:
    """Without a purpose, the number of bins or the knots must be given."""
    chosen_on = sample.pooled if binning.same_bins else sample
    if purpose is not None and purpose.by_value and purpose.deriv:
        selections = _by_value_if_few(chosen_on, binning, purpose)
    else:
        selections = _selections(chosen_on, binning, purpose)
    bins = place_bins(sample, binning, selections, purpose)
    if purpose is None or not purpose.needs_rows or not any(bins.derivs):
        return bins
    finer = with_split_tails(bins.spacing, bins.partitions, splits=not purpose.fits_exactly) or bins.partitions
    finer = [fine if deriv else own for own, fine, deriv in zip(bins.partitions, finer, bins.derivs, strict=True)]
    return bins if all(map(operator.is_, finer, bins.partitions)) else replace(bins, finer=finer)


def _spacing(sample: Sample, binning: Binning, purpose: Purpose | None) -> Spacing:
    spacing = Spacing.of(sample, binning)
    if purpose is None or not purpose.needs_rows or not binning.is_selected:
        return spacing
    is_test = not purpose.shows_dots and not purpose.compares
    return replace(spacing, fewest=pooling.FEWEST_ROWS, parts_top_heap=not purpose.deriv, needs_knot=is_test)


def _own_bins(sample: Sample, binning: Binning, spacing: Spacing, nbins: list[int], pools: bool) -> list[Partition]:
    partitions = spacing.partitions(nbins)
    if not pools or DISTINCT not in nbins:
        return partitions
    single = partitions if spacing.least == 1 else replace(spacing, least=1).partitions(nbins)
    fullness = pooling.fullness(sample, single, binning.min_bin_size, binning.is_selected)
    return [
        values.joined(pooling.pooled_knots(full, values.is_cutoff)) if count == DISTINCT else own
        for own, values, full, count in zip(partitions, single, fullness, nbins, strict=True)
    ]


def _shared_values(sample: Sample, binning: Binning) -> Partition:
    """Bins of values that are full enough in every group."""
    [single] = Spacing.of(sample.pooled, replace(binning, min_bin_size=None)).partitions([DISTINCT])
    fullness = pooling.fullness(sample, [single] * sample.n_groups, binning.min_bin_size, binning.is_selected)
    return single.joined(pooling.pooled_knots(np.vstack(fullness), single.is_cutoff))


def place_bins(sample: Sample, binning: Binning, selections: list[Selection], purpose: Purpose | None) -> ChosenBins:
    """There is a selection for each group, or under same_bins one for all."""
    chosen_on = sample.pooled if binning.same_bins else sample
    spacing = _spacing(chosen_on, binning, purpose)
    nbins = [DISTINCT if own.method == "distinct" else own.nbins for own in selections]
    pools = purpose is not None and purpose.needs_rows and (purpose.by_value or not purpose.deriv)
    pools = pools and (binning.is_selected or binning.min_bin_size is not None)
    shared = None
    if pools and purpose and set(nbins) == {DISTINCT} and (binning.same_bins or purpose.compares):
        shared = _shared_values(sample, binning)
    else:
        partitions = _own_bins(chosen_on, binning, spacing, nbins, pools)
        was_asked = binning.knots is not None or binning.nbins not in (None, "distinct")
        warn_of_bins(chosen_on, spacing, partitions, [own.nbins if was_asked else 0 for own in selections])
        shared = partitions[0] if binning.same_bins else None
    if binning.same_bins:
        nbins, selections = nbins * sample.n_groups, selections * sample.n_groups
        spacing = _spacing(sample, binning, purpose)
    if shared is not None:
        partitions = spacing.partitions(nbins, shared)
        warn_of_bins(sample, spacing, partitions, [0] * sample.n_groups)
    by_value = [
        count == DISTINCT and (pools or own.distinct.max() == 1) for count, own in zip(nbins, partitions, strict=True)
    ]
    if any(by_value):
        partitions = pooling.with_values(sample, partitions, np.array(by_value))
    return ChosenBins(partitions, selections, spacing, shared, purpose)
