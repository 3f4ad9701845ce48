"""The arithmetic of a term, in the types that NumPy would use. Constants stay Python's numbers, as they do there."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.errors import BinsError
from binsframe.sample.numbers import to_float
from binsframe.sources.infinities import TICKS_A_DAY

Operation = Callable[..., Any]

FUNCTIONS: dict[str, Operation] = {name: getattr(np, name) for name in ("log", "log1p", "log10", "exp", "sqrt", "abs")}
_ALIKE_IN_POLARS = (operator.add, operator.sub, operator.mul, np.abs)  # to the last digit
_METHODS = {np.log: "log", np.log1p: "log1p", np.exp: "exp", np.sqrt: "sqrt", np.abs: "abs"}
_STAY_WHOLE = (*_ALIKE_IN_POLARS, operator.floordiv, operator.mod)
_FIT_IN_SINGLE = (pl.Boolean, pl.Int8, pl.UInt8, pl.Int16, pl.UInt16)
_DAY = TICKS_A_DAY["ns"]
WHOLE_BITS = 127


@dataclass(frozen=True)
class Time:
    """A sum or multiple of dates and durations. It turns into days, and so is rounded, as late as it can be."""

    nanoseconds: pl.Expr

    @property
    def days(self) -> pl.Expr:
        return _in_numpy(operator.truediv, [self.nanoseconds.cast(pl.Float64), float(_DAY)], pl.Float64)


Value = pl.Expr | Time | int | float | str


def as_number(expression: pl.Expr, dtype: pl.DataType, text: str) -> pl.Expr:
    """In double precision. Text, categories and dates are read as they are in a column that must hold numbers."""
    if dtype.is_numeric() or dtype == pl.Boolean:
        return expression.cast(pl.Float64)
    return expression.map_batches(partial(to_float, what=f"A column in {text!r}"), pl.Float64, is_elementwise=True)


def _on_arrays(operation: Operation, constants: list[Any], rows: pl.Series) -> pl.Series:
    arrays = (column.to_numpy() for column in rows.struct.unnest())
    with np.errstate(all="ignore"):
        return pl.Series(operation(*(next(arrays) if own is None else own for own in constants)))


def _in_numpy(operation: Operation, operands: list[Any], dtype: type[pl.DataType]) -> pl.Expr:
    constants = [None if isinstance(own, pl.Expr) else own for own in operands]
    columns = [own.alias(str(place)) for place, own in enumerate(operands) if isinstance(own, pl.Expr)]
    return pl.struct(columns).map_batches(partial(_on_arrays, operation, constants), dtype, is_elementwise=True)


def _of_constants(operation: Operation, constants: list[Any]) -> int | float:
    """It is tried in floats first, since Python would take any time over a power of whole numbers."""
    with np.errstate(all="ignore"):
        rounded = float(operation(*map(np.float64, constants)))
    is_whole = all(isinstance(own, int) for own in constants) and abs(rounded) < 2**WHOLE_BITS
    exact = operation(*constants) if is_whole and operation in (*_STAY_WHOLE, operator.pow) else None
    return exact if isinstance(exact, int) else rounded


def _whole_power(text: str, exponent: int, base: pl.Series) -> pl.Series:
    if (base.cast(pl.Float64).abs().pow(exponent) >= 2.0**WHOLE_BITS).any():
        raise BinsError(f"A power in {text!r} is too large for a whole number. Write its exponent as {exponent}.0.")
    return base.pow(exponent)


def _in_polars(operation: Operation, operands: list[pl.Expr]) -> pl.Expr:
    result: pl.Expr = getattr(operands[0], _METHODS[operation])() if operation in _METHODS else operation(*operands)
    return result


@dataclass(frozen=True)
class Arithmetic:
    text: str  # of the term
    outline: pl.LazyFrame
    is_exact: bool  # whether the last digit counts; if not, double precision serves better than single

    def type_of(self, value: Value) -> pl.DataType:
        if isinstance(value, pl.Expr):
            return self.outline.select(value).collect_schema().dtypes()[0]
        if isinstance(value, int | float):
            return pl.Int128() if isinstance(value, int) else pl.Float64()
        return pl.Duration() if isinstance(value, Time) else pl.String()

    def _is_whole(self, value: Value) -> bool:
        return (dtype := self.type_of(value)).is_integer() or dtype == pl.Boolean

    def _fits_in_single(self, value: Value) -> bool:
        if not isinstance(value, pl.Expr):
            return isinstance(value, int | float)
        schema = self.outline.collect_schema()
        is_short = self._is_whole(value) and all(schema.get(name) in _FIT_IN_SINGLE for name in value.meta.root_names())
        return is_short or self.type_of(value) in (pl.Float32, pl.Boolean)

    def _float_type(self, operands: list[Value]) -> type[pl.DataType]:
        is_single = pl.Float32 in list(map(self.type_of, operands)) and all(map(self._fits_in_single, operands))
        return pl.Float32 if is_single and self.is_exact else pl.Float64

    def _cast(self, value: Value, dtype: type[pl.DataType]) -> pl.Expr:
        if isinstance(value, int | float):
            return pl.lit(value if dtype == pl.Int128 else float(value), dtype)
        if isinstance(value, Time):
            return value.days
        expression = pl.lit(value) if isinstance(value, str) else value
        return as_number(expression, self.type_of(value), self.text) if dtype == pl.Float64 else expression.cast(dtype)

    def _nanoseconds(self, value: Value, unit: int) -> pl.Expr:
        """`unit` is what 1 stands for in a whole number."""
        if isinstance(value, Time):
            return value.nanoseconds
        if isinstance(value, pl.Expr) and (dtype := self.type_of(value)).is_temporal():
            value = value.to_physical()
            unit = _DAY if dtype == pl.Date else _DAY // TICKS_A_DAY[getattr(dtype, "time_unit", "ns")]
        return self._cast(value, pl.Int128) * pl.lit(unit, pl.Int128)

    def _count_times(self, operands: list[Value]) -> int:
        """How many are times, if the others are whole numbers."""
        are_times = [self.type_of(own).is_temporal() for own in operands]
        return sum(are_times) if sum(are_times) + sum(map(self._is_whole, operands)) == len(operands) else 0

    def _of_times(self, operation: Operation, operands: list[Value]) -> Value:
        ticks = [self._nanoseconds(own, 1 if operation is operator.mul else _DAY) for own in operands]
        if operation is operator.truediv:
            return self.apply(operation, [*ticks])
        result = _in_polars(operation, ticks)
        return result.cast(pl.Float64) if operation is operator.floordiv else Time(result)

    def comparable(self, sides: list[Value]) -> list[pl.Expr]:
        if self._count_times(sides):
            return [self._nanoseconds(side, _DAY) for side in sides]
        if all(map(self._is_whole, sides)):
            return [self._cast(side, pl.Int128) for side in sides]
        floats = [self._cast(side, self._float_type(sides)) for side in sides]
        # polars ranks NaN above every number, and it is a missing value.
        return [side.replace(float("nan"), None) if side.meta.root_names() else side for side in floats]

    def apply(self, operation: Operation, operands: list[Value]) -> Value:
        if all(isinstance(own, int | float) for own in operands):
            return _of_constants(operation, operands)
        times, last = self._count_times(operands), operands[-1]
        if times and operation in (*_STAY_WHOLE, operator.truediv) and (operation, times) != (operator.mul, 2):
            return self._of_times(operation, operands)
        is_whole_power = operation is operator.pow and isinstance(last, int) and last >= 0
        if all(map(self._is_whole, operands)) and (operation in _STAY_WHOLE or (is_whole_power and self.is_exact)):
            wholes = [self._cast(own, pl.Int128) for own in operands]
            if is_whole_power and isinstance(last, int):
                return wholes[0].map_batches(partial(_whole_power, self.text, last), pl.Int128, is_elementwise=True)
            return _in_polars(operation, wholes)
        dtype = self._float_type(operands)
        floats = [self._cast(own, dtype) for own in operands]
        # polars multiplies by a constant's reciprocal, and its log10 is a ratio, so even round results would be off.
        misses_round = operation is np.log10 or (operation is operator.truediv and isinstance(last, int | float))
        if operation in _ALIKE_IN_POLARS or not (self.is_exact or misses_round):
            return _in_polars(operation, floats)
        mixed = [own if isinstance(own, int | float) else cast for own, cast in zip(operands, floats, strict=True)]
        return _in_numpy(operation, mixed, dtype)
