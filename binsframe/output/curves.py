"""Layers as the rows of a curve frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.inference.layers import Layer, Series
from binsframe.inference.pairs import Pair
from binsframe.output import schemas
from binsframe.output.schemas import Publisher

LAYERS = ("dots", "line", "ci", "band", "poly", "slope")


def _numbers(layer: Layer, conf_level: float) -> dict[str, Array | float]:
    """The numeric columns that apply to this layer. A point with a negative bin lies outside all bins."""
    points, geometry = layer.points, layer.geometry
    columns: dict[str, Array | float] = {"deriv": layer.deriv}
    if layer.degree is not None:
        columns["degree"] = layer.degree.p
        columns["smoothness"] = np.nan if layer.name in ("poly", "slope") else layer.degree.s
    if geometry is None:
        return columns
    numbers, partition = layer.numbers, geometry.partition
    by_point = {"segment": partition.segment[points.bin]}
    if layer.critical_value is not None:
        columns["conf_level"] = conf_level
    if numbers is not None:
        by_point["estimate"] = numbers.estimate
        by_point |= dict(zip(("std_error", "conf_low", "conf_high"), numbers.errors or (), strict=False))
    if layer.name == "slope":
        by_point["n"] = np.add.reduceat(geometry.count, points.bin)
    else:
        columns["x"] = points.x
        by_bin = {
            "bin": partition.number,
            "n": geometry.count,
            "bin_left": geometry.left,
            "bin_right": geometry.right,
        }
        by_point |= {name: column[points.bin] for name, column in by_bin.items()}
    if (is_outside := points.bin < 0).any():
        by_point = {name: np.where(is_outside, np.nan, column) for name, column in by_point.items()}
    return columns | by_point


def _by_row(texts: list[str | None], block_of_row: Array) -> pl.Series:
    """Most are the same in every block, and repeating a text costs a tenth of gathering it."""
    column = pl.Series(texts, dtype=pl.String)
    return column.new_from_index(0, len(block_of_row)) if len(set(texts)) == 1 else column.gather(block_of_row)


def curve_columns(series: Sequence[Series], conf_level: float, term: str) -> tuple[dict[str, Any], Array]:
    """The columns of a curve frame, and each row's group or pair."""
    blocks = [(each, layer) for each in series for layer in each.layers]
    blocks.sort(key=lambda block: (block[0].unit, LAYERS.index(block[1].name)))
    sizes = [len(layer.points) for _, layer in blocks]
    block_of_row = np.repeat(np.arange(len(blocks)), sizes)
    columns: dict[str, Any] = {
        name: np.full(len(block_of_row), np.nan) for name, kind in schemas.CURVE.items() if kind != "text"
    }
    start = 0
    for (_, layer), size in zip(blocks, sizes, strict=True):
        for name, values in _numbers(layer, conf_level).items():
            columns[name][start : start + size] = values
        start += size
    texts = [(layer.name, layer.scale, each.label, each.model, each.outcome, term) for each, layer in blocks]
    names = ["layer", "scale", "series", "model", "outcome", "term"]
    columns |= {name: _by_row([own[index] for own in texts], block_of_row) for index, name in enumerate(names)}
    return columns, np.array([each.unit for each, _ in blocks])[block_of_row]


def curve_frame(publisher: Publisher, series: Sequence[Series], conf_level: float) -> Any:
    return publisher.frame(schemas.CURVE, *curve_columns(series, conf_level, publisher.axis.name))


def difference_frame(publisher: Publisher, pairs: Sequence[Pair], series: Sequence[Series], conf_level: float) -> Any:
    columns, units = curve_columns(series, conf_level, publisher.axis.name)
    for index, name in enumerate(("group", "reference")):
        columns[name] = pl.Series([pair.names[index] for pair in pairs]).gather(units)
    return publisher.frame(schemas.DIFF, columns, None)
