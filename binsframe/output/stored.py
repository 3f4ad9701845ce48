"""The columns of a result frame, however it was stored."""

from __future__ import annotations

import pandas as pd
import polars as pl

from binsframe.errors import BinsError
from binsframe.sample.labels import labels_as_text
from binsframe.sample.numbers import is_text, spells_missing
from binsframe.sources.frame import Frame

_OFFSET = r"(:\d\d(?:\.\d+)?)\s*(?:Z|(?<sign>[+-])(?<hours>\d\d)(?::?(?<minutes>\d\d))?(?::?(?<seconds>\d\d))?)\s*$"


def column_names(frame: Frame) -> list[str]:
    return [str(label).removeprefix("\ufeff") for label in frame.labels]


def text_of(column: pl.Series) -> pl.Series:
    return labels_as_text(column).replace("", None)


def _moments(text: pl.Series) -> pl.Series:
    try:
        moments = pd.to_datetime(text.to_pandas(), format="ISO8601", utc=True)
    except ValueError as error:
        raise BinsError("x or a bin's edge mixes dates with other text. Parse those columns first.") from error
    return pl.from_pandas(moments).alias(text.name)


def _dates_as_text(column: pl.Series) -> pl.Series | None:
    """A CSV file gives dates back as text."""
    if not is_text(column.dtype):
        return None
    text = column.cast(pl.String)
    text = text.set(spells_missing(text).fill_null(False), None)
    return text if text.str.contains(r"^\s*\d{4}-\d\d-\d\d").any() else None


def clock_times(column: pl.Series) -> pl.Series:
    """Times as a clock in their own zone shows them. Other values are left as they are."""
    if (text := _dates_as_text(column)) is not None:
        column = _moments(text.str.replace(_OFFSET, "${1}"))
    return column.dt.replace_time_zone(None) if column.dtype == pl.Datetime else column


def instants(column: pl.Series) -> pl.Series | None:
    """Times with their zone, or None if these values have no zone."""
    if (text := _dates_as_text(column)) is not None and text.str.contains(_OFFSET).any():
        # pandas writes offsets with seconds, as zones had before standard time, and cannot read them back.
        offsets = text.str.extract_groups(_OFFSET).struct.unnest()
        lengths = {unit: pl.col(unit).cast(pl.Int64).fill_null(0) for unit in ("hours", "minutes", "seconds")}
        length = pl.duration(hours=lengths["hours"], minutes=lengths["minutes"], seconds=lengths["seconds"])
        ahead = offsets.select(pl.when(pl.col("sign") == "-").then(-length).otherwise(length)).to_series()
        return (clock_times(column) - ahead).dt.replace_time_zone("UTC")
    return column if getattr(column.dtype, "time_zone", None) else None
