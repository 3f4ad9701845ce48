"""One part of a term, such as `log(wage)` or `I(age**2)`. Its text is parsed, and never run."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from typing import Any

import polars as pl

from binsframe import limits
from binsframe.request.formulas import QUOTED, NotUnderstoodError
from binsframe.sample.arithmetic import FUNCTIONS

BRACKETS = "Put each comparison in brackets, as in I((a > 0) & (a < 5))."
_HINTS = {
    "ln": "Write log(...).",
    "offset": "An offset is a term of its own in a formula, or goes in offset=.",
    **dict.fromkeys(("factor", "as.factor", "i"), "Write C(...)."),
}
_TREATMENTS = ("Treatment", "contr.treatment", "TreatmentContrasts")
_REFERENCE_WORDS = ("reference", "ref", "base")
_REFERENCE = "A factor takes only a reference level, as in C(region, Treatment('west'))."
_PIECE = re.compile(rf"(?P<quoted>{QUOTED})|(?P<number>\.?\d[\d_.]*(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d][\w.]*)|\*\*|\S")
_ESCAPE = re.compile(r"""(\\[\\'"abfnrtvxuUN0-7])|[\\\n\r]""")


def column_named(name: str) -> pl.Expr:
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$" if is_pattern else name)


@dataclass(frozen=True)
class Part:
    text: str
    tree: ast.expr  # without the C(...) round it
    names: dict[str, str]  # of its columns, functions and keywords, by their stand-ins in the tree
    is_factor: bool = False
    reference: Any = None  # the factor's base level

    @classmethod
    def of(cls, text: str) -> Part:
        if re.fullmatch(r"`[^`]+`|[\w.]+", text):
            return cls(text, ast.Name("name"), {"name": text.strip("`")})
        tree, names = _parsed(text)
        function = called(tree, names)
        if not isinstance(tree, ast.Call) or not (function in ("C", "relevel") or (function == "i" and tree.keywords)):
            return cls(text, tree, names)
        if not tree.args:
            raise NotUnderstoodError(text, _REFERENCE)
        inner = tree.args[0]
        if function == "relevel" and isinstance(inner, ast.Call) and called(inner, names) in ("factor", "as.factor"):
            inner = argument_of(text, inner)
        return cls(text, inner, names, True, _reference(text, tree.args[1:], tree.keywords, names))

    @property
    def name(self) -> str | None:
        """Of the column that it is, if it computes nothing."""
        return self.names[self.tree.id] if isinstance(self.tree, ast.Name) else None

    def columns(self) -> list[str]:
        """The names in it, once its functions are known to be ours."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        for call in calls:
            if (name := called(call, self.names)) != "I" and name.removeprefix("np.") not in FUNCTIONS:
                raise NotUnderstoodError(self.text, _HINTS.get(name, ""))
        functions = [call.func for call in calls]
        columns = [
            self.names[node.id] for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in functions
        ]
        if not columns:
            raise NotUnderstoodError(self.text, "It names no column.")
        return columns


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
            # A backslash that begins no escape stands for itself, but Python would warn of it.
            return _ESCAPE.sub(lambda found: found[1] or repr(found[0])[1:-1], piece[0])
        return "**" if piece[0] == "^" else piece[0]  # as R and Stata write a power

    if "#" in (piece[0] for piece in pieces):
        raise NotUnderstoodError(text)
    try:
        return ast.parse(_PIECE.sub(in_python, text).strip(), mode="eval").body, names
    except (SyntaxError, ValueError):
        raise NotUnderstoodError(text, BRACKETS if re.search(r"\b(and|or)\b", text) else "") from None


def called(node: ast.expr, names: dict[str, str]) -> str:
    return names[node.func.id] if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def argument_of(text: str, call: ast.Call) -> ast.expr:
    if len(call.args) != 1 or call.keywords:
        raise NotUnderstoodError(text, "A function takes one argument.")
    return call.args[0]


def _reference(text: str, arguments: list[ast.expr], keywords: list[ast.keyword], names: dict[str, str]) -> Any:
    """The level that follows a factor's column, in the spelling of patsy, formulaic, R or fixest."""
    given = [*arguments, *(keyword.value for keyword in keywords)]
    words = {names.get(keyword.arg or "") for keyword in keywords}
    if len(given) > 1 or not words <= {*_REFERENCE_WORDS, "contrast", "contrasts"}:
        raise NotUnderstoodError(text, _REFERENCE)
    match given:
        case []:
            return None
        case [ast.Name(id=stand_in)] if names[stand_in] in _TREATMENTS:
            return None
        case [ast.Call() as call] if called(call, names) in _TREATMENTS:
            return _reference(text, call.args, call.keywords, names)
        case [ast.Constant(value=int() | float() | str() as level)]:
            return level
        case [ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as size))]:
            return -size
    raise NotUnderstoodError(text, _REFERENCE)
