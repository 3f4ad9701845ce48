"""The step that sets some variables in every row, and forms the controls from them again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from binsframe.sample.cleaning import parse
from binsframe.sample.sample import Sample
from binsframe.sample.translation import product
from binsframe.sample.variables import Variable
from binsframe.sources.expressions import is_elementwise, selected
from binsframe.sources.projection import Column, Projection
from binsframe.sources.source import Step
from binsframe.sources.widening import rebuilt


def _first_values(alias: str, batch: pl.DataFrame) -> list[pl.Series]:
    return [batch[alias].head(1)]


def by_row(sample: Sample, column: Column, numbers: dict[str, float]) -> Column | None:
    """A computed column as a function of one row's inputs, if it is one. `numbers` stand for parts of a product."""
    inputs = [own for own in sample.roles.inputs if own.column.inputs[0] in column.inputs]
    schema = {own.name: own.dtype for own in inputs if own.column.expression is None}
    if column.expression is None or len(schema) < len(column.inputs):
        return None
    if column.multiplied:
        parts = [
            Column(own.name, (), pl.lit(numbers[own.name])) if own.name in numbers else own for own in column.multiplied
        ]
        return replace(column, translate=partial(product, column.name, parts))

    def constant(node: pl.Expr) -> pl.Expr | None:
        for own in inputs:
            if own.column.expression is not None and node.meta.eq(own.column.expression):
                values = pl.concat(sample.rows.reduce("setting the controls", partial(_first_values, own.alias)))
                return pl.lit(values[0], values.dtype)
        return None

    outline = pl.LazyFrame(schema=column.context or schema)
    if column.is_term or is_elementwise(column.expression, outline):
        return column
    expression = rebuilt(column.expression, constant)
    return replace(column, expression=expression) if is_elementwise(expression, outline) else None


def _computed(part: Variable, inputs: pl.DataFrame) -> pl.Series:
    """Null where it has no value. A label has none if its type cannot hold it."""
    column, undefined = part.column, pl.Series(dtype=part.dtype).extend_constant(None, inputs.height)
    if column.expression is not None and column.context is not None:
        schemas = column.context, {**column.context, **inputs.schema}
        if len({tuple(selected(column.expression, pl.LazyFrame(schema=own))) for own in schemas}) > 1:
            return undefined  # a selector that goes by type has lost a column to a fraction
    try:
        values = Projection({part.alias: column}).select(inputs).to_series()
    except Exception:  # a user's function may raise anything at a value that it has not met
        return undefined
    if len(values) < inputs.height:
        values = values.new_from_index(0, inputs.height)
    if not part.is_key or values.dtype == part.dtype:
        return values
    labels = values.cast(part.dtype, strict=False)
    return labels if labels.cast(values.dtype).equals(values) else undefined


@dataclass(frozen=True)
class Forming:
    values: dict[str, pl.Series]  # one for each column of a batch that is set, by alias
    inputs: tuple[Variable, ...]  # in the frame's order
    computed: tuple[Variable, ...]
    slopes: tuple[Step, ...]

    def __call__(self, batch: pl.DataFrame) -> pl.DataFrame:
        every_row = pl.zeros(batch.height, pl.UInt32, eager=True)
        batch = batch.with_columns(value.gather(every_row).alias(alias) for alias, value in self.values.items())
        for part in self.computed:
            inputs = {own.name: batch[own.alias] for own in self.inputs if own.column.inputs[0] in part.column.inputs}
            values = _computed(part, pl.DataFrame(inputs)).alias(part.alias)
            batch = batch.with_columns(parse((part,), values.to_frame()))
        for step in self.slopes:
            batch = step(batch)
        return batch
