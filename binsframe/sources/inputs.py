"""Recognise a user's frame, and read a small one whole."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd
import polars as pl

from binsframe.errors import BinsError
from binsframe.sources.frame import Column, Frame, Projection
from binsframe.sources.pandas import PandasFrame
from binsframe.sources.polars import PolarsFrame
from binsframe.sources.progress import Progress


def as_frame(data: object, what: str = "binsframe") -> Frame:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return PolarsFrame(data)
    if isinstance(data, pd.DataFrame):
        return PandasFrame(data)
    if type(data).__module__.startswith("dask") and type(data).__name__ == "DataFrame":
        from binsframe.sources.dask import DaskFrame

        return DaskFrame(data)
    raise BinsError(f"{what} needs a polars, pandas or Dask frame, not a {type(data).__name__}.")


def read_columns(frame: Frame, positions: Iterable[int]) -> list[pl.Series]:
    """Columns, under internal names, of a frame known to be small, such as fitted values or a curve frame."""
    columns = {f"c{position}": Column(str(frame.labels[position]), (position,)) for position in positions}
    rows = frame.open(Projection(columns), Progress(False), numbered=False)[0].collect()
    return rows.get_columns()
