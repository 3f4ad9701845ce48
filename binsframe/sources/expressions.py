"""What a user's expression reads, and the same expression in types wide enough for its arithmetic.

Only polars' public interface is used. A node is recognised by building it again from its operands and comparing.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress

import polars as pl

_EXACT = (operator.add, operator.sub, operator.mul, operator.floordiv, operator.mod)
_OF_TWO = (*_EXACT, operator.truediv, operator.pow, pl.Expr.log)
_OF_ONE = (operator.neg, pl.Expr.abs, pl.Expr.sqrt, pl.Expr.exp, pl.Expr.log1p, pl.Expr.mean, pl.Expr.std)
SMALL_INTEGERS = (pl.Int8, pl.Int16, pl.Int32, pl.UInt8, pl.UInt16, pl.UInt32)
_NUMBERS = (*SMALL_INTEGERS, pl.Int64, pl.UInt64, pl.Float32, pl.Float64)


def _operands(expression: pl.Expr) -> list[pl.Expr]:
    return expression.meta.pop()[::-1]


def _nodes(expression: pl.Expr) -> Iterator[pl.Expr]:
    yield expression
    for operand in _operands(expression):
        yield from _nodes(operand)


def selected(expression: pl.Expr, outline: pl.LazyFrame) -> list[str]:
    """The columns that the selectors inside an expression stand for; all of them, if that cannot be told."""
    selectors = [node for node in _nodes(expression) if node.meta.has_multiple_outputs() and not _operands(node)]
    if not selectors:
        return outline.collect_schema().names() if expression.meta.has_multiple_outputs() else []
    return [name for selector in selectors for name in outline.select(selector).collect_schema()]


def read_in_own_row(expression: pl.Expr, outline: pl.LazyFrame) -> set[str]:
    """The columns that an expression reads outside any lag or lead."""
    operands = _operands(expression)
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
    for node in _nodes(expression):
        operands = _operands(node)
        if len(operands) == 1 and operands[0].meta.is_column():
            casts = (operands[0].cast(dtype, strict=strict) for dtype in _NUMBERS for strict in (True, False))
            if any(map(node.meta.eq, casts)):
                names.add(operands[0].meta.output_name())
    return names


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


def _operation(expression: pl.Expr, operands: list[pl.Expr]) -> Callable[..., pl.Expr] | None:
    candidates: tuple[Callable[..., pl.Expr], ...] = {1: _OF_ONE, 2: _OF_TWO}.get(len(operands), ())
    return next((each for each in candidates if each(*operands).meta.eq(expression)), None)


def _types(expression: pl.Expr, outline: pl.LazyFrame) -> list[pl.DataType]:
    return outline.select(expression).collect_schema().dtypes()


def with_wide_arithmetic(expression: pl.Expr, outline: pl.LazyFrame) -> pl.Expr:
    """The outermost arithmetic in Float64, or in Int128 where whole numbers give whole numbers.

    Widening the columns would not do: sums of Booleans and parts of dates are narrow too, and a Float32 column
    must stay as it is where it is compared with a decimal.
    """
    operands = _operands(expression)
    if len(operands) == 1 and expression.meta.undo_aliases().meta.eq(operands[0].meta.undo_aliases()):
        return with_wide_arithmetic(operands[0], outline)  # only its name is lost
    operation = _operation(expression, operands)
    if operation is None:
        return expression
    operands = [with_wide_arithmetic(operand, outline) for operand in operands]
    types = [dtype for operand in operands for dtype in _types(operand, outline)]
    is_whole = [dtype.is_integer() or dtype == pl.Boolean for dtype in types]
    if all(is_whole) and operation in _EXACT:
        operands = [operand.cast(pl.Int128) for operand in operands]
    elif all(whole or dtype.is_float() for whole, dtype in zip(is_whole, types, strict=True)):
        operands = [operand.cast(pl.Float64) for operand in operands]
    return operation(*operands)
