"""An offset and the logarithm of an exposure, as one column that a GLM adds to its index."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial, reduce

import polars as pl

from binsframe.core.estimand import Link, is_identity, is_log
from binsframe.errors import BinsError
from binsframe.sample.sample import Sample, describe_rows
from binsframe.sample.variables import EXPOSURE, OFFSET

_LARGEST_LOG = 200  # of an offset whose exponential is taken


def _with_columns(columns: list[pl.Expr], dropped: list[str], batch: pl.DataFrame) -> pl.DataFrame:
    return batch.with_columns(columns).drop(dropped)


def _check(sample: Sample, is_rate: bool) -> None:
    for variable in sample.roles.offsets:
        low, high = sample.summary(variable).low.min(), sample.summary(variable).high.max()
        if variable.alias == EXPOSURE and low <= 0:
            raise BinsError(f"{variable.what} goes down to {low:g}, and must be above 0. Filter those rows out.")
        if variable.alias == OFFSET and is_rate and max(-low, high) > _LARGEST_LOG:
            raise BinsError(
                f"{variable.what} runs from {low:g} to {high:g}, which is too far for a logarithm. "
                "If it is a population or a time at risk, pass it as exposure=."
            )


def with_offset(sample: Sample, link: Link | None) -> Sample:
    """Without a link the offset is simply taken from y, and is then done with."""
    roles = sample.roles
    if not roles.offsets:
        return sample
    given = [variable.alias for variable in roles.offsets]
    is_rate = is_log(link) or EXPOSURE in given
    _check(sample, is_rate)
    offset = reduce(operator.add, (pl.col(name).log() if name == EXPOSURE else pl.col(name) for name in given))
    plain = [pl.col(y.alias) / offset.exp() if is_rate else pl.col(y.alias) - offset for y in roles.outcomes]
    if link is None:
        step = partial(_with_columns, plain, given)
        changed = replace(roles, offsets=())
    else:
        # Under another link, such as the logit, y has no form that is free of the offset.
        rates = [replace(y, alias=f"rate of {y.alias}") for y in roles.outcomes if is_rate or is_identity(link)]
        columns = [own.alias(rate.alias) for own, rate in zip(plain, rates, strict=False)]
        step = partial(_with_columns, [offset.alias(OFFSET), *columns], [name for name in given if name != OFFSET])
        changed = replace(roles, offsets=(replace(roles.offsets[0], alias=OFFSET),), rates=tuple(rates))
    return replace(describe_rows(changed, sample.rows.map(step)), dropped=sample.dropped)
