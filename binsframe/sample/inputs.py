"""The variables from which the controls are computed. They travel with the rows if `at` sets any of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import polars as pl

from binsframe.sample.variables import INPUT, Roles, Variable
from binsframe.sources.expressions import is_elementwise, nodes_of
from binsframe.sources.frame import Frame
from binsframe.sources.projection import Column


def is_plain(column: Column) -> bool:
    return not column.is_computed and len(column.inputs) == 1


def set_inputs(roles: Roles, keys: Collection[str]) -> dict[int, str]:
    """The key of `at` that sets each of the frame's columns, by position. A computed control's name sets none."""
    named = [part.column for part in roles.parts if part.name in keys]
    taken = {column.name for column in named}
    by_own_name = {position: key for key, position in roles.input_names.items() if key in keys and key not in taken}
    return {column.inputs[0]: column.name for column in named if is_plain(column)} | by_own_name


def is_moved(column: Column, positions: Collection[int], keys: Collection[str]) -> bool:
    return any(own.name in keys for own in (column, *column.multiplied)) or any(at in positions for at in column.inputs)


def _aggregates(column: Column, outline: pl.LazyFrame) -> list[pl.Expr]:
    """Its single values, such as the mean in w - w.mean(). They are facts of the data, which `at` does not change."""
    found: list[pl.Expr] = []
    if column.expression is None or column.is_term or is_elementwise(column.expression, outline):
        return found
    for node in nodes_of(column.expression):
        with suppress(pl.exceptions.PolarsError):  # a node can make sense only inside its parent
            if node.meta.root_names() and outline.select(node).collect().shape == (1, 1):
                found.append(node)
    return found


def with_inputs(frame: Frame, roles: Roles, at: Any, described: Callable[[Column], Column]) -> Roles:
    if not isinstance(at, Mapping) and at != "median":
        return roles
    labels = list(map(str, [*frame.labels, *frame.index_labels]))
    used = {position for part in roles.parts for position in part.column.inputs}
    roles = replace(roles, input_names={labels[position]: position for position in sorted(used)})
    keys = set(map(str, at)) if isinstance(at, Mapping) else set()
    positions = set_inputs(roles, keys) if isinstance(at, Mapping) else used
    moved = [own.column for own in roles.parts if not is_plain(own.column) and is_moved(own.column, positions, keys)]
    read, aggregates = set[int](), []
    for column in moved:
        outline = frame.outline(sorted(column.inputs))
        is_flat = not any(dtype.is_nested() or dtype == pl.Object for dtype in outline.collect_schema().dtypes())
        if is_flat and not any(map(frame.extension, column.inputs)):
            read.update(column.inputs)
            aggregates += [Column(column.name, column.inputs, node) for node in _aggregates(column, outline)]
    columns = [*(Column(labels[position], (position,)) for position in sorted(read)), *aggregates]
    inputs = (Variable(f"input{index}", INPUT, described(column)) for index, column in enumerate(columns))
    return replace(roles, inputs=tuple(inputs))
