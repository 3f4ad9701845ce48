"""The columns in use, by role, under internal names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from binsframe.errors import BinsError
from binsframe.sample.numbers import Axis, is_text
from binsframe.sources.extensions import Extension
from binsframe.sources.projection import Column, Projection
from binsframe.sources.source import Step

WEIGHT, FREQUENCY = "weight", "frequency"
OFFSET, EXPOSURE = "offset", "exposure"
TREATMENT = "effect_of"
TIME = "NeweyWest"  # the role of a cluster column whose levels are periods
INPUT = "input"  # the role of a column from which a control is computed


@dataclass(frozen=True)
class Variable:
    """A column in one role."""

    alias: str  # its name in a batch
    role: str
    column: Column
    is_key: bool = False  # it labels groups or levels; the others are numbers
    is_inferred_key: bool = False  # a control that is a key only because it is text
    dtype: pl.DataType = field(default_factory=pl.Null)
    decimals: int | None = None  # at which its values are compared, if some differ by rounding alone
    levels: tuple[str, ...] = ()  # of a text x, which is read as the position of its level
    is_presence: bool = False  # it is read as whether it is missing
    made_of: tuple[Variable, ...] = ()  # the parts of the interaction, if it is one of its slopes
    step: Step | None = None  # which computes it from them

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def what(self) -> str:
        return f"{self.role}: {self.name!r}"

    @property
    def axis(self) -> Axis:
        return Axis(self.name, self.dtype, self.column.offset, self.levels)

    def typed(self, schema: pl.Schema) -> Variable:
        dtype = schema[self.alias]
        inferred = self.role in ("controls", TREATMENT) and not self.is_key and is_text(dtype)
        if self.is_key and dtype == pl.Object:
            raise BinsError(f"{self.what} holds Python objects, which cannot be compared. Cast it to text.")
        if Extension.of_polars(dtype) is not None:
            raise BinsError(f"{self.what} has the extension type {dtype}, which is read only from a plain column.")
        if self.role in ("y", "weights", "freq_weights", OFFSET, EXPOSURE) and dtype in (pl.Date, pl.Datetime):
            raise BinsError(f"{self.what} holds dates, and needs to hold numbers. Subtract a starting date.")
        return replace(self, dtype=dtype, is_key=self.is_key or inferred, is_inferred_key=inferred)


Term = tuple[Variable, ...]  # one column, or the interaction of several


def aliases(variables: Iterable[Variable]) -> tuple[str, ...]:
    return tuple(variable.alias for variable in variables)


def parts_of(term: Term) -> Term:
    """The columns that were read for a control."""
    return term[0].made_of or term


def all_parts(terms: Iterable[Term]) -> list[Variable]:
    return list({part.alias: part for term in terms for part in parts_of(term)}.values())


def term_name(term: Term) -> str:
    typed = term[0].column.interaction if len(term) > 1 else None
    return typed or " × ".join(variable.name for variable in term)


@dataclass(frozen=True)
class Roles:
    outcomes: tuple[Variable, ...]
    axes: tuple[Variable, ...]  # x, or a surface's x1 and x2
    controls: tuple[Term, ...]
    absorb: tuple[Term, ...]
    by: tuple[Variable, ...]
    clusters: tuple[Term, ...]
    weights: tuple[Variable, ...]  # of either kind, or both
    offsets: tuple[Variable, ...] = ()  # an offset, an exposure, or both; once the rows are read, their sum
    doses: tuple[Variable, ...] = ()  # a treatment; once the rows are read, a factor gives way to its arms' dummies
    reference_arm: str = ""  # of such a factor, in words
    rates: tuple[Variable, ...] = ()  # each outcome without its offset, if bins are selected on that
    inputs: tuple[Variable, ...] = ()  # of the controls that `at` moves. They stay as read, and rule no row out.
    input_names: Mapping[str, int] = field(default_factory=dict)  # the positions of all the controls' inputs

    @property
    def x(self) -> Variable:
        return self.axes[0]

    @property
    def numeric(self) -> tuple[Variable, ...]:
        return tuple(term[0] for term in self.controls if not term[0].is_key)

    @property
    def categorical(self) -> tuple[Term, ...]:
        return tuple(term for term in self.controls if term[0].is_key)

    @property
    def has_periods(self) -> bool:
        return any(term[0].role == TIME for term in self.clusters)

    @property
    def arms(self) -> range:
        """There is a curve for each dose, or one without any."""
        return range(len(self.doses) or 1)

    @property
    def parts(self) -> list[Variable]:
        return all_parts(self.controls)

    @property
    def variables(self) -> tuple[Variable, ...]:
        terms = (self.outcomes, self.axes, *self.controls, *self.absorb, self.by, *self.clusters, self.weights)
        return tuple(variable for term in (*terms, self.offsets, self.doses, self.rates) for variable in term)

    @property
    def projection(self) -> Projection:
        return Projection({variable.alias: variable.column for variable in (*self.variables, *self.inputs)})

    def selected_on(self, outcome: Variable) -> Variable:
        return self.rates[aliases(self.outcomes).index(outcome.alias)] if self.rates else outcome

    def has(self, weight: str) -> bool:
        return weight in aliases(self.weights)

    def typed(self, schema: pl.Schema) -> Roles:
        return self.changed(lambda variable: variable.typed(schema))

    def changed(self, change: Callable[[Variable], Variable]) -> Roles:
        def each(variables: Term) -> Term:
            return tuple(map(change, variables))

        return Roles(
            outcomes=each(self.outcomes),
            axes=each(self.axes),
            controls=tuple(map(each, self.controls)),
            absorb=tuple(map(each, self.absorb)),
            by=each(self.by),
            clusters=tuple(map(each, self.clusters)),
            weights=each(self.weights),
            offsets=each(self.offsets),
            doses=each(self.doses),
            reference_arm=self.reference_arm,
            inputs=each(self.inputs),
            input_names=self.input_names,
        )
