"""Effects that lie within the clusters. A sandwich sees no error in their mean, since each fits its own rows exactly.

For one curve that is a convention. But a difference of two groups' levels is a difference of those means.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import values_of
from binsframe.fitting.losses.base import GroupFit
from binsframe.groups import PerGroup
from binsframe.sample.factors import cluster_column, of_key
from binsframe.sample.sample import cluster_ranges


@dataclass(frozen=True)
class NestedEffects:
    """The arrays run over the levels of all groups and factors. The first two have a row for each clustering."""

    deviations: Array  # of a level's effect from its factor's mean; 0 unless the factor lies within these clusters
    clusters: Array
    shares: Array  # in the evaluation point

    @classmethod
    def of(cls, binned: Binned, fits: PerGroup[GroupFit]) -> NestedEffects | None:
        sample, layout = binned.sample, binned.layout
        if not (sample.clusters and sample.factors):
            return None
        (effects, shares), count = np.zeros((2, layout.n_levels)), len(sample.clusterings)
        for group, fit in fits.results.items():
            effects[layout.levels[group]] = fit.regressors.expand(fit.theta).levels
            shares[layout.levels[group]] = fit.regressors.controls.point[layout.n_numeric :]
        deviations, clusters = np.zeros((count, layout.n_levels)), np.zeros((count, layout.n_levels), dtype=np.intp)
        columns = list(map(cluster_column, range(count)))
        tables = binned.source.reduce("checking nesting", partial(cluster_ranges, binned.design(0).levels, columns))
        for index, (factor, table) in enumerate(zip(sample.factors, tables, strict=True)):
            levels, ranges = factor.numbering(sample.first_levels(index)), table.sorted()
            means = np.bincount(factor.group, (shares * effects)[levels])
            for place, name in enumerate(columns):
                clusters[place, levels] = least = ranges[f"least {name}"].to_numpy()
                is_nested = np.bincount(factor.group, least != ranges[f"greatest {name}"].to_numpy()) == 0
                deviations[place, levels] = (effects[levels] - means[factor.group]) * is_nested[factor.group]
        return cls(deviations, clusters, shares) if deviations.any() else None

    def of_rows(self, clustering: int, levels: list[str], batch: pl.DataFrame) -> Array:
        """Left in the residuals, these move a cluster's influence on the level by Σ share × deviation, and no slope."""
        return values_of(batch, sum((of_key(name, self.deviations[clustering]) for name in levels), pl.lit(0.0)))
