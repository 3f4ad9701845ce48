"""From the user's names, expressions and selectors to the columns in use, by role."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from binsframe import limits
from binsframe.errors import BinsError, listing, suggestion
from binsframe.request.records import Variables
from binsframe.request.values import is_flag, is_several, shown
from binsframe.sources.frame import Column, Frame, evaluating


@dataclass(frozen=True)
class Roles:
    outcomes: tuple[Column, ...]
    x: Column
    controls: tuple[Column, ...]
    categorical: tuple[Column, ...]  # those of the controls that were named as such
    absorb: tuple[tuple[Column, ...], ...]
    by: tuple[Column, ...]
    clusters: tuple[tuple[Column, ...], ...]
    weights: Column | None
    freq_weights: Column | None


def resolve_roles(frame: Frame, variables: Variables, *, needs_outcome: bool = True) -> Roles:
    outcomes = resolve(frame, "y", variables.y) if needs_outcome else []
    if needs_outcome and not outcomes:
        raise BinsError("y names no column. Give one or more outcomes.")
    categorical = resolve(frame, "categorical", variables.categorical)
    controls = resolve(frame, "controls", variables.controls)
    controls += [column for column in categorical if not any(map(column.same_as, controls))]
    clusters = _factors(frame, "cluster", variables.cluster)
    limits.check_limit(len(clusters), limits.MAX_CLUSTER_COLUMNS, "The number of cluster columns", "Use fewer.")
    if isinstance(variables.absorb, tuple) and variables.absorb and not _positions(frame, variables.absorb):
        given = variables.absorb
        raise BinsError(
            f"absorb={shown(given)} is ambiguous. Pass {shown(list(given))} for separate effects, "
            f"or {shown([given])} for their interaction."
        )
    return Roles(
        outcomes=_numbered(_once(outcomes)),
        x=resolve_one(frame, "x", variables.x),
        controls=_numbered(controls),
        categorical=tuple(categorical),
        absorb=_factors(frame, "absorb", variables.absorb),
        by=_numbered(_once(resolve(frame, "by", variables.by))),
        clusters=clusters,
        weights=None if variables.weights is None else resolve_one(frame, "weights", variables.weights),
        freq_weights=(
            None if variables.freq_weights is None else resolve_one(frame, "freq_weights", variables.freq_weights)
        ),
    )


def resolve_one(frame: Frame, role: str, spec: Any) -> Column:
    columns = resolve(frame, role, spec)
    if len(columns) != 1:
        found = f"{len(columns)}: {listing(repr(column.name) for column in columns)}" if columns else "none"
        raise BinsError(f"{role} must be one column, and it names {found}.")
    return columns[0]


def resolve(frame: Frame, role: str, spec: Any) -> list[Column]:
    if spec is None:
        return []
    if isinstance(spec, pl.Expr):
        return _from_expression(frame, role, spec)
    if _is_data(spec, frame):
        raise BinsError(f"{role} takes column names or polars expressions, not data. Add it to the frame first.")
    if is_several(spec) and not _positions(frame, spec):
        items = sorted(spec, key=str) if isinstance(spec, set | frozenset) else spec
        return [column for item in items for column in resolve(frame, role, item)]
    return [Column(str(spec), (_position(frame, role, spec),))]


def _is_data(spec: Any, frame: Frame) -> bool:
    """A series or an array of values, as other packages take, as opposed to one of column names."""
    if not is_several(spec) or isinstance(spec, list | tuple) or not hasattr(spec, "shape"):
        return False
    return len(spec.shape) > 1 or not all(_positions(frame, item) for item in spec)


def _positions(frame: Frame, label: Any) -> list[int]:
    if not isinstance(label, Hashable) or (isinstance(label, tuple) and any(isinstance(i, pl.Expr) for i in label)):
        return []
    return [
        position
        for position, known in enumerate(frame.labels)
        if is_flag(known) == is_flag(label) and isinstance(known, tuple) == isinstance(label, tuple) and known == label
    ]


def _position(frame: Frame, role: str, label: Any) -> int:
    positions = _positions(frame, label)
    if len(positions) > 1:
        raise BinsError(f"{role}: {len(positions)} columns are named {label!r}. Rename or drop all but one.")
    if not positions:
        raise BinsError(f"{role}: there is no column {shown(label)}.{_advice(frame.labels, label)}")
    return positions[0]


def _advice(labels: list[Hashable], wanted: object) -> str:
    names = [str(label) for label in labels]
    for separator in ";\t|":
        for name in names:
            if separator in name and str(wanted) in (part.strip('"\ufeff ') for part in name.split(separator)):
                return (
                    f" The column {name!r} looks like a whole header: read the file again with {separator!r} "
                    "as its separator, and with decimal commas if it has them."
                )
    advice = suggestion(wanted, labels) or f" The columns are {listing(map(repr, labels), 8) or 'none'}."
    if len(names) == 1 or any(name.startswith(("Unnamed: ", "_duplicated_")) for name in names[1:]):
        advice += " If the file has a title above its header, skip that row when reading it."
    return advice


def _from_expression(frame: Frame, role: str, expression: pl.Expr) -> list[Column]:
    names = [str(label) for label in frame.labels]

    def position(name: str) -> int:
        return _position(frame, role, frame.labels[names.index(name)] if name in names else name)

    inputs = {position(name) for name in expression.meta.root_names()}
    expands = expression.meta.has_multiple_outputs()
    with evaluating():
        outline = frame.outline(range(len(names)) if expands else sorted(inputs))
        query, context = outline.select(expression), outline.collect_schema() if expands else None
        outputs = query.collect_schema().names()
        if expression.meta.is_column_selection():
            return [Column(name, (position(name),)) for name in outputs]
        if expands:
            # The plan spells out the columns that a selector inside the expression stands for.
            plan = query.explain(optimized=False)
            inputs |= {position(name) for name in names if f'col("{name}")' in plan}
    if not inputs and names:
        inputs = {0}  # an expression such as a row number still needs the frame's length
    if len(outputs) == 1:
        return [Column(outputs[0], tuple(inputs), expression, context)]
    return [
        Column(name, tuple(inputs), pl.struct(expression).struct[index], context) for index, name in enumerate(outputs)
    ]


def _factors(frame: Frame, role: str, spec: Any) -> tuple[tuple[Column, ...], ...]:
    """Each column is a factor, and a tuple inside a list is the interaction of its columns."""
    factors: list[tuple[Column, ...]] = []
    for item in spec if isinstance(spec, list) else [spec]:
        columns = resolve(frame, role, item)
        interacts = isinstance(spec, list) and isinstance(item, tuple) and columns
        for factor in [tuple(columns)] if interacts else [(column,) for column in columns]:
            if not any(len(factor) == len(seen) and all(map(Column.same_as, factor, seen)) for seen in factors):
                factors.append(factor)
    return tuple(factors)


def _once(columns: list[Column]) -> list[Column]:
    return [column for index, column in enumerate(columns) if not any(map(column.same_as, columns[:index]))]


def _numbered(columns: list[Column]) -> tuple[Column, ...]:
    """Give a numeric suffix to each name that an earlier column has."""
    taken, seen, named = {column.name for column in columns}, set(), []
    for column in columns:
        name, suffix = column.name, 1
        while name in seen or (suffix > 1 and name in taken):
            suffix += 1
            name = f"{column.name}_{suffix}"
        seen.add(name)
        named.append(replace(column, name=name))
    return tuple(named)
