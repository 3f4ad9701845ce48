"""One outcome and loss on its bins: the curves that the verbs ask for, with the checks and warnings on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

from binsframe.bins.choice import ChosenBins, Needs
from binsframe.core.curve import Curve
from binsframe.core.estimand import is_identity
from binsframe.core.splines.partition import Partition
from binsframe.fitting import remarks
from binsframe.fitting.bases import Shape, joined_bins
from binsframe.fitting.binned import Binned, BinStep
from binsframe.fitting.fitter import Fitter
from binsframe.fitting.losses import loss_for
from binsframe.fitting.losses.base import GroupFit, Loss
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.slips import shares, shocks, sizes
from binsframe.fitting.slips.variation import require_level, varying_fits
from binsframe.fitting.variances import variance_for
from binsframe.groups import PerGroup
from binsframe.inference.pairs import Across
from binsframe.request.records import Binning, LayerChoice, Request
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable, aliases
from binsframe.verbs.method import Method

EFFECT_OF = ", effect of "  # in the name of a model whose curve is a treatment's effect
_ONE_UP = LayerChoice("ci", None, corrects_bias=True)


def may_take_values(request: Request, layers: tuple[LayerChoice, ...]) -> bool:
    """A degree or a grid of the user's own asks for a spline."""
    binning, has_own_grid = request.binning, not isinstance(request.inference.sim_grid, int)
    return not (
        any(binning.degrees + binning.smoothnesses) or has_own_grid or any(any(own.given or ()) for own in layers)
    )


@dataclass(frozen=True)
class CheckedFitter:
    """A fitter's curves, less the groups whose model makes no sense, and with the warnings about the others."""

    fitter: Fitter
    method: Method
    needs_level: bool = False  # of the curve, and not only its changes along x
    _fits: dict[Shape, PerGroup[GroupFit]] = field(default_factory=dict)
    _curves: dict[tuple[Shape, bool], PerGroup[Curve]] = field(default_factory=dict)

    def fits(self, shape: Shape, deriv: int = 0) -> PerGroup[GroupFit]:
        if shape not in self._fits:
            binned, loss, sample = self.fitter.binned, self.fitter.loss, self.fitter.binned.sample
            fits = varying_fits(binned, self.fitter.solution(shape).fits)
            fits = self._fits[shape] = fits.map(partial(require_level, binned)) if self.needs_level else fits
            bases = fits.map(lambda fit: fit.regressors.basis)
            for factor in sample.absorbed if loss.is_biased_by_small_levels else ():
                sample.groups.map(partial(sizes.warn_of_small_levels, factor=factor, model=loss.name))
            if not shape.is_global:
                splines = bases.only(group for group in bases.results if shape.degrees[group].p)
                self.method.warn_of_size(sample, splines, self.fitter.binning, deriv)
            fits.map(remarks.about_fit)
            bases.map(lambda basis, own: sizes.warn_of_lost_digits(basis, own.moments, binned.x.name), binned.products)
        return self._fits[shape]

    def curves(self, shape: Shape, derivs: tuple[int, ...], *, with_variance: bool) -> PerGroup[Curve]:
        if (shape, with_variance) in self._curves:
            return self._curves[shape, with_variance]
        binned, fits, scores, by_share = self.fitter.binned, self.fits(shape, max(derivs)), None, None
        if not fits.results:
            return fits.failed()
        over_time = binned.x.dtype.is_temporal() and self.fitter.request.inference.is_default
        terms = self.fitter.solution(shape).terms
        checked = {own.is_global for own, has_variance in self._curves if has_variance}
        if with_variance and not checked:
            scores = shocks.scores_by_value(binned, terms, over_time)
        if with_variance and shape.is_global not in checked:
            by_share = shares.scores_by_share(binned, terms, shape.is_global)
        curves = self.fitter.curves(shape, derivs, with_variance=with_variance).updated(fits.failed())
        curves.map(partial(self.method.warn_of_curve, fitter=self.fitter))
        if scores is not None:
            shocks.warn_of_shared_shocks(scores.result(), curves.numbers(), binned.x.name, over_time)
        if by_share is not None:
            shares.warn_of_unequal_shares(by_share.result(), curves.numbers(), binned, shape.is_global)
        self._curves[shape, with_variance] = curves
        return curves


@dataclass(frozen=True)
class Rows:
    """An outcome's rows in some bins. They are binned when first used, and all losses share them."""

    sample: Sample
    outcome: Variable
    partitions: list[Partition]
    point: EvaluationPoint
    request: Request
    method: Method
    order: int
    has_errors: bool
    binner: BinStep | None = None
    arm: int = 0

    @cached_property
    def _fitter(self) -> Callable[..., Fitter]:
        request, centred = self.request, loss_for(self.request.losses[0]).link is None
        bins = self.partitions, self.point.controls, request.stopping, self.order
        binned = Binned.of(self.sample, self.outcome, *bins, centred, self.binner, self.arm)
        variance = variance_for(request, self.sample.roles)
        fitter = self.method.fitter_with_errors(binned, variance) if self.has_errors else Fitter
        return partial(fitter, binned, variance, request)

    def fitter(self, loss: Loss, binning: Binning, needs_level: bool = False) -> CheckedFitter:
        return CheckedFitter(self._fitter(loss, binning), self.method, needs_level)


@dataclass(frozen=True)
class Model:
    bins: ChosenBins
    loss: Loss
    name: str  # as the column `model` reads
    outcome: Variable
    binning: Binning
    plain: Callable[[], CheckedFitter]
    for_limits: Callable[[], CheckedFitter]  # the same, unless a thin tail gives limits finer bins
    for_controls: Callable[[], CheckedFitter]  # the same, unless limits have changed the dots' bins

    @property
    def binned(self) -> Binned:
        return self.plain().fitter.binned

    def is_through_link(self, scale: str) -> bool:
        """If so, the level of the index bears on the curve's slopes and contrasts too."""
        return scale == "response" and not is_identity(self.loss.link)

    def curves(self, layer: LayerChoice, *, with_variance: bool | None = None) -> PerGroup[Curve]:
        """By default a layer has a variance if it has limits."""
        fitter = self.for_limits() if layer.has_limits else self.plain()
        with_variance = layer.has_limits if with_variance is None else with_variance
        curves = fitter.curves(self.bins.shape(layer), self.bins.derivs, with_variance=with_variance)
        # Bins that were selected are not the user's concern.
        if not self.binning.is_selected and fitter is self.plain():
            option, x = "degree" if layer.name == "dots" else layer.name, fitter.fitter.binned.x.name
            curves.map(
                lambda own: remarks.joined(own.basis, joined_bins(own.basis, self.binning), x, option, own.deriv)
            )
        return curves

    def across(self, layer: LayerChoice | int) -> Across:
        """Of a layer with limits, or of the polynomial of a degree."""
        if isinstance(layer, int):
            return partial(self.plain().fitter.across, Shape.polynomial(layer, len(self.bins.partitions)))
        return partial(self.for_limits().fitter.across, self.bins.shape(layer))

    def one_degree_up(self) -> PerGroup[Curve]:
        """From the dots, even where each value of x has its own."""
        shape = Shape(tuple(own.degree.raised() for own in self.bins.selections), lifts=self.bins.lifts(_ONE_UP))
        return self.for_limits().curves(shape, self.bins.derivs, with_variance=True)

    def polynomials(self, degree: int, *, with_variance: bool) -> PerGroup[Curve]:
        """One without a variance is a null. That is about an effect alone, and leaves the curve of x free."""
        shape = Shape.polynomial(degree, len(self.bins.partitions))
        shape = shape._replace(lifts=bool(self.binned.doses) and not with_variance)
        return self.plain().curves(shape, self.bins.derivs, with_variance=with_variance)


def models(sample: Sample, request: Request, method: Method, point: EvaluationPoint, needs: Needs) -> Iterator[Model]:
    """For each outcome, arm and loss."""
    doses, needs_level = sample.roles.doses, not (needs.deriv or needs.fits_exactly) and needs.baseline is None
    outcomes = sample.roles.outcomes

    @cache
    def bins_for(chosen: tuple[str, ...]) -> ChosenBins:
        selected_on = tuple(sample.roles.selected_on(own) for own in outcomes if own.alias in chosen)
        return method.chooser(sample, request.binning, needs, selected_on, request.stopping).bins()

    for outcome in outcomes:
        # 1. Partition the range of x, with the number of bins that minimises the dots' mean squared error.
        bins = bins_for(aliases(outcomes if request.binning.same_bins else [outcome]))
        # 2. Put each row in its bin. Controls and effects need the moments of x itself, to see if they explain it.
        degrees = [degree.p + bins.lifts(layer) for layer in needs.layers for degree in bins.shape(layer).degrees]
        degrees += [own.degree.p + 1 + bins.lifts(_ONE_UP) for own in bins.selections if needs.with_one_degree_up]
        if needs.poly is not None:
            degrees.append(needs.poly + bool(doses and (request.verb.parse_null or not needs.poly)))
        is_pooled = any(own.is_pooled for own in bins.partitions)
        has_slopes = sample.factors or sample.roles.numeric or is_pooled
        is_bare = not (needs.has_limits or needs.with_errors or is_pooled)
        order = max([*degrees, 1 if has_slopes else 0])
        for arm in sample.roles.arms:
            rows = Rows(sample, outcome, bins.partitions, point, request, method, order, not is_bare, arm=arm)
            yield from _of_each_loss(rows, bins, needs_level)


def _of_each_loss(rows: Rows, bins: ChosenBins, needs_level: bool) -> Iterator[Model]:
    finer = replace(rows, partitions=bins.for_limits)
    bare = replace(rows, partitions=bins.without_limits or bins.partitions)
    binning, doses = rows.request.binning, rows.sample.roles.doses
    for loss in map(loss_for, rows.request.losses):
        plain = cache(partial(rows.fitter, loss, binning, needs_level))
        for_limits = plain if bins.finer is None else cache(partial(finer.fitter, loss, binning, needs_level))
        for_controls = plain if bins.without_limits is None else cache(partial(bare.fitter, loss, binning))
        name = f"{loss.name}{EFFECT_OF}{doses[rows.arm].name}" if doses else loss.name
        yield Model(bins, loss, name, rows.outcome, binning, plain, for_limits, for_controls)
