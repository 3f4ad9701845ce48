"""select: the selected number of bins for each group, outcome and candidate degree."""

from __future__ import annotations

from dataclasses import dataclass

from binsframe.bins.choice import candidates, pooled_or_own
from binsframe.bins.selector import Selection, distinct_values
from binsframe.groups import report
from binsframe.request.records import Request
from binsframe.sample.sample import Sample


@dataclass(frozen=True)
class Candidate:
    group: int
    selection: Selection
    chosen: bool | None  # None when there are several, and no nbins to choose by
    nobs: float
    n_distinct: float
    n_clusters: float | None
    outcome: str


def list_candidates(sample: Sample, request: Request) -> list[Candidate]:
    """Under same_bins, every group's row describes the one choice made on the pooled rows."""
    rows = pooled_or_own(sample, request.binning)
    distinct, clusters, found = distinct_values(rows, request.binning), rows.n_clusters, []
    for outcome in sample.dataset.of("y"):
        by_group = candidates(rows, request, outcome, request.deriv or 0)
        for group in range(sample.n_groups):
            own = group if rows is sample else 0
            selections, chosen = by_group[own]
            sizes = rows.count[own], distinct[own], None if clusters is None else clusters[own]
            found += [
                Candidate(group, selection, None if chosen is None else index == chosen, *sizes, outcome.name)
                for index, selection in enumerate(selections)
            ]
    report(sample.notes, "The selection", ((sample.label(each.group), each.selection.failure) for each in found))
    return sorted(found, key=lambda candidate: candidate.group)
