"""Drop the rows at the ends of x."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.errors import DroppedRowsWarning, warn
from binsframe.sample.cleaning import count_by_group
from binsframe.sample.encoder import Encoder
from binsframe.sample.factors import of_group
from binsframe.sample.sample import Sample, describe_rows
from binsframe.sources.totals import add


def _rows(encoder: Encoder, ends: Array, *, are_kept: bool, batch: pl.DataFrame) -> pl.DataFrame:
    is_inside = encoder.numbered(batch).select(pl.col("x").is_between(of_group(ends[0]), of_group(ends[1]))).to_series()
    return batch.filter(is_inside == are_kept)


def trimmed(sample: Sample, shares: tuple[float, float], *, is_pooled: bool) -> Sample:
    if not any(shares):
        return sample
    whole = sample.pooled if is_pooled else sample
    # Rounded, a share of the rows that is a whole number drops just so many.
    ranks = [
        np.round([shares[0] * count, count - shares[1] * count], 6).clip(0.5, count - 0.5) for count in whole.count
    ]
    rows = partial(_rows, replace(whole.encoder, levels={}), np.transpose(whole.order.quantiles(ranks)))
    roles = sample.roles
    lost = sample.rows.reduce("trimming", lambda batch: count_by_group(roles, rows(are_kept=False, batch=batch)))
    if not lost.frame["dropped"].sum():
        return sample
    counts = f"{lost.frame['dropped'].sum():,} of {sample.sizes.rows.sum():,.0f}"
    warn(DroppedRowsWarning, "trimmed", f"Dropped {counts} rows at the ends of {roles.x.name!r}, for trim.")
    rest = describe_rows(roles, sample.rows.map(lambda batch: rows(are_kept=True, batch=batch)))
    return replace(rest, dropped=add(sample.dropped, lost))
