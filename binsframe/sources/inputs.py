"""Recognise a user's frame, and read a small one whole."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from binsframe.errors import BinsError
from binsframe.sources.arrow import DatasetFrame, TableFrame
from binsframe.sources.forks import refuse_if_stalled
from binsframe.sources.frame import Frame
from binsframe.sources.pandas import PandasFrame
from binsframe.sources.polars import PolarsFrame
from binsframe.sources.progress import Progress
from binsframe.sources.projection import Column, Projection
from binsframe.sources.unstable import check_flags
from binsframe.sources.zones import on_own_clock

_AXIS = re.compile(r"x[12]?|x_at_max|bin[12]?_(left|right)")  # the columns of a result that hold values of x
# Those that leave the rows where they are come first.
_CONVERSIONS = ("to_frame", "to_spark", "to_native", "to_polars", "to_dataframe", "to_pandas", "toPandas")


def _is_instance(data: object, module: str, name: str) -> bool:
    """A library that has not been imported has made no frame."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _with_conversion(kind: type) -> str:
    """A refused type's package and name, and the call that makes a frame of it."""
    package = kind.__module__.partition(".")[0]
    name = f"a {kind.__name__}" if package == "builtins" else f"{package}'s {kind.__name__}"
    if method := next((method for method in _CONVERSIONS if hasattr(kind, method)), None):
        return f"{name}. Convert it with .{method}()."
    is_table = hasattr(kind, "__arrow_c_stream__") or issubclass(kind, dict | np.ndarray)
    return f"{name}. Convert it with polars.DataFrame(...)." if is_table else f"{name}."


def as_frame(data: object, what: str = "binsframe") -> Frame:
    refuse_if_stalled()
    check_flags()
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return PolarsFrame(data)
    if isinstance(data, pd.DataFrame):
        return PandasFrame(data)
    if type(data).__module__.startswith("dask") and type(data).__name__ == "DataFrame":
        from binsframe.sources.dask import DaskFrame

        return DaskFrame(data)
    if isinstance(data, pa.Table):
        return TableFrame(data)
    if _is_instance(data, "pyarrow.dataset", "Dataset"):
        return DatasetFrame(data)
    if _is_instance(data, "duckdb", "DuckDBPyRelation"):
        from binsframe.sources.duckdb import DuckDBFrame

        return DuckDBFrame(data)
    if _is_instance(data, "pyspark.sql", "DataFrame"):
        from binsframe.sources.spark import SparkFrame

        return SparkFrame(data)
    raise BinsError(
        f"{what} needs a polars, pandas or Dask frame, a Spark DataFrame, a pyarrow Table or Dataset, or a DuckDB "
        f"relation, not {_with_conversion(type(data))}"
    )


def read_columns(frame: Frame, positions: Iterable[int], *, as_labels: bool = True) -> list[pl.Series]:
    """Columns, under internal names, of a frame known to be small, such as fitted values or a curve frame."""
    if not frame.has_row_order:
        raise BinsError("A result or fitted values must keep their rows in order, as Spark does not. Call .toPandas().")
    columns = {
        f"c{at}": Column(str(frame.labels[at]), (at,), is_label=as_labels, extension=frame.extension(at))
        for at in positions
    }
    rows = frame.open(Projection(columns), Progress(False), numbered=False)[0].collect()
    offsets = (
        frame.offset(column.inputs[0]) if as_labels and _AXIS.fullmatch(column.name) else None
        for column in columns.values()
    )
    return list(map(on_own_clock, rows.get_columns(), offsets))
