"""Group and level labels: as text, matched to what a user typed, and checked for likely mistakes."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from binsframe.errors import BinsError, ControlWarning, LabelWarning, listing, suggestion, warn
from binsframe.sample.factors import Factor, look_up
from binsframe.sample.numbers import Axis, from_iso, is_text, spells_missing
from binsframe.sample.variables import Variable
from binsframe.sources.text import LABELS_REMEDY, as_strings, as_text

_MOST_AMONG_WORDS = 10  # more numbers than this, beside a few words, are likelier a quantity than codes
_MOST_CODES = 20  # a labelled column with more unlabelled numbers is surely a quantity


def labels_as_text(column: pl.Series) -> pl.Series:
    """`as_text` for a column, converting each distinct label once."""
    column = column.fill_nan(None) if column.dtype.is_float() else column
    if is_text(column.dtype) or column.dtype == pl.Null:
        return as_strings(column)
    labels = column.drop_nulls().unique()
    texts = pl.DataFrame({"label": labels, "text": pl.Series(map(as_text, labels), dtype=pl.String)})
    return look_up(column.alias("label").to_frame(), texts).alias(column.name)


def first_moment(label: Any) -> Any:
    """A period, or its text, may be named by the moment at which it starts."""
    if isinstance(label, str) and label[:4].isdigit() and not label[4:5].isdigit():
        with suppress(ValueError):
            label = pd.Period(label)
    return label.start_time if isinstance(label, pd.Period) else label


def _as_moment(part: Any, example: Any, offset: dt.timedelta | None) -> Any:
    """A date or its ISO text, in the zone of the labels if they are dates."""
    if not (isinstance(example, dt.date) and isinstance(from_iso(part), dt.date)) or part is pd.NaT:
        return part.start_time if isinstance(part, pd.Period) else part
    moment = Axis("", pl.Series([example]).dtype, offset).moment(part, "")
    zone = getattr(example, "tzinfo", None)
    return moment if zone is None else moment.tz_convert(zone)


def find_label(wanted: Any, labels: Sequence[tuple[Any, ...]], what: str, offset: dt.timedelta | None = None) -> int:
    """The position of a label, given as a value, a tuple of values, or their text. `offset` is as in `Axis`."""
    parts = tuple(wanted) if isinstance(wanted, tuple | list) else (wanted,)
    texts = [", ".join(map(as_text, label)) for label in labels]
    for text in (", ".join(map(as_text, parts)), ", ".join(map(str, parts))):
        if text in texts:
            return texts.index(text)
    if all(isinstance(part, int | float | np.generic) for part in parts) and parts in labels:
        return labels.index(parts)
    if any(isinstance(part, dt.date | np.datetime64 | pd.Period | str) for part in parts):
        starts = [tuple(as_text(first_moment(part)) for part in label) for label in labels]
        start = tuple(as_text(_as_moment(*pair, offset)) for pair in zip_longest(parts, labels[0] if labels else ()))
        if starts.count(start) == 1:
            return starts.index(start)
    advice = suggestion(wanted, texts) or f" There are {listing(map(repr, texts), 8)}."
    raise BinsError(f"{what}: {wanted!r} does not occur in the rows used.{advice}")


def base_label(variable: Variable, labels: pl.Series) -> Any:
    """The level from which a factor's others are measured: the one that its term names, or else the first."""
    labels, wanted = labels.unique().sort(), variable.column.reference
    if wanted is None:
        return labels[0]
    if type(wanted) is int and is_text(labels.dtype) and -len(labels) <= wanted < len(labels):
        is_label = (as_strings(labels) == str(wanted)).any()
        wanted = wanted if is_label else labels[wanted]  # patsy counts the levels too
    what = f"The reference level of {variable.name!r}"
    return labels[find_label(wanted, labels.to_frame().rows(), what, variable.column.offset)]


def check_labels(variable: Variable, labels: pl.Series) -> None:
    """Warn of labels that are probably one, or probably missing. They are used as they are."""
    if not is_text(variable.dtype):
        return
    labels = as_strings(labels.unique()).sort()
    if len(missing := labels.filter(spells_missing(labels))):
        warn(
            LabelWarning,
            "missing",
            f"{variable.name!r} has the label(s) {listing(map(repr, missing))}, kept as ordinary values. "
            "If they mean missing, make them null (null_values= when reading).",
        )
    plain = labels.str.normalize("NFKC").str.strip_chars().str.strip_suffix(".").str.to_lowercase()
    plain = plain.str.replace(r"^(-?\d+)\.0$", "${1}")
    if len(alike := labels.gather(plain.arg_sort()).filter(plain.sort().is_duplicated())):
        warn(
            LabelWarning,
            "alike",
            f"{variable.name!r} has labels that differ only in case, outer spaces, a final full stop or .0, or "
            "Unicode form, and they stay apart: "
            f"{listing(map(repr, alike), 6)}. Trim and recode them if they are the same.",
        )


def check_value_labels(variable: Variable, labels: pl.Series) -> None:
    """One label, such as "Top-coded", makes categories of a whole column of numbers."""
    labels = as_strings(labels.unique()).sort()
    words = labels.filter(labels.cast(pl.Float64, strict=False).is_null())
    text = (
        f"{variable.what} holds numbers, some with value labels ({listing(map(repr, words), 3) or 'now unused'}), and "
        f"gives a dummy for each of its {len(labels):,} values. For a linear control, {LABELS_REMEDY}; "
        f"for dummies, pass categorical={variable.name!r}."
    )
    if len(labels) - len(words) > _MOST_CODES:
        raise BinsError(text)
    warn(ControlWarning, "value labels", text)


def look_like_quantities(labels: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Which of these texts are numbers, however they are written, and which are dates."""
    numeric = labels.str.contains(r"^\s*[-+(]?\s*[$€£¥]?\s*[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%€)]?\s*$")
    return numeric, labels.str.contains(r"^\s*(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})")


def check_numbers_as_text(variable: Variable, labels: pl.Series, rows: pl.Series) -> None:
    """A text control that is mostly numbers or dates is more likely a misread file than a set of categories."""
    labels = as_strings(labels)
    present = ~spells_missing(labels)
    labels, rows = labels.filter(present), rows.filter(present)
    numeric, dated = look_like_quantities(labels)
    if rows.filter(dated).sum() > rows.sum() / 2:
        raise BinsError(
            f"{variable.what} is text but holds dates, such as {labels.filter(dated)[0]!r}, and would become "
            f"{labels.n_unique():,} dummies. Parse it for a linear trend, or pass categorical={variable.name!r}."
        )
    if rows.filter(numeric).sum() > rows.sum() / 2:
        examples = labels.unique(maintain_order=True)
        odd = examples.filter(examples.str.strip_chars().cast(pl.Float64, strict=False).is_null())
        raise BinsError(
            f"{variable.what} is text but holds mostly numbers, such as "
            f"{listing(map(repr, (odd if len(odd) else examples).head(4)))}, and would become "
            f"{len(examples):,} dummies. Cast it to a number, as in pl.col({variable.name!r}).cast(pl.Float64, "
            f"strict=False) once signs and separators are gone, or pass categorical={variable.name!r}."
        )
    values, words = (labels.filter(own).unique().sort() for own in (numeric | dated, ~(numeric | dated)))
    if len(values) > max(len(words), _MOST_AMONG_WORDS):
        warn(
            ControlWarning,
            "placeholders",
            f"{variable.what} holds {len(values):,} numbers or dates beside {listing(map(repr, words), 3)}, and gives "
            "a dummy for each. For a linear control, recode the words as numbers or as missing; for dummies, pass "
            f"categorical={variable.name!r}.",
        )


def check_factor(factor: Factor) -> None:
    for variable in factor.term:
        labels = factor.table[variable.alias]
        if variable.is_inferred_key and variable.column.has_value_labels:
            check_value_labels(variable, labels)
        elif variable.is_inferred_key and variable.dtype in (pl.String, pl.Binary):
            check_numbers_as_text(variable, labels, factor.table["rows"])
        check_labels(variable, labels)
