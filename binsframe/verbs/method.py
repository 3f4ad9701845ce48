"""The papers' method, as the steps that another may replace. The verbs take it as given."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from binsframe.bins.choice import Chooser, ChosenBins, Needs
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.fitting import remarks
from binsframe.fitting.binned import Binned
from binsframe.fitting.fitter import Fitter
from binsframe.fitting.slips import sizes
from binsframe.fitting.variances.base import Variance
from binsframe.groups import PerGroup
from binsframe.inference.curve_tests import OnGrid
from binsframe.inference.hypotheses import Tester
from binsframe.inference.pairs import Pair
from binsframe.inference.simulation import Simulation
from binsframe.request.records import Binning, Layers, Request
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable


class Method:
    chooser: type[Chooser] = Chooser
    tester: type[Tester] = Tester

    def fitter_with_errors(self, binned: Binned, variance: Variance) -> Callable[..., Fitter]:
        """It is called before the rows are first summed, and all losses share what it makes."""
        return Fitter

    def tests(self, simulation: Simulation, curve: Curve, x: Variable, needs: Needs) -> OnGrid:
        return OnGrid(simulation, curve, x)

    def placed(self, pair: Pair, partitions: list[Partition]) -> Pair:
        """With any bins of its own, once the groups have theirs."""
        return pair

    def layers_of_a_difference(self, request: Request, bins: ChosenBins) -> Layers:
        return request.layers

    def warn_of_size(self, sample: Sample, bases: PerGroup[Basis], binning: Binning, deriv: int) -> None:
        found = sizes.sample_sizes(sample, bases, binning)
        if sample.n_clusters is not None:
            found["clusters"] = sample.n_clusters
        bases.map(
            partial(sizes.warn_of_small_sample, sizes=found, margin=binning.min_df[1], deriv=deriv), sample.groups
        )

    def warn_of_curve(self, curve: Curve, fitter: Fitter) -> None:
        remarks.at_the_ends(curve, fitter.binned.outcome.name)
        if curve.covariance is not None:
            remarks.about_errors(curve, curve.basis.partition.has_knots, bool(fitter.binned.doses))
