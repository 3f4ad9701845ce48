"""From cells and their options to a scene, with the caption that explains it."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from binsframe.errors import BinsError
from binsframe.output import wording
from binsframe.output.figures import captions, titles
from binsframe.output.figures.compose import grid_columns
from binsframe.output.figures.heatmap import marks
from binsframe.output.figures.heatmap.reading import DIGITS, Cells
from binsframe.output.figures.heatmap.shades import choose_shades
from binsframe.output.figures.heatmap.sides import Side, both_sides
from binsframe.output.figures.looks import Looks, Theme, choose_looks
from binsframe.output.figures.naming import Names
from binsframe.output.figures.options import Style
from binsframe.output.figures.scene import Panel, Scene, Shades

_NARROW = 8  # pixels, under which a cell's colour is hard to read

Sides = dict[str, dict[str, Side]]  # for each panel, its "x" and "y"


def _check(cells: Cells, style: Style) -> None:
    refused = {
        "slope": style.slope,
        "poly_limits": style.poly_limits,
        "data": style.data is not None,
        "dot_size='count'": style.dot_size == "count",
    }
    for name, is_given in refused.items():
        if is_given:
            raise BinsError(f"{name} applies to a curve, and a surface is drawn as a heat map. Remove it.")
    if style.excluding is not None and cells.rows.drop_nulls(["band_low", "band_high"]).is_empty():
        raise BinsError("excluding needs simultaneous limits, and the frame has none. Pass band=True to surface.")


def _flag_key(drawn: pl.DataFrame, value: float) -> str:
    limits = captions.with_level(drawn, "simultaneous limits")
    claim = f"{limits} exclude {wording.signed(f'{value:z,.12g}')}."
    text = f"Dots: cells whose {claim}" if drawn.filter(marks.excludes(value)).height else f"No cell's {claim}"
    if untested := drawn["band_low"].null_count():
        text += f" Limits are missing for {wording.counted(untested, 'cell')}."
    return text


def _key(cells: Cells, drawn: pl.DataFrame, sides: Sides, style: Style) -> str:
    parts = [] if style.excluding is None else [_flag_key(drawn, style.excluding)]
    if drawn.filter(marks.is_thin()).height:
        parts.append(f"Crosses: cells with fewer than {marks.FEW_ROWS} rows.")
    if style.ranks:
        parts.append("Bins are drawn at equal widths.")
    bins = pl.concat([each.in_view() for own in sides.values() for each in own.values()])
    if bins.filter("is_heap", pl.coalesce("bin_left", "bin_right").is_not_null()).height:
        parts.append("A bin of one value is drawn as a strip.")
    if not style.ranks and (bins["bin_left"].has_nulls() or bins["bin_right"].has_nulls()):
        parts.append("The outer cells are open-ended.")
    places = (pl.col("bin1").max() - pl.col("bin1").min() + 1) * (pl.col("bin2").max() - pl.col("bin2").min() + 1)
    if cells.rows.select((pl.len() < places).over("panel").any()).item():
        parts.append("Blank cells are empty or withheld.")
    return " ".join(parts)


def _squeezed(cells: Cells, sides: Sides, looks: Looks) -> list[str]:
    """Bins that are hard to read, and under half as wide as they would be on ranks."""
    parts = []
    for axis, length in (("x", looks.width), ("y", looks.height)):
        share = pl.col("share")
        is_narrow = (share * length < _NARROW) & (share * pl.len() < 0.5)
        narrow = pl.concat([own[axis].in_view().select(is_narrow) for own in sides.values()]).to_series()
        if narrow.any():
            parts.append(f"{narrow.sum():,} of {len(narrow):,} bins of {titles.x_title(cells.along(axis))}")
    return [f"Too narrow to read: {'; '.join(parts)}. Draw with ranks=True to widen them."] if parts else []


def _omissions(cells: Cells, drawn: pl.DataFrame, sides: Sides) -> str:
    parts = list(dict.fromkeys(text for own in sides.values() for each in own.values() for text in each.cropped))
    known = int(cells.rows["estimate"].is_finite().sum())
    if drawn.height < known:
        parts.append(f"{known - drawn.height:,} of {wording.counted(known, 'cell')}")
    if known < cells.rows.height:
        parts.append(f"{wording.counted(cells.rows.height - known, 'cell')} without an estimate")
    if "angle" in drawn.columns and (unfit := drawn["angle"].null_count()):
        parts.append(f"the numbers of {wording.counted(unfit, 'cell')} too small to hold them")
    return captions.not_shown(parts)


def _overflow(drawn: pl.DataFrame, shades: dict[str, Shades]) -> str:
    beyond = sum((~drawn.filter(panel=name)["estimate"].is_between(*own.span)).sum() for name, own in shades.items())
    return (
        f"Beyond the colour scale, and in the colour of its end: {wording.counted(int(beyond), 'cell')}."
        if beyond
        else ""
    )


def compose(cells: Cells, style: Style, theme: Theme) -> Scene:
    _check(cells, style)
    looks = choose_looks(
        [""], Names(), replace(style, colors=None, line_colors=None, shapes=None), theme, has_dots=True
    )
    along = {axis: cells.along(axis) for axis in DIGITS}
    sides = {}
    for name in cells.panels:
        alone = {axis: cells.of(name).along(axis) for axis in DIGITS if style.frees(axis)}
        sides[name] = both_sides(along | alone, name, style, looks)
    drawn = pl.concat([marks.placed(cells.of(name), **own) for name, own in sides.items()])
    if drawn.is_empty():
        raise BinsError("x_range and y_range hold no cell. Widen them.")
    drawn = marks.with_numbers(drawn, looks) if style.annotate else drawn
    shades, panels = choose_shades(cells, drawn, style), []
    for name, own in sides.items():
        x, y, title = own["x"], own["y"], None if style.facet is None else name
        plot = marks.plot(drawn.filter(panel=name), x, y, style, looks)
        panels.append(Panel(title, x.scale, y.scale, plot, marks.margin(x) if style.histogram else [], shades[name]))
    explanation = [_key(cells, drawn, sides, style), _overflow(drawn, shades), _omissions(cells, drawn, sides)]
    if not style.ranks:
        explanation += _squeezed(cells, sides, looks)
    variables = " and ".join(map(titles.x_title, along.values()))
    return Scene(
        panels=panels,
        columns=None if style.facet is None else grid_columns(len(panels), style),
        looks=looks,
        legend=None,
        title=style.title,
        subtitle=style.subtitle,
        caption=[] if style.note == "" else [paragraph for paragraph in (*explanation, style.note) if paragraph],
        description=f"Heat map of {titles.y_title(along['x'])} against {variables}",
    )
