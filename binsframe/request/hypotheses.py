"""Null hypotheses: the public classes, their names, and the form that the tests use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from binsframe import limits
from binsframe.core.sides import Side
from binsframe.errors import BinsError
from binsframe.request import values


@dataclass(frozen=True)
class Poly:
    """A global polynomial in x, estimated exactly as the binned curve is, but without bins.

    `shift` is added to it, on the scale and derivative that are tested.

    >>> df.bins.test("y", "x", null=binsframe.Poly(4), nbins=8)["null"][0]
    'the curve is a polynomial of degree 4'
    """

    degree: int
    shift: float = 0

    def __post_init__(self) -> None:
        degree = values.integer("Poly(degree)", self.degree, 0, limits.MAX_POLY_DEGREE, "Use a lower degree.")
        object.__setattr__(self, "degree", degree)
        object.__setattr__(self, "shift", values.number("Poly(shift)", self.shift))


@dataclass(frozen=True, eq=False)
class Fitted:
    """Your own fitted values: a polars or pandas frame of x and one column for each model.

    Its x column is named `x`, or as in the data. With `by`, it may also hold the grouping columns.

    >>> grid = df.bins.fit("y", "x", nbins=8).grid()
    >>> truth = binsframe.Fitted(grid.with_columns(sine=(3 * pl.col("x")).sin()))
    >>> df.bins.test("y", "x", null=truth, nbins=8)["null"][0]
    "the curve equals the fitted values 'sine'"
    """

    frame: Any


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, type)


Bound: TypeAlias = float | Poly | Fitted | Callable[[Any], Any]


@dataclass(frozen=True)
class _Bounded:
    bound: Bound
    side: ClassVar[Side]

    def __post_init__(self) -> None:
        if not isinstance(self.bound, Poly | Fitted) and not _is_function(self.bound):
            name = f"The bound of {type(self).__name__}, unless a function, a Poly or a Fitted,"
            object.__setattr__(self, "bound", values.number(name, self.bound))


@dataclass(frozen=True)
class Equals(_Bounded):
    """The curve, or its derivative, equals a number, a function of an array of x, a `Poly` or a `Fitted`.

    >>> df.bins.test("y", "x", null=binsframe.Equals(0), nbins=8)["null"][0]
    'the curve equals 0'
    >>> df.bins.test("y", "x", null=binsframe.Equals(np.sin), nbins=8)["null"][0]
    'the curve equals sin(x)'
    """

    side: ClassVar[Side] = "equal"


@dataclass(frozen=True)
class AtMost(_Bounded):
    """The curve, or its derivative, is nowhere above a number, a function, a `Poly` or a `Fitted`.

    >>> df.bins.test("y", "x", null=binsframe.AtMost(4), deriv=1, nbins=4)["null"][0]
    'the first derivative is at most 4'
    """

    side: ClassVar[Side] = "at_most"


@dataclass(frozen=True)
class AtLeast(_Bounded):
    """The curve, or its derivative, is nowhere below a number, a function, a `Poly` or a `Fitted`.

    >>> df.bins.test("y", "x", null=binsframe.AtLeast(binsframe.Poly(1, shift=-1)), nbins=8)["null"][0]
    'the curve is at least the linear fit minus 1'
    """

    side: ClassVar[Side] = "at_least"


Null: TypeAlias = str | Poly | Fitted | Equals | AtMost | AtLeast


@dataclass(frozen=True)
class Hypothesis:
    side: Side
    bound: Bound
    deriv: int | None = None  # a shape's name fixes it
    shape: str | None = None

    @property
    def _plain_bound(self) -> str:
        if isinstance(self.bound, float):
            return f"{self.bound:.12g}"
        name = getattr(self.bound, "__name__", "")
        return f"{name}(x)" if name.isidentifier() else "the given function of x"

    @property
    def is_a_form(self) -> bool:
        """Whether it says that the curve is a polynomial, which no constant can change."""
        return self.side == "equal" and isinstance(self.bound, Poly) and not self.bound.shift

    def words(self, deriv: int, fitted_column: str = "", curve: str = "the curve", *, has_link: bool = False) -> str:
        """Under a link, a polynomial is one in the index, whatever scale it is compared on."""
        subject = (curve, *_DERIVATIVES)[deriv] if deriv <= len(_DERIVATIVES) else f"derivative {deriv}"
        if self.shape is not None:
            return f"{curve} is {self.shape}"
        if isinstance(self.bound, Fitted):
            target = f"the fitted values {fitted_column!r}"
        elif isinstance(self.bound, Poly):
            degree, shift = self.bound.degree, self.bound.shift
            name = _POLYNOMIALS[degree] if degree < len(_POLYNOMIALS) else None
            if self.side == "equal" and not shift and deriv <= 1:
                return (
                    f"{'the index' if has_link and degree else curve} is {name or f'a polynomial of degree {degree}'}"
                )
            form = name or f"degree-{degree}"
            target = "that of " if deriv else ""
            target += f"the fit with a {form} index" if has_link and degree else f"the {form} fit"
            target += f" {'plus' if shift > 0 else 'minus'} {abs(shift):.12g}" if shift else ""
        else:
            target = self._plain_bound
        return f"{subject} {_RELATIONS[self.side]} {target}"

    def words_for_pair(self, deriv: int) -> str:
        subject = ("the difference", "the difference in slopes")[deriv] if deriv < 2 else ""
        subject = subject or f"the difference in derivative {deriv}"
        if self.shape is not None or isinstance(self.bound, Poly):
            return self.words(deriv, curve="the difference (group less reference)")
        return f"{subject} (group less reference) {_RELATIONS[self.side]} {self._plain_bound}"


_POLYNOMIALS = ("constant", "linear", "quadratic", "cubic")
_DERIVATIVES = ("the first derivative", "the second derivative", "the third derivative")
_RELATIONS = {"equal": "equals", "at_most": "is at most", "at_least": "is at least"}
_SHAPES: dict[str, tuple[Side, int]] = {
    "positive": ("at_least", 0),
    "negative": ("at_most", 0),
    "increasing": ("at_least", 1),
    "decreasing": ("at_most", 1),
    "convex": ("at_least", 2),
    "concave": ("at_most", 2),
}
_COMPARISONS: dict[str, Side] = {"equal": "equal", "at_most": "at_most", "at_least": "at_least"}


def parse_hypothesis(null: object) -> Hypothesis:
    if isinstance(null, _Bounded):
        return Hypothesis(null.side, null.bound)
    if isinstance(null, Poly | Fitted):
        return Hypothesis("equal", null)
    name = values.choice("null", null, (*_POLYNOMIALS, *_SHAPES), "a Poly, Fitted, Equals, AtMost or AtLeast")
    if name in _SHAPES:
        side, deriv = _SHAPES[name]
        return Hypothesis(side, 0.0, deriv, name)
    return Hypothesis("equal", Poly(_POLYNOMIALS.index(name)))


def parse_comparison(null: object) -> Hypothesis:
    if not isinstance(null, _Bounded | Poly | Fitted):
        name = values.choice(
            "null", null, (*_COMPARISONS, *_POLYNOMIALS, *_SHAPES), "a Poly, Equals, AtMost or AtLeast"
        )
        if name in _COMPARISONS:
            return Hypothesis(_COMPARISONS[name], 0.0)
    if isinstance((hypothesis := parse_hypothesis(null)).bound, Fitted):
        raise BinsError(
            "null: pwc compares the difference of two groups with a number, a function or a Poly, not a Fitted."
        )
    return hypothesis
