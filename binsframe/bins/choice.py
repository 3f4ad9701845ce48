"""Each group's bins and the dots' degree, whether given or selected."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from binsframe import limits
from binsframe.bins.knots import DISTINCT, Spacing, warn_of_bins
from binsframe.bins.selector import Selection, Selector, distinct_values
from binsframe.core.splines.partition import Partition
from binsframe.errors import BinsError, listing
from binsframe.fitting.fitter import Fitter, Shape, highest_degree
from binsframe.fitting.losses import model_for
from binsframe.fitting.point import Point
from binsframe.fitting.problem import Problem
from binsframe.request.records import Binning, LayerChoice, Request
from binsframe.sample.dataset import Variable
from binsframe.sample.labels import find_label
from binsframe.sample.sample import Sample, build_sample


@dataclass(frozen=True)
class GroupBins:
    """The bins of every group, for one outcome and derivative."""

    partitions: list[Partition]
    choices: list[Selection]
    spacing: Spacing
    shared: Partition | None
    deriv: int
    chosen_on: Sample  # the pooled rows, under same_bins

    def shape(self, layer: LayerChoice) -> Shape:
        """With one bin per value there is no smoothing bias to correct."""
        pairs = zip(self.choices, self.partitions, strict=True)
        return Shape(tuple(layer.degree(c.degree, no_bias=p.values is not None and not self.deriv) for c, p in pairs))


def _given_nbins(sample: Sample, binning: Binning) -> list[int] | None:
    if binning.knots is not None:
        spacing = Spacing.of(sample, binning)
        assert spacing.knots is not None
        return [len(spacing.knots) + len(np.setdiff1d(spacing.cutoffs, spacing.knots)) + 1] * sample.n_groups
    if isinstance(binning.nbins, Mapping):
        counts = {find_label(key, sample.keys, "nbins"): count for key, count in binning.nbins.items()}
        if absent := [sample.label(group) for group in range(sample.n_groups) if group not in counts]:
            raise BinsError(f"nbins has no number for {listing(absent)}. Give one for every group.")
        return [counts[group] for group in range(sample.n_groups)]
    return [binning.nbins] * sample.n_groups if isinstance(binning.nbins, int) else None


def candidates(
    sample: Sample, request: Request, outcome: Variable, deriv: int
) -> list[tuple[list[Selection], int | None]]:
    """For each group, the selection at each candidate degree, and which one is chosen."""
    binning, selector = request.binning, Selector(sample, request, outcome, deriv)
    given = _given_nbins(sample, binning)
    results: list[tuple[list[Selection], int | None]] = []
    for group, found in enumerate(zip(*map(selector.select, binning.candidates(deriv)), strict=True)):
        selections = list(found)
        if given is not None:
            results.append((selections, int(np.argmin([abs(each.nbins - given[group]) for each in selections]))))
            continue
        if isinstance(binning.nbins, tuple):
            selected = selections[0].nbins
            selections = [replace(selections[0], nbins=min(binning.nbins, key=lambda count: abs(count - selected)))]
        elif deriv == 0 and request.verb in ("reg", "fit", "select"):
            distinct = int(distinct_values(sample, binning)[group])
            selections = [
                _by_value(each, distinct) if _too_few_values(each, distinct, binning) else each for each in selections
            ]
        results.append((selections, 0 if len(selections) == 1 else None))
    return results


def _too_few_values(selection: Selection, distinct: int, binning: Binning) -> bool:
    degree = selection.degree
    return distinct <= max(binning.min_df[0] + degree.p + 3, binning.min_df[1] + degree.size(selection.nbins))


def _by_value(selection: Selection, distinct: int) -> Selection:
    return replace(selection, nbins=distinct, method="distinct")


def _choices(sample: Sample, request: Request, outcome: Variable | None, deriv: int) -> list[Selection]:
    binning, degrees = request.binning, request.binning.candidates(deriv)
    given = _given_nbins(sample, binning)
    if binning.nbins == "distinct":
        distinct = sample.order.distinct_upto(np.full(sample.n_groups, limits.MAX_BINS + 1))
        what = f"nbins='distinct': the number of values of {sample.dataset.x.name!r}, which is at least this"
        limits.check_limit(int(distinct.max()), limits.MAX_BINS, what, "Round it, or give a number of bins.")
        return [Selection(degrees[0], int(count), "distinct") for count in distinct]
    if given is not None and len(degrees) == 1:
        choices = [Selection(degrees[0], count, "given") for count in given]
    else:
        assert outcome is not None
        choices = [selections[chosen or 0] for selections, chosen in candidates(sample, request, outcome, deriv)]
        if given is not None:
            choices = [
                replace(choice, nbins=count, method="given") for choice, count in zip(choices, given, strict=True)
            ]
    if binning.knots is not None:
        return [replace(choice, method="knots") for choice in choices]
    if binning.nbins is None:
        return choices
    counts = np.array([choice.nbins for choice in choices])
    distinct = sample.order.distinct_upto(counts + 1) if binning.count_distinct else sample.count
    return [replace(c, method="distinct") if c.nbins >= d else c for c, d in zip(choices, distinct, strict=True)]


def pooled_or_own(sample: Sample, binning: Binning) -> Sample:
    """The rows that bins are chosen on."""
    return build_sample(sample.dataset, pooled=True) if binning.same_bins else sample


def choose_bins(sample: Sample, request: Request, outcome: Variable | None, deriv: int) -> GroupBins:
    binning, chosen_on = request.binning, pooled_or_own(sample, request.binning)
    spacing = Spacing.of(chosen_on, binning)
    choices = _choices(chosen_on, request, outcome, deriv)
    nbins = [DISTINCT if choice.method == "distinct" else choice.nbins for choice in choices]
    partitions = spacing.partitions(nbins)
    asked = binning.knots is not None or binning.nbins not in (None, "distinct")
    warn_of_bins(chosen_on, spacing, partitions, [choice.nbins if asked else 0 for choice in choices])
    if chosen_on is sample:
        return GroupBins(partitions, choices, spacing, None, deriv, sample)
    spacing, [shared] = Spacing.of(sample, binning), partitions
    partitions = spacing.partitions(nbins * sample.n_groups, shared)
    warn_of_bins(sample, spacing, partitions, [0] * sample.n_groups)
    return GroupBins(partitions, choices * sample.n_groups, spacing, shared, deriv, chosen_on)


def fitters(
    sample: Sample, request: Request, point: Point, deriv: int, layers: tuple[LayerChoice, ...], poly: int
) -> Iterator[tuple[GroupBins, Fitter]]:
    """A fitter for each outcome and model, ready for these layers and a polynomial of degree `poly`."""
    models = [model_for(choice) for choice in request.losses]
    for outcome in sample.dataset.of("y"):
        models[0].check_outcome(sample, outcome)
    for outcome in sample.dataset.of("y"):
        bins = choose_bins(sample, request, outcome, deriv)
        degree = max(highest_degree([bins.shape(layer) for layer in layers]), poly)
        problem = Problem.of(
            sample,
            outcome,
            bins.partitions,
            point,
            request.stopping,
            order=degree if models[0].solves_from_moments else 0,
            centred=models[0].link is None,
            constant_pieces=degree == 0,
        )
        for model in models:
            yield bins, Fitter(problem, model, request)
