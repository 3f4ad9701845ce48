"""The warnings about one group's fit. The solvers say what happened, and it is worded here."""

from __future__ import annotations

import numpy as np

from binsframe.core.arrays import Array, moved_by
from binsframe.core.curve import Curve
from binsframe.core.equations.system import System
from binsframe.core.finite_sample import FEWEST_EFFECTIVE, PLACES
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.errors import BinningWarning, ControlWarning, InferenceWarning, listing, warn
from binsframe.fitting.losses.base import GroupFit

_CAUSES = {
    "at an end": "where y is at an end of its range in every row.",
    "one row": "having one row. {join}",
    "flat": 'where the loss has no curvature at the fit. Pass vcov="bootstrap".',
    "one cluster": "where one cluster holds over 80% of the weight. {fewer}luster on a finer column.",
}


def _bins(partition: Partition, chosen: Array) -> str:
    return f"{partition.noun}{'s' if chosen.sum() > 1 else ''} {listing(partition.number[chosen], 12)}"


def joined(basis: Basis, thin: Array, x: str, option: str, deriv: int) -> None:
    """`option` is the one that sets this fit's degree."""
    if thin.any():
        degree = basis.degree.p
        text = (
            f"With under {degree + 1} values of {x!r}, {_bins(basis.partition, thin)} cannot bear a piece of degree "
            f"{degree}, and joined a neighbour in that fit."
        )
        remedy = f" Pass {option}=0 for each bin's own average." if not deriv else ""
        warn(BinningWarning, "joined", text + remedy)


def dropped_controls(system: System) -> None:
    controls, n_basis = system.regressors.controls, system.regressors.basis.size
    dropped = [
        repr(name) for name, is_dropped in zip(controls.names, system.left_out[n_basis:], strict=True) if is_dropped
    ]
    if dropped:
        effects = "absorbed by the effects, " if controls.absorbed else ""
        text = f"Dropped the control(s) {listing(dropped)}: constant, {effects}or collinear with x or earlier controls."
        warn(ControlWarning, "dropped", text)


def at_the_ends(curve: Curve, outcome: str, only_if_null: bool) -> None:
    """Of the bins where a GLM's mean is at an end of its range."""
    partition, boundary = curve.basis.partition, curve.boundary
    if np.isnan(boundary).all():
        return
    values = curve.at(partition.middles)
    is_null = np.isnan(values.estimate if curve.covariance is None else values.std_error)
    for end in np.unique(boundary[~np.isnan(boundary) & (is_null | (not only_if_null))]):
        result = "the index there is infinite" if curve.link is None else f"the mean there is {end:g}"
        text = f"{outcome!r} is {end:g} in every row of {_bins(partition, boundary == end)}: {result}"
        warn(InferenceWarning, "boundary", f"{text}, and its standard error is null.")


def about_fit(fit: GroupFit) -> None:
    basis, controls, boundary = fit.regressors.basis, fit.regressors.controls, fit.boundary_of_bins
    if np.isnan(boundary).any():
        dropped_controls(fit.system)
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


def about_errors(curve: Curve, is_clustered: bool) -> None:
    """Where a curve's standard errors are null, and where its limits rest on little."""
    partition, correction = curve.basis.partition, curve.correction
    # Fewer bins help only if the rows as a whole would do.
    may_join = len(partition) > partition.side[-1] + 1 and (
        correction is None or correction.overall_df >= FEWEST_EFFECTIVE
    )
    remedies = {
        "join": "Use fewer bins." if partition.noun == "cell" else "Pass min_bin_size=6 or more." if may_join else "",
        "fewer": "Use fewer bins, or c" if may_join else "C",
    }
    is_known = np.isnan(curve.boundary)
    for cause, marked in curve.without_error.items():
        if (chosen := marked & is_known).any():
            text = f"The standard error is null in {_bins(partition, chosen)}, {_CAUSES[cause].format(**remedies)}"
            warn(InferenceWarning, cause, text.strip())
            is_known = is_known & ~marked
    if correction is None or correction.df.min() >= FEWEST_EFFECTIVE:
        return
    x = partition.at_places(PLACES)
    if (ends := (np.isnan(correction.df) & (x >= curve.reach[0]) & (x <= curve.reach[1])).any(axis=1) & is_known).any():
        text = (
            f"The limits are null in part of {_bins(partition, ends)}, where the end of the curve rests on one "
            "cluster. Leave that cluster out, or cluster on a finer column."
        )
        warn(InferenceWarning, "end", text)
    if (few := (np.fmax.reduce(correction.df, axis=1) < FEWEST_EFFECTIVE) & is_known).any():
        where = "" if few.all() else f" in {_bins(partition, few)}"
        remedy = "clusters. {fewer}luster on a finer column.".format(**remedies)
        if not is_clustered:
            remedy = "rows. Use fewer bins." if may_join else "rows."
        text = f"The limits{where} are rough, resting on under {FEWEST_EFFECTIVE + 1} effective {remedy}"
        warn(InferenceWarning, "few degrees of freedom", text)


def relative_level(group: int, is_nested: Array) -> None:
    """For inference on the level. `is_nested` says which absorbed factors lie within clusters."""
    if is_nested.any():
        text = (
            "The absorbed effects are nested in the clusters, so the standard errors describe the curve relative to "
            "its mean, and inference on its level ignores the mean's uncertainty. Use deriv=1."
        )
        warn(InferenceWarning, "relative", text)
