"""A surface frame, read into the panels and cells that a heat map draws."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from binsframe.errors import BinsError, listing
from binsframe.output import schemas
from binsframe.output.figures.naming import Names
from binsframe.output.figures.options import Style
from binsframe.output.figures.reading import Curves, extra_columns, typed_columns, with_keys
from binsframe.output.figures.ruler import Ruler
from binsframe.output.stored import column_names
from binsframe.sources.frame import Frame

DIGITS = {"x": "1", "y": "2"}  # of the frame's columns for each axis
_NEEDED = ("bin1", "bin2", "x1", "x2", "estimate", "bin1_left", "bin1_right", "bin2_left", "bin2_right")


@dataclass(frozen=True)
class Cells:
    """`rows` has the surface columns, with both variables as floats, and `panel`."""

    rows: pl.DataFrame
    rulers: dict[str, Ruler]

    @property
    def panels(self) -> list[str]:
        return self.rows["panel"].unique(maintain_order=True).to_list()

    def of(self, panel: str) -> Cells:
        return Cells(self.rows.filter(panel=panel), self.rulers)

    def along(self, axis: str) -> Curves:
        """The cells as dots against one variable, for what a heat map shares with a curve."""
        digit = DIGITS[axis]
        names = {"x": "x{}", "term": "term{}", "bin": "bin{}", "bin_left": "bin{}_left", "bin_right": "bin{}_right"}
        columns = {name: pl.col(own.format(digit)) for name, own in names.items()}
        rows = self.rows.with_columns(layer=pl.lit("dots"), deriv=0, **columns)
        return Curves(rows, self.rulers[axis], [], is_difference=False)


def is_surface(frame: Frame) -> bool:
    names = set(column_names(frame))
    return {"bin1", "bin2"} <= names and not {"layer", "x"} <= names


def read_cells(frame: Frame, style: Style) -> Cells:
    names = column_names(frame)
    if absent := [name for name in _NEEDED if name not in names]:
        raise BinsError(f"A heat map needs {listing(map(repr, absent))} of the frame that surface returns. Keep them.")
    columns, rulers = typed_columns(frame, names, schemas.SURFACE, {"x": "x1", "x2": "x2"})
    by, facets = (extra_columns(frame, role, getattr(style, role), columns) for role in ("by", "facet"))
    rows = pl.DataFrame(columns).drop_nulls(["bin1", "bin2", "x1", "x2"])
    if not rows["estimate"].is_finite().any():
        raise BinsError("The frame has no cell with an estimate to draw. Was it filtered to nothing?")
    # What would be several series of a curve cannot overlay here.
    title = pl.concat_str(pl.col("panel", "key").replace("", None), separator=", ", ignore_nulls=True)
    rows = with_keys(rows, by, facets).with_columns(panel=title, key=pl.lit(""))
    if rows.select("panel", "bin1", "bin2").is_duplicated().any():
        raise BinsError(
            "Cells repeat within one panel. "
            "If results were stacked, add a column that tells them apart and pass it as facet=..."
        )
    return Cells(Names.of(rows, style.labels or {}).applied(rows), {"x": rulers["x"], "y": rulers["x2"]})
