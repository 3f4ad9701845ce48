"""Controls such as `w:C(region)`, whose columns depend on which parts turn out to be factors, and on their levels.

Each part is first read and checked as a control of its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from binsframe import limits
from binsframe.sample.factors import look_up
from binsframe.sample.labels import base_label
from binsframe.sample.variables import Roles, Term, Variable, aliases
from binsframe.sources.source import Source
from binsframe.sources.text import as_text
from binsframe.sources.totals import Table, tabulate

# What a control is made of, whatever it was called: each part's column, by number, and whether it is a factor.
_Part = tuple[int, bool]
_Shape = frozenset[_Part]


def _numbered_parts(roles: Roles) -> dict[str, _Part]:
    variables = [variable for term in roles.controls for variable in term]
    firsts = ([own is one or own.column.same_as(one.column) for own in variables].index(True) for one in variables)
    return {variable.alias: (first, variable.is_key) for variable, first in zip(variables, firsts, strict=True)}


@dataclass(frozen=True, eq=False)
class _Slopes:
    """A product of numbers, as a column for each of some cells of the factors. It is 0 outside its cell."""

    numbers: tuple[str, ...]
    cells: pl.DataFrame | None  # the factors' labels, and the cell's number, or -1 if it has no slope
    names: tuple[str, ...]

    def __call__(self, batch: pl.DataFrame) -> pl.DataFrame:
        product = math.prod(map(pl.col, self.numbers[1:]), start=pl.col(self.numbers[0]))
        cell = pl.lit(0 if self.cells is None else look_up(batch, self.cells))
        zero = cell * 0.0  # and null in a cell that never occurred, which `at` may ask for
        return batch.with_columns(
            pl.when(cell == index).then(product).otherwise(zero).alias(name) for index, name in enumerate(self.names)
        )


def _cells_of(keys: tuple[str, ...], batch: pl.DataFrame) -> Table:
    return tabulate(batch, keys, {"rows": None})


def _cells(term: Term, with_base: list[str], rows: Source) -> pl.DataFrame:
    keys = aliases(own for own in term if own.is_key)
    cells = rows.reduce("finding levels", partial(_cells_of, keys)).sorted().select(keys)
    bases = {own.alias: base_label(own, cells[own.alias]) for own in term if own.is_key and own.alias in with_base}
    has_slope = pl.all_horizontal(pl.col(keys[0]).is_not_null(), *(pl.col(key) != base for key, base in bases.items()))
    return cells.with_columns(cell=pl.when(has_slope).then(has_slope.cast(pl.Int64).cum_sum() - 1).otherwise(-1))


def _slopes(term: Term, with_base: list[str], rows: Source) -> tuple[list[Term], _Slopes]:
    """`with_base` are the factors whose base level gets no slope."""
    numbers, name = aliases(own for own in term if not own.is_key), str(term[0].column.interaction)
    cells, labels = None, [name]
    if len(numbers) < len(term):
        cells = _cells(term, with_base, rows)
        sloped = cells.filter(pl.col("cell") >= 0).drop("cell")
        what = f"controls: {name!r} has a slope for each level. Their number"
        limits.check_limit(
            sloped.height, limits.MAX_FORMULA_TERMS, what, "Use fewer levels, or by= for each its own fit."
        )
        labels = [f"{name} = {', '.join(map(as_text, cell))}" for cell in sloped.rows()]
    inputs = tuple({position for own in term for position in own.column.inputs})
    step = _Slopes(numbers, cells, tuple(f"{term[0].alias}_{index}" for index in range(len(labels))))
    columns = (replace(term[0].column, name=label, inputs=inputs) for label in labels)
    slopes = (
        Variable(alias, "controls", column, dtype=pl.Float64(), made_of=term, step=step)
        for alias, column in zip(step.names, columns, strict=True)
    )
    return [(slope,) for slope in slopes], step


def is_part(term: Term) -> bool:
    return len(term) == 1 and term[0].column.interaction is not None


def _joined(controls: tuple[Term, ...]) -> list[Term]:
    """With the parts of each interaction as one term, even if it was given twice."""
    joined: dict[tuple[bool, str | None], dict[str, Variable]] = {}
    for term in controls:
        if is_part(term):
            joined.setdefault((True, term[0].column.interaction), {}).setdefault(term[0].name, term[0])
        else:
            joined[False, term[0].alias] = {variable.alias: variable for variable in term}
    return [tuple(parts.values()) for parts in joined.values()]


def with_interactions(roles: Roles, rows: Source) -> tuple[Roles, Source]:
    """The parts of each interaction give way to its cells or its slopes. `rows` are complete."""
    terms, parts = _joined(roles.controls), _numbered_parts(roles)
    shapes: list[_Shape] = [frozenset(parts[variable.alias] for variable in term) for term in terms]
    cells = [shape for shape in shapes if all(is_factor for _, is_factor in shape)]
    controls: list[Term] = []
    for term, shape in zip(terms, shapes, strict=True):
        if len(term) > 1 and shape not in cells:
            # As in R, a factor has a base level if the controls also hold the term without that factor.
            with_base = [alias for alias in aliases(term) if shape - {parts[alias]} in shapes]
            slopes, step = _slopes(term, with_base, rows)
            controls, rows = controls + slopes, rows.map(step)
        elif not any(shape < own for own in cells):  # cells span the factors that they are made of
            controls.append(term)
    return replace(roles, controls=tuple(controls)), rows
