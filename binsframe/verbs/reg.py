"""reg: the binscatter, step by step. The other verbs are built from these steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from binsframe.bins.choice import ChosenBins, Purpose, choose_bins
from binsframe.core.curve import Curve
from binsframe.core.splines.basis import Degree
from binsframe.errors import ControlWarning, warn
from binsframe.fitting.bases import Shape
from binsframe.fitting.binned import Binned
from binsframe.fitting.correction import Corrector
from binsframe.fitting.fitter import Fitter
from binsframe.fitting.losses import loss_for
from binsframe.fitting.point import EvaluationPoint, incomparable_levels
from binsframe.groups import PerGroup, report
from binsframe.inference.layers import Geometry, LayerMaker, Series, check_result_size
from binsframe.inference.process import Simulation
from binsframe.request.records import LayerChoice, Request
from binsframe.sample.sample import Sample

DOTS = LayerChoice("dots", None, corrects_bias=False)


@dataclass(frozen=True)
class Needs:
    """What a verb will fit, which decides the sums that are taken."""

    deriv: int
    layers: tuple[LayerChoice, ...]
    poly: int  # the highest degree of a global polynomial
    has_limits: bool = True

    @classmethod
    def of_layers(cls, request: Request) -> Needs:
        layers = request.layers
        splines = (*layers.splines, DOTS) if request.verb == "fit" else layers.splines
        return cls(request.deriv or 0, splines, max(layers.polys, default=0), layers.have_limits)


@dataclass(frozen=True)
class FittedLayer:
    """One layer's curve in every group."""

    name: str
    curves: PerGroup[Curve]
    degrees: tuple[Degree, ...]
    scale: str


def loss_fitters(request: Request, bin_rows: Callable[..., Binned], has_limits: bool) -> list[Fitter]:
    """A fitter for each loss, all on the same binned rows."""
    losses = [loss_for(choice) for choice in request.losses]
    binned = bin_rows(centred=losses[0].link is None)
    corrector = Corrector(binned) if request.inference.finite_sample and has_limits else None
    return [Fitter(binned, loss, request.binning, request.inference, request.scale, corrector) for loss in losses]


def fitters(
    sample: Sample, request: Request, point: EvaluationPoint, needs: Needs
) -> Iterator[tuple[ChosenBins, Fitter]]:
    """For each outcome and loss: its bins, and a fitter for the rows in them."""
    for outcome in sample.roles.outcomes:
        # 1. Partition the range of x, with the number of bins that minimises the dots' mean squared error.
        purpose = Purpose(outcome, needs.deriv, request.stopping, request.verb in ("reg", "fit"), needs.has_limits)
        bins = choose_bins(sample, request.binning, purpose)
        # 2. Put each row in its bin. Controls and effects need the moments of x itself, to see if they explain it.
        degrees = [degree.p for layer in needs.layers for degree in bins.shape(layer).degrees]
        order = max([*degrees, needs.poly, 1 if sample.factors or sample.roles.numeric else 0])
        bin_rows = partial(Binned.of, sample, outcome, bins.partitions, point.controls, request.stopping, order)
        for fitter in loss_fitters(request, bin_rows, needs.has_limits or request.verb == "fit"):
            yield bins, fitter


def fit_layers(request: Request, bins: ChosenBins, fitter: Fitter) -> list[FittedLayer]:
    """3. Minimise the loss over the spline, the controls and the effects together, at each layer's degree.

    Intervals and bands are a degree above the dots, which corrects their bias.
    """
    layers, n_groups = request.layers, len(bins.partitions)
    check_result_size(layers, bins.partitions)
    shapes = [(layer.name, bins.shape(layer)) for layer in layers.splines]
    shapes += [("poly", Shape.polynomial(degree, n_groups)) for degree in layers.polys]
    fitted = []
    for name, shape in shapes:
        curves = fitter.curves(shape, bins.deriv, with_variance=name not in ("dots", "line"))
        report("The result", curves)
        fitted.append(FittedLayer(name, curves, shape.degrees, request.scale))
        if name == "poly" and shape.degrees[0].p == 1:
            # One number describes the line only on the scale where it is straight.
            slopes = curves.map(lambda curve: replace(curve, deriv=1, link=None))
            scale = request.scale if fitter.loss.link is None else "link"
            fitted.append(FittedLayer("slope", slopes, shape.degrees, scale))
    return fitted


def layer_makers(request: Request, binned: Binned) -> PerGroup[LayerMaker]:
    """4. Place the dots at the bins' means of x, and grids within the bins."""
    least, sample = request.binning.min_bin_size, binned.sample
    simulation = Simulation.of(request.inference, request.testing, sample.roles.x.axis)

    def maker(group: int) -> LayerMaker:
        partition = binned.partitions[group]
        geometry = Geometry.of(partition, binned.mean_x(group), conceal_ends=least is not None)
        level, is_clustered = request.inference.conf_level, bool(sample.clusters)
        return LayerMaker(
            request.layers, request.deriv or 0, level, simulation, geometry, geometry, partition.values, is_clustered
        )

    # Even the position and count of a bin that is too small would disclose its rows.
    large_enough = np.flatnonzero([partition.count.min() >= (least or 1) for partition in binned.partitions])
    return sample.groups.only(large_enough.tolist()).map(maker)


def make_series(makers: PerGroup[LayerMaker], fitted: list[FittedLayer], outcome: str, model: str) -> list[Series]:
    """5. Evaluate each curve there, with its intervals, or with the band from a simulated supremum."""

    def series(maker: LayerMaker, group: int) -> Series:
        layers = [maker.layer(each.name, each.curves.get(group), each.degrees[group], each.scale) for each in fitted]
        return Series(group, makers.labels[group], outcome, model, layers)

    return list(makers.map(series, makers.numbers()).results.values())


@dataclass(frozen=True)
class Binscatter:
    """Of one outcome and loss, in every group."""

    series: list[Series]
    bins: ChosenBins
    fitter: Fitter
    makers: PerGroup[LayerMaker]


def reg(sample: Sample, request: Request, point: EvaluationPoint) -> Iterator[Binscatter]:
    for bins, fitter in fitters(sample, request, point, Needs.of_layers(request)):
        binned, fitted = fitter.binned, fit_layers(request, bins, fitter)
        if not bins.deriv and (text := incomparable_levels(sample, bool(binned.unreachable_shares))):
            warn(ControlWarning, "incomparable", text)
        makers = layer_makers(request, binned)
        yield Binscatter(make_series(makers, fitted, binned.outcome.name, fitter.loss.name), bins, fitter, makers)
