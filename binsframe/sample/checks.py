"""Refuse a sample that nothing can be estimated from, and warn of one that looks misread."""

from __future__ import annotations

import numpy as np
import polars as pl

from binsframe import limits
from binsframe.errors import BinningWarning, BinsError, ControlWarning, warn
from binsframe.sample.factors import Factor
from binsframe.sample.labels import check_factor, check_labels
from binsframe.sample.numbers import is_text
from binsframe.sample.profile import Summary
from binsframe.sample.sample import Sample
from binsframe.sample.variables import Term, Variable, parts_of

_CENTRED = 0.002  # a mean, as a share of the range
_YEAR_FIRST = r"^(\d{4}\D|[12]\d{3}$|(1[6-9]|20)\d\d)"  # and not a day or month, as in 15011947
_A_YEAR, _ONE_NUMBER = r"(?:^|\D)((?:1[6-9]|20)[0-9]{2})(?:\D|$)", r"^\D*([0-9]+)\D*$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def check_sample(sample: Sample, *, x_must_vary: bool) -> None:
    for variable in sample.roles.by:
        check_labels(variable, sample.keys[variable.alias])
    for factor in (*sample.factors, *sample.clusters):
        check_factor(factor)
    if sample.categorical:
        _check_dummies(sample.categorical)
    for variable in sample.roles.axes if x_must_vary else ():
        _check_axis(variable, sample.summary(variable))
    for term in sample.roles.controls if sample.roles.doses else ():
        _check_interaction(sample, term)
    for factor in sample.clusterings:
        (_check_periods if sample.roles.has_periods else _check_clusters)(factor)


def _check_dummies(factors: tuple[Factor, ...]) -> None:
    largest = max(factors, key=lambda factor: factor.table.height)
    names = tuple(variable.name for variable in largest.term)
    limits.check_limit(
        int(np.max(sum(factor.n_levels - 1 for factor in factors))),
        limits.MAX_DUMMIES,
        f"controls: {largest.name!r} has {largest.labels.height:,} levels. The number of dummy columns",
        f"Use absorb={names[0] if len(names) == 1 else [names]!r} for fixed effects, or cast it if it holds numbers.",
    )


def _check_axis(x: Variable, summary: Summary) -> None:
    low, high = summary.low.min(), summary.high.max()
    if low == high:
        raise BinsError(f"{x.what} is constant ({x.axis.show(low)}) in the rows used. Bins need an x that varies.")
    rounding = float(np.spacing(max(abs(low), abs(high))))
    if rounding > x.axis.resolution > 0 and high - low < 1e6 * rounding:
        text = f"{x.what} spans too little for its size, so nearby values merge. Subtract its minimum first."
        warn(BinningWarning, "rounding", text)


def _check_interaction(sample: Sample, term: Term) -> None:
    """A control that multiplies the treatment takes a part of its effect, unless the other is a centred control."""
    columns, of_dose = [part.column for part in parts_of(term)], set(sample.roles.doses[0].column.inputs)
    inputs = {position for own in columns for position in own.inputs}
    is_product = len(columns) > 1 or "*" in str(columns[0].expression)
    means = {own.column.inputs: sample.summary(own) for own in sample.roles.numeric}
    centred = {at[0] for at, own in means.items() if len(at) == 1 and (abs(own.mean) < _CENTRED * own.range).all()}
    if not (is_product and inputs >= of_dose and inputs - of_dose - centred):
        return
    text = (
        "A control interacts with the treatment, so the curve is the effect where the control's other variable is 0, "
        "or at one of its levels. For the mean effect, subtract that variable's mean, or its dummies' means, first."
    )
    warn(ControlWarning, "interacts", text)


def _has_shuffled_months(texts: pl.Series) -> bool:
    """Labels that differ only in their month go round the calendar once, from any month, as a fiscal year does."""
    label, pattern = pl.col("label").str.to_lowercase(), "|".join(_MONTHS)
    month = label.str.extract(pattern, 0).replace_strict(_MONTHS, range(12), default=None)
    labels = texts.to_frame("label").select(month=month, rest=label.str.replace(f"({pattern})[a-z]*", ""))
    return bool(labels.select(((pl.col("month").diff() % 12).sum().over("rest") >= 12).any()).item())


def _is_in_order_of_time(labels: pl.Series) -> bool:
    """Of sorted text. Categories may have a declared order, but pandas gives them the alphabet's by default."""
    if labels.dtype == pl.Binary:
        return False
    texts, is_categorical = labels.cast(pl.String), labels.dtype == pl.Enum
    if is_categorical and not (numbers := texts.cast(pl.Float64, strict=False)).has_nulls():
        return numbers.is_sorted()
    if texts.str.contains(_YEAR_FIRST).all() and texts.str.replace_all(r"\d", "0").n_unique() == 1:
        return texts.is_sorted()
    for pattern in (_A_YEAR, _ONE_NUMBER):  # categories that came from polars are in the order of their first rows
        if not (numbers := texts.str.extract(pattern).cast(pl.Float64)).has_nulls() and not numbers.is_sorted():
            return False
    return is_categorical and not texts.is_sorted() and not _has_shuffled_months(texts)


def _check_periods(factor: Factor) -> None:
    [time], labels = factor.term, factor.labels.to_series()
    if is_text(labels.dtype) and not _is_in_order_of_time(labels):
        raise BinsError(
            f"{time.what} is text, such as {labels[0]!r}, whose order is unknown. Parse it as dates or numbers."
        )


def _check_clusters(factor: Factor) -> None:
    if factor.n_levels.max() < 2:
        within = " in every group" if factor.n_groups > 1 else ""
        raise BinsError(
            f"cluster: {factor.name!r} has one cluster{within}, and a clustered variance needs at least two. "
            "Cluster on a finer column, or remove cluster."
        )
