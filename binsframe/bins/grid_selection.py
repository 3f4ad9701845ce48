"""The numbers of bins of a surface, which minimise B₁/J₁² + B₂/J₂² + V·J₁J₂, with the constants of a pilot grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from binsframe.bins.cells import Grid, occupied_cells
from binsframe.bins.choice import Chooser
from binsframe.bins.selection import Selection
from binsframe.core.arrays import Array, moved_by
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.cells import Cells
from binsframe.core.splines.partition import Partition
from binsframe.core.stopping import Stopping
from binsframe.fitting.bases import full_bases
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import GroupFit
from binsframe.fitting.losses.least_squares import LeastSquares
from binsframe.fitting.point import EvaluationPoint
from binsframe.fitting.variances.base import Covariance, Fitted
from binsframe.fitting.variances.by_row import ByRow
from binsframe.fitting.variances.clustered import Clustered
from binsframe.request.records import Binning
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable

CONSTANT = Degree(0, 0)
_FEWEST, _MOST = 2, 50  # bins on an axis


@dataclass(frozen=True)
class _Axis:
    sample: Sample  # with this axis as its x
    binning: Binning
    given: list[Partition] | None

    @classmethod
    def of(cls, sample: Sample, variable: Variable, binning: Binning) -> _Axis:
        along = sample.along(variable)
        is_given = binning.nbins is not None or binning.knots is not None
        return cls(along, binning, Chooser(along, binning).bins().partitions if is_given else None)

    def partitions(self, nbins: Array) -> list[Partition]:
        if self.given is not None:
            return self.given
        rows = self.sample.pooled if self.binning.same_bins else self.sample
        distinct = rows.order.distinct_upto(nbins + 1)
        selections = [
            Selection(CONSTANT, int(n), "distinct" if n >= d else "dpi") for n, d in zip(nbins, distinct, strict=True)
        ]
        return Chooser(self.sample, self.binning).placed(selections).partitions

    def candidates(self, group: int, distinct: Array) -> Array:
        if self.given is not None:
            return np.array([len(self.given[group])])
        return np.arange(min(_FEWEST, distinct[group]), min(_MOST, distinct[group]) + 1)


def _constants(fit: GroupFit, covariance: Covariance) -> tuple[Array, float]:
    """B₁, B₂ and V. A cell's squared bias is a twelfth of the squared step to its neighbour on each axis."""
    cells, values, matrix = fit.regressors.basis.partition, fit.regressors.curve(fit.theta), covariance.curve
    assert isinstance(cells, Cells)
    is_known, bias = ~moved_by(fit.null_directions), np.zeros(2)
    for axis, following in enumerate((cells.shifted(1, 0), cells.shifted(0, 1))):
        one = np.flatnonzero((following >= 0) & is_known & is_known[following])
        if len(other := following[one]):
            noise = matrix[one, one] + matrix[other, other] - 2 * matrix[one, other]
            weight = 1 / (1 / cells.count[one] + 1 / cells.count[other])
            square = np.average((values[other] - values[one]) ** 2 - noise, weights=weight)
            bias[axis] = max(square, 0.0) * len(cells.axes[axis]) ** 2 / 12
    # What all cells share, such as the controls' or a cluster's level, does not grow with their number.
    share = cells.count / cells.count.sum()
    variance = share @ np.diag(matrix) - share @ matrix @ share
    return bias, float(variance / max(len(cells.axes[0]) * len(cells.axes[1]) - 1, 1))


def _best(candidates: Sequence[Array], distinct: Sequence[int], bias: Array, variance: float) -> Array:
    # With a bin for each value there is no bias on that axis.
    first, second = (np.where(own >= d, 0.0, b / own**2) for own, d, b in zip(candidates, distinct, bias, strict=True))
    error = first[:, None] + second + variance * np.outer(*candidates)
    best = np.unravel_index(np.argmin(error), error.shape)
    return np.array([own[index] for own, index in zip(candidates, best, strict=True)])


def _selected(sample: Sample, outcome: Variable, axes: list[_Axis], stopping: Stopping) -> Array:
    """Group × axis."""
    distinct = [axis.sample.order.distinct_upto(np.full(sample.n_groups, _MOST + 1)) for axis in axes]
    controls = EvaluationPoint(sample, "group_mean", quiet=True).controls
    nbins = np.tile(np.clip(np.ceil(sample.count**0.2), _FEWEST, _MOST).astype(int)[:, None], 2)
    # A pilot much coarser than the answer misses some of the slope, so it is repeated once on a finer grid.
    for is_last in (False, True):
        pilot = nbins.copy()
        grid = occupied_cells(sample, [axis.partitions(own) for axis, own in zip(axes, pilot.T, strict=True)])
        binned = Binned.of(sample, outcome, list(grid.cells), controls, stopping, 0, binner=grid.binner)
        solution = LeastSquares().solve(binned, full_bases(binned.partitions_of(sample.groups), CONSTANT))
        kind = Clustered() if sample.clusters else ByRow()
        constants = solution.fits.map(_constants, kind.estimate(Fitted(binned, LeastSquares(), solution))[0])
        for group, (bias, variance) in constants.results.items():
            candidates = [axis.candidates(group, own) for axis, own in zip(axes, distinct, strict=True)]
            nbins[group] = _best(candidates, [own[group] for own in distinct], bias, variance)
        is_coarse = (nbins > 1.5 * pilot) & (pilot < 12)
        if is_last or not is_coarse.any():
            break
        nbins = np.where(is_coarse, np.minimum(np.ceil(0.8 * nbins), 24), pilot).astype(int)
    return nbins


def choose_grid(sample: Sample, outcomes: list[Variable], binnings: Sequence[Binning], stopping: Stopping) -> Grid:
    axes = [_Axis.of(sample, variable, own) for variable, own in zip(sample.roles.axes, binnings, strict=True)]
    nbins = np.zeros((sample.n_groups, 2), dtype=int)
    if any(axis.given is None for axis in axes):
        if binnings[0].same_bins:
            pooled, apart = sample.pooled, [replace(binning, same_bins=False) for binning in binnings]
            pilots = [_Axis.of(pooled, variable, own) for variable, own in zip(sample.roles.axes, apart, strict=True)]
            nbins = np.max([_selected(pooled, outcome, pilots, stopping) for outcome in outcomes], axis=0)
        else:
            nbins = _selected(sample, outcomes[0], axes, stopping)
    return occupied_cells(sample, [axis.partitions(own) for axis, own in zip(axes, nbins.T, strict=True)])
