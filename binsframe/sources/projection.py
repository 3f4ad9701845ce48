"""The columns in use, and the query that computes them from a frame's own."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import polars as pl

from binsframe.errors import BinsError
from binsframe.sources.expressions import (
    SMALL_INTEGERS,
    calls_python,
    cast_to_numbers,
    compared,
    declares_small_integers,
    selected,
)
from binsframe.sources.extensions import Extension
from binsframe.sources.infinities import finite_dates
from binsframe.sources.widening import as_wide_label, with_wide_arithmetic
from binsframe.sources.zones import check_reads_clock, stand_in_zone, with_true_clock

FrameT = TypeVar("FrameT", pl.DataFrame, pl.LazyFrame)
Translate = Callable[[pl.LazyFrame], pl.Expr]


@dataclass(frozen=True)
class Column:
    """A column in use: one of the frame's, by position, or an expression over some of them."""

    name: str
    inputs: tuple[int, ...]
    expression: pl.Expr | None = None
    context: pl.Schema | None = None  # of the whole frame, if the expression holds a selector
    output: int | None = None  # which, if the expression has several
    is_label: bool = False  # its values name groups or levels
    is_term: bool = False  # it is named by the text that the user typed, such as log(wage)
    is_factor: bool = False  # that text says so, with C(...)
    reference: Any = None  # the base level that the text names
    translate: Translate | None = (
        None  # a term's expression, given its inputs' types, which a partition or `at` may change
    )
    multiplied: tuple[Column, ...] = ()  # the parts of a product of numbers
    interaction: str | None = None  # the text of the interaction with a factor of which it is one part
    has_value_labels: bool = False
    extension: Extension | None = None
    offsets: tuple[tuple[int, dt.timedelta], ...] = ()  # of the inputs whose zone polars lacks, by position

    def same_as(self, other: Column) -> bool:
        if self.expression is None or other.expression is None:
            return self.expression is other.expression and self.inputs == other.inputs
        if self.is_term and other.is_term and self.name == other.name:
            return True  # polars may not find them equal, if they hold a NaN or a Python function
        return self.output == other.output and self.expression.meta.eq(other.expression)

    @property
    def offset(self) -> dt.timedelta | None:
        return self.offsets[0][1] if self.offsets else None

    @property
    def is_computed(self) -> bool:
        """By more than a change of name."""
        return self.expression is not None and not self.expression.meta.is_column_selection(allow_aliasing=True)


@dataclass(frozen=True)
class _Recast:
    """How an input is changed for the expressions that read it, and the way back, which loses nothing."""

    there: Callable[[pl.Expr], pl.Expr]
    back: Callable[[pl.Expr], pl.Expr]

    @classmethod
    def between(cls, own: pl.DataType, other: type[pl.DataType]) -> _Recast:
        return cls(lambda column: column.cast(other), lambda column: column.cast(own))

    @classmethod
    def to_clock(cls, own: pl.Datetime, offset: dt.timedelta) -> _Recast:
        return cls(
            lambda column: (column.dt.replace_time_zone(None) + offset).dt.cast_time_unit(own.time_unit),
            lambda column: (column - offset).dt.replace_time_zone("UTC").cast(own),
        )

    @classmethod
    def checked(cls, own: pl.DataType, check: Callable[[pl.Series], pl.Series]) -> _Recast:
        return cls(lambda column: column.map_batches(check, own, is_elementwise=True), lambda column: column)


def _has_numbers_for_categories(dtype: pl.DataType) -> bool:
    if isinstance(dtype, pl.Enum):
        return not dtype.categories.cast(pl.Float64, strict=False).has_nulls()
    return dtype == pl.Categorical


def _recast_at_offset(name: str, dtype: pl.Datetime, offset: dt.timedelta, readers: list[Column]) -> _Recast:
    if stand_in_zone(offset) != "UTC":
        return _Recast.checked(dtype, partial(with_true_clock, name, offset))
    for column in readers:
        assert column.expression is not None
        if len({own for _, own in column.offsets}) > 1:
            raise BinsError(f"{column.name!r} mixes times at two fixed offsets. Convert them to one zone first.")
        check_reads_clock(column.expression, name, offset, dtype.time_unit)
    return _Recast.to_clock(dtype, offset)


def _recast(position: int, name: str, schema: pl.Schema, readers: list[Column]) -> _Recast | None:
    dtype = schema[name]
    expressions = [column.expression for column in readers if column.expression is not None]
    if dtype in SMALL_INTEGERS:
        is_relied_on = any(declares_small_integers(each, pl.LazyFrame(schema=schema)) for each in expressions)
        return None if is_relied_on else _Recast.between(dtype, pl.Int64)
    is_label = any(column.is_label for column in readers)
    if dtype == pl.UInt64 and not is_label and not any(map(calls_python, expressions)):  # NumPy has no Int128
        return _Recast.between(dtype, pl.Int128)
    offset = dict(readers[0].offsets).get(position)
    if isinstance(dtype, pl.Datetime) and offset is not None:
        return _recast_at_offset(name, dtype, offset, readers)
    # An infinite date compares as it should, so an expression that compares it is taken to have seen to it.
    if dtype in (pl.Date, pl.Datetime) and not all(name in compared(each) for each in expressions):
        return _Recast.checked(dtype, partial(finite_dates, repr(name)))
    if _has_numbers_for_categories(dtype) and any(name in cast_to_numbers(each) for each in expressions):
        return _Recast.between(dtype, pl.String)  # polars 1 would give the codes, and polars 2 refuses
    return None


@dataclass(frozen=True)
class Query:
    """`before` changes some of a frame's columns for `columns` to be computed, and `after` changes them back."""

    before: list[pl.Expr]
    columns: list[pl.Expr]
    after: list[pl.Expr]

    def select(self, frame: FrameT) -> FrameT:
        return (frame.with_columns(self.before) if self.before else frame).select(self.columns)


@dataclass(frozen=True)
class Projection:
    """The columns in use, under internal names, so that no name of the user's can collide or be a pattern."""

    columns: dict[str, Column]

    @cached_property
    def inputs(self) -> list[int]:
        return sorted({position for column in self.columns.values() for position in column.inputs})

    @property
    def context(self) -> pl.Schema | None:
        return next((column.context for column in self.columns.values() if column.context is not None), None)

    def _recasts(self, schema: pl.Schema, positions: Sequence[int]) -> dict[int, _Recast]:
        """By place in the schema."""
        recasts = {}
        computed = [column for column in self.columns.values() if column.is_computed]
        for place, (position, name) in enumerate(zip(positions, schema, strict=True)):
            readers = [column for column in computed if position in column.inputs]
            recast = _recast(position, name, schema, readers) if readers else None
            if recast is not None and self._selectors_agree(schema, recast.there(pl.nth(place))):
                recasts[place] = recast
        return recasts

    def _selectors_agree(self, schema: pl.Schema, changed: pl.Expr) -> bool:
        """A selector that goes by type must pick the same columns after the change."""
        outline = pl.LazyFrame(schema=schema)
        return all(
            selected(column.expression, outline) == selected(column.expression, outline.with_columns(changed))
            for column in self.columns.values()
            if column.expression is not None and column.context is not None
        )

    def query(self, schema: pl.Schema, positions: Sequence[int]) -> Query:
        """For a frame of this schema, which holds the user's columns at these positions."""
        recasts = self._recasts(schema, positions)
        before = [recast.there(pl.nth(place)) for place, recast in recasts.items()]
        after = {place: recast.back(pl.nth(place)) for place, recast in recasts.items()}

        def computed(column: Column) -> pl.Expr:
            if column.expression is None or (not column.is_computed and len(column.inputs) == 1):
                place = positions.index(column.inputs[0])
                if column.extension is not None:
                    stored = after.get(place, pl.nth(place))
                    return column.extension.decoded(stored, schema.dtypes()[place], is_label=column.is_label)
                return after.get(place, pl.nth(place))
            if column.translate is not None:
                return column.translate(
                    pl.LazyFrame(schema=schema).select(pl.nth(positions.index(at)) for at in column.inputs)
                )
            widen = as_wide_label if column.is_label else with_wide_arithmetic
            expression = widen(column.expression, pl.LazyFrame(schema=schema).with_columns(before))
            return expression if column.output is None else pl.struct(expression).struct[column.output]

        columns = [computed(column).alias(name) for name, column in self.columns.items()]
        return Query(before, columns, list(after.values()))

    def select(self, inputs: FrameT) -> FrameT:
        """The columns in use, from a frame that holds only their inputs."""
        positions: Sequence[int] = self.inputs
        if (context := self.context) is not None:
            # A selector must see every column. Those that it will not pick are stood in for by nulls.
            inputs = inputs.select(
                (pl.nth(positions.index(position)) if position in positions else pl.lit(None, dtype)).alias(name)
                for position, (name, dtype) in enumerate(context.items())
            )
            positions = range(len(context))
        return self.query(inputs.collect_schema(), positions).select(inputs)
