"""Whether the effects, the dummies or a control leave x, or a treatment, any variation of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from binsframe.core.equations.regressors import Regressors
from binsframe.core.equations.system import System
from binsframe.core.splines.basis import global_basis
from binsframe.errors import ControlWarning, listing, warn
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.base import GroupFit
from binsframe.groups import Failure, PerGroup


def _with_a_line(binned: Binned, group: int, *, factors_only: bool) -> System:
    partition, controls = binned.partitions[group], binned.held[group]
    line = global_basis(replace(partition, is_cutoff=np.zeros_like(partition.is_cutoff)), 1)
    return binned.least_squares(Regressors(line, controls.factors_only() if factors_only else controls), group)


def require_variation(binned: Binned, group: int) -> None:
    """Fail a group whose dummies and effects explain x. That takes sums of order 1."""
    sample = binned.sample
    if not sample.factors:
        return
    is_constant = binned.partitions[group].width == 0
    if binned.has_effects if is_constant else _with_a_line(binned, group, factors_only=True).dropped[1]:
        names = listing(repr(factor.name) for factor in (*sample.categorical, *sample.absorbed))
        done, remedy = ("controlled for", "Use") if sample.categorical else ("absorbed", "Absorb")
        raise Failure(
            f"{binned.x.what} has no variation left once {names} is {done}. "
            f"{remedy} fewer or coarser effects, or use an x that varies within them."
        )


def _warn_of_controls_that_repeat_x(line: System, fit: GroupFit) -> None:
    """Those that a line in x would drop, and a step function keeps."""
    basis, controls = fit.regressors.basis, fit.regressors.controls
    if basis.degree.p or not controls.n_numeric:
        return
    repeats = line.left_out[2:] & ~fit.system.left_out[basis.size :]
    if repeats.any():
        text = (
            f"The control(s) {listing(repr(controls.names[index]) for index in np.flatnonzero(repeats))} leave x no "
            "variation of its own, given the other controls and any effects. The dots then show only the steps "
            "between bins, and not x's effect. Leave them out."
        )
        warn(ControlWarning, "repeats x", text)


def _explained_by(binned: Binned) -> str:
    names = listing(repr(factor.name) for factor in (*binned.sample.categorical, *binned.sample.absorbed))
    return f"the levels of {'one of ' if len(binned.sample.factors) > 1 else ''}{names}" if names else "x"


def _with_varying_dose(binned: Binned, fit: GroupFit, group: int) -> GroupFit:
    dose = binned.doses[0]
    if not binned.sample.summary(dose).varies[group]:
        raise Failure(f"{dose.what} is constant in the rows used, so it has no effect to estimate.")
    share_in_arms = sum(binned.sample.summary(own).mean[group] for own in binned.doses)
    if (reference := binned.sample.roles.reference_arm) and share_in_arms > 1 - 1e-12:
        raise Failure(f"There are no rows with {reference}, which the other arms are compared with.")
    if fit.centre is not None and np.count_nonzero(fit.centre) < min(len(fit.centre), 2):
        raise Failure(
            f"{dose.what} has no variation left, given {binned.x.name!r} and any effects and dummies. "
            "Use fewer or coarser effects. For a treatment that x decides, use cutoffs and jumps()."
        )
    return fit


def require_level(binned: Binned, fit: GroupFit) -> GroupFit:
    if fit.centre is not None:
        raise Failure(
            f"{binned.doses[0].what} does not vary within {_explained_by(binned)}, so only changes of its effect along "
            f"{binned.x.name!r} are identified. Pass baseline= to reg or fit, as in an event study, or use deriv=1."
        )
    return fit


def varying_fits(binned: Binned, fits: PerGroup[GroupFit]) -> PerGroup[GroupFit]:
    """Where nothing is left of x, that is the failure, whatever else went wrong."""
    if binned.doses:
        return fits.map(partial(_with_varying_dose, binned), binned.groups)
    if not binned.order or not (binned.sample.factors or binned.layout.n_numeric):
        return fits
    known = binned.sample.varying

    def checked(group: int) -> GroupFit:
        fit = fits.get(group)
        # x is among a spline's functions, so a fit of one that dropped nothing has shown that it varies.
        if group in known or (fit is not None and fit.regressors.basis.degree.p and not fit.system.dropped[1:].any()):
            known.add(group)
        elif binned.partitions[group].width == 0:
            require_variation(binned, group)
        elif (line := _with_a_line(binned, group, factors_only=False)).dropped[1:].any():
            require_variation(binned, group)
            _warn_of_controls_that_repeat_x(line, fits[group])
        return fits[group]

    return binned.groups.only(sorted([*fits.results, *fits.failures])).map(checked)
