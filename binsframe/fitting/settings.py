"""The value that `at` gives a variable: the one that the user named, or its median or commonest level."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.request.values import is_number
from binsframe.sample.labels import find_label, first_moment
from binsframe.sample.numbers import Axis, from_iso, is_text, to_float
from binsframe.sample.order.statistics import weighted_quantiles
from binsframe.sample.profile import weight_of
from binsframe.sample.sample import Sample
from binsframe.sample.variables import INPUT, Variable
from binsframe.sources.text import as_strings
from binsframe.sources.totals import Table, tabulate


def finite_number(axis: Axis, key: str, value: Any) -> float:
    [number] = axis.floats([value], f"at[{key!r}]")
    if not abs(number) < 1e100:
        raise BinsError(f"at[{key!r}] must be finite, not {number}.")
    return float(number)


def commonest(masses: Array) -> int:
    return int(np.argmax(masses >= masses.max() * (1 - 1e-12)))


def _weighted_values(variable: Variable, batch: pl.DataFrame) -> pl.DataFrame:
    batch = batch.with_columns(to_float(batch[variable.alias], variable.what).alias("value"))
    weight = weight_of(batch)
    values = batch.select("value") if weight is None else batch.select("value", mass=weight)
    return values.filter(pl.col("value").is_finite()) if variable.role == INPUT else values  # as under fill_null


def pooled_median(sample: Sample, variable: Variable) -> float:
    rows, mass = sample.rows.map(partial(_weighted_values, variable)), "mass" if sample.roles.weights else None
    if variable.role == INPUT and not rows.reduce("counting values", len):
        return np.nan
    return float(weighted_quantiles(rows, "value", mass, np.array([0.5]))[0])


def _tabulate_labels(variable: Variable, batch: pl.DataFrame) -> Table:
    labels = batch[variable.alias] if variable.is_key else as_strings(batch[variable.alias])
    return tabulate(batch.with_columns(label=labels).drop_nulls("label"), ["label"], {"mass": weight_of(batch)})


def _labels(sample: Sample, variable: Variable) -> pl.DataFrame | None:
    """Those of a factor, or of an input that is text, with their weights."""
    if not (variable.is_key or (variable.role == INPUT and is_text(variable.dtype))):
        return None
    return sample.rows.reduce("finding levels", partial(_tabulate_labels, variable)).sorted()


def _are_numbers(variable: Variable, labels: pl.DataFrame) -> bool:
    """Text that a term computes with."""
    with suppress(BinsError):
        return not variable.is_key and to_float(labels["label"], "").is_finite().any()
    return False


def typical_value(sample: Sample, variable: Variable) -> Any:
    """None if it is missing in every row."""
    labels = _labels(sample, variable)
    if labels is not None and not _are_numbers(variable, labels):
        return labels["label"][commonest(labels["mass"].to_numpy())] if labels.height else None
    return variable.axis.series(np.array([pooled_median(sample, variable)])).item()


def setting(sample: Sample, variable: Variable, key: str, value: Any) -> pl.Series:
    """The value as a batch would hold it."""
    if (labels := _labels(sample, variable)) is not None:
        try:
            place = find_label(value, labels.select("label").rows(), f"at[{key!r}]", variable.column.offset)
            label = labels["label"].slice(place, 1)
            return label if variable.is_key else label.cast(variable.dtype)
        except BinsError:
            if not (is_number(value) and _are_numbers(variable, labels)):
                raise
    if variable.axis.is_date:
        value = first_moment(from_iso(value))  # as a factor, the same column may have periods for labels
    number = finite_number(variable.axis, key, value)
    return variable.axis.in_own_type(number) if variable.role == INPUT else pl.Series([number])
