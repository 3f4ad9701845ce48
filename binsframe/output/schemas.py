"""The columns of every result. They never depend on the options, and once released they never change."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from binsframe.sample.numbers import Axis
from binsframe.sample.sample import Sample
from binsframe.sources.frame import Frame

Kind = Literal["text", "int", "float", "bool", "x"]  # "x" is a number in x's units
Schema = dict[str, Kind]


def _schema(spelled: str) -> Schema:
    kinds: dict[str, Kind] = {"s": "text", "i": "int", "f": "float", "b": "bool", "x": "x"}
    return {item[:-2]: kinds[item[-1]] for item in spelled.split()}


CURVE = _schema(
    "layer:s bin:i x:x estimate:f std_error:f conf_low:f conf_high:f n:i bin_left:x bin_right:x segment:i "
    "degree:i smoothness:i deriv:i conf_level:f scale:s series:s model:s outcome:s term:s"
)
DIFF = _schema("group:s reference:s") | CURVE
TEST = _schema(
    "null:s statistic:f p_value:f x_at_max:x metric:s nbins:i nobs:i degree:i smoothness:i deriv:i "
    "model:s outcome:s term:s"
)
PWC = _schema(
    "group:s reference:s null:s statistic:f p_value:f p_holm:f x_at_max:x metric:s nbins_group:i "
    "nbins_reference:i nobs_group:i nobs_reference:i deriv:i model:s outcome:s term:s"
)
SELECT = _schema(
    "nbins:i method:s chosen:b degree:i smoothness:i nbins_rot:i nbins_dpi:i bias2_rot:f variance_rot:f "
    "bias2_dpi:f variance_dpi:f nobs:i n_distinct:i n_clusters:i outcome:s term:s"
)
GLANCE = _schema(
    "nobs:i n_dropped:i n_singletons:i n_distinct:i n_distinct_estimated:b n_clusters:i nbins:i method:s "
    "ties_skipped:b degree:i smoothness:i deriv:i vcov:s conf_level:f critical_value:f converged:b iterations:i "
    "model:s outcome:s term:s"
)
COEFFICIENTS = _schema("term:s estimate:f std_error:f statistic:f p_value:f conf_low:f conf_high:f model:s outcome:s")
AT = _schema("term:s value:f")
GRID = _schema("x:x")


@dataclass(frozen=True)
class Publisher:
    """Builds result frames of the user's kind. It holds the groups' labels, and no rows."""

    axis: Axis
    groups: dict[str, pl.Series]  # the series keep internal names, which polars cannot take for patterns
    export_grouped: Callable[[pl.DataFrame], Any]
    export_plain: Callable[[pl.DataFrame], Any]

    @classmethod
    def of(cls, frame: Frame, sample: Sample) -> Publisher:
        by = sample.roles.by
        groups = {variable.name: sample.keys[variable.alias].cast(variable.dtype) for variable in by}
        return cls(
            sample.roles.x.axis, groups, frame.exporter([variable.column for variable in by]), frame.exporter([])
        )

    def _column(self, kind: Kind, values: Any) -> pl.Series:
        if kind == "text":
            return values if isinstance(values, pl.Series) else pl.Series(values, dtype=pl.String)
        if kind == "bool":
            return pl.Series(values, dtype=pl.Boolean)
        numbers = np.array(values, dtype=float)
        numbers[~np.isfinite(numbers)] = np.nan
        if kind == "x":
            return self.axis.series(numbers)
        if kind == "int" and not np.isnan(numbers).any():
            return pl.Series(numbers.astype(np.int64))
        column = pl.Series(numbers, nan_to_null=True)
        return column.cast(pl.Int64) if kind == "int" else column

    def polars(self, schema: Schema, columns: Mapping[str, Any], groups: Any | None) -> pl.DataFrame:
        """`groups` gives each row's group, and None leaves the grouping columns out."""
        result = {}
        for given, labels in self.groups.items() if groups is not None else ():
            name = given
            while name in schema or name in result or (name != given and name in self.groups):
                name += "_by"
            result[name] = labels.gather(np.asarray(groups, dtype=np.int64))
        return pl.DataFrame(result | {name: self._column(kind, columns[name]) for name, kind in schema.items()})

    def frame(self, schema: Schema, columns: Mapping[str, Any], groups: Any | None) -> Any:
        return (self.export_plain if groups is None else self.export_grouped)(self.polars(schema, columns, groups))

    def from_rows(self, schema: Schema, rows: Sequence[Mapping[str, Any]], groups: Sequence[int] | None) -> Any:
        """Every result names x in `term`, unless its rows give that column another meaning."""
        columns = {name: [row.get(name, self.axis.name if name == "term" else None) for row in rows] for name in schema}
        return self.frame(schema, columns, groups)
