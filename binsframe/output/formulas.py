"""A column that an expression made, named for a reader: `log(pop)`, where polars says `pop`."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable

import polars as pl

from binsframe.errors import listing
from binsframe.sources.projection import Column

_OPERATORS: dict[str, Callable[[pl.Expr, pl.Expr], pl.Expr]] = {
    " + ": operator.add,
    " - ": operator.sub,
    " * ": operator.mul,
    " / ": operator.truediv,
    " // ": operator.floordiv,
    " % ": operator.mod,
    "^": operator.pow,
    " > ": operator.gt,
    " >= ": operator.ge,
    " < ": operator.lt,
    " <= ": operator.le,
    " == ": operator.eq,
    " != ": operator.ne,
}


def _operand(expression: pl.Expr) -> str:
    text, is_compound = _spelled(expression)
    return f"({text})" if is_compound else text


def _call(expression: pl.Expr, inner: pl.Expr, *, has_arguments: bool) -> str | None:
    """The text of an expression that is a method of `inner`. Only its label rests on how polars prints it."""
    for name in ("log", "log10"):
        if expression.meta.eq(getattr(inner, name)()):
            return f"{name}({_spelled(inner)[0]})"
    called = re.match(re.escape(str(inner)) + r"(?:\.\w+)*\.(\w+)\(", str(expression))
    if called is None:
        return None
    if called[1].endswith("cast"):
        return _operand(inner)
    return f"{called[1]}({_spelled(inner)[0]}{', ...' if has_arguments else ''})"


def _spelled(expression: pl.Expr) -> tuple[str, bool]:
    """The text, and whether it needs brackets inside another."""
    meta = expression.meta
    if meta.is_column():
        return meta.output_name(), False
    if meta.is_literal():
        constant = pl.select(expression).to_series()
        return repr(constant.item()) if len(constant) == 1 else "...", False
    inputs = meta.pop()
    for left, right in (inputs, inputs[::-1]) if len(inputs) == 2 else ():
        for sign, operation in _OPERATORS.items():
            if meta.eq(operation(left, right)):
                return _operand(left) + sign + _operand(right), True
    varying = [inner for inner in inputs if not inner.meta.is_literal()]
    if len(varying) == 1 and (text := _call(expression, varying[0], has_arguments=len(inputs) > 1)):
        return text, False
    return f"f({listing(dict.fromkeys(meta.root_names()))})", False


def formula(column: Column) -> str:
    """A term, or a name given with `alias`, stands. A step that is not recognised is written `f(...)`."""
    expression = column.expression
    if expression is None or column.is_term or column.context is not None or not expression.meta.root_names():
        return column.name
    return _spelled(expression)[0] if expression.meta.eq(expression.meta.undo_aliases()) else column.name
