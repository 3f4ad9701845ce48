"""The `Fit` of several formulas: each method stacks what the fit of each gives."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

from binsframe.output.figures.background import Background
from binsframe.output.fit import Fit, ResultT
from binsframe.output.stacking import by_specification
from binsframe.output.tables.fits import Part


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Fit[ResultT]):
    _fits: dict[str, Fit[ResultT]]

    @classmethod
    def of(cls, fits: dict[str, Fit[ResultT]]) -> Fits[ResultT]:
        first = next(iter(fits.values()))
        found = cls(first._publisher, first._fitted, first._conf_level, first._heading, fits)
        found._curve()  # refuses x that cannot share a column
        return found

    def _background(self) -> Background:
        each = [fit._background() for fit in self._fits.values()]
        formulas = {
            role: {name: text for own in each for name, text in own.formulas[role].items()} for role in each[0].formulas
        }
        variance = "; ".join(dict.fromkeys(own.variance for own in each))
        offset = each[0].offset if len({own.offset for own in each}) == 1 else ""
        return replace(each[0], formulas=formulas, variance=variance, offset=offset)

    def _parts(self) -> dict[str, Part]:
        return {name: fit._parts()[""] for name, fit in self._fits.items()}

    def __repr__(self) -> str:
        return "\n\n".join(f"{name}\n{'=' * len(name)}\n{fit!r}" for name, fit in self._fits.items())

    def _repr_html_(self) -> str:
        return "".join(f"<h4>{html.escape(name)}</h4>{fit._repr_html_()}" for name, fit in self._fits.items())


def _stacking(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def stacked(self: Fits[Any], *arguments: Any, **options: Any) -> Any:
        return by_specification({name: method(fit, *arguments, **options) for name, fit in self._fits.items()})

    return stacked


for _name in (
    "tidy",
    "glance",
    "coefficients",
    "predict",
    "contrast",
    "jumps",
    "at",
    "grid",
    "_curve",
    "_curve_with_jumps",
):
    setattr(Fits, _name, _stacking(getattr(Fit, _name)))
