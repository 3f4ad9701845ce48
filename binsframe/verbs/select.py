"""select: the selected number of bins for each group, outcome and candidate degree."""

from __future__ import annotations

from dataclasses import dataclass

from binsframe.bins.choice import Needs
from binsframe.bins.selection import Selection, distinct_values
from binsframe.groups import PerGroup, report
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method


@dataclass(frozen=True)
class SelectResult:
    group: int
    selection: Selection
    chosen: bool | None  # None when there are several, and no nbins to choose by
    nobs: float
    n_distinct: float
    n_clusters: float | None
    outcome: str


def _succeeded(selection: Selection) -> None:
    if selection.failure is not None:
        raise selection.failure


def select(sample: Sample, request: Request, method: Method) -> list[SelectResult]:
    """Under same_bins, every group's row describes the one choice made on the pooled rows."""
    binning = request.binning
    rows = sample.pooled if binning.same_bins else sample
    results = []
    for outcome in sample.roles.outcomes:
        sharing = sample.roles.outcomes if binning.same_bins else (outcome,)
        chooser = method.chooser(sample, binning, Needs(request.deriv or 0, shows_dots=True), sharing, request.stopping)
        by_group, distinct = chooser.candidates(), distinct_values(rows, binning)
        for group in range(sample.n_groups):
            own = 0 if binning.same_bins else group
            chosen = by_group[own].chosen
            sizes = rows.count[own], distinct[own], None if rows.n_clusters is None else rows.n_clusters[own]
            results += [
                SelectResult(group, selection, None if chosen is None else index == chosen, *sizes, outcome.name)
                for index, selection in enumerate(by_group[own].selections)
            ]
    labels = [sample.groups.labels[result.group] for result in results]
    report("The selection", PerGroup.of(labels, (result.selection for result in results)).map(_succeeded))
    return sorted(results, key=lambda result: result.group)
