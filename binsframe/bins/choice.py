"""Each group's bins and the dots' degree, whether given or selected."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from binsframe import limits
from binsframe.bins.knots import DISTINCT, Spacing, warn_of_bins
from binsframe.bins.selection import Selection, Selector, distinct_values
from binsframe.core.arrays import Array
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.partition import Partition
from binsframe.core.stopping import Stopping
from binsframe.errors import BinsError, listing
from binsframe.fitting.bases import Shape
from binsframe.request.records import Binning, LayerChoice
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable, term_name


@dataclass(frozen=True)
class Needs:
    """What a verb will fit, which decides the bins and the sums that are taken."""

    deriv: int = 0
    layers: tuple[LayerChoice, ...] = ()
    poly: int | None = None  # the highest degree of a global polynomial
    shows_dots: bool = False  # an x with few values then gets a bin for each
    by_value: bool = False  # a test or comparison that can be taken at the values of an x that has few
    compares: bool = False
    baseline: float | None = None  # the x from which the curve is measured
    fits_exactly: bool = False  # the null is a polynomial that the spline holds, so no tail can bias its test
    with_errors: bool = False  # of every fit, even if no layer has limits
    with_one_degree_up: bool = False  # from the dots, as jumps and differences may take

    @property
    def has_spline_limits(self) -> bool:
        return any(layer.has_limits for layer in self.layers)

    @property
    def has_limits(self) -> bool:
        return self.poly is not None or self.has_spline_limits


@dataclass(frozen=True)
class ChosenBins:
    partitions: list[Partition]
    selections: list[Selection]
    spacing: Spacing
    shared: Partition | None  # under same_bins, and where groups are compared at their values
    deriv: int
    derivs: tuple[int, ...]  # of each group's curve, which may stand in for that derivative
    finer: list[Partition] | None = None  # for limits, if not the same
    without_limits: list[Partition] | None = None  # the dots' bins, had no limits been asked for, if not the same
    lifts: Callable[[LayerChoice], bool] = lambda layer: False  # as in `Shape`

    @property
    def for_limits(self) -> list[Partition]:
        return self.finer or self.partitions

    def shape(self, layer: LayerChoice) -> Shape:
        """With bins of whole values there is no smoothing bias to correct."""
        each = zip(self.selections, self.partitions, self.derivs, strict=True)
        degrees = tuple(layer.degree(s.degree, no_bias=p.values is not None and not d) for s, p, d in each)
        return Shape(degrees, lifts=self.lifts(layer))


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
        counts = {sample.find_group(key, "nbins"): count for key, count in binning.nbins.items()}
        if absent := [label for group, label in enumerate(sample.groups.labels) if group not in counts]:
            raise BinsError(f"nbins has no number for {listing(absent)}. Give one for every group.")
        return [counts[group] for group in range(sample.n_groups)]
    return [binning.nbins] * sample.n_groups if isinstance(binning.nbins, int) else None


def _with_values(sample: Sample, partitions: list[Partition], groups: Array) -> list[Partition]:
    """The marked groups' bins are whole values of x, and now list them."""
    is_pooled = any(own.distinct.max() > 1 for own, marked in zip(partitions, groups, strict=True) if marked)
    order = sample.weighted_order if is_pooled else sample.order
    order.distinct_upto(np.where(groups, np.inf, 0))
    return [
        replace(partition, values=buckets.low.copy(), mass=buckets.mass * 1.0) if marked else partition
        for partition, buckets, marked in zip(partitions, order.groups, groups, strict=True)
    ]


@dataclass(frozen=True)
class Chooser:
    """The papers' choice. Without an outcome, the number of bins or the knots must be given."""

    sample: Sample
    binning: Binning
    needs: Needs = Needs()
    outcomes: tuple[Variable, ...] = ()  # that are to share the bins
    stopping: Stopping | None = None
    _selected_for: dict[tuple[Degree, int], tuple[Selector, list[Selection]]] = field(default_factory=dict)
    selector: ClassVar[type[Selector]] = Selector

    @property
    def chosen_on(self) -> Sample:
        return self.sample.pooled if self.binning.same_bins else self.sample

    def _few_values(self, selections: list[Selection]) -> tuple[Array, Array]:
        """Each group's distinct values, and whether they are few."""
        distinct, (first, second) = distinct_values(self.chosen_on, self.binning).astype(int), self.binning.min_df
        most = [max(first + own.degree.p + 3, second + own.degree.size(own.nbins)) for own in selections]
        roles = self.sample.roles
        is_event_study = self.needs.baseline is not None or roles.x.name in map(term_name, roles.absorb)
        if roles.doses and not is_event_study:  # an effect is too noisy for so many bins
            # Where heaps left the pilot too few values, nothing has shown that a few bins will do.
            most = [n if own.method == "minimum" else 2 * own.nbins for own, n in zip(selections, most, strict=True)]
        return distinct, distinct <= most

    def _at_values(self, selections: list[Selection], selector: Selector) -> list[Selection]:
        """With a bin for each value where x has few."""
        if not self.needs.shows_dots:
            return selections
        each = zip(selections, *self._few_values(selections), strict=True)
        return [replace(own, nbins=int(count), method="distinct") if is_few else own for own, count, is_few in each]

    def _selected(self, degree: Degree) -> list[Selection]:
        assert self.stopping is not None
        nbins, key = self.binning.nbins, (degree, self.needs.deriv)
        if key not in self._selected_for:
            selectors = [
                self.selector(self.chosen_on, outcome, self.binning, self.stopping, *key, arm)
                for outcome in self.outcomes
                for arm in self.sample.roles.arms
            ]
            by_curve = [own.select(announce=not self.needs.layers and self.needs.poly is None) for own in selectors]
            # Curves that share their bins take those of the one that needs most.
            most = [max(each, key=lambda own: own.nbins) for each in zip(*by_curve, strict=True)]
            self._selected_for[key] = selectors[0], most
        selector, selections = self._selected_for[key]
        if isinstance(nbins, tuple):
            return [replace(own, nbins=min(nbins, key=lambda count: abs(count - own.nbins))) for own in selections]
        if not self.binning.is_selected or self.needs.deriv:
            return selections
        return self._at_values(selections, selector)

    def candidates(self) -> list[Candidates]:
        """For each group, or under same_bins for all."""
        by_degree = [self._selected(own) for own in self.binning.candidates(self.needs.deriv)]
        given = _given_nbins(self.chosen_on, self.binning)

        def candidates(group: int) -> Candidates:
            selections = [own[group] for own in by_degree]
            if given is not None:
                return Candidates(selections, int(np.argmin([abs(each.nbins - given[group]) for each in selections])))
            return Candidates(selections, 0 if len(selections) == 1 else None)

        return list(map(candidates, range(self.chosen_on.n_groups)))

    def _selections(self) -> list[Selection]:
        sample, binning = self.chosen_on, self.binning
        degrees, given = binning.candidates(self.needs.deriv), _given_nbins(sample, binning)
        if binning.nbins == "distinct":
            distinct = sample.order.distinct_upto(np.full(sample.n_groups, limits.MAX_BINS + 1))
            what = f"nbins='distinct': the number of values of {sample.roles.x.name!r}, which is at least this"
            limits.check_limit(int(distinct.max()), limits.MAX_BINS, what, "Round it, or give a number of bins.")
            return [Selection(degrees[0], int(count), "distinct") for count in distinct]
        if given is not None and len(degrees) == 1:
            selections = [Selection(degrees[0], count, "given") for count in given]
        else:
            selections = [own.selections[own.chosen or 0] for own in self.candidates()]
            if given is not None:
                selections = [replace(own, nbins=n, method="given") for own, n in zip(selections, given, strict=True)]
        if binning.knots is not None:
            return [replace(own, method="knots") for own in selections]
        if binning.nbins is None:
            return selections
        counts = np.array([own.nbins for own in selections])
        distinct = sample.order.distinct_upto(counts + 1) if binning.count_distinct else sample.count
        return [
            replace(own, method="distinct") if own.nbins >= d else own
            for own, d in zip(selections, distinct, strict=True)
        ]

    def _spacing(self, sample: Sample) -> Spacing:
        return Spacing.of(sample, self.binning)

    def _own_bins(self, spacing: Spacing, nbins: list[int]) -> list[Partition]:
        return spacing.partitions(nbins)

    def _shared_values(self, nbins: list[int]) -> Partition | None:
        """Bins of values that all groups take, in place of their own."""
        return None

    def _has_whole_values(self, partition: Partition) -> bool:
        return bool(partition.distinct.max() == 1)

    def placed(self, selections: list[Selection]) -> ChosenBins:
        """There is a selection for each group, or under same_bins one for all."""
        sample, binning, spacing = self.sample, self.binning, self._spacing(self.chosen_on)
        nbins = [DISTINCT if own.method == "distinct" else own.nbins for own in selections]
        if (shared := self._shared_values(nbins)) is None:
            partitions = self._own_bins(spacing, nbins)
            has_number = binning.nbins not in (None, "distinct")
            was_asked = has_number if binning.knots is None else binning.inherited_from is None
            warn_of_bins(self.chosen_on, spacing, partitions, [own.nbins if was_asked else 0 for own in selections])
            shared = partitions[0] if binning.same_bins else None
        if binning.same_bins:
            nbins, selections, spacing = nbins * sample.n_groups, selections * sample.n_groups, self._spacing(sample)
        if shared is not None:
            partitions = spacing.partitions(nbins, shared)
            warn_of_bins(sample, spacing, partitions, [0] * sample.n_groups)
        by_value = [n == DISTINCT and self._has_whole_values(own) for n, own in zip(nbins, partitions, strict=True)]
        if any(by_value):
            partitions = _with_values(sample, partitions, np.array(by_value))
        derivs = (self.needs.deriv,) * sample.n_groups
        return ChosenBins(partitions, selections, spacing, shared, self.needs.deriv, derivs)

    def bins(self) -> ChosenBins:
        return self.placed(self._selections())
