"""Warn of slips that give plausible numbers: the outcome or x among the controls, and a last row of totals."""

from __future__ import annotations

import itertools

import numpy as np
import polars as pl

from binsframe.errors import BinsWarning, ControlWarning, listing, warn
from binsframe.sample.glimpse import Glimpse
from binsframe.sample.variables import Roles, Variable
from binsframe.sources.expressions import read_in_own_row, selected
from binsframe.sources.frame import Frame
from binsframe.sources.projection import Column

_FEWEST_ROWS = 8  # in fewer, sums and values agree by chance


def _warn_of_outcome(control: Variable, outcome: Variable, relation: str) -> None:
    text = (
        f"{control.what} {relation} the outcome {outcome.name!r}, and leaves little or nothing for x to explain. "
        "Leave it out, or lag it."
    )
    warn(ControlWarning, "outcome", text)


def _sources(frame: Frame, column: Column) -> set[str]:
    """The frame's columns that give a row its value, lags aside."""
    if column.expression is None:
        return {str([*frame.labels, *frame.index_labels][column.inputs[0]])}
    outline = pl.LazyFrame(schema=column.context)
    names = read_in_own_row(column.expression, outline)
    if column.output is None:
        return names
    # Of the columns that a selector picks, each output has its own.
    picked = selected(column.expression, outline)
    return names - set(picked) | names & set(picked[column.output : column.output + 1])


def _warn_of_x_in_terms(frame: Frame, roles: Roles) -> None:
    """`y ~ x + I(x**2)` and `y ~ x*w` are habits of linear models, and do not mean here what they do there."""
    for axis, control in itertools.product(roles.axes, (variable for term in roles.controls for variable in term)):
        is_typed = axis.column.is_term or control.column.is_term or control.column.interaction is not None
        if is_typed and set() < _sources(frame, axis.column) <= _sources(frame, control.column):
            text = (
                f"controls: {control.column.interaction or control.name!r} moves with {axis.role}, {axis.name!r}, "
                "but is held fixed, so the curve shows only a part of the relation. The bins already give the curve "
                "any shape: leave the control out, and use by= for a curve in each group."
            )
            warn(ControlWarning, "x in a control", text)


def warn_of_outcome_among_controls(frame: Frame, roles: Roles) -> None:
    """A control may share a column with the outcome, as a population does with a rate, but not all of them."""
    _warn_of_x_in_terms(frame, roles)
    controls = [variable for term in (*roles.controls, *roles.absorb) for variable in term]
    for outcome in roles.outcomes if controls else ():
        sources = _sources(frame, outcome.column)
        for control in controls:
            if control.column.same_as(outcome.column):
                _warn_of_outcome(control, outcome, "is")
            elif sources and sources <= _sources(frame, control.column):
                _warn_of_outcome(control, outcome, "is made from the same column as")


def _warn_of_copies(roles: Roles, glimpse: Glimpse) -> None:
    for outcome in roles.outcomes:
        values = glimpse.column(outcome.alias)
        if (values != np.median(values)).sum() < _FEWEST_ROWS:
            continue
        for control in roles.numeric:
            is_named_apart = not set(control.column.inputs) & set(outcome.column.inputs)
            if is_named_apart and np.array_equal(glimpse.column(control.alias), values):
                _warn_of_outcome(control, outcome, "has the values of")


def _warn_of_totals(roles: Roles, glimpse: Glimpse) -> None:
    """Several columns must agree, if only as rounded totals do; or else one must be exact, and far out."""
    numbers = {each.alias: each.name for each in (*roles.outcomes, *roles.axes, *roles.numeric, *roles.weights)}
    totalled = [alias for alias in numbers if glimpse.ends_in_total(alias, 1e-3) and glimpse.ends_above(alias, 1)]
    names = dict.fromkeys(numbers[alias] for alias in totalled)
    if len(names) > 1 or any(glimpse.ends_in_total(alias, 1e-6) and glimpse.ends_above(alias, 3) for alias in totalled):
        text = (
            f"The last row holds the sum of the rows above it in {listing(map(repr, names))}. It is used like any "
            "other; if it is a row of totals, remove it."
        )
        warn(BinsWarning, "totals", text)


def warn_of_mistakes(roles: Roles, glimpse: Glimpse, rows: int) -> None:
    if rows >= _FEWEST_ROWS:
        _warn_of_copies(roles, glimpse)
        _warn_of_totals(roles, glimpse)
