"""The colour scale of a heat map."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from binsframe.errors import BinsError, listing, suggestion
from binsframe.output.figures import titles
from binsframe.output.figures.heatmap.reading import Cells
from binsframe.output.figures.options import Style
from binsframe.output.figures.ruler import NUMBERS
from binsframe.output.figures.scene import Scheme, Shades
from binsframe.output.figures.window import given_ends
from binsframe.request.values import shown

_UNIFORM = ("viridis", "cividis", "magma", "inferno", "plasma")
_ONE_HUE = ("blues", "greens", "greys", "oranges", "purples", "reds")
_DIVERGING = {"redblue": "RdBu", "purpleorange": "PuOr_r", "purplegreen": "PRGn", "brownbluegreen": "BrBG"}
# Vega's names, with matplotlib's.
_SCHEMES = {name: name for name in _UNIFORM} | {name: name.title() for name in _ONE_HUE} | _DIVERGING


def _scheme(given: object) -> Scheme | None:
    if given is None:
        return None
    text = given.lower() if isinstance(given, str) else ""
    if (name := text.removesuffix("_r")) not in _SCHEMES:
        alias = next((ours for ours, other in _SCHEMES.items() if other.lower().removesuffix("_r") == name), name)
        advice = suggestion(alias, _SCHEMES) or f" Use one of {listing(map(repr, _SCHEMES), len(_SCHEMES))}."
        raise BinsError(f"colors must name a colour scheme for a heat map, not {shown(given)}.{advice}")
    return Scheme(name, _SCHEMES[name], is_reversed=text != name)


def _span(estimates: pl.Series, scheme: Scheme | None, excluding: float | None) -> tuple[float, float]:
    low, high = float(estimates.to_numpy().min()), float(estimates.to_numpy().max())
    centre = excluding or 0.0
    if scheme is not None and scheme.vega in _DIVERGING and (excluding is not None or low < 0 < high):
        reach = max(high - centre, centre - low)
        low, high = centre - reach, centre + reach
    margin = 0.0 if low < high else abs(low) / 10 or 1.0
    return low - margin, high + margin


def _given_span(natural: tuple[float, float], style: Style) -> tuple[float, float]:
    ends = given_ends("color_range", style.color_range, NUMBERS, log=False)
    low, high = (own if end is None else end for own, end in zip(natural, ends, strict=True))
    if not low < high:
        raise BinsError("color_range leaves every cell beyond its one end. Widen it, or give both ends.")
    return low, high


def choose_shades(cells: Cells, drawn: pl.DataFrame, style: Style) -> dict[str, Shades]:
    """For each panel, a scale that spans the `drawn` cells of all panels in its units."""
    scheme = _scheme(style.colors)
    shades: dict[str, Shades] = {}
    for peers in cells.rows.partition_by("outcome", "scale"):
        panels = peers["panel"].unique().to_list()
        estimates = drawn.filter(pl.col("panel").is_in(panels))["estimate"]
        title = titles.y_title(replace(cells, rows=peers).along("x"))
        low, high = _given_span(_span(estimates, scheme, style.excluding), style) if len(estimates) else (0.0, 1.0)
        shared = Shades(
            title=title if style.legend_title is None else style.legend_title,
            span=(low, high),
            scheme=scheme,
            side=None if style.legend is False else "right" if style.legend is True else style.legend,
            overflows=((estimates < low).any(), (estimates > high).any()),
        )
        shades |= dict.fromkeys(panels, shared)
    return shades
