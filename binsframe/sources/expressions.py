"""What a user's expression reads.

Only polars' public interface is used. A node is recognised by building it again from its operands and comparing.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

SMALL_INTEGERS = (pl.Int8, pl.Int16, pl.Int32, pl.UInt8, pl.UInt16, pl.UInt32)
NUMBERS = (*SMALL_INTEGERS, pl.Int64, pl.UInt64, pl.Float32, pl.Float64)


def operands_of(expression: pl.Expr) -> list[pl.Expr]:
    return expression.meta.pop()[::-1]


def nodes_of(expression: pl.Expr) -> Iterator[pl.Expr]:
    yield expression
    for operand in operands_of(expression):
        yield from nodes_of(operand)


def selected(expression: pl.Expr, outline: pl.LazyFrame) -> list[str]:
    """The columns that the selectors inside an expression stand for; all of them, if that cannot be told."""
    selectors = [node for node in nodes_of(expression) if node.meta.has_multiple_outputs() and not operands_of(node)]
    if not selectors:
        return outline.collect_schema().names() if expression.meta.has_multiple_outputs() else []
    return [name for selector in selectors for name in outline.select(selector).collect_schema()]


def read_in_own_row(expression: pl.Expr, outline: pl.LazyFrame) -> set[str]:
    """The columns that an expression reads outside any lag or lead."""
    operands = operands_of(expression)
    if not operands:
        return {*expression.meta.root_names(), *selected(expression, outline)}
    if len(operands) in (2, 3):
        fill = operands[2] if len(operands) == 3 else None
        if operands[0].shift(operands[1], fill_value=fill).meta.eq(expression):
            return set()
    return set().union(*(read_in_own_row(operand, outline) for operand in operands))


def cast_to_numbers(expression: pl.Expr) -> set[str]:
    """The columns that an expression casts to a type of number."""
    names = set()
    for node in nodes_of(expression):
        operands = operands_of(node)
        if len(operands) == 1 and operands[0].meta.is_column():
            casts = (operands[0].cast(dtype, strict=strict) for dtype in NUMBERS for strict in (True, False))
            if any(map(node.meta.eq, casts)):
                names.add(operands[0].meta.output_name())
    return names


def compared(expression: pl.Expr) -> set[str]:
    """The columns that an expression compares or bounds as they are."""
    pairwise = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne, pl.min_horizontal)
    bounds = (pl.max_horizontal, pl.Expr.clip, lambda values, most: values.clip(upper_bound=most))
    builders: dict[int, Any] = {2: (*pairwise, *bounds), 3: (pl.Expr.is_between, pl.Expr.clip)}
    names = set()
    for node in nodes_of(expression):
        operands = operands_of(node)
        if any(build(*operands).meta.eq(node) for build in builders.get(len(operands), ())):
            names |= {operand.meta.output_name() for operand in operands if operand.meta.is_column()}
    return names


def calls_python(expression: pl.Expr) -> bool:
    """As a NumPy function of a column does. Only its text tells."""
    return "python_udf" in str(expression)


def declares_small_integers(expression: pl.Expr, outline: pl.LazyFrame) -> bool:
    """Whether it calls a function that is said to return them, as it would not if it were given wider ones."""
    if not calls_python(expression):
        return False
    wide = outline.cast(dict.fromkeys(SMALL_INTEGERS, pl.Int64))
    for node in nodes_of(expression):
        is_call = str(node).count("python_udf") > sum(str(own).count("python_udf") for own in operands_of(node))
        with suppress(pl.exceptions.PolarsError):  # a node can make sense only inside its parent
            if is_call and any(dtype in SMALL_INTEGERS for dtype in wide.select(node).collect_schema().dtypes()):
                return True
    return False


def is_elementwise(expression: pl.Expr, outline: pl.LazyFrame) -> bool:
    """Whether each row's value needs no other row.

    Only then may polars filter the rows before it evaluates the expression, so a row is watched on its way there.
    Should polars stop moving filters, the answer is no, which is the safe one.
    """
    heights = []

    def watch(rows: pl.DataFrame) -> pl.DataFrame:
        heights.append(rows.height)
        return rows.clear()

    row = outline.collect().clear(1).with_columns(pl.lit(False).alias("\0keep"))
    watched = row.lazy().map_batches(watch, predicate_pushdown=True, projection_pushdown=False)
    with suppress(pl.exceptions.PolarsError):  # a faulty expression is reported when it meets the real rows
        watched.with_columns(pl.struct(expression).alias("\0value")).filter("\0keep").collect(engine="in-memory")
    return heights == [0]
