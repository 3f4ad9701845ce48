"""screen: how much of y one x explains, and whether that is more than chance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from binsframe.bins.choice import Chooser, Needs
from binsframe.core.arrays import Array, divide
from binsframe.core.splines.basis import Basis, Degree
from binsframe.fitting.bases import full_bases, global_bases, lacks_values
from binsframe.fitting.binned import Binned
from binsframe.fitting.losses.least_squares import least_squares_fits
from binsframe.fitting.point import EvaluationPoint
from binsframe.groups import PerGroup, report
from binsframe.inference.simulation import Simulation
from binsframe.request.records import Request
from binsframe.sample.sample import Sample
from binsframe.verbs.method import Method
from binsframe.verbs.model import models
from binsframe.verbs.test import verdicts_on

Key = tuple[tuple[Any, ...], str]  # a group's labels, and an outcome
_STEPS = Degree(0, 0)


def _noise(binned: Binned, bases: PerGroup[Basis], squares: Array) -> Array:
    """Each group's residual variance. No column of noise lowers it on average."""
    noise = np.full(len(squares), np.nan)
    for group, fit in least_squares_fits(binned, bases).results.items():
        levels = fit.regressors.controls.absorbed
        free = binned.sample.count[group] - fit.system.rank - (sum(levels) - len(levels) + 1 if levels else 0)
        left = squares[group] - fit.theta @ fit.regressors.gradient(binned.totals(group))
        noise[group] = divide(left * (left > 1e-12 * squares[group]), free, np.nan)
    return noise


def _explained(binned: Binned) -> tuple[Array, Array]:
    """The shares of y's variance, after the controls, that each group's bins explain, and that a line does."""
    partitions, squares = binned.partitions_of(binned.groups), binned.sums_of_squares().result()
    bases = global_bases(partitions, 0), full_bases(partitions, _STEPS), global_bases(partitions, 1)
    before, steps, line = (_noise(binned, own, squares) for own in bases)
    line = np.where([lacks_values(own, 1) for own in binned.partitions], before, line)
    return 1 - divide(steps, before, np.nan), 1 - divide(line, before, np.nan)


def screen(sample: Sample, request: Request, method: Method) -> Iterator[tuple[Key, dict[str, Any]]]:
    """The tests are of the level, whose averages over runs say most."""
    layer, (constant, linear), x = request.testing.degree, request.testing.hypotheses, sample.roles.x
    simulation = Simulation.of(request.inference, request.testing, x.axis)
    needs = Needs(0, (layer,), 1, by_value=True, fits_exactly=True)
    for model in models(sample, request, method, EvaluationPoint(sample, "group_mean"), needs):
        tests = model.curves(layer).map(partial(method.tests, simulation, x=x, needs=needs))
        [(_, is_constant)], (r2, r2_linear) = verdicts_on(model, tests, constant, None), _explained(model.binned)
        report("A test", is_constant, sample.groups)
        [(_, is_linear)] = verdicts_on(model, tests.only([]) if x.levels else tests, linear, None)
        for group, key in enumerate(sample.group_keys):
            verdicts = {"p_constant": is_constant.get(group), "p_linear": is_linear.get(group)}
            row = {name: None if own is None else own.p_value for name, own in verdicts.items()}
            row |= {"r2": r2[group], "r2_linear": None if x.levels else r2_linear[group]}
            yield (
                (key, model.outcome.name),
                row | {"nbins": len(model.bins.partitions[group]), "nobs": sample.count[group]},
            )


def of_presence(sample: Sample, request: Request) -> Iterator[tuple[Key, dict[str, Any]]]:
    """The sample's x is whether the user's is missing."""
    partitions = Chooser(sample, replace(request.binning, nbins="distinct")).bins().partitions
    controls = EvaluationPoint(sample, "group_mean", quiet=True).controls
    for outcome in sample.roles.outcomes:
        r2, _ = _explained(Binned.of(sample, outcome, partitions, controls, request.stopping, 1))
        for group, (key, own) in enumerate(zip(sample.group_keys, partitions, strict=True)):
            missing = own.count[-1] * own.edges[-1]
            yield (key, outcome.name), {"r2_missing": r2[group] if len(own) > 1 else None, "n_missing": missing}
