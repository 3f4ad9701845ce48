"""The bins of a result, as the options that give them again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from binsframe.errors import BinsError, listing
from binsframe.output.fit import Fit
from binsframe.output.schemas import LEVEL
from binsframe.output.specifications import Fits
from binsframe.output.stored import clock_times, column_names, instants, text_of
from binsframe.request.records import Inherited
from binsframe.sample.numbers import to_float
from binsframe.sources.inputs import as_frame, read_columns

_NEEDED = ("layer", "term", "bin", "segment", "bin_left", "bin_right")
_SEVERAL = "spacing: the result has several sets of bins. Filter it to one, or fit with same_bins=True."


def _edges(column: pl.Series) -> pl.Series:
    found = instants(column)
    found = clock_times(column) if found is None else found
    return found if found.dtype.is_temporal() else to_float(found, "spacing").fill_nan(None)


def _bins(result: Any, x: Callable[[], str]) -> pl.DataFrame:
    frame = as_frame(result, "spacing")
    names = column_names(frame)
    if missing := [name for name in _NEEDED if name not in names]:
        raise BinsError(f"spacing takes a curve frame, and this one lacks {listing(missing)}. For knots, pass a list.")
    layer, term, number, segment, *ends = read_columns(frame, map(names.index, _NEEDED))
    columns = [
        text_of(layer),
        text_of(term),
        *(to_float(own, "spacing") for own in (number, segment)),
        *map(_edges, ends),
    ]
    rows = pl.DataFrame(dict(zip(_NEEDED, columns, strict=True)))
    if LEVEL in names[names.index("layer") :]:  # before that, it would be a grouping column
        rows = rows.with_columns(level=text_of(*read_columns(frame, [names.index(LEVEL, names.index("layer"))])))
    rows = rows.filter(pl.col("bin").is_finite())
    rows = rows.filter(pl.col("layer") == pl.col("layer").first())
    rows = rows.filter(term=x()) if rows["term"].n_unique() > 1 else rows
    if rows.is_empty():
        raise BinsError("spacing: the result has no bins for this x. Filter it to the term whose bins you want.")
    return rows


def _levels(rows: pl.DataFrame) -> Inherited:
    levels = rows.select("bin", LEVEL).unique().sort("bin")
    if levels["bin"].to_list() != list(range(1, levels.height + 1)):
        raise BinsError("spacing: the result does not hold one set of levels, in full. Pass it unfiltered.")
    return Inherited.of(rows["term"][0] or "", levels=levels[LEVEL])


def _from_frame(result: Any, x: Callable[[], str]) -> dict[str, Any]:
    rows = _bins(result, x)
    # A column that the user added may have that name too, but it would not name each bin.
    if LEVEL in rows.columns and not rows[LEVEL].has_nulls() and rows[LEVEL].n_unique() >= rows["bin"].n_unique():
        return {"spacing": _levels(rows)}
    # Knot j closes bin j, and opens the next.
    closing = rows.select("bin", knot="bin_right", below="segment").filter(pl.col("bin") < pl.col("bin").max())
    opening = rows.select(pl.col("bin") - 1, knot="bin_left", above="segment").filter(pl.col("bin") > 0)
    knots = pl.concat([closing, opening], how="diagonal").group_by("bin", "knot").agg(pl.all().max()).sort("bin")
    if knots["bin"].is_duplicated().any():
        raise BinsError(_SEVERAL)
    if (
        knots.height < rows["bin"].to_numpy().max() - 1
        or knots["knot"].is_duplicated().any()
        or knots["knot"].has_nulls()
    ):
        raise BinsError(
            "spacing: the result does not hold all its knots, as where bins were empty. Pass them as a list."
        )
    is_cutoff = (pl.col("below").forward_fill() < pl.col("above")).fill_null(False)
    spacing = Inherited.of(rows["term"][0] or "", knots["knot"])
    return {"spacing": spacing, "cutoffs": knots.filter(is_cutoff)["knot"].to_list()}


def with_its_knots(options: Mapping[str, Any], x: Callable[[], str]) -> Mapping[str, Any]:
    """If `spacing` is a result. Of a result with several terms, x takes the bins under its own name."""
    result = options.get("spacing")
    if not (isinstance(result, Fit) or hasattr(result, "columns")):
        return options
    if options.get("cutoffs") is not None:
        raise BinsError("A result as spacing brings its own cutoffs. Remove cutoffs, or give knots as a list.")
    if not isinstance(result, Fit):
        return {**options, **_from_frame(result, x)}
    if (given := result._fitted.binning).knots is None or result._curve().columns[-1] == LEVEL:
        return {**options, **_from_frame(result._curve(), x)}
    closed = options.get("closed") or ("left" if given.closes_left else "right")
    if isinstance(result, Fits) and len({own._fitted.binning.knots for own in result._fits.values()}) > 1:
        raise BinsError(_SEVERAL)
    axis, knots, cutoffs = result._publisher.axis, given.knots[1:-1] if given.calendar else given.knots, given.cutoffs
    if axis.is_date:  # they were read on the clock of that x, and the new one may have another
        knots, cutoffs = (tuple(axis.moment(value, "spacing") for value in own) for own in (knots, cutoffs))
    return {**options, "spacing": Inherited.of(axis.name, knots), "cutoffs": cutoffs, "closed": closed}
