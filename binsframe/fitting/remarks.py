"""The warnings about one group's fit. The solvers say what happened, and it is worded here."""

from __future__ import annotations

import numpy as np

from binsframe.core.arrays import Array, moved_by
from binsframe.core.curve import Curve
from binsframe.core.equations.system import System
from binsframe.core.splines.basis import Basis
from binsframe.core.splines.partition import Partition
from binsframe.errors import BinningWarning, ControlWarning, InferenceWarning, listing, warn
from binsframe.fitting.losses.base import GroupFit


def named_bins(partition: Partition, chosen: Array) -> str:
    return f"{partition.noun}{'s' if chosen.sum() > 1 else ''} {listing(partition.number[chosen], 12)}"


def joined(basis: Basis, thin: Array, x: str, option: str, deriv: int) -> None:
    """`option` is the one that sets this fit's degree."""
    if thin.any():
        degree = basis.degree.p
        text = (
            f"A {'line' if degree == 1 else f'polynomial of degree {degree}'} needs {degree + 1} values of {x!r} in "
            f"each bin. With fewer, {named_bins(basis.partition, thin)} joined a neighbour in that fit."
        )
        remedy = f" Pass {option}=0 for each bin's own average." if not deriv else ""
        warn(BinningWarning, "joined", text + remedy)


def dropped_controls(system: System) -> None:
    if not system.left_out.any():
        return
    regressors, controls, left_out = system.regressors, system.regressors.controls, system.left_out.copy()
    is_effect = regressors.n_splines > regressors.basis.size
    if is_effect and system.null_directions.size:  # it is the effect that gives way, and is warned of
        left_out[regressors.dummies] = False
    dropped = [repr(controls.names[index]) for index in np.flatnonzero(left_out[regressors.of_controls])]
    if dropped:
        others = ", ".join(["x", *["the treatment"] * is_effect, *["the absorbed effects"] * bool(controls.absorbed)])
        text = f"Dropped the control(s) {listing(dropped)}: constant, or collinear with {others} or earlier controls."
        if not is_effect and (np.abs(controls.used_point[left_out[regressors.of_controls]]) > 1e-9).any():
            text += " The evaluation point's value of such a control does not move this curve."
        warn(ControlWarning, "dropped", text)


def at_the_ends(curve: Curve, outcome: str, only_if_null: bool = False) -> None:
    """Of the bins where a GLM's mean is at an end of its range."""
    partition, boundary = curve.basis.partition, curve.boundary
    if np.isnan(boundary).all():
        return
    values = curve.at(partition.middles)
    is_null = np.isnan(values.estimate if curve.covariance is None else values.std_error)
    for end in np.unique(boundary[~np.isnan(boundary) & (is_null | (not only_if_null))]):
        result = "the index there is infinite" if curve.link is None else f"the mean there is {end:g}"
        text = f"{outcome!r} is {end:g} in every row of {named_bins(partition, boundary == end)}: {result}"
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
        if fit.regressors.n_splines > basis.size:
            cause = "the treatment does not vary there, given any effects and dummies"
            if fit.infinite is not None:
                cause = "the outcome is at an end of its range in every row of an arm. Use fewer bins"
        elif controls.absorbed:
            cause = f"the absorbed effects{' or dummies' if controls.n_dummies else ''} cut it off from the other bins"
        elif controls.n_dummies and fit.infinite is None:
            cause = "the dummies cut it off from the other bins"
        text = f"The curve is not identified in {named_bins(basis.partition, lost)}, and is null there: {cause}."
        warn(InferenceWarning, "unidentified", text)


def about_errors(curve: Curve, may_join: bool, is_effect: bool) -> Array:
    """Of the bins whose standard errors are null. It gives the others. With `may_join`, fewer bins could help."""
    partition = curve.basis.partition
    is_known = np.isnan(curve.boundary) & ~curve.basis.bins_of(moved_by(curve.null_directions))
    remedies = {
        "join": "Use fewer bins." if partition.noun == "cell" else "Pass min_bin_size=6 or more." if may_join else "",
        "fewer": "Use fewer bins, or c" if may_join else "C",
    }
    for cause, marked in curve.without_error.items():
        if (chosen := marked & is_known).any():
            words = cause.format(**remedies)
            if is_effect and "{" in cause:
                words = f"{cause.partition('{')[0]}Each arm needs several rows, from several clusters, in a bin."
            text = f"The standard error is null in {named_bins(partition, chosen)}, {words}"
            warn(InferenceWarning, cause, text.strip())
            is_known = is_known & ~marked
    return np.asarray(is_known)


def relative_level(group: int, is_nested: Array) -> None:
    """For inference on the level. `is_nested` says which absorbed factors lie within clusters."""
    if is_nested.any():
        text = (
            "The absorbed effects are nested in the clusters, so the standard errors describe the curve relative to "
            "its mean, and inference on its level ignores the mean's uncertainty. Use deriv=1."
        )
        warn(InferenceWarning, "relative", text)
