"""assign: each row's bin, as a column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from binsframe.bins.choice import Chooser
from binsframe.core.arrays import Array
from binsframe.errors import BinsError
from binsframe.request.records import Request
from binsframe.sample.cleaning import parse
from binsframe.sample.factors import GROUP, look_up, of_key
from binsframe.sample.order.locate import Locator
from binsframe.sample.roles import resolve_roles
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Variable
from binsframe.sources.frame import Frame
from binsframe.sources.projection import Projection
from binsframe.sources.totals import computed


@dataclass(frozen=True)
class _Numbering:
    variables: tuple[Variable, ...]
    groups: pl.DataFrame | None
    locator: Locator
    number: Array
    left: Array
    right: Array

    def __call__(self, batch: pl.DataFrame) -> pl.Series:
        rows = parse(self.variables, batch)
        group = pl.lit(0, pl.UInt32) if self.groups is None else look_up(rows, self.groups)
        query = rows.select(pl.col("x").fill_nan(None), group.alias(GROUP)).lazy()
        query = query.with_columns(pl.all().fill_null(0), known=pl.all_horizontal(pl.all().is_not_null()))
        query = query.with_columns(bin=self.locator.interval("x"))
        number, left, right = (of_key("bin", own) for own in (self.number, self.left, self.right))
        # A row that had no part in forming the bins, for want of a weight, may lie outside them.
        inside = pl.col("known") & pl.col("x").is_between(left, right)
        return computed(query.select(pl.when(inside).then(number).cast(pl.Int64))).to_series()


def prepared(frame: Frame, request: Request) -> Frame:
    """The frame is read for the knots, and again for the result, so it must give the same rows both times."""
    if request.name in map(str, frame.labels):
        raise BinsError(f"name: the frame already has a column {request.name!r}. Pass another name, or drop it first.")
    return frame.steadied(resolve_roles(frame, request.columns, needs_outcome=False).projection)


def assign(frame: Frame, sample: Sample, request: Request) -> Any:
    partitions = Chooser(sample, request.binning).bins().partitions
    sample.rows.confirm()
    variables = (sample.roles.x, *sample.roles.by)
    numbering = _Numbering(
        variables,
        sample.keys if sample.roles.by else None,
        Locator.of([partition.thresholds for partition in partitions]),
        *(
            np.concatenate([getattr(partition, name) for partition in partitions])
            for name in ("number", "left", "right")
        ),
    )
    return frame.with_column(Projection({v.alias: v.column for v in variables}), numbering, request.name)
