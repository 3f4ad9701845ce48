"""The warnings about one group's fit. The solvers say what happened, and it is worded here."""

from __future__ import annotations

import numpy as np

from binsframe.core import thin_tails
from binsframe.core.arrays import Array, moved_by
from binsframe.core.equations.system import System
from binsframe.core.splines.basis import Basis, Degree
from binsframe.core.splines.partition import Partition
from binsframe.errors import BinningWarning, ControlWarning, InferenceWarning, listing, warn
from binsframe.fitting.losses.base import GroupFit
from binsframe.sample.factors import Factor

_FEWEST_DF = 5
_FEWEST_ROWS_A_LEVEL = 20
_MOST_OVERHANG = 15
_LEAST_OWN_SQUARE = 1e-13
_CAUSES = {
    "flat": 'where the loss has no curvature at the fit. Use fewer bins, or vcov="bootstrap".',
    "one_row": "having one row.",
    "at_an_end": "where y is at an end of its range in every row.",
    "one_cluster": "where one cluster holds over 80% of the weight. Use fewer bins, or finer clusters.",
}


def _bins(partition: Partition, chosen: Array) -> str:
    return f"{partition.noun}{'s' if chosen.sum() > 1 else ''} {listing(partition.number[chosen], 12)}"


def joined(partition: Partition, degree: Degree, thin: Array) -> None:
    few = _bins(partition, thin)
    text = f"In the {degree} fit, {few} joined a neighbour, having under {degree.p + 1} distinct values of x."
    warn(BinningWarning, "joined", text)


def small_sample(basis: Basis, size: float, needed: float, counted: str) -> None:
    if size <= needed:
        text = (
            f"The {basis.degree} fit has K = {basis.size} coefficients for an effective sample "
            f"size of N = {size:.0f} ({counted}), so its inference is unreliable. Use fewer bins."
        )
        warn(InferenceWarning, "size", text)


def dropped_controls(system: System) -> None:
    controls, n_basis = system.regressors.controls, system.regressors.basis.size
    dropped = [
        repr(name) for name, is_dropped in zip(controls.names, system.left_out[n_basis:], strict=True) if is_dropped
    ]
    if dropped:
        effects = "absorbed by the effects, " if controls.absorbed else ""
        text = f"Dropped the control(s) {listing(dropped)}: constant, {effects}or collinear with x or earlier controls."
        warn(ControlWarning, "dropped", text)


def about_fit(fit: GroupFit, outcome: str) -> None:
    basis, controls, boundary = fit.regressors.basis, fit.regressors.controls, fit.boundary_of_bins
    if np.isnan(boundary).any():
        dropped_controls(fit.system)
    for end in np.unique(boundary[~np.isnan(boundary)]):
        text = (
            f"{outcome!r} is {end:g} in every row of {_bins(basis.partition, boundary == end)}: "
            f"the estimate there is {end:g}, and its standard error is null."
        )
        warn(InferenceWarning, "boundary", text)
    if not fit.null_directions.shape[1]:
        return
    lost = basis.bins_of(moved_by(fit.null_directions)) & np.isnan(boundary)
    if lost.any():
        cause = "the rows do not pin it down"
        if controls.absorbed:
            cause = "the absorbed effects cut it off from the other bins"
        elif controls.n_dummies and fit.infinite is None:
            cause = "the dummies cut it off from the other bins"
        text = f"The curve is not identified in {_bins(basis.partition, lost)}, and is null there: {cause}."
        warn(InferenceWarning, "unidentified", text)


def null_errors(partition: Partition, **bins_by_cause: Array) -> None:
    for cause, chosen in bins_by_cause.items():
        if chosen.any():
            warn(InferenceWarning, cause, f"The standard error is null in {_bins(partition, chosen)}, {_CAUSES[cause]}")


def few_degrees_of_freedom(partition: Partition, df: Array, is_clustered: bool) -> None:
    if (few := df < _FEWEST_DF).any():
        where = "" if few.all() else f" in {_bins(partition, few)}"
        remedy = "clusters. Use fewer bins, or finer clusters." if is_clustered else "rows. Use fewer bins."
        text = f"The limits{where} are rough, resting on under {_FEWEST_DF + 1} effective {remedy}"
        warn(InferenceWarning, "few degrees of freedom", text)


def derivative_in_a_tail(partition: Partition) -> None:
    if (far := thin_tails.overhang(partition) > _MOST_OVERHANG).any():
        text = (
            f"A long thin tail of x makes {_bins(partition, far)} over {_MOST_OVERHANG} times as wide as the next. A "
            "derivative is biased in and beside such a bin, so its limits and tests may be too bold. "
            "Bin the logarithm of x, or filter the tail out."
        )
        warn(InferenceWarning, "thin tail", text)


def lost_digits(basis: Basis, moments: Array) -> None:
    """A basis function that is next to 0 at every row has a sum of squares that is mostly rounding."""
    if (basis.band(moments)[0] < _LEAST_OWN_SQUARE * basis.mass_under(moments)).any():
        text = (
            f"Some x lie so far from the rest that the {basis.degree} fit loses its digits, and may be wrong. "
            "Is one a code for a missing value? Filter them out, bin the logarithm of x, or use a lower degree."
        )
        warn(InferenceWarning, "digits", text)


def repeats_x(names: list[str]) -> None:
    if names:
        text = (
            f"The control(s) {listing(map(repr, names))} leave x no variation of its own, given the other controls "
            "and any effects. The dots then show only the steps between bins, and not x's effect. Leave them out."
        )
        warn(ControlWarning, "repeats x", text)


def small_levels(group: int, factor: Factor, model: str) -> None:
    if (median := np.median(factor.table["count"][factor.of(group)].to_numpy())) < _FEWEST_ROWS_A_LEVEL:
        text = (
            f"The median level of {factor.name!r} has {median:g} rows. With under {_FEWEST_ROWS_A_LEVEL}, "
            f"the effects of a {model} fit are poorly estimated, which biases the curve (incidental parameters). "
            "Use coarser effects, or least squares or Poisson, which have no such bias."
        )
        warn(InferenceWarning, "small levels", text)


def relative_level(group: int, is_nested: Array) -> None:
    """For inference on the level. `is_nested` says which absorbed factors lie within clusters."""
    if is_nested.any():
        text = (
            "The absorbed effects are nested in the clusters, so the standard errors describe the curve relative to "
            "its mean, and inference on its level ignores the mean's uncertainty. Use deriv=1."
        )
        warn(InferenceWarning, "relative", text)
