"""A curve frame, read into the series and pieces that a figure draws."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from binsframe.errors import BinsError, listing
from binsframe.output import schemas
from binsframe.output.curves import LAYERS
from binsframe.output.figures.background import Background
from binsframe.output.figures.levels import at_levels
from binsframe.output.figures.naming import Names
from binsframe.output.figures.options import Style
from binsframe.output.figures.ruler import Ruler
from binsframe.output.stored import column_names, text_of
from binsframe.sample.numbers import to_float
from binsframe.sample.roles import resolve
from binsframe.sources.frame import Frame
from binsframe.sources.inputs import read_columns
from binsframe.verbs.model import EFFECT_OF
from binsframe.verbs.reg import RELATIVE_TO

IDENTITY = ("series", "model", "outcome")
CURVES = ("line", "band", "poly")
HEIGHTS = ("estimate", "conf_low", "conf_high")


@dataclass(frozen=True)
class Curves:
    """`rows` has the curve columns, with x as floats, and `key`, `panel`, `piece`, `absent` and `level`.

    Its `term` and `outcome` are for the reader; `term_column` and `outcome_column` name the data's columns.
    """

    rows: pl.DataFrame
    ruler: Ruler
    group_columns: list[str]
    is_difference: bool
    names: Names = field(default_factory=Names)
    baseline: str | None = None  # in words, if every series has the same
    jumps: pl.DataFrame = field(default_factory=pl.DataFrame)  # a fit's, if they are to be printed
    background: Background = field(default_factory=Background)
    is_ordered: bool = False  # whether the series run in an order that means something

    @property
    def is_relative(self) -> bool:
        """Whether zero means no difference."""
        is_contrast = self.rows["model"].str.contains_any([RELATIVE_TO, EFFECT_OF]).any()
        return self.is_difference or self.baseline is not None or is_contrast

    def distinct(self, name: str) -> list[Any]:
        return self.rows[name].drop_nulls().unique(maintain_order=True).to_list()

    def layer(self, *names: str) -> pl.DataFrame:
        return self.rows.filter(pl.col("layer").is_in(names))


def _joined(parts: dict[str, str]) -> pl.Expr:
    """A label from the columns in `parts`, each after its prefix."""
    texts = [
        pl.lit(prefix) + pl.col(name).fill_null("all" if name == "series" else "null") for name, prefix in parts.items()
    ]
    return pl.concat_str(texts, separator=", ") if texts else pl.lit("")


def with_keys(rows: pl.DataFrame, by: dict[str, str], facets: dict[str, str]) -> pl.DataFrame:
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
    series = ["panel", "key", "layer", "power"]
    same_place = rows.select(pl.struct(*series, "segment", "bin", "x").is_duplicated()).to_series()
    described = pl.struct("bin_left", "bin_right", "n", "degree", "deriv", "scale", "term", "conf_level")
    two_fits = rows.select((described.n_unique().over(*series, "bin") > 1) & pl.col("bin").is_not_null()).to_series()
    if (repeated := rows.filter(same_place | two_fits)).height:
        layer, key = repeated["layer"][0], repeated["key"][0]
        raise BinsError(
            f"Rows of the layer {layer!r} repeat within {f'the series {key!r}' if key else 'one series'}. "
            "If results were stacked, add a column that tells them apart and pass it as chart(by=...) or plot(by=...)."
        )


def _in_unidentified_bin(rows: pl.DataFrame) -> pl.Series:
    """A spline can bridge a bin whose dot is null, on the strength of its smoothness and not of the data there."""
    series, has_dot = ["panel", "key"], pl.col("estimate").is_not_null()
    left, right = pl.coalesce("bin_left", "x"), pl.coalesce("bin_right", "x")
    dots = rows.filter(pl.col("layer") == "dots", left.is_not_null()).filter(has_dot.any().over(series))
    gaps = dots.filter(~has_dot).select(*series, start=left, end=right).sort("start")
    middles = rows.select(*series, "layer", middle=(left + right) / 2).with_row_index().sort("middle")
    found = middles.join_asof(gaps, left_on="middle", right_on="start", by=series, check_sortedness=False)
    inside = (pl.col("middle") <= pl.col("end")) & pl.col("layer").is_in(["line", "band", "ci"])
    return found.sort("index").select(inside.fill_null(False)).to_series()


def _with_pieces(rows: pl.DataFrame) -> pl.DataFrame:
    """Number the unbroken stretches of each curve."""
    rows = rows.with_columns(pl.col("order").min().over("panel", "key"))
    rows = rows.sort("order", "layer", "power", "segment", "bin", "x", maintain_order=True)

    def changes(name: str) -> pl.Expr:
        return pl.col(name).ne_missing(pl.col(name).shift())

    # The deriv-th derivative is continuous at a knot only if the smoothness is above deriv.
    jumps = changes("bin") & (pl.col("smoothness") <= pl.col("deriv").fill_null(0))
    at_edges = (pl.col("x") == pl.col("bin_left")) & (pl.col("x") == pl.col("bin_right")).shift()
    skips = changes("bin") & at_edges & changes("x")
    no_limits = (pl.col("layer") == "band") & (pl.col("conf_low") + pl.col("conf_high")).is_null()
    absent = pl.col("estimate").is_null() | no_limits | pl.lit(_in_unidentified_bin(rows))
    starts = map(changes, ("order", "layer", "power", "segment"))
    breaks = pl.any_horizontal(*starts, jumps, skips, absent.shift()).fill_null(False)
    return rows.with_columns(piece=breaks.cum_sum().cast(pl.Int64), absent=absent).drop("order")


def _users_own(names: list[str], name: str, columns: dict[str, pl.Series]) -> int | None:
    """The place of a grouping column that lost this name to the frame's, unless that one tells fits apart."""
    if name not in columns or (name in ("model", "outcome", "term") and columns[name].n_unique() > 1):
        return None
    renamed = [own for own in names if re.fullmatch(f"{name}(_by)+", own)]
    return names.index(max(renamed, key=len)) if renamed else None


def extra_columns(frame: Frame, role: str, spec: Any, columns: dict[str, pl.Series]) -> dict[str, str]:
    """Read the columns that `by` or `facet` names. Returns their names in the rows, with label prefixes."""
    prefixes, names = {}, column_names(frame)
    for column in resolve(frame, role, spec):
        if column.expression is not None:
            raise BinsError(f"{role} takes columns of the result frame, not expressions. Add the column first.")
        position = _users_own(names, column.name, columns)
        name = column.name if position is None and column.name in IDENTITY else f"extra{column.inputs[0]}"
        columns[name] = text_of(read_columns(frame, column.inputs if position is None else [position])[0])
        prefixes[name] = "" if name in IDENTITY else f"{column.name} = "
    return prefixes


def typed_columns(
    frame: Frame, names: list[str], schema: schemas.Schema, axes: dict[schemas.Kind, str]
) -> tuple[dict[str, pl.Series], dict[schemas.Kind, Ruler]]:
    """The schema's columns as text and floats. `axes` names the column that sets each variable's ruler."""
    present = [name for name in schema if name in names]
    stored = dict(zip(present, read_columns(frame, map(names.index, present)), strict=True))
    rulers = {kind: Ruler.of(stored[name]) for kind, name in axes.items()}
    nulls, columns = pl.repeat(None, len(stored["estimate"]), eager=True), {}
    for name, kind in schema.items():
        column, as_numbers = stored.get(name, nulls), rulers[kind].column if kind in rulers else to_float
        columns[name] = text_of(column) if kind == "text" else as_numbers(column, repr(name)).fill_nan(None)
    return columns, rulers


def _stacked(rows: pl.DataFrame, by: dict[str, str], facets: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """`by` and `facets`, with a series for each specification and a panel for each x that they do not tell apart."""
    terms = rows.drop_nulls("term").select(pl.col("term").n_unique().over(pl.lit(0), *by | facets) > 1)
    panels = {"term": ""} if terms.to_series().any() else {}
    if "specification" not in rows.columns:
        return by, panels | facets
    if panels and not rows.select((pl.col("specification").n_unique() > 1).over("term").any()).item():
        return by, {"specification": ""} | panels | facets
    return {"specification": ""} | by, panels | facets


def _is_ordered(groups: list[pl.Series], rows: pl.DataFrame) -> bool:
    """Whether the series are the rising values of one grouping column."""
    for column in groups:
        values = pl.DataFrame({"key": rows["key"], "value": column[rows["order"]]}).unique(maintain_order=True)
        labels = text_of(values["value"])
        # Categories in the order of the alphabet, and without numbers, may never have been given an order.
        is_scale = column.dtype == pl.Enum and (not labels.is_sorted() or labels.str.contains(r"\d").all())
        is_one_to_one = values["key"].n_unique() == labels.n_unique() == len(labels)
        if is_one_to_one and (is_scale or column.dtype.is_numeric() or column.dtype.is_temporal()):
            return values["value"].drop_nulls().is_sorted()
    return False


def read_curves(frame: Frame, style: Style, background: Background) -> Curves:
    names = column_names(frame)
    if absent := [name for name in ("layer", "x", "estimate") if name not in names]:
        raise BinsError(
            "A figure is drawn from the frame that reg, diff or surface returns, and this one lacks "
            f"{listing(map(repr, absent))}. Call .bins.reg(y, x) first."
        )
    columns, rulers = typed_columns(frame, names, schemas.CURVE, {"x": "x"})
    by, facets = (extra_columns(frame, role, getattr(style, role), columns) for role in ("by", "facet"))
    groups, later = names[: names.index("layer")], names[names.index("layer") :]
    columns["level"] = columns["term"].clear(len(columns["term"]))
    for name, place in (("specification", groups), ("level", later)):
        # A column of that name is the user's own if it made groups, or if an option names it.
        is_grouping = place is groups and columns["series"].str.contains(f"(^|, ){name} = ").any()
        if name in place and not is_grouping and f"{name} = " not in (by | facets).values():
            columns[name] = text_of(read_columns(frame, [names.index(name)])[0])
    for name in ("term", "outcome"):
        columns[f"{name}_column"] = columns[name]
        if formulas := background.formulas.get(name):
            columns[name] = columns[name].replace(dict(formulas))
    model, baseline = (columns["model"].str.splitn(RELATIVE_TO, 2).struct[part] for part in (0, 1))
    if has_one_baseline := baseline.n_unique() == 1:
        columns["model"] = model
    # Only polynomials come in several degrees within one series.
    power = pl.when(pl.col("layer") == "poly").then("degree")
    rows = pl.DataFrame(columns).with_row_index("order").filter(pl.col("layer").is_in([*LAYERS, "jump"]))
    rows = with_keys(rows.with_columns(power=power), *_stacked(rows, by, facets))
    if not rows.select((pl.col("x") + pl.col("estimate")).is_finite().any()).item():
        raise BinsError("The frame has no row with an x and an estimate to draw. Was it filtered to nothing?")
    _refuse_repeats(rows.filter(~(is_jump := pl.col("layer") == "jump")))
    is_difference = {"group", "reference"} <= set(names) and bool(rows["series"].str.contains(" vs ").any())
    naming = Names.of(rows, style.labels or {})
    is_ordered = _is_ordered(read_columns(frame, range(len(groups))) if groups else [], rows)
    rows = at_levels(naming.applied(rows))
    curves = Curves(
        _with_pieces(rows.filter(~is_jump)), rulers["x"], groups, is_difference, naming, background=background
    )
    return replace(
        curves, baseline=baseline[0] if has_one_baseline else None, jumps=rows.filter(is_jump), is_ordered=is_ordered
    )
