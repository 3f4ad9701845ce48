"""Where the derived controls are held: at their means over all rows, once the variables in `at` are set in each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError, ControlWarning, listing, warn
from binsframe.fitting.settings import finite_number, setting, typical_value
from binsframe.sample.factors import look_up
from binsframe.sample.forming import Forming, by_row
from binsframe.sample.inputs import is_moved, is_plain, set_inputs
from binsframe.sample.numbers import Axis
from binsframe.sample.profile import weight_of
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Term, Variable, aliases, all_parts, parts_of, term_name
from binsframe.sources.totals import Table, tabulate

Targets = dict[str, Array]  # by a term's first alias: its one value, or the weight of each of its labels


def _holders(sample: Sample, position: int, parts: list[Variable]) -> list[Variable]:
    """The columns of a batch that hold one of the frame's as it is, factors first."""
    holders = [own for own in (*parts, *sample.roles.inputs) if is_plain(own.column) and position in own.column.inputs]
    return sorted(holders, key=lambda own: not own.is_key)


def _formable(
    sample: Sample, terms: list[Term], parts: list[Variable], at: Mapping[str, Any]
) -> tuple[list[Term], list[Variable]]:
    """The terms that can be formed row by row when these parts move, and the parts that must be computed for it."""
    computed: dict[str, Variable | None] = {}
    for part in parts:
        if not (is_plain(part.column) or part.name in at):
            named = [own.name for own in part.column.multiplied if own.name in at]
            numbers = {name: finite_number(Axis(name, pl.Float64()), name, at[name]) for name in named}
            column = by_row(sample, part.column, numbers)
            computed[part.alias] = None if column is None else replace(part, column=column)
    formable = [term for term in terms if all(computed.get(part.alias, part) for part in parts_of(term))]
    return formable, [part for part in computed.values() if part is not None]


def _sums(forming: Forming, numbers: list[str], factors: list[Term], batch: pl.DataFrame) -> tuple[Table, ...]:
    batch, weight = forming(batch), weight_of(batch)
    values = {alias: pl.col(alias).fill_null(np.nan) for alias in numbers}
    sums = {alias: own if weight is None else own * weight for alias, own in values.items()}
    ends = ({f"{end} {alias}": own for alias, own in values.items()} for end in ("least", "greatest"))
    levels = (tabulate(batch, aliases(term), {"mass": weight}) for term in factors)
    return tabulate(batch, (), {"mass": weight, **sums}, *ends), *levels


def _means(sample: Sample, terms: list[Term], forming: Forming) -> Targets:
    """One pass. A term is left out if it is not finite in some row, or takes a level that the data lack."""
    numbers, factors = [term[0].alias for term in terms if not term[0].is_key], [own for own in terms if own[0].is_key]
    totals, *tables = sample.rows.reduce("setting the controls", partial(_sums, forming, numbers, factors))
    row, targets = totals.frame.row(0, named=True), {}
    for alias in numbers:
        if abs(mean := row[alias] / row["mass"]) < 1e100:
            targets[alias] = np.clip([mean], row[f"least {alias}"], row[f"greatest {alias}"])
    known = {factor.keys[0]: factor.labels for factor in sample.categorical}
    for term, table in zip(factors, tables, strict=True):
        masses = look_up(known[term[0].alias], table.frame)
        if masses.count() == table.frame.height:
            targets[term[0].alias] = masses.cast(pl.Float64).fill_null(0).to_numpy()
    return targets


def _forming(sample: Sample, terms: list[Term], values: dict[str, pl.Series], computed: list[Variable]) -> Forming:
    inputs = tuple(own for own in sample.roles.inputs if own.column.expression is None)
    slopes = dict.fromkeys(step for term in terms if (step := term[0].step) is not None)
    return Forming(values, inputs, tuple(computed), tuple(slopes))


def at_medians(sample: Sample) -> Targets:
    """A term that cannot be formed there is left to its own median."""
    terms, computed = _formable(sample, list(sample.roles.controls), sample.roles.parts, {})
    if not computed and all(len(parts_of(term)) == 1 for term in terms):
        return {}
    parts, values = all_parts(terms), dict[str, pl.Series]()
    for position in sorted({position for part in parts for position in part.column.inputs}):
        holders = _holders(sample, position, parts)
        if (value := typical_value(sample, holders[0])) is not None:
            values |= {own.alias: setting(sample, own, own.name, value) for own in holders}
    return _means(sample, terms, _forming(sample, terms, values, computed))


def at_values(sample: Sample, at: Mapping[str, Any]) -> Targets:
    """Of the terms that `at` moves, but does not name."""
    keys = set_inputs(sample.roles, at)
    unnamed = [term for term in sample.roles.controls if term_name(term) not in at]
    moved = [term for term in unnamed if any(is_moved(part.column, keys, at) for part in parts_of(term))]
    terms, computed = _formable(sample, moved, [own for own in all_parts(moved) if is_moved(own.column, keys, at)], at)
    if stuck := [repr(term_name(term)) for term in moved if not any(term is own for own in terms)]:
        text = (
            f"at cannot move {listing(stuck)}, which is not computed from the plain values of one row, and so stays "
            "at its mean. To hold it elsewhere, name it in at."
        )
        warn(ControlWarning, "unmoved", text)
    if not terms:
        return {}
    parts = all_parts(terms)
    chosen = {own.alias: (own, key) for position, key in keys.items() for own in _holders(sample, position, parts)}
    chosen |= {own.alias: (own, own.name) for own in parts if own.name in at}
    values = {alias: setting(sample, own, key, at[key]) for alias, (own, key) in chosen.items()}
    targets = _means(sample, terms, _forming(sample, terms, values, computed))
    for term in terms:
        if term[0].alias not in targets:
            fault = "is missing, infinite or at a level that does not occur"
            raise BinsError(
                f"at: with {listing(f'{key} = {value!r}' for key, value in at.items())}, the control "
                f"{term_name(term)!r} {fault}, in some rows or all. Choose other values, or name that control in at."
            )
    return targets
