"""A label as text."""

from __future__ import annotations

import datetime as dt
import decimal

import numpy as np
import polars as pl

LABELS_REMEDY = "read the file with convert_categoricals=False"
_DIGITS_AS_TYPED = 12  # a single-precision decimal has more once it is a double


def _decoded(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def exact_text(value: object) -> str:
    """As `as_text`, but a number keeps every digit."""
    if isinstance(value, decimal.Decimal) and value.is_finite() and value == value.to_integral_value():
        return str(int(value))
    if not isinstance(value, float | np.floating):
        return as_text(value)
    number = float(value)
    # pandas holds whole numbers as floats once one is missing.
    return str(int(number)) if number.is_integer() and abs(number) < 2**53 else str(number)


def as_text(value: object) -> str:
    """The same text for the same label, whichever library or type held it."""
    if isinstance(value, bytes):
        return _decoded(value)
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, float | np.floating):
        number = float(value)
        is_long = not number.is_integer() and float(f"{number:.{_DIGITS_AS_TYPED}g}") != number
        was_single = is_long and float(np.float32(number)) == number
        return str(np.float32(number)) if was_single else exact_text(number)
    if isinstance(value, dt.datetime) and value.tzinfo is None and value.time() == dt.time():
        return str(value.date())
    return str(value)


def as_strings(column: pl.Series) -> pl.Series:
    """`exact_text` for a column, converting each distinct value once."""
    if column.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Null) or column.null_count() == len(column):
        return column.cast(pl.String)
    values = column.drop_nulls().unique()
    return column.replace_strict(values, pl.Series(map(exact_text, values), dtype=pl.String), default=None)
