"""A curve at some points less itself at others: contrasts, and the jumps at cutoffs."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from binsframe.core.arrays import Array, divide
from binsframe.core.curve import Curve
from binsframe.core.derived import Contrast
from binsframe.core.splines.basis import Degree
from binsframe.core.splines.grids import Points
from binsframe.core.splines.partition import Partition
from binsframe.errors import InferenceWarning, Notes, warn
from binsframe.groups import PerGroup
from binsframe.inference.layers import Geometry
from binsframe.sample.numbers import Axis

_NEAR = 0.02  # of the range of x


@dataclass(frozen=True)
class Contrastable:
    """One fit, with its variance, in every group. The warnings about it wait until it is used."""

    layer: str
    curves: PerGroup[Curve]
    degrees: tuple[Degree, ...]
    notes: Notes | None = None


def sides_of_cutoffs(partition: Partition, cutoffs: Array) -> tuple[Points, Points]:
    """Each cutoff from the right, and from the left. The bin is −1 where the group lacks rows on a side."""
    bins = np.where(np.isin(cutoffs, partition.cutoffs), 0, -1)
    return Points(cutoffs, bins, cutoffs), Points(cutoffs, bins, np.nextafter(cutoffs, -np.inf))


def warn_of_lone_values(geometry: Geometry, axis: Axis) -> None:
    """A side that holds one value of x has no slope to carry it to its cutoff."""
    partition, means = geometry.partition, geometry.means
    for edge in np.flatnonzero(partition.is_cutoff):
        for own in (edge, edge + 1):
            if partition.has_one_value[own] and abs(means[own] - partition.edges[edge + 1]) > _NEAR * partition.width:
                text = (
                    f"One side of a cutoff has only {axis.name} = {axis.show(means[own])}, so the jump is measured "
                    "from there, and includes what the curve changes on the way to the cutoff."
                )
                warn(InferenceWarning, "lone value", text)


def contrast_columns(curve: Curve, points: Points, reference: Points, conf_level: float) -> dict[str, Array]:
    """They are NaN where either point has no bin."""
    values = Contrast.of(curve, reference).at(points)
    low, high = values.limits(NormalDist().inv_cdf(0.5 + conf_level / 2), uniform=False)
    columns = {
        "estimate": values.estimate,
        "std_error": values.std_error,
        "statistic": divide(values.estimate, values.std_error, np.nan),
        "p_value": values.p_values(),
        "conf_low": low,
        "conf_high": high,
    }
    return {name: np.where((points.bin >= 0) & (reference.bin >= 0), own, np.nan) for name, own in columns.items()}
