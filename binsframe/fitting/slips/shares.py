"""Warn when the treatment goes with a part of y that the model lacks, which then passes for its effect.

With p the mean dose of a stratum, what is lacking is a term p·f(x), if the strata have curves of their own. The scores
show it, for f a line or a bend. A polynomial has only a line for x alone, and its strata are the bins.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, divide
from binsframe.errors import InferenceWarning, warn
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import frequencies, over, values_of
from binsframe.fitting.keyed_sums import dense_sums
from binsframe.fitting.losses.base import Terms
from binsframe.groups import PerGroup
from binsframe.sample.factors import cluster_column, level_column, of_group, of_key
from binsframe.sources.source import Later

_PLAIN_T = 3  # of the missing term
_LEAST_BIAS = {False: 1, True: 2.5}  # in standard errors. A polynomial misses so much that chance alone gives it one.
_OF_STRATA = (
    "The levels of {!r} differ both in their treatment and in their curves of {!r}, which biases the shape of the "
    "effect. In an experiment, weigh each row by the inverse of its arm's share in its stratum, and leave out strata "
    "that lack an arm. Centre a numeric treatment within them."
)
_OF_A_POLYNOMIAL = (
    "The treatment goes with {0!r}, and the outcome bends with it more than poly allows for, which biases the effect "
    "that poly gives. Read the dots, or absorb fine bins of {0!r}, which assign gives."
)


def _of_strata(binned: Binned) -> list[pl.Expr]:
    """For each factor, and for a line and a bend over the bins: the dose between the strata, and within them."""
    layout, products, dose = binned.layout, binned.sums.products, pl.col(binned.doses[0].alias)
    assert products.levels is not None
    table, mass = products.levels.bins, products.level_weights
    total = table[:, 1 :: table.shape[1] // layout.n_bins].sum(axis=1)
    starts = layout.level_starts[:-1]
    overall = of_group(np.add.reduceat(total, starts) / np.add.reduceat(mass, starts))
    lines = [np.linspace(-1, 1, len(own)) for own in binned.partitions]
    forms = [of_key("bin", np.concatenate([own**power - np.mean(own**power) for own in lines])) for power in (1, 2)]
    shares = [of_key(level_column(index), divide(total, mass)) for index in range(layout.n_factors)]
    return [part * form for share in shares for form in forms for part in (share - overall, dose - share)]


def _of_bins(binned: Binned) -> list[pl.Expr]:
    products, starts = binned.sums.products, binned.layout.bin_starts[:-1]
    total, mass = products.doses[:, 0, 0, 0], products.moments[:, 0]
    share, overall = of_key("bin", total / mass), np.add.reduceat(total, starts) / np.add.reduceat(mass, starts)
    return [share - of_group(overall), pl.col(binned.doses[0].alias) - share]


def _sums(directions: list[pl.Expr], key: str, size: int, terms: Terms, batch: pl.DataFrame) -> Array:
    """Direction × key × the sum of the scores along it, and of their squares."""
    score, found = terms(batch).score, []
    for direction in directions:
        along = score * values_of(batch, direction)
        rows = pl.DataFrame({key: batch[key], "along": along, "each": over(along, frequencies(batch))})
        found.append(dense_sums(rows, key, size, [("along",), ("along", "each")]))
    return np.array(found)


def scores_by_share(binned: Binned, terms: Terms, is_global: bool) -> Later[Array] | None:
    """From the next pass. None but for an effect that is a polynomial, or has strata."""
    if not binned.doses or not (is_global or binned.sample.factors):
        return None
    clusters, directions = binned.sample.clusters, _of_bins(binned) if is_global else _of_strata(binned)
    key, size = (cluster_column(0), len(clusters[0].group)) if clusters else ("bin", binned.layout.n_bins)
    return binned.source.later("summing scores", partial(_sums, directions, key, size, terms))


def _is_biased(sums: Array, is_clustered: bool, least_bias: float) -> Array:
    """For each factor and form, from one group's sums."""
    (between, between_squares), (within, within_squares) = (own.transpose(2, 0, 1) for own in (sums[::2], sums[1::2]))
    squares = between_squares.sum(axis=1), within_squares.sum(axis=1)
    # The fitted effect has taken this share of the missing term, and only the rest can show.
    taken = divide(squares[0], squares[0] + squares[1])
    rest = between - taken[:, None] * (between + within)
    chance = (rest**2).sum(axis=1) if is_clustered else taken * squares[1]
    error = (within**2).sum(axis=1) if is_clustered else squares[1]
    # In an event study no unit's dose varies, and that the units share a curve is the design's own assumption.
    is_large = rest.sum(axis=1) ** 2 > np.maximum(_PLAIN_T**2 * chance, least_bias**2 * error)
    return np.asarray(is_large & (taken < 1 - 1e-9))


def warn_of_unequal_shares(sums: Array, groups: PerGroup[int], binned: Binned, is_global: bool) -> None:
    sample, x = binned.sample, binned.x.name
    starts = sample.clusters[0].starts if sample.clusters else binned.layout.bin_starts

    def check(group: int) -> None:
        is_biased = _is_biased(
            sums[:, starts[group] : starts[group + 1]], bool(sample.clusters), _LEAST_BIAS[is_global]
        )
        for index in np.unique(np.flatnonzero(is_biased) // 2):
            text = _OF_A_POLYNOMIAL.format(x) if is_global else _OF_STRATA.format(sample.factors[index].name, x)
            warn(InferenceWarning, "unequal shares", text)

    groups.map(check)
