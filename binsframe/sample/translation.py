"""A parsed term as a polars expression with the values that NumPy would give, except that whole numbers do not wrap.

A value that is compared, floored or used as a label must agree with NumPy's to the last digit, or it falls on the
other side of a round threshold.
"""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from binsframe.request.formulas import NotUnderstoodError
from binsframe.sample.arithmetic import FUNCTIONS, WHOLE_BITS, Arithmetic, Time, Value, as_number
from binsframe.sample.numbers import Axis, is_text
from binsframe.sample.terms import BRACKETS, Part, argument_of, called, column_named
from binsframe.sources.projection import Column

_Operations = dict[type, Callable[..., Any]]

_ARITHMETIC: _Operations = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: _Operations = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGIC: _Operations = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Invert: operator.invert}


def translated(part: Part, is_label: bool, clocks: Collection[str], outline: pl.LazyFrame) -> pl.Expr:
    """`outline` has the columns that it names. An expression sees those in `clocks` without their zone."""
    outline = outline.with_columns(column_named(name).dt.replace_time_zone(None) for name in clocks)
    arithmetic = Arithmetic(part.text, outline, is_exact=is_label)
    value = _Translation(part, arithmetic).of(part.tree)
    expression = value.days if isinstance(value, Time) else value
    assert isinstance(expression, pl.Expr)  # since it names a column
    if not is_label or arithmetic.type_of(expression) != pl.Int128:
        return expression
    types = outline.collect_schema().dtypes()
    may_be_negative = "-" in ast.unparse(part.tree) or any(dtype.is_signed_integer() for dtype in types)
    return expression.cast(pl.UInt64 if pl.UInt64 in types and not may_be_negative else pl.Int64)


def product(text: str, parts: Sequence[Column], outline: pl.LazyFrame) -> pl.Expr:
    expressions = [part.expression if part.translate is None else part.translate(outline) for part in parts]
    types = (outline.select(own).collect_schema().dtypes()[0] for own in expressions)
    first, *rest = (
        as_number(own, dtype, text) for own, dtype in zip(expressions, types, strict=True) if own is not None
    )
    return math.prod(rest, start=first)


@dataclass(frozen=True)
class _Translation:
    part: Part
    arithmetic: Arithmetic

    def _refusal(self, reason: str = "") -> NotUnderstoodError:
        return NotUnderstoodError(self.part.text, reason)

    @property
    def _exact(self) -> _Translation:
        return replace(self, arithmetic=replace(self.arithmetic, is_exact=True))

    def _beside(self, side: Value, other: Value) -> Value:
        """Text that is compared with dates is a date."""
        if not (isinstance(side, str) and isinstance(other, pl.Expr)):
            return side
        axis = Axis(other.meta.output_name(), self.arithmetic.type_of(other))
        if not axis.is_date:
            return side
        if axis.moment(side, self.part.text).tzinfo is not None and getattr(axis.dtype, "time_zone", None) is None:
            raise self._refusal(f"Give {side!r} without its zone, as the time on the clock of {axis.name!r}.")
        date = axis.in_own_type(axis.floats([side], self.part.text)[0])
        return pl.lit(date.to_physical().item()).cast(date.dtype)

    def _compared(self, sign: type, left: Value, right: Value) -> pl.Expr:
        sides = [self._beside(left, right), self._beside(right, left)]
        types = list(map(self.arithmetic.type_of, sides))
        are_times = all(dtype.is_temporal() for dtype in types)
        if not are_times and any(dtype in (pl.Date, pl.Datetime, pl.Time) for dtype in types):
            raise self._refusal("A date can be compared only with another, or with text such as '2020-01-31'.")
        if all(map(is_text, types)):
            texts = [side if isinstance(side, pl.Expr) else pl.lit(side) for side in sides]
            # Categories keep their order, but a label that is not among them is merely unequal.
            sides = [text.cast(pl.String) if sign in (ast.Eq, ast.NotEq) else text for text in texts]
        elif not are_times or any(isinstance(side, Time) for side in sides):
            sides = [*self.arithmetic.comparable(sides)]
        compared: pl.Expr = _COMPARISONS[sign](*sides)
        return compared

    def _operation(self, sign: type, nodes: list[ast.expr]) -> Value:
        operands = list(map(self.of, nodes))
        if sign in _ARITHMETIC:
            return self.arithmetic.apply(_ARITHMETIC[sign], operands)
        if sign not in _LOGIC:
            raise self._refusal()
        if any(self.arithmetic.type_of(operand) != pl.Boolean for operand in operands):
            raise self._refusal(f"&, | and ~ join comparisons. {BRACKETS}")
        joined: pl.Expr = _LOGIC[sign](*operands)
        return joined

    def of(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(id=stand_in):
                return column_named(self.part.names[stand_in])
            case ast.Constant(value=bool() as flag):
                return pl.lit(flag)
            case ast.Constant(value=int() as whole) if whole >= 2**WHOLE_BITS:
                return float(str(whole))
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.Call():
                inner, name = self.of(argument_of(self.part.text, node)), called(node, self.part.names)
                return inner if name == "I" else self.arithmetic.apply(FUNCTIONS[name.removeprefix("np.")], [inner])
            case ast.BinOp(left=left, op=sign, right=right):
                translation = self._exact if isinstance(sign, ast.FloorDiv | ast.Mod) else self
                return translation._operation(type(sign), [left, right])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as signed, operand=operand):
                return self.arithmetic.apply(operator.mul, [self.of(operand), -1 if type(signed) is ast.USub else 1])
            case ast.UnaryOp(op=unary, operand=operand):
                return self._operation(type(unary), [operand])
            case ast.Compare(left=left, ops=[relation], comparators=[right]) if type(relation) in _COMPARISONS:
                return self._exact._compared(type(relation), self._exact.of(left), self._exact.of(right))
            case ast.Compare(ops=[_, _, *_]):
                raise self._refusal(BRACKETS)
        raise self._refusal()
