"""Each group's bins and the dots' degree, whether given or selected."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from binsframe import limits
from binsframe.bins.knots import DISTINCT, Spacing, warn_of_bins
from binsframe.bins.selection import Selection, Selector, distinct_values
from binsframe.core.splines.partition import Partition
from binsframe.core.stopping import Stopping
from binsframe.errors import BinsError, listing
from binsframe.fitting.bases import Shape
from binsframe.request.records import Binning, LayerChoice
from binsframe.sample.labels import find_label
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable


@dataclass(frozen=True)
class Purpose:
    """What bins are selected for."""

    outcome: Variable
    deriv: int
    stopping: Stopping
    shows_dots: bool = False  # an x with few values may then get a bin for each
    has_limits: bool = False
    is_final: bool = False  # no fit follows


@dataclass(frozen=True)
class ChosenBins:
    partitions: list[Partition]
    selections: list[Selection]
    spacing: Spacing
    shared: Partition | None  # under same_bins
    deriv: int

    def shape(self, layer: LayerChoice) -> Shape:
        """With one bin per value there is no smoothing bias to correct."""
        pairs = zip(self.selections, self.partitions, strict=True)
        return Shape(tuple(layer.degree(s.degree, no_bias=p.values is not None and not self.deriv) for s, p in pairs))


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


def find_candidates(sample: Sample, binning: Binning, purpose: Purpose) -> list[Candidates]:
    selectors = [
        Selector(sample, purpose.outcome, binning, purpose.stopping, degree, purpose.deriv)
        for degree in binning.candidates(purpose.deriv)
    ]
    by_degree = [selector.select(announce=purpose.is_final) for selector in selectors]
    given, distinct = _given_nbins(sample, binning), distinct_values(sample, binning).astype(int)

    def settled(selector: Selector, selection: Selection, group: int) -> Selection:
        if isinstance(binning.nbins, tuple):
            return replace(selection, nbins=min(binning.nbins, key=lambda count: abs(count - selection.nbins)))
        if purpose.deriv or not purpose.shows_dots or not _has_few_values(selection, distinct[group], binning.min_df):
            return selection
        if binning.finite_sample and purpose.has_limits and sample.count[group] < 2 * distinct[group]:
            return selector.minimum(group)  # most bins would have one row, and so no standard error
        return replace(selection, nbins=int(distinct[group]), method="distinct")

    def candidates(group: int) -> Candidates:
        selections = [own[group] for own in by_degree]
        if given is not None:
            return Candidates(selections, int(np.argmin([abs(each.nbins - given[group]) for each in selections])))
        selections = [settled(selector, each, group) for selector, each in zip(selectors, selections, strict=True)]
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


def choose_bins(sample: Sample, binning: Binning, purpose: Purpose | None = None) -> ChosenBins:
    """Without a purpose, the number of bins or the knots must be given."""
    selections = _selections(sample.pooled if binning.same_bins else sample, binning, purpose)
    return place_bins(sample, binning, selections, purpose.deriv if purpose else 0)


def place_bins(sample: Sample, binning: Binning, selections: list[Selection], deriv: int) -> ChosenBins:
    """There is a selection for each group, or under same_bins one for all."""
    chosen_on = sample.pooled if binning.same_bins else sample
    spacing = Spacing.of(chosen_on, binning)
    nbins = [DISTINCT if own.method == "distinct" else own.nbins for own in selections]
    partitions = spacing.partitions(nbins)
    was_asked = binning.knots is not None or binning.nbins not in (None, "distinct")
    warn_of_bins(chosen_on, spacing, partitions, [own.nbins if was_asked else 0 for own in selections])
    if not binning.same_bins:
        return ChosenBins(partitions, selections, spacing, None, deriv)
    spacing, [shared] = Spacing.of(sample, binning), partitions
    partitions = spacing.partitions(nbins * sample.n_groups, shared)
    warn_of_bins(sample, spacing, partitions, [0] * sample.n_groups)
    return ChosenBins(partitions, selections * sample.n_groups, spacing, shared, deriv)
