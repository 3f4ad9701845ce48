"""One part of a term, such as `log(wage)` or `I(age**2)`, as a polars expression. Its text is parsed, and never run."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from binsframe import limits
from binsframe.request.formulas import QUOTED, NotUnderstoodError
from binsframe.sample.numbers import to_float
from binsframe.sources.widening import with_wide_arithmetic

Operation = Callable[..., pl.Expr]

_FUNCTIONS: dict[str, Operation] = {
    name: getattr(pl.Expr, name) for name in ("log", "log1p", "log10", "exp", "sqrt", "abs")
}
_ARITHMETIC: dict[type, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda operand: operand,
}
_COMPARISONS: dict[type, Operation] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGIC: dict[type, Operation] = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Invert: operator.invert}
_OUR_WORD = {"ln": "log", "factor": "C", "as.factor": "C", "i": "C"}
_BRACKETS = "Put each comparison in brackets, as in I((a > 0) & (a < 5))."
_PIECE = re.compile(rf"(?P<quoted>{QUOTED})|(?P<number>\.?\d[\d_.]*(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d][\w.]*)|\*\*|\S")


def column_named(name: str) -> pl.Expr:
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$" if is_pattern else name)


@dataclass(frozen=True)
class Part:
    text: str
    tree: ast.expr  # without the C(...) round it
    names: dict[str, str]  # of its columns and functions, by their stand-ins in the tree
    is_factor: bool

    @classmethod
    def of(cls, text: str) -> Part:
        if re.fullmatch(r"`[^`]+`|[\w.]+", text):
            return cls(text, ast.Name("name"), {"name": text.strip("`")}, False)
        tree, names = _parsed(text)
        if isinstance(tree, ast.Call) and _called(tree, names) == "C":
            return cls(text, _argument(text, tree), names, True)
        return cls(text, tree, names, False)

    @property
    def name(self) -> str | None:
        """Of the column that it is, if it computes nothing."""
        return self.names[self.tree.id] if isinstance(self.tree, ast.Name) else None

    def expression(self, outline_of: Callable[[list[str]], pl.LazyFrame]) -> pl.Expr:
        """`outline_of` gives the types of the columns that it names."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        for call in calls:
            if (name := _called(call, self.names)) != "I" and name.removeprefix("np.") not in _FUNCTIONS:
                hint = f"Write {_OUR_WORD[name]}(...)." if name in _OUR_WORD else ""
                raise NotUnderstoodError(self.text, hint)
        functions = [call.func for call in calls]
        columns = [
            self.names[node.id] for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in functions
        ]
        if not columns:
            raise NotUnderstoodError(self.text, "It names no column.")
        return _Translation(self, outline_of(columns)).of(self.tree)


def _parsed(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Names are stood in for, since a column may be called `class`, `Sepal.Length` or `net pay`."""
    names: dict[str, str] = {}
    pieces = list(_PIECE.finditer(text))
    limits.check_limit(len(pieces), limits.MAX_TERM_PARTS, "The number of parts in a term", "Compute it as a column.")

    def in_python(piece: re.Match[str]) -> str:
        if (piece["name"] and piece[0] not in ("True", "False")) or (piece["quoted"] or "").startswith("`"):
            names[stand_in := f"name{len(names)}"] = piece[0].strip("`")
            return f" {stand_in} "
        if piece["quoted"]:
            return repr(piece[0][1:-1])
        return "**" if piece[0] == "^" else piece[0]  # as R and Stata write a power

    if "#" in (piece[0] for piece in pieces):
        raise NotUnderstoodError(text)
    try:
        return ast.parse(_PIECE.sub(in_python, text).strip(), mode="eval").body, names
    except (SyntaxError, ValueError):
        raise NotUnderstoodError(text, _BRACKETS if re.search(r"\b(and|or)\b", text) else "") from None


def _called(call: ast.Call, names: dict[str, str]) -> str:
    return names[call.func.id] if isinstance(call.func, ast.Name) else ""


def _argument(text: str, call: ast.Call) -> ast.expr:
    if len(call.args) != 1 or call.keywords:
        raise NotUnderstoodError(text, "A function takes one argument.")
    return call.args[0]


def as_number(expression: pl.Expr, dtype: pl.DataType, what: str) -> pl.Expr:
    """Text, categories and dates are read as they are in a column that must hold numbers."""
    if dtype.is_integer() or dtype.is_float():
        return expression
    if dtype.is_numeric() or dtype == pl.Boolean:
        return expression.cast(pl.Int64 if dtype == pl.Boolean else pl.Float64)
    return expression.map_batches(partial(to_float, what=what), pl.Float64, is_elementwise=True)


@dataclass(frozen=True)
class _Translation:
    part: Part
    outline: pl.LazyFrame

    def _refusal(self, reason: str = "") -> NotUnderstoodError:
        return NotUnderstoodError(self.part.text, reason)

    def _type(self, expression: pl.Expr) -> pl.DataType:
        return self.outline.select(expression).collect_schema().dtypes()[0]

    def _number(self, expression: pl.Expr) -> pl.Expr:
        return as_number(expression, self._type(expression), f"A column in {self.part.text!r}")

    def _wide(self, expression: pl.Expr) -> pl.Expr:
        return with_wide_arithmetic(expression, self.outline)

    def _compared(self, node: ast.Compare) -> pl.Expr:
        if len(node.ops) > 1:
            raise self._refusal(_BRACKETS)
        if type(node.ops[0]) not in _COMPARISONS:
            raise self._refusal()
        sides = [self._wide(self.of(own)) for own in (node.left, *node.comparators)]
        types = list(map(self._type, sides))
        if types[0].is_temporal() != types[1].is_temporal():
            raise self._refusal("A date can be compared only with another; for a fixed one, use a polars expression.")
        if any(dtype.is_numeric() or dtype == pl.Boolean for dtype in types):
            sides = list(map(self._number, sides))
        # polars ranks NaN above every number, and it is a missing value.
        sides = [
            side.replace(float("nan"), None) if self._type(side).is_float() and not side.meta.is_literal() else side
            for side in sides
        ]
        return _COMPARISONS[type(node.ops[0])](*sides)

    def _operation(self, sign: type, nodes: list[ast.expr]) -> pl.Expr:
        operands = list(map(self.of, nodes))
        if sign in _ARITHMETIC:
            return _ARITHMETIC[sign](*map(self._number, operands))
        if sign not in _LOGIC:
            raise self._refusal()
        if any(self._type(operand) != pl.Boolean for operand in operands):
            raise self._refusal(f"&, | and ~ join comparisons. {_BRACKETS}")
        return _LOGIC[sign](*operands)

    def of(self, node: ast.expr) -> pl.Expr:
        match node:
            case ast.Name(id=stand_in):
                return column_named(self.part.names[stand_in])
            case ast.Constant(value=int() as whole) if whole >= 2**63:
                return pl.lit(float(str(whole)))
            case ast.Constant(value=int() | float() | str() as value):
                return pl.lit(value)
            case ast.Call():
                inner, name = self.of(_argument(self.part.text, node)), _called(node, self.part.names)
                return inner if name == "I" else _FUNCTIONS[name.removeprefix("np.")](self._number(inner))
            case ast.BinOp(left=left, op=sign, right=right):
                return self._operation(type(sign), [left, right])
            case ast.UnaryOp(op=unary, operand=operand):
                return self._operation(type(unary), [operand])
            case ast.Compare():
                return self._compared(node)
        raise self._refusal()
