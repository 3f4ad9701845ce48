"""A curve frame, however it was stored, read into the series and pieces that a chart draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
import polars as pl

from binsframe.errors import BinsError, listing
from binsframe.output import schemas
from binsframe.output.curves import LAYERS
from binsframe.output.figures.options import Style
from binsframe.sample.labels import labels_as_text
from binsframe.sample.numbers import Axis, is_text, spells_missing, to_float
from binsframe.sample.roles import resolve
from binsframe.sources.frame import Frame
from binsframe.sources.inputs import read_columns

IDENTITY = ("series", "model", "outcome")
CURVES = ("line", "band", "poly")


@dataclass(frozen=True)
class Table:
    """`rows` has the curve columns, with x as floats, and `key`, `panel` and `piece`."""

    rows: pl.DataFrame
    axis: Axis
    group_columns: list[str]
    is_difference: bool

    def distinct(self, name: str) -> list[Any]:
        return self.rows[name].drop_nulls().unique(maintain_order=True).to_list()

    def layer(self, *names: str) -> pl.DataFrame:
        return self.rows.filter(pl.col("layer").is_in(names))


def _parse_dates(column: pl.Series) -> pl.Series:
    """A CSV file gives dates back as text."""
    if not is_text(column.dtype):
        return column
    text = column.cast(pl.String)
    text = text.set(spells_missing(text).fill_null(False), None)
    if not text.str.contains(r"^\s*\d{4}-\d\d-\d\d").any():
        return text
    try:
        moments = pd.to_datetime(text.to_pandas(), format="ISO8601", utc=True)
    except ValueError as error:
        raise BinsError("chart: x or a bin's edge mixes dates with other text. Parse those columns first.") from error
    return pl.from_pandas(moments).dt.replace_time_zone(None).alias(column.name)


def _text(column: pl.Series) -> pl.Series:
    return labels_as_text(column).replace("", None)


def _joined(parts: dict[str, str]) -> pl.Expr:
    """A label from the columns in `parts`, each after its prefix."""
    texts = [
        pl.lit(prefix) + pl.col(name).fill_null("all" if name == "series" else "null") for name, prefix in parts.items()
    ]
    return pl.concat_str(texts, separator=", ") if texts else pl.lit("")


def _with_keys(rows: pl.DataFrame, by: dict[str, str], facets: dict[str, str]) -> pl.DataFrame:
    """A panel's title says what is fixed in it, so the key keeps only what varies within panels."""
    rows = rows.with_columns(panel=_joined(facets))
    # A facet on one of several grouping columns takes its part out of the series' label.
    labels = rows.select("series", *(name for name in facets if name != "series")).unique(maintain_order=True)
    remainders = []
    for label in labels.iter_rows(named=True):
        text = f", {label['series'] or 'all'}, "
        for name, prefix in facets.items():
            text = text.replace(f", {prefix}{label[name]}, ", ", ", 1) if prefix else text
        remainders.append(text[2:-2])
    labels = labels.with_columns(remainder=pl.Series(remainders, dtype=pl.String))
    rows = rows.join(labels, on=labels.columns[:-1], how="left", nulls_equal=True, maintain_order="left")
    candidates = {"remainder": "", "model": "", "outcome": ""} | {name: by[name] for name in by if name not in IDENTITY}
    varies = rows.group_by("panel").agg(pl.col(name).n_unique() > 1 for name in candidates)
    return rows.with_columns(key=_joined({name: prefix for name, prefix in candidates.items() if varies[name].any()}))


def _refuse_repeats(rows: pl.DataFrame) -> None:
    series = ["panel", "key", "layer"]
    same_place = rows.select(pl.struct(*series, "segment", "bin", "x").is_duplicated()).to_series()
    described = pl.struct("bin_left", "bin_right", "n", "degree", "deriv", "scale", "term", "conf_level")
    two_fits = rows.select((described.n_unique().over(*series, "bin") > 1) & pl.col("bin").is_not_null()).to_series()
    if (repeated := rows.filter(same_place | two_fits)).height:
        layer, key = repeated["layer"][0], repeated["key"][0]
        raise BinsError(
            f"chart: rows of the layer {layer!r} repeat within {f'the series {key!r}' if key else 'one series'}. "
            "If results were stacked, add a column that tells them apart and pass it as chart(by=...)."
        )


def _with_pieces(rows: pl.DataFrame) -> pl.DataFrame:
    """Number the unbroken stretches of each curve."""
    rows = rows.with_columns(order=pl.int_range(pl.len())).with_columns(pl.col("order").min().over("panel", "key"))
    rows = rows.sort("order", "layer", "segment", "bin", "x", maintain_order=True)

    def changes(name: str) -> pl.Expr:
        return pl.col(name).ne_missing(pl.col(name).shift())

    # The deriv-th derivative is continuous at a knot only if the smoothness is above deriv.
    jumps = changes("bin") & (pl.col("smoothness") <= pl.col("deriv").fill_null(0))
    at_edges = (pl.col("x") == pl.col("bin_left")) & (pl.col("x") == pl.col("bin_right")).shift()
    skips = changes("bin") & at_edges & changes("x")
    absent = pl.col("estimate").is_null() | (
        (pl.col("layer") == "band") & (pl.col("conf_low") + pl.col("conf_high")).is_null()
    )
    breaks = pl.any_horizontal(*map(changes, ("order", "layer", "segment")), jumps, skips, absent.shift()).fill_null(
        False
    )
    return rows.with_columns(piece=breaks.cum_sum().cast(pl.Int64), absent=absent).drop("order")


def _extra_columns(frame: Frame, role: str, spec: Any, columns: dict[str, pl.Series]) -> dict[str, str]:
    """Read the columns that `by` or `facet` names. Returns their names in the table, with label prefixes."""
    prefixes = {}
    for column in resolve(frame, role, spec):
        if column.expression is not None:
            raise BinsError(f"{role} takes columns of the curve frame, not expressions. Add the column first.")
        name = column.name if column.name in IDENTITY else f"extra{column.inputs[0]}"
        columns[name] = _text(read_columns(frame, column.inputs)[0])
        prefixes[name] = "" if name in IDENTITY else f"{column.name} = "
    return prefixes


def read_table(frame: Frame, style: Style) -> Table:
    names = [str(label).removeprefix("\ufeff") for label in frame.labels]
    if absent := [name for name in ("layer", "x", "estimate") if name not in names]:
        raise BinsError(
            f"chart draws the frame that reg or diff returns, and this one lacks {listing(map(repr, absent))}. "
            "Call .bins.reg(y, x) first."
        )
    present = [name for name in schemas.CURVE if name in names]
    stored = dict(zip(present, read_columns(frame, map(names.index, present)), strict=True))
    stored |= {name: _parse_dates(stored[name]) for name in present if schemas.CURVE[name] == "x"}
    axis = Axis("x", stored["x"].dtype)
    if getattr(axis.dtype, "time_zone", None):
        # The chart shows the clock time of x's own zone, wherever it is viewed.
        stored = {name: c.dt.replace_time_zone(None) if c.dtype == pl.Datetime else c for name, c in stored.items()}
    nulls = pl.repeat(None, len(stored["x"]), eager=True)
    columns = {
        name: _text(stored.get(name, nulls))
        if kind == "text"
        else to_float(stored.get(name, nulls), f"chart: {name!r}").fill_nan(None)
        for name, kind in schemas.CURVE.items()
    }
    by, facets = (_extra_columns(frame, role, getattr(style, role), columns) for role in ("by", "facet"))
    rows = _with_keys(pl.DataFrame(columns).filter(pl.col("layer").is_in(LAYERS)), by, facets)
    if not rows.select((pl.col("x") + pl.col("estimate")).is_finite().any()).item():
        raise BinsError("chart: the frame has no row with an x and an estimate to draw. Was it filtered to nothing?")
    _refuse_repeats(rows)
    is_difference = {"group", "reference"} <= set(names) and bool(rows["series"].str.contains(" vs ").any())
    return Table(_with_pieces(rows), axis, names[: names.index("layer")], is_difference)
