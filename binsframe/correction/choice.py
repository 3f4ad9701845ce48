"""Bins that limits can rest on: enough rows in each, rare values pooled, and finer ones for a slope in a tail."""

from __future__ import annotations

import operator
from dataclasses import replace

import numpy as np

from binsframe.bins.choice import Chooser, ChosenBins
from binsframe.bins.edges import rows_on
from binsframe.bins.knots import DISTINCT, Spacing
from binsframe.bins.selection import Selection, Selector
from binsframe.core.arrays import Array
from binsframe.core.splines.partition import Partition, merged
from binsframe.correction import rare_values
from binsframe.correction.split_tails import with_split_tails
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.correction.treatment import with_every_arm
from binsframe.errors import BinningWarning, holding_warnings, warn
from binsframe.sample.sample import Sample


class _Selector(Selector):
    def _sizes_for_rule(self, group: int, pilot_nbins: int | None = None) -> Array:
        """Few clusters must not make few bins, whose bias would ruin the band."""
        needed = (
            np.inf if pilot_nbins is None else self._binning.min_df[1] + self._degree.raised().size(pilot_nbins) + 1
        )
        return self._size.unclustered if self._pilot_size.effective[group] <= needed else self._size.effective


class CorrectedChooser(Chooser):
    selector = _Selector

    def _units_at_values(self, is_few: Array) -> Array:
        """Each group's rows or, if limits will rest on clusters, the sum over its few values of their clusters."""
        sample = self.chosen_on
        if not (self.needs.has_spline_limits and sample.clusters and is_few.any()):
            return sample.count
        spacing = Spacing.of(sample, replace(self.binning, min_bin_size=None))
        partitions = spacing.partitions(np.where(is_few, DISTINCT, 1).tolist())
        return np.array([own.sum() for own in rare_values.clusters_in_bins(sample, partitions)])

    def _is_a_grid_with_baseline(self, distinct: Array) -> Array:
        """As the periods of an event study are. A baseline that shared a bin would not be the one asked for."""
        sample, baseline = self.chosen_on, self.needs.baseline
        if baseline is None or not self.needs.by_value:
            return np.zeros(len(distinct), dtype=bool)
        is_grid = distinct <= np.minimum(THRESHOLDS.most_few_values, sample.count / THRESHOLDS.rows_a_value)
        return np.asarray(is_grid & (rows_on(sample.order, baseline, sample.roles.x.axis) > 1))

    def _at_values(self, selections: list[Selection], selector: Selector) -> list[Selection]:
        if not (self.needs.shows_dots or self.needs.by_value):
            return selections
        distinct, has_few = self._few_values(selections)
        is_few = has_few | self._is_a_grid_with_baseline(distinct)
        is_sparse = np.zeros(len(selections), dtype=bool)
        if self.needs.has_limits:
            units, needed = self._units_at_values(is_few), THRESHOLDS.rows_a_value * distinct
            is_sparse |= units.sum() < needed.sum() if self.needs.compares else units < needed
        if self.needs.compares and not is_few.all():
            return selections

        def settled(group: int, selection: Selection) -> Selection:
            if is_few[group] and not is_sparse[group]:
                return replace(selection, nbins=int(distinct[group]), method="distinct")
            return selector.minimum(group) if has_few[group] and self.needs.shows_dots else selection

        return [settled(group, selection) for group, selection in enumerate(selections)]

    def _selections(self) -> list[Selection]:
        """For the test of a derivative, the level's selection stands wherever that is a bin for each value."""
        if not (self.needs.by_value and self.needs.deriv):
            return super()._selections()
        sample, most = self.chosen_on, THRESHOLDS.most_few_values
        of_level: list[Selection | None] = [None] * sample.n_groups
        few = np.minimum(most, sample.count / THRESHOLDS.rows_a_value)
        if not self.binning.is_selected or (sample.order.distinct_upto(np.full(len(few), most + 1)) <= few).any():
            found = replace(self, needs=replace(self.needs, deriv=0))._selections()
            of_level = [own if own.method == "distinct" else None for own in found]
        if all(of_level):
            return [own for own in of_level if own]
        return [level or own for level, own in zip(of_level, super()._selections(), strict=True)]

    def _spacing(self, sample: Sample) -> Spacing:
        spacing, needs = super()._spacing(sample), self.needs
        if not needs.has_spline_limits or not self.binning.is_selected:
            return spacing
        is_test = not needs.shows_dots and not needs.compares
        return replace(spacing, fewest=THRESHOLDS.fewest_rows, parts_top_heap=not needs.deriv, needs_knot=is_test)

    @property
    def _pools(self) -> bool:
        is_of_level = self.needs.has_spline_limits and (self.needs.by_value or not self.needs.deriv)
        return is_of_level and (self.binning.is_selected or self.binning.min_bin_size is not None)

    def _fullness(self, sample: Sample, single: list[Partition]) -> list[Array]:
        return rare_values.fullness(sample, single, self.binning.min_bin_size, self.binning.is_selected)

    def _is_a_table(self, single: Partition, fullness: Array) -> bool:
        """A few rows at each value that sum up many more, or all that there is of a curve. None is rare."""
        roles, is_even = self.sample.roles, single.count.max() <= 2 * single.count.min()
        if self.binning.min_bin_size is not None or not is_even or fullness[0].max() >= 1:
            return False
        return bool(roles.weights or roles.offsets or fullness[0].sum() < 2)

    def _pooled(self, single: Partition, fullness: Array) -> Array:
        """Which knots stay. Limits are not worth a curve's last two dots, if each has the rows for any."""
        if self._is_a_table(single, fullness):
            return np.ones(len(single) - 1, dtype=bool)
        keep = rare_values.pooled_knots(fullness, self._walls(single))
        if keep.any() or self.binning.min_bin_size is not None:
            return keep
        two = rare_values.pooled_knots(fullness, self._walls(single), fewest_knots=1)
        return two if merged(single.count, two).min() >= THRESHOLDS.fewest_rows else keep

    def _walls(self, single: Partition) -> Array:
        """The knots that no pooling crosses: the cutoffs, and those around a baseline."""
        if self.needs.baseline is None or self.binning.min_bin_size is not None:
            return single.is_cutoff
        is_baseline = np.arange(len(single)) == single.locate(np.array(self.needs.baseline))
        return np.asarray(single.is_cutoff | is_baseline[:-1] | is_baseline[1:])

    def _all_values(self) -> tuple[Partition, list[Array]]:
        """A bin for each value of any group, and each group's fullness there."""
        [single] = Spacing.of(self.sample.pooled, replace(self.binning, min_bin_size=None)).partitions([DISTINCT])
        return single, self._fullness(self.sample, [single] * self.sample.n_groups)

    def _nested_bins(self, spacing: Spacing) -> list[Partition]:
        """Each group pools the bins of the next larger. A pair then shares its smaller's, whatever comes after."""
        (single, fullness), (largest, *others) = self._all_values(), np.argsort(-self.sample.count, kind="stable")
        keeps = {largest: (keep := self._pooled(single, fullness[largest]))}
        for group in others:
            keeps[group] = keep = keep.copy()
            if not self._is_a_table(single, fullness[largest]):
                coarser = np.array([merged(need, keep) for need in fullness[group]])
                keep[keep.copy()] = rare_values.pooled_knots(coarser, single.is_cutoff[keep])
        knots = [single.edges[1:-1][keeps[group] & ~single.is_cutoff] for group in range(len(keeps))]
        return spacing.between(knots, [True] * len(knots))

    def _own_bins(self, spacing: Spacing, nbins: list[int]) -> list[Partition]:
        partitions = self._with_enough_rows(spacing, nbins)
        if not (self.sample.roles.doses and self.binning.is_selected):
            return partitions
        is_event_study = [self.needs.baseline is not None and n == DISTINCT for n in nbins]
        self.chosen_on.groups.map(self._warn_of_pooled_periods, partitions, is_event_study)
        if all(is_event_study):
            return partitions
        each = zip(partitions, with_every_arm(self.chosen_on, partitions), is_event_study, strict=True)
        return [own if stays else pooled for own, pooled, stays in each]

    def _warn_of_pooled_periods(self, _: int, partition: Partition, is_event_study: bool) -> None:
        if is_event_study and partition.distinct.max() > 1 and self.binning.min_bin_size is None:
            text = (
                f"Values of {self.sample.roles.x.name!r} with few rows or clusters share a bin, perhaps across the "
                "start of the treatment. For an effect at each, pass nbins='distinct'."
            )
            warn(BinningWarning, "pooled periods", text)

    def _with_enough_rows(self, spacing: Spacing, nbins: list[int]) -> list[Partition]:
        if self._pools and self.needs.compares and set(nbins) == {DISTINCT}:
            return self._nested_bins(spacing)
        partitions = spacing.partitions(nbins)
        if not self._pools or DISTINCT not in nbins:
            return partitions
        single = partitions if spacing.least == 1 else replace(spacing, least=1).partitions(nbins)
        each = zip(partitions, single, self._fullness(self.chosen_on, single), nbins, strict=True)
        return [values.joined(self._pooled(values, full)) if n == DISTINCT else own for own, values, full, n in each]

    def _shared_values(self, nbins: list[int]) -> Partition | None:
        """They are full in every group that has the rows to fill half of the largest group's bins."""
        if not (self._pools and self.binning.same_bins and set(nbins) == {DISTINCT}):
            return None
        (single, fullness), largest = self._all_values(), np.argmax(self.sample.count)
        n_bins = self._pooled(single, fullness[largest]).sum() + 1
        large = [own for group, own in enumerate(fullness) if group == largest or own[0].sum() >= n_bins / 2]
        return single.joined(self._pooled(single, np.vstack(large)))

    def _has_whole_values(self, partition: Partition) -> bool:
        """Values that `min_bin_size` joins would bias the controls too, and so get their slopes."""
        is_adjusted = bool(self.sample.roles.controls or self.sample.roles.absorb) and not self.needs.deriv
        return (
            self._pools
            or (is_adjusted and self.binning.min_bin_size is not None)
            or super()._has_whole_values(partition)
        )

    def _without_limits(self, partitions: list[Partition]) -> list[Partition] | None:
        dots = tuple(layer for layer in self.needs.layers if not layer.has_limits)
        bare = replace(self, needs=replace(self.needs, layers=dots, poly=None))
        with holding_warnings():
            found = bare.bins().partitions
        is_same = all(np.array_equal(one.edges, other.edges) for one, other in zip(found, partitions, strict=True))
        return None if is_same else found

    def bins(self) -> ChosenBins:
        bins = super().bins()
        if self.sample.roles.doses and any(own.distinct.max() > 1 for own in bins.partitions):
            # What the spline of x alone misses would leak into the effect of a dose that goes with x.
            is_free = self.binning.is_selected or any(own.is_pooled for own in bins.partitions)
            bins = replace(bins, lifts=lambda layer: is_free or layer.corrects_bias)
        if self.needs.by_value:  # at the values of x, a derivative is tested by differences of the level
            bins = replace(bins, derivs=tuple(self.needs.deriv if own.values is None else 0 for own in bins.partitions))
        if self.needs.with_errors and self.needs.has_limits and self.sample.roles.controls:
            bins = replace(bins, without_limits=self._without_limits(bins.partitions))
        if not self.needs.has_spline_limits or not any(bins.derivs):
            return bins
        finer = with_split_tails(bins.spacing, bins.partitions, splits=not self.needs.fits_exactly) or bins.partitions
        finer = [fine if deriv else own for own, fine, deriv in zip(bins.partitions, finer, bins.derivs, strict=True)]
        return bins if all(map(operator.is_, finer, bins.partitions)) else replace(bins, finer=finer)
