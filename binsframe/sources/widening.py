"""A user's expression in types wide enough for its arithmetic.

Widening the columns is not enough: sums of Booleans and parts of dates are narrow too, and a Float32 column must stay
as it is where it is compared with a decimal. A node is recognised by building it again from its operands and comparing.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import polars as pl

from binsframe.errors import BinsError
from binsframe.sources.expressions import NUMBERS, SMALL_INTEGERS, is_elementwise, nodes_of, operands_of

Builder = Callable[..., pl.Expr]
Builders = dict[int, tuple[Builder, ...]]  # by their number of operands

_INTEGERS = (*SMALL_INTEGERS, pl.Int64, pl.UInt64)
_EXACT = (operator.add, operator.sub, operator.mul, operator.floordiv, operator.mod)
_TOTALS = (pl.Expr.sum, pl.Expr.cum_sum, pl.Expr.product, pl.Expr.cum_prod)
_GROWING: Builders = {1: (operator.neg, *_TOTALS), 2: (operator.add, operator.sub, operator.mul, operator.pow)}
_ARITHMETIC: Builders = {
    1: (operator.neg, pl.Expr.abs, pl.Expr.sqrt, pl.Expr.exp, pl.Expr.log1p, pl.Expr.mean, pl.Expr.std, *_TOTALS),
    2: (*_EXACT, operator.truediv, operator.pow, pl.Expr.log),
}
# These do no arithmetic that needs widening, but may hold some.
_OF_MANY = (pl.Expr.over, pl.sum_horizontal, pl.mean_horizontal, pl.min_horizontal, pl.max_horizontal, pl.coalesce)
_OF_ONE: tuple[Builder, ...] = (
    operator.invert,
    pl.Expr.min,
    pl.Expr.max,
    pl.Expr.median,
    pl.Expr.sin,
    pl.Expr.cos,
)
_AROUND: Builders = {
    1: (
        *_OF_ONE,
        *(partial(pl.Expr.cast, dtype=dtype) for dtype in NUMBERS),
    ),
    2: (
        *(operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge, operator.and_, operator.or_),
        *(pl.Expr.fill_null, pl.Expr.shift, pl.Expr.clip, *_OF_MANY),
        lambda values, most: values.clip(upper_bound=most),
    ),
    3: (
        *(pl.Expr.clip, pl.Expr.is_between, *_OF_MANY),
        lambda chosen, other, condition: pl.when(condition).then(chosen).otherwise(other),
    ),
}


def _builder(expression: pl.Expr, builders: Builders) -> Builder | None:
    operands = operands_of(expression)
    return next((each for each in builders.get(len(operands), ()) if each(*operands).meta.eq(expression)), None)


def _types(expression: pl.Expr, outline: pl.LazyFrame) -> list[pl.DataType]:
    return outline.select(expression).collect_schema().dtypes()


def _narrow(expression: pl.Expr, outline: pl.LazyFrame, integers: tuple[object, ...] = _INTEGERS) -> Iterator[pl.Expr]:
    """The nodes that compute in one of these types, which their result could outgrow."""
    for node in nodes_of(expression):
        with suppress(pl.exceptions.PolarsError):  # a node can make sense only inside its parent
            operation = _builder(node, _GROWING)
            is_count = operation in _TOTALS and _types(operands_of(node)[0], outline) == [pl.Boolean]
            if operation and not is_count and any(dtype in integers for dtype in _types(node, outline)):
                yield node


def _may_wrap(expression: pl.Expr, outline: pl.LazyFrame, integers: tuple[object, ...] = _INTEGERS) -> bool:
    return next(_narrow(expression, outline, integers), None) is not None


def _refuse_wrapped(text: str, has_wrapped: pl.Series) -> pl.Series:
    if has_wrapped.any():
        raise BinsError(
            f"The arithmetic in {text} overflows its integer type, inside a function where it cannot be widened. "
            "Cast its first operand, with .cast(pl.Float64)."
        )
    return has_wrapped.fill_null(False).not_()


def _checked(expression: pl.Expr, outline: pl.LazyFrame) -> pl.Expr:
    """A function that cannot be built again keeps its narrow arithmetic, and fails on a row where that wraps."""
    by_row, checks = is_elementwise(expression, outline), []
    for node in _narrow(expression, outline):
        operation = _builder(node, _GROWING)
        assert operation is not None
        right = operation(*(operand.cast(pl.Float64) for operand in operands_of(node)))
        gap = (node.cast(pl.Float64) - right).abs()
        # Doubles lose the last digits of large whole numbers, but a wrap of 64 bits is far larger than that.
        least = 0.5 if all(dtype in SMALL_INTEGERS for dtype in _types(node, outline)) else 2.0**62
        has_wrapped = pl.any_horizontal(gap > least)
        check = has_wrapped.map_batches(partial(_refuse_wrapped, str(node)), pl.Boolean, is_elementwise=True)
        checks.append(check if by_row else check.all())
    return pl.when(*checks).then(expression)


def _is_alias(expression: pl.Expr) -> bool:
    operands = operands_of(expression)
    return len(operands) == 1 and expression.meta.undo_aliases().meta.eq(operands[0].meta.undo_aliases())


def rebuilt(expression: pl.Expr, substitute: Callable[[pl.Expr], pl.Expr | None]) -> pl.Expr:
    """With other nodes in place of some, as far down as its functions are recognised."""
    if (other := substitute(expression)) is not None:
        return other
    if _is_alias(expression):
        return rebuilt(operands_of(expression)[0], substitute)
    build = _builder(expression, _ARITHMETIC) or _builder(expression, _AROUND)
    if build is None or build is pl.Expr.over:  # a node means something else in a window
        return expression
    return build(*(rebuilt(operand, substitute) for operand in operands_of(expression)))


def with_wide_arithmetic(expression: pl.Expr, outline: pl.LazyFrame) -> pl.Expr:
    """The outermost arithmetic, and any that could wrap, in Float64, or in Int128 where it gives whole numbers."""
    operands = operands_of(expression)
    if _is_alias(expression):
        return with_wide_arithmetic(operands[0], outline)  # only its name is lost
    operation = _builder(expression, _ARITHMETIC)
    if operation is None:
        if not _may_wrap(expression, outline):
            return expression
        if (around := _builder(expression, _AROUND)) is None:
            return _checked(expression, outline)
        return around(*(with_wide_arithmetic(own, outline) if _may_wrap(own, outline) else own for own in operands))
    operands = [with_wide_arithmetic(operand, outline) for operand in operands]
    types = [dtype for operand in operands for dtype in _types(operand, outline)]
    is_whole = [dtype.is_integer() or dtype == pl.Boolean for dtype in types]
    if all(is_whole) and operation in _EXACT:
        operands = [operand.cast(pl.Int128) for operand in operands]
    elif all(whole or dtype.is_float() for whole, dtype in zip(is_whole, types, strict=True)):
        operands = [operand.cast(pl.Float64) for operand in operands]
    return operation(*operands)


def as_wide_label(expression: pl.Expr, outline: pl.LazyFrame) -> pl.Expr:
    """A label keeps its type, unless that could wrap and so merge two labels, as month × 100 + day would."""
    unsigned = _narrow(expression, outline, (pl.UInt64,))
    goes_below_zero = any(_builder(node, {1: (operator.neg,), 2: (operator.sub,)}) for node in unsigned)
    if not goes_below_zero and not _may_wrap(expression, outline, SMALL_INTEGERS):
        return expression
    wide = with_wide_arithmetic(expression, outline)
    powers = (operands_of(node)[1] for node in _narrow(expression, outline) if _builder(node, {2: (operator.pow,)}))
    may_be_fraction = any(not power.meta.is_literal() or pl.select(power < 0).item() for power in powers)
    is_whole = not may_be_fraction and all(dtype.is_integer() for dtype in _types(expression, outline))
    return wide.cast(pl.Int64) if is_whole else wide
