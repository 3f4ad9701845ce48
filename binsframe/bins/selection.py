"""The number of bins that minimises the integrated mean squared error: the rule of thumb, and then the plug-in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.bins.knots import Spacing
from binsframe.bins.plug_in import plug_in
from binsframe.bins.rule_of_thumb import rule_of_thumb
from binsframe.core.arrays import Array
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.imse import UNIT_CONSTANTS, Constants
from binsframe.core.splines.partition import Partition
from binsframe.core.stopping import Stopping
from binsframe.fitting.binned import Binned
from binsframe.fitting.point import EvaluationPoint
from binsframe.groups import Failure, PerGroup
from binsframe.request.records import Binning
from binsframe.sample.factors import spread
from binsframe.sample.order.distinct import uniform_hash
from binsframe.sample.sample import Sample, describe_rows
from binsframe.sample.variables import Variable
from binsframe.sources.frame import ROW_NUMBER

_LEAST_SUBSAMPLE = 500  # rows of a group
# For an effect's minimum. Between equal arms it has four times a mean's variance, and it is taken to vary half as much.
_OF_AN_EFFECT = Constants(0.25, 4.0)
_FEWEST_FOR_AN_EFFECT, _VALUES_A_BIN = 3, 3  # its bins, and the values of x that they should have on average


@dataclass(frozen=True)
class Selection:
    """One group's number of bins and the dots' degree, and how they were arrived at."""

    degree: Degree
    nbins: int
    method: str
    nbins_rot: int | None = None
    rot: Constants | None = None
    nbins_dpi: int | None = None
    dpi: Constants | None = None
    failure: Failure | None = None  # the fit will meet it too, and so only `select` reports it


def distinct_values(sample: Sample, binning: Binning) -> Array:
    return sample.order.distinct if binning.count_distinct else sample.count


@dataclass(frozen=True)
class _Size:
    """Each group's effective sample size N = min(n, D, G), and the same without its clusters."""

    effective: Array
    unclustered: Array

    @classmethod
    def of(cls, sample: Sample, binning: Binning) -> _Size:
        # The arms are compared at each value of x, so an effect gains from every row there.
        size = sample.count if sample.roles.doses else np.minimum(sample.count, distinct_values(sample, binning))
        return cls(size if sample.n_clusters is None else np.minimum(size, sample.n_clusters), size)


def subsample(sample: Sample, share: float | None, seed: int) -> Sample:
    """A share of the rows, chosen by their position. A small group keeps more, so that none is lost."""
    if share is None or share == 1:
        return sample
    rates, encoder = np.maximum(share, _LEAST_SUBSAMPLE / sample.sizes.rows), sample.encoder

    def thin(batch: pl.DataFrame) -> pl.DataFrame:
        draws = uniform_hash(batch[ROW_NUMBER].cast(pl.Int64).to_numpy(), seed)
        return batch.filter(draws < spread(encoder.numbered(batch), rates))

    return describe_rows(sample.roles, sample.rows.map(thin))


class Selector:
    """Selects for one outcome and degree. The constants come from the pilot: the sample, or a share of it."""

    def __init__(
        self,
        sample: Sample,
        outcome: Variable,
        binning: Binning,
        stopping: Stopping,
        degree: Degree,
        deriv: int,
        arm: int,
    ) -> None:
        self._sample, self._outcome, self._binning, self._stopping = sample, outcome, binning, stopping
        self._degree, self._deriv, self._arm = degree, deriv, arm
        self._least, self._fewest = (
            (_OF_AN_EFFECT, _FEWEST_FOR_AN_EFFECT) if sample.roles.doses else (UNIT_CONSTANTS, 1)
        )
        self._pilot = subsample(sample, binning.subsample, binning.seed)
        spacing = Spacing.of(self._pilot, replace(binning, cutoffs=(), knots=None, min_bin_size=None))
        self._spacing = replace(spacing, cutoffs=Spacing.of(sample, binning).cutoffs)
        at = "zero" if binning.selector == "binsreg" else "group_mean"
        self._controls = EvaluationPoint(self._pilot, at, quiet=True).controls

    def _binned(self, nbins: list[int], order: int) -> Binned:
        partitions = self._spacing.partitions(nbins)
        return Binned.of(self._pilot, self._outcome, partitions, self._controls, self._stopping, order, arm=self._arm)

    @cached_property
    def _size(self) -> _Size:
        if self._binning.effective_n:
            return _Size(*np.full((2, self._sample.n_groups), self._binning.effective_n))
        return _Size.of(self._sample, self._binning)

    @cached_property
    def _pilot_size(self) -> _Size:
        return _Size.of(self._pilot, self._binning)

    @cached_property
    def _most(self) -> Array:
        (p, s), distinct = self._degree, distinct_values(self._sample, self._binning)
        if lanes := len(self._sample.roles.doses):
            distinct = np.minimum(distinct, np.maximum(distinct // _VALUES_A_BIN, self._fewest))
        return np.minimum(distinct, (limits.MAX_COEFFICIENTS - p - 1) // (p - s + 1 + 2 * lanes))

    def _nbins(self, constants: Constants, group: int, sizes: Array) -> int:
        nbins = max(constants.nbins(self._degree.p, self._deriv, sizes[group]), self._fewest)
        return int(min(nbins, self._most[group]))

    def _by_rule(self, constants: Constants, group: int, sizes: Array) -> int:
        if self._binning.pilot_nbins:
            return int(min(self._binning.pilot_nbins, self._most[group]))
        return max(self._nbins(constants, group, sizes), self._nbins(self._least, group, sizes))

    def _rule_of_thumb(self, announce: bool) -> PerGroup[Constants]:
        sample, binning, p = self._sample, self._binning, self._degree.p
        least, distinct = binning.min_df[0] + p + 4, sample.count
        if binning.count_distinct:
            sample.order.prepare_distinct(sample.encoded)
            distinct = sample.order.distinct_upto(np.full(sample.n_groups, least))
        varied = np.flatnonzero(distinct >= least).tolist()
        if not varied:
            return sample.groups.failed()
        if sample.roles.doses and binning.selector != "rot":
            # What a global polynomial misses of y would pass for a bend in the effect, so its pilot is the minimum.
            return sample.groups.only(varied).map(lambda _: self._least)
        binned = self._binned([1] * sample.n_groups, p + 2)
        return rule_of_thumb(binned, varied, p, self._deriv, is_even=binning.spacing == "even", announce=announce)

    def _sizes_for_rule(self, group: int, pilot_nbins: int | None = None) -> Array:
        """N where the rule of thumb stands, as a pilot failed, or where the minimum does."""
        return self._size.effective

    def _bears_pilot(self, partition: Partition, size: float) -> bool:
        is_sparse = self._binning.check_bins and partition.distinct.min() < self._degree.p + 2
        coefficients = self._degree.raised().size(len(partition)) + self._degree.raised().s * partition.is_cutoff.sum()
        return bool(not is_sparse and partition.widths.all() and size > self._binning.min_df[1] + coefficients + 1)

    def _plug_in(self, pilots: PerGroup[int]) -> PerGroup[Constants]:
        if self._binning.selector == "rot" or not pilots.results:
            return pilots.only([]).failed()
        size = self._pilot_size.effective
        binned = self._binned(
            [pilots.get(group) or 1 for group in range(len(size))], self._degree.p + 1 + bool(self._sample.roles.doses)
        )
        pilots = pilots.only(g for g in pilots.results if self._bears_pilot(binned.partitions[g], size[g]))
        return plug_in(
            binned,
            pilots,
            self._degree,
            self._deriv,
            size,
            distinct_values(self._pilot, self._binning),
            self._binning.lags,
        )

    def minimum(self, group: int) -> Selection:
        """J(1, 1), for where there is too little to select on."""
        return Selection(self._degree, self._nbins(self._least, group, self._sizes_for_rule(group)), "minimum")

    def select(self, *, announce: bool) -> list[Selection]:
        """With `announce`, dropped controls are warned of, as no fit follows to do so."""
        binning, rot = self._binning, self._rule_of_thumb(announce)
        pilots = rot.map(
            lambda constants, group: self._by_rule(constants, group, self._pilot_size.effective), rot.numbers()
        )
        dpi = self._plug_in(pilots)

        def selection(group: int) -> Selection:
            if (constants := rot.get(group)) is None:
                return replace(self.minimum(group), failure=rot.failures.get(group))
            sizes, rule = self._size.effective, None if constants is self._least else constants
            if (found := dpi.get(group)) is not None:
                nbins, by_rule = self._nbins(found, group, sizes), self._by_rule(constants, group, sizes)
                return Selection(self._degree, nbins, binning.selector, by_rule, rule, nbins, found)
            nbins = self._by_rule(constants, group, self._sizes_for_rule(group, pilots[group]))
            return Selection(self._degree, nbins, "rot" if rule else "minimum", nbins, rule)

        return list(map(selection, range(self._sample.n_groups)))
