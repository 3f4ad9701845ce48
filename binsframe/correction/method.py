"""The corrected method: the steps of the papers' that it replaces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from binsframe.bins.choice import ChosenBins, Needs
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.correction.at_values import AtValues
from binsframe.correction.choice import CorrectedChooser
from binsframe.correction.curve import CorrectedCurve
from binsframe.correction.degrees_of_freedom import PLACES, DegreesOfFreedom, df_at
from binsframe.correction.fitter import CorrectedFitter
from binsframe.correction.hypotheses import CorrectedTester
from binsframe.correction.thresholds import THRESHOLDS
from binsframe.correction.treatment import as_a_level
from binsframe.errors import BinningWarning, InferenceWarning, warn
from binsframe.fitting import remarks
from binsframe.fitting.binned import Binned
from binsframe.fitting.fitter import Fitter
from binsframe.fitting.slips import sizes
from binsframe.fitting.variances.base import Variance
from binsframe.groups import PerGroup
from binsframe.inference.curve_tests import OnGrid
from binsframe.inference.pairs import Pair
from binsframe.inference.simulation import Simulation
from binsframe.limits import MAX_DEGREE
from binsframe.request.records import Binning, Layers, Request
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable
from binsframe.verbs.method import Method


class Corrected(Method):
    chooser = CorrectedChooser
    tester = CorrectedTester

    def fitter_with_errors(self, binned: Binned, variance: Variance) -> Callable[..., Fitter]:
        weighed = as_a_level(binned)
        return partial(CorrectedFitter, weighed=weighed, df=DegreesOfFreedom(weighed, variance))

    def tests(self, simulation: Simulation, curve: Curve, x: Variable, needs: Needs) -> OnGrid:
        assert isinstance(curve, CorrectedCurve)
        if needs.by_value and curve.basis.partition.values is not None:
            return AtValues(simulation, curve, x, needs.deriv)
        return OnGrid(simulation, curve.without_misfit() if needs.fits_exactly else curve, x, CorrectedTester)

    def placed(self, pair: Pair, partitions: list[Partition]) -> Pair:
        """Where values are pooled, both groups are taken at the x of the one that has the coarser bins."""
        both = [partitions[pair.group], partitions[pair.reference]]
        if any(own.values is None for own in both) or not any(own.is_pooled for own in both):
            return pair
        coarser = min(both, key=lambda own: (np.ptp(own.locate(np.array([pair.low, pair.high]))), own.count.sum()))
        assert coarser.values is not None and coarser.mass is not None
        mass = coarser.mass * (coarser.values >= pair.low) * (coarser.values <= pair.high)
        return replace(pair, common=replace(coarser, mass=mass)) if mass.any() else pair

    def layers_of_a_difference(self, request: Request, bins: ChosenBins) -> Layers:
        """Two step functions with other knots differ even if the groups do not, so the dots take the intervals' fit."""
        layers, is_shared = request.layers, bins.shared is not None or request.binning.knots is not None
        if is_shared or max(own.degree.p for own in bins.selections) == MAX_DEGREE:
            return layers
        return replace(layers, splines=tuple(replace(layer, corrects_bias=True) for layer in layers.splines))

    def warn_of_size(self, sample: Sample, bases: PerGroup[Basis], binning: Binning, deriv: int) -> None:
        """Degrees of freedom answer for few rows or clusters. Nothing answers for a slope through a few heaps."""
        found = sizes.sample_sizes(sample, bases, binning)
        if binning.is_selected:
            is_heaped = sample.count >= THRESHOLDS.rows_a_value * np.min(list(found.values()), axis=0)
            bases = bases.only(group for group in bases.results if deriv and is_heaped[group])
        bases.map(
            partial(sizes.warn_of_small_sample, sizes=found, margin=binning.min_df[1], deriv=deriv), sample.groups
        )

    def warn_of_curve(self, curve: Curve, fitter: Fitter) -> None:
        remarks.at_the_ends(curve, fitter.binned.outcome.name, only_if_null=fitter.binning.is_selected)
        if len(partition := curve.basis.partition) == 1 and partition.is_pooled and fitter.binning.is_selected:
            text = f"The values of {fitter.binned.x.name!r} have too few rows for limits apart, and share one bin. "
            warn(BinningWarning, "one bin", text + "Pass nbins='distinct' to see each.")
        if isinstance(curve, CorrectedCurve) and isinstance(fitter, CorrectedFitter):
            _about_errors(curve, fitter.df.advice, bool(fitter.binned.doses))


def _about_errors(curve: CorrectedCurve, advice: str, is_effect: bool) -> None:
    partition, fewest = curve.basis.partition, THRESHOLDS.fewest_effective
    may_join = partition.has_knots and curve.overall_df >= fewest  # fewer bins help only if all the rows would do
    is_known = remarks.about_errors(curve, may_join, is_effect)
    if curve.df.min() >= fewest:
        return
    bins, x = np.arange(len(partition))[:, None], np.clip(partition.at_places(PLACES), *curve.reach)
    is_null = np.isnan(df_at(curve.df, bins, partition.position(bins, x)))
    if (
        ends := is_null.any(axis=1)
        & (partition.highs >= curve.reach[0])
        & (partition.lows <= curve.reach[1])
        & is_known
    ).any():
        text = f"The limits are null in part of {remarks.named_bins(partition, ends)}, where the end of the curve "
        text += "rests on one cluster. Leave that cluster out, or cluster on a finer column."
        warn(InferenceWarning, "end", text)
    if (few := (np.fmax.reduce(curve.df, axis=1) < fewest) & is_known).any():
        where = "" if few.all() else f" in {remarks.named_bins(partition, few)}"
        remedy = advice.format(
            fewer="Use fewer bins, or c" if may_join else "C", only_fewer="Use fewer bins." * may_join
        )
        text = f"The limits{where} are rough, resting on under {fewest + 1} effective {remedy.strip()}"
        warn(InferenceWarning, "few degrees of freedom", text)
