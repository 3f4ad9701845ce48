"""A label as text."""

from __future__ import annotations

import datetime as dt

import numpy as np


def as_text(value: object) -> str:
    """The same text for the same label, whichever library or type held it."""
    if hasattr(value, "to_timestamp"):  # a pandas period, which is read as its first moment
        value = value.to_timestamp()
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, float | np.floating):
        # pandas holds whole numbers as floats once one is missing, and 0.1 may have been a Float32.
        number = float(value)
        if number.is_integer() and abs(number) < 2**53:
            return str(int(number))
        return str(np.float32(number) if abs(number) < 1e38 and float(np.float32(number)) == number else number)
    if isinstance(value, dt.datetime) and value.tzinfo is None and value.time() == dt.time():
        return str(value.date())
    return str(value)
