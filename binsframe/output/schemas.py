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

Kind = Literal["text", "int", "float", "bool", "x", "x2"]  # the last two are numbers in an axis's own type
Schema = dict[str, Kind]
SPECIFICATION, LEVEL = "specification", "level"  # a first column of several formulas, and a last one of a text x

# A name has the same kind in every frame. Those not listed are floats.
_NAMES_BY_KIND: dict[Kind, str] = {
    "text": ("layer scale series model outcome term group reference null metric method vcov term1 term2"),
    "int": (
        "bin n segment degree smoothness deriv nbins nobs nbins_group nbins_reference nobs_group nobs_reference "
        "nbins_rot nbins_dpi n_distinct n_clusters n_dropped n_singletons n_missing iterations bin1 bin2"
    ),
    "bool": ("chosen n_distinct_estimated ties_skipped converged"),
    "x": ("x x_reference bin_left bin_right x_at_max x1 bin1_left bin1_right"),
    "x2": ("x2 bin2_left bin2_right"),
}
_KINDS = {name: kind for kind, names in _NAMES_BY_KIND.items() for name in names.split()}


def _schema(names: str) -> Schema:
    return {name: _KINDS.get(name, "float") for name in names.split()}


CURVE = _schema(
    "layer bin x estimate std_error conf_low conf_high n bin_left bin_right segment degree smoothness deriv "
    "conf_level scale series model outcome term"
)
DIFF = _schema("group reference") | CURVE
SURFACE = _schema(
    "bin1 bin2 x1 x2 estimate std_error conf_low conf_high band_low band_high conf_level n bin1_left bin1_right "
    "bin2_left bin2_right scale series model outcome term1 term2"
)
TEST = _schema("null statistic p_value x_at_max metric nbins nobs degree smoothness deriv model outcome term")
PWC = _schema(
    "group reference null statistic p_value p_holm x_at_max metric nbins_group nbins_reference nobs_group "
    "nobs_reference deriv model outcome term"
)
SELECT = _schema(
    "nbins method chosen degree smoothness nbins_rot nbins_dpi bias2_rot variance_rot bias2_dpi variance_dpi nobs "
    "n_distinct n_clusters outcome term"
)
GLANCE = _schema(
    "nobs n_dropped n_singletons n_distinct n_distinct_estimated n_clusters nbins method ties_skipped degree "
    "smoothness deriv vcov conf_level critical_value converged iterations model outcome term"
)
CONTRAST = _schema(
    "layer x x_reference estimate std_error statistic p_value conf_low conf_high conf_level degree smoothness deriv "
    "scale series model outcome term"
)
COEFFICIENTS = _schema("term estimate std_error statistic p_value conf_low conf_high model outcome")
SCREEN = _schema("term r2 r2_linear r2_missing p_constant p_linear p_holm nbins nobs n_missing outcome")
AT = _schema("term value")
GRID = _schema("x")


@dataclass(frozen=True)
class Publisher:
    """Builds result frames of the user's kind. It holds the groups' labels, and no rows."""

    axes: tuple[Axis, ...]
    groups: dict[str, pl.Series]  # the series keep internal names, which polars cannot take for patterns
    export_grouped: Callable[[pl.DataFrame], Any]
    export_plain: Callable[[pl.DataFrame], Any]
    reserved: tuple[str, ...]  # names that a grouping column must leave to one that may be added

    @classmethod
    def of(cls, frame: Frame, sample: Sample, reserved: tuple[str, ...] = ()) -> Publisher:
        by = sample.roles.by
        groups = {variable.name: sample.keys[variable.alias].cast(variable.dtype) for variable in by}
        return cls(
            tuple(variable.axis for variable in sample.roles.axes),
            groups,
            frame.exporter([variable.column for variable in by]),
            frame.exporter([]),
            (*reserved, LEVEL) if sample.roles.x.levels else reserved,
        )

    @property
    def axis(self) -> Axis:
        return self.axes[0]

    def _column(self, kind: Kind, values: Any) -> pl.Series:
        if kind == "text":
            return values if isinstance(values, pl.Series) else pl.Series(values, dtype=pl.String)
        if kind == "bool":
            return pl.Series(values, dtype=pl.Boolean)
        numbers = np.asarray(values, dtype=float)
        if (is_infinite := np.isinf(numbers)).any():
            numbers = np.where(is_infinite, np.nan, numbers)
        if kind in ("x", "x2"):
            return self.axes[0 if kind == "x" else 1].series(numbers)
        column = pl.Series(numbers, nan_to_null=True)
        return column.cast(pl.Int64) if kind == "int" else column

    def polars(self, schema: Schema, columns: Mapping[str, Any], groups: Any | None) -> pl.DataFrame:
        """`groups` gives each row's group, and None leaves the grouping columns out."""
        result: dict[str, pl.Series] = {}
        for given, labels in self.groups.items() if groups is not None else ():
            name = given
            while name in (*schema, *self.reserved, *result) or (name != given and name in self.groups):
                name += "_by"
            result[name] = labels.gather(np.asarray(groups, dtype=np.int64))
        result |= {name: self._column(kind, columns[name]) for name, kind in schema.items()}
        if self.axis.levels and "layer" in schema:
            places = result["bin" if "bin" in schema else "x"].cast(pl.Int64)
            result[LEVEL] = places.replace_strict(
                dict(enumerate(self.axis.levels, 1)), default=None, return_dtype=pl.String
            )
        return pl.DataFrame(result)

    def frame(self, schema: Schema, columns: Mapping[str, Any], groups: Any | None) -> Any:
        return (self.export_plain if groups is None else self.export_grouped)(self.polars(schema, columns, groups))

    def columns(self, schema: Schema, rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """Every result names x in `term`, unless its rows give that column another meaning."""
        return {name: [row.get(name, self.axis.name if name == "term" else None) for row in rows] for name in schema}

    def from_rows(self, schema: Schema, rows: Sequence[Mapping[str, Any]], groups: Sequence[int] | None) -> Any:
        return self.frame(schema, self.columns(schema, rows), groups)
