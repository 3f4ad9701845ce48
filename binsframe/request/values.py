"""Checks of single argument values."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from binsframe.errors import BinsError, suggestion
from binsframe.limits import check_limit


def is_flag(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not is_flag(value) and not isinstance(value, np.timedelta64)


def is_several(value: object) -> bool:
    """A list, tuple, range, array or series: anything but one value."""
    if isinstance(value, str | bytes | Mapping | pl.Expr) or getattr(value, "ndim", 1) == 0:
        return False
    return isinstance(value, Iterable)


def several(value: Any) -> tuple[Any, ...]:
    """One value or many as a tuple, and None as none."""
    if value is None:
        return ()
    return tuple(value) if is_several(value) else (value,)


def shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 80 and "\n" not in text else f"a {type(value).__name__}"


def flag(name: str, value: object) -> bool:
    if not is_flag(value):
        raise BinsError(f"{name} must be True or False, not {shown(value)}.")
    return bool(value)


def integer(name: str, value: Any, least: int, limit: int | None = None, remedy: str = "Ask for fewer.") -> int:
    if not is_number(value) or not (isinstance(value, numbers.Integral) or float(value).is_integer()):
        raise BinsError(f"{name} must be a whole number, not {shown(value)}.")
    if value < least:
        raise BinsError(f"{name} must be at least {least}, not {value}.")
    if limit is not None:
        check_limit(int(value), limit, name, remedy)
    return int(value)


def optional_integer(name: str, value: object, least: int, limit: int | None = None) -> int | None:
    return None if value is None else integer(name, value, least, limit)


def number(name: str, value: Any) -> float:
    if not is_number(value) or not math.isfinite(value):
        raise BinsError(f"{name} must be a finite number, not {shown(value)}.")
    return float(value)


def positive(name: str, value: object) -> float:
    if (result := number(name, value)) <= 0:
        raise BinsError(f"{name} must be above 0, not {result:g}.")
    return result


def proportion(name: str, value: object) -> float:
    result = number(name, value)
    if not 0 < result < 1:
        hint = f" For {result:g}%, pass {result / 100:g}." if 1 < result < 100 else ""
        raise BinsError(f"{name} must lie strictly between 0 and 1, not {result:g}.{hint}")
    return result


def choice(name: str, value: object, allowed: tuple[str, ...], also: str = "") -> str:
    if not isinstance(value, str) or value not in allowed:
        options = ", ".join(map(repr, allowed)) + (f", or {also}" if also else "")
        near = suggestion(value, allowed) if isinstance(value, str) else ""
        raise BinsError(f"{name} must be one of {options}; got {shown(value)}.{near}")
    return value
