"""A treatment that is a factor, as a dummy for each arm but its reference."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import polars as pl

from binsframe import limits
from binsframe.errors import BinsError
from binsframe.sample.factors import look_up
from binsframe.sample.labels import base_label, check_labels
from binsframe.sample.variables import Roles, Variable
from binsframe.sources.source import Source
from binsframe.sources.text import as_text
from binsframe.sources.totals import tabulate


def _with_dummies(arms: pl.DataFrame, batch: pl.DataFrame) -> pl.DataFrame:
    arm = look_up(batch, arms).fill_null(-1)
    return batch.with_columns((arm == index).cast(pl.Float64).alias(f"arm{index}") for index in range(arms.height))


def with_arms(roles: Roles, rows: Source) -> tuple[Roles, Source]:
    """`rows` are complete."""
    [factor] = roles.doses
    labels = rows.reduce("finding arms", partial(tabulate, keys=[factor.alias], sums={"rows": None})).sorted()[:, 0]
    what, remedy = f"{factor.what}: the number of arms", "Pool some, or cast it if it holds numbers."
    limits.check_limit(len(labels), limits.MAX_ARMS, what, remedy)
    if len(labels) == 1:
        raise BinsError(f"{factor.what} is constant ({as_text(labels[0])}) in the rows used. An effect needs two arms.")
    check_labels(factor, labels)
    arms = labels.filter(labels != (reference := base_label(factor, labels)))
    dummies = tuple(
        Variable(f"arm{index}", factor.role, replace(factor.column, name=f"{factor.name} = {as_text(label)}"))
        for index, label in enumerate(arms)
    )
    roles = replace(roles, reference_arm=f"{factor.name} = {as_text(reference)}")
    table = arms.to_frame().with_columns(arm=pl.int_range(pl.len()))
    return replace(roles, doses=dummies), rows.map(partial(_with_dummies, table))
