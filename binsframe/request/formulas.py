"""A formula or a term, taken apart into the texts of its terms. formulaic parses it, and evaluates nothing."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from binsframe import limits
from binsframe.errors import BinsError

UNDERSTOOD = (
    "Terms are names (in backticks if need be), I(...) of arithmetic and comparisons, log, log1p, log10, exp, sqrt "
    "and abs with or without np., C(...), a:b, a*b, (a + b)^2, offset(...), and a^b among the effects."
)
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""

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
    offset: str | None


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


def _masked(text: str) -> str:
    """The text, of the same length, with _ for what is not formulaic's to read: labels, arguments and comparisons."""
    text = re.sub(QUOTED, lambda found: found[0][0] + "_" * (len(found[0]) - 2) + found[0][-1], text)
    masked, openings = text, []
    for bracket in re.finditer(r"[()]", text):
        if bracket[0] == "(":
            openings.append(bracket.start())
        elif openings:
            start, end = openings.pop(), bracket.end()
            # & and | make a condition only of comparisons, which by now are masked.
            is_condition = re.search(r"[<>=&|~]", masked[start:end]) and re.search(r"[<>=&]", text[start:end])
            if re.fullmatch(r"[\w.]", text[:start].rstrip()[-1:]):
                masked = masked[: start + 1] + "_" * (end - start - 2) + masked[end - 1 :]
            elif is_condition:
                masked = masked[:start] + "_" * (end - start) + masked[end:]
    return masked


def _tree(text: str) -> Any:
    """formulaic's own terms would lose the user's spacing and order, and have no bound on their number."""
    from formulaic.parser import DefaultOperatorResolver
    from formulaic.parser.algos import tokenize, tokens_to_ast

    _check_size(text)
    with _parsing(text):
        tokens = list(tokenize(_masked(text)))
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

    def _is_number(self, node: Any) -> bool:
        return _sign(node) is None and self._typed(node).isdecimal()

    def _crossed(self, node: Any, left: list[TypedTerm], right: list[TypedTerm]) -> Iterator[TypedTerm]:
        _check_count(len(left) * len(right))
        for one, other in itertools.product(left, right):
            parts = tuple(dict.fromkeys(one.parts + other.parts))
            yield TypedTerm(self._typed(node) if len(parts) > 1 and self._is_chain(node) else ":".join(parts), parts)

    def _power(self, node: Any) -> list[TypedTerm]:
        """A sum's terms, and their interactions up to an order."""
        base, order = self._expanded(node.args[0]), float(self._typed(node.args[1]))
        if "*" not in self.signs or len(base) < 2 or order < 1:
            raise self._refusal(node)
        sizes = range(1, int(min(order, len(base))) + 1)
        _check_count(sum(math.comb(len(base), size) for size in sizes))
        chosen = (terms for size in sizes for terms in itertools.combinations(base, size))
        parts = (tuple(dict.fromkeys(part for term in terms for part in term.parts)) for terms in chosen)
        return _once(TypedTerm(":".join(own), own) for own in parts)

    def _expanded(self, node: Any) -> list[TypedTerm]:
        """The 1 in a sum is the term with no parts, so that (1 + z):w is w + z:w."""
        if (sign := _sign(node)) is None:
            return self._leaf(node)
        if sign in ("^", "**") and self._is_number(node.args[-1]):
            return self._power(node)
        if sign not in self.signs:
            raise self._refusal(node)
        sides = [
            [TypedTerm("", ())] if sign == "+" and not _sign(own) and self._typed(own) == "1" else self._expanded(own)
            for own in node.args
        ]
        terms = [term for side in sides for term in side] if sign in "+*" else []
        return _once(terms if sign == "+" else [*terms, *self._crossed(node, *sides)])

    def terms(self, node: Any) -> list[TypedTerm]:
        """In the order typed, each once. An intercept is always there."""
        return [term for term in self._expanded(node) if term.parts]


def _once(terms: Iterable[TypedTerm]) -> list[TypedTerm]:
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


def _offset(terms: list[str]) -> str | None:
    """The sum of what each offset(...) holds, as one term."""
    held = [term[term.index("(") + 1 : -1].strip() for term in terms]
    if len(held) == 1 and re.fullmatch(r"[\w.`]+(\(_*\))?", _masked(held[0])):
        return held[0]
    return f"I({' + '.join(held if len(held) == 1 else (f'({own})' for own in held))})" if held else None


def parse_formula(text: str) -> Formula:
    tree = _tree(text)
    if _sign(tree) != "~" or len(tree.args) != 2:
        raise NotUnderstoodError(text, "A formula needs an outcome on the left of its ~, as in 'y ~ x'.")
    left, right = tree.args
    right, *effects = right.args if _sign(right) == "|" else (right,)

    def texts(node: Any, *signs: str) -> list[str]:
        return [term.text for term in _Expansion(text, ("+", ":", *signs)).terms(node)]

    outcomes, regressors = texts(left), texts(right, "*")
    offsets = [term for term in regressors if re.fullmatch(r"offset\s*\(_*\)", _masked(term))]
    regressors = [term for term in regressors if term not in offsets]
    return Formula(outcomes, regressors, [own for node in effects for own in texts(node, "*", "^")], _offset(offsets))
