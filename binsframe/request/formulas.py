"""A formula or a term, taken apart into the texts of its terms. formulaic parses it, and evaluates nothing."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from binsframe import limits
from binsframe.errors import BinsError

UNDERSTOOD = (
    "Terms are names (in backticks if need be), I(...) of arithmetic and comparisons, log, log1p, log10, exp, sqrt "
    "and abs with or without np., C(...), a:b, a*b, and a^b among the effects."
)
QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""

_ARITHMETIC = "For arithmetic, write it inside I(...), as in I(a {} b)."
_INTERCEPT = "The bins carry the level, so there is no intercept to remove. Leave out the '- 1' or '0 +'."
_SHORTER = "Compute its columns first, and name them in keywords such as controls=."


class NotUnderstoodError(BinsError):
    def __init__(self, text: str, reason: str = "") -> None:
        shown = text if len(text) <= 80 else f"{text[:77]}..."
        super().__init__(f"{shown!r} is not understood. {f'{reason} ' if reason else ''}{UNDERSTOOD}")


@dataclass(frozen=True)
class TypedTerm:
    """A name or a function, or the interaction of several, as the user typed it."""

    text: str
    parts: tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    outcomes: list[str]
    regressors: list[str]
    effects: list[str]


def is_formula(spec: object) -> bool:
    return isinstance(spec, str) and "~" in spec


def may_be_term(spec: object) -> bool:
    """Otherwise it can only be a name, and formulaic need not be imported."""
    return isinstance(spec, str) and any(sign in spec for sign in "([{`:*^~")


def _check_size(text: str) -> None:
    limits.check_limit(len(text), limits.MAX_FORMULA_LENGTH, "The length of a formula or term", _SHORTER)
    steps = ((sign in "([{") - (sign in ")]}") for sign in re.sub(QUOTED, "", text))
    depth = max(itertools.accumulate(steps), default=0)
    limits.check_limit(depth, limits.MAX_FORMULA_DEPTH, "The depth of brackets in a formula or term", _SHORTER)


def _check_count(count: int) -> None:
    limits.check_limit(count, limits.MAX_FORMULA_TERMS, "The number of terms in a formula", _SHORTER)


@contextmanager
def _parsing(text: str) -> Iterator[None]:
    from formulaic.errors import FormulaicError

    try:
        yield
    except FormulaicError as error:
        reason = str(error).splitlines()[0]
        advice = " For a#b write a:b, and for a##b write a*b." if "'#'" in reason else ""
        raise NotUnderstoodError(text, reason + advice) from None
    except (AttributeError, IndexError):  # as formulaic fails on some misplaced brackets
        raise NotUnderstoodError(text) from None


def _tree(text: str) -> Any:
    """formulaic's own terms would lose the user's spacing and order, and have no bound on their number."""
    from formulaic.parser import DefaultOperatorResolver
    from formulaic.parser.algos import tokenize, tokens_to_ast

    _check_size(text)
    with _parsing(text):
        tokens = list(tokenize(text))
        signs = "".join(token.token for token in tokens if token.kind is token.Kind.OPERATOR)
        if signs.count("~") > 1 or signs.count("|") > 1:
            raise BinsError(
                "A formula has one ~ and at most one |, as in 'y ~ x + w | firm + year'. Instruments are not "
                "supported, and clusters go in cluster=."
            )
        _check_count(len(signs))
        if "." in (token.token for token in tokens):
            raise NotUnderstoodError(text, "Name the columns, or pass a selector as controls=.")
        tree = tokens_to_ast(tokens, DefaultOperatorResolver())
    if tree is None:
        raise NotUnderstoodError(text)
    return tree


def _sign(node: Any) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def _span(node: Any) -> tuple[int, int]:
    """Where it lies in the text, brackets round its ends aside."""
    if _sign(node) is not None:
        return _span(node.args[0])[0], _span(node.args[-1])[1]
    return node.source_start, node.source_end + 1 + (node.source[node.source_start] in "`{")


@dataclass(frozen=True)
class _Expansion:
    text: str
    signs: tuple[str, ...]  # that are allowed here

    def _typed(self, node: Any) -> str:
        return self.text[slice(*_span(node))]

    def _is_chain(self, node: Any) -> bool:
        """Whether it is one interaction, with no brackets to make its text other than it seems."""
        return re.fullmatch(r"[\s:^]*", self._between(node)) is not None

    def _between(self, node: Any) -> str:
        if _sign(node) is None:
            return ""
        gap = self.text[_span(node.args[0])[1] : _span(node.args[-1])[0]] if len(node.args) == 2 else "+"
        return gap + "".join(map(self._between, node.args))

    def _refusal(self, node: Any) -> BinsError:
        sign, last = _sign(node), node.args[-1]
        if sign == "-" and _sign(last) is None and self._typed(last) == "1":
            return NotUnderstoodError(self.text, _INTERCEPT)
        if sign in ("**", "^"):
            return NotUnderstoodError(self.text, "For a power, write I(a**2).")
        if sign in ("~", "|"):
            return NotUnderstoodError(self.text, "A formula is given alone, in place of both y and x.")
        return NotUnderstoodError(self.text, _ARITHMETIC.format(sign) if sign != "in" else "")

    def _leaf(self, token: Any) -> list[TypedTerm]:
        typed = self._typed(token)
        if token.kind is token.Kind.VALUE or typed.startswith("{"):
            raise NotUnderstoodError(self.text, _INTERCEPT if typed == "0" else f"{typed} is not a term.")
        return [TypedTerm(typed, (typed,))]

    def terms(self, node: Any) -> list[TypedTerm]:
        """In the order typed, each once."""
        if (sign := _sign(node)) is None:
            return self._leaf(node)
        if sign not in self.signs or (sign == "^" and self._typed(node.args[-1]).isdigit()):
            raise self._refusal(node)
        # An intercept is always there.
        sides = [self.terms(own) for own in node.args if sign != "+" or _sign(own) or self._typed(own) != "1"]
        terms = [term for side in sides for term in side] if sign in "+*" else []
        if sign != "+":
            _check_count(len(terms) + len(sides[0]) * len(sides[1]))
            for one, other in itertools.product(*sides):
                parts = tuple(dict.fromkeys(one.parts + other.parts))
                text = self._typed(node) if len(parts) > 1 and self._is_chain(node) else ":".join(parts)
                terms.append(TypedTerm(text, parts))
        once: dict[frozenset[str], TypedTerm] = {}
        for term in terms:
            once.setdefault(frozenset(map(_plain, term.parts)), term)
        _check_count(len(once))
        return list(once.values())


def _plain(part: str) -> str:
    """The same for two spellings of a part."""
    return re.sub(rf"({QUOTED})|\s", lambda found: found[1] or "", part).strip("`")


def parse_terms(text: str, *, as_labels: bool, several: bool) -> list[TypedTerm]:
    """What stands where a column would: one term, or with `several` those of a product such as a*b."""
    signs = (":", *("^" if as_labels else ""), *("*" if several else ""))
    tree = _tree(text)
    if _sign(tree) == "+" and several:
        raise NotUnderstoodError(text, "Give several terms as a list.")
    return _Expansion(text, (*signs, *("+" if several else ""))).terms(tree)


def parse_formula(text: str) -> Formula:
    tree = _tree(text)
    if _sign(tree) != "~" or len(tree.args) != 2:
        raise NotUnderstoodError(text, "A formula needs an outcome on the left of its ~, as in 'y ~ x'.")
    left, right = tree.args
    right, *effects = right.args if _sign(right) == "|" else (right,)

    def texts(node: Any, *signs: str) -> list[str]:
        return [term.text for term in _Expansion(text, ("+", ":", *signs)).terms(node)]

    return Formula(texts(left), texts(right, "*"), [own for node in effects for own in texts(node, "*", "^")])
