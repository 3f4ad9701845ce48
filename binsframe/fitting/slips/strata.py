"""Strata that are the clusters, in forms for which a difference's errors cannot count their mean effect."""

from __future__ import annotations

import numpy as np

from binsframe.core.equations.regressors import Controls
from binsframe.errors import InferenceWarning, warn
from binsframe.sample.sample import Sample

_FEWEST_STRATA = 5  # so many dummies are no chance match for the number of clusters


def about_strata(sample: Sample, controls: Controls, deriv: int) -> None:
    """`controls` are the first group's."""
    if deriv or sample.n_clusters is None or sample.roles.doses:
        return
    sizes = [factor.n_levels[0] for factor in sample.categorical]
    by_factor = np.split(controls.point[controls.n_numeric :], np.cumsum(sizes, dtype=int))
    for factor, shares in zip(sample.categorical, by_factor, strict=False):
        if len(shares) > 1 and shares.max() == 1 and any(map(factor.has_columns_of, sample.clusters)):
            text = (
                f"at holds {factor.name!r} at one level, so the difference is that cluster's own, and clustered errors "
                "are too small for it. Name that column in absorb, for the mean over the clusters."
            )
            warn(InferenceWarning, "one stratum", text)
    n_dummies = sum(own.low.min() == 0 and own.high.max() == 1 for own in map(sample.summary, sample.roles.numeric))
    if n_dummies + 1 >= max(sample.n_clusters.max(), _FEWEST_STRATA):
        text = (
            f"There are {n_dummies:,} controls that run from 0 to 1. If they are dummies for the clusters, the errors "
            "leave out that of their mean, and are too small. Name the one column in categorical or absorb instead."
        )
        warn(InferenceWarning, "dummies", text)
