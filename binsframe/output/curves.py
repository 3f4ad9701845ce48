"""Layers as the rows of a curve frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, starts_of
from binsframe.inference.layers import Layer, Series
from binsframe.inference.pairs import Pair
from binsframe.output import schemas
from binsframe.output.schemas import Publisher

LAYERS = ("dots", "line", "ci", "band", "poly", "slope")
_OF_A_LAYER = ("deriv", "degree", "smoothness", "conf_level")
_OF_A_BIN = ("segment", "n", "bin", "bin_left", "bin_right")
_OF_A_POINT = ("x", "estimate", "std_error", "conf_low", "conf_high")


def _of_layer(layer: Layer, conf_level: float) -> tuple[float, ...]:
    p, s = layer.degree or (np.nan, np.nan)
    is_spline, has_limits = layer.name not in ("poly", "slope"), layer.critical_value is not None
    return layer.deriv, p, s if is_spline else np.nan, conf_level if has_limits else np.nan


def _of_bins(layer: Layer) -> tuple[Array, ...]:
    if (geometry := layer.geometry) is None:
        return (np.full(1, np.nan),) * len(_OF_A_BIN)
    partition = geometry.partition
    if layer.name != "slope":
        return partition.segment, geometry.count, partition.number, geometry.left, geometry.right
    count, nulls = np.full((2, len(partition)), np.nan)
    count[layer.points.bin] = np.add.reduceat(geometry.count, layer.points.bin)
    return partition.segment, count, nulls, nulls, nulls


def _of_points(layer: Layer, nulls: Array) -> tuple[Array, ...]:
    x = nulls if layer.name == "slope" else layer.points.x
    if (numbers := layer.numbers) is None:
        return x, nulls, nulls, nulls, nulls
    return x, numbers.estimate, *(numbers.errors or (nulls,) * 3)


def _numbers(layers: list[Layer], block_of_row: Array, conf_level: float) -> dict[str, Array]:
    """The numeric columns. A point with a negative bin lies outside all bins, and has only its x."""
    if not layers:
        return dict.fromkeys(_OF_A_LAYER + _OF_A_BIN + _OF_A_POINT, np.zeros(0))
    by_layer = np.array([_of_layer(layer, conf_level) for layer in layers], dtype=float)
    columns = {name: own.take(block_of_row) for name, own in zip(_OF_A_LAYER, by_layer.T, strict=True)}
    nulls, by_bin = np.full(len(block_of_row), np.nan), list(map(_of_bins, layers))
    by_point = (_of_points(layer, nulls[: len(layer.points)]) for layer in layers)
    columns |= dict(zip(_OF_A_POINT, map(np.concatenate, zip(*by_point, strict=True)), strict=True))
    bins = np.concatenate([layer.points.bin for layer in layers])
    outside, bins = np.flatnonzero(bins < 0), bins + starts_of([len(own[0]) for own in by_bin])[block_of_row]
    for name, parts in zip(_OF_A_BIN, zip(*by_bin, strict=True), strict=True):
        columns[name] = np.concatenate(parts, dtype=float).take(bins)
    for name in _OF_A_BIN + _OF_A_POINT[1:]:
        columns[name][outside] = np.nan
    return columns


def curve_columns(series: Sequence[Series], conf_level: float, term: str) -> tuple[dict[str, Any], Array]:
    """The columns of a curve frame, and each row's group or pair."""
    blocks = [(each, layer) for each in series for layer in each.layers]
    blocks.sort(key=lambda block: (block[0].unit, LAYERS.index(block[1].name)))
    sizes = [len(layer.points) for _, layer in blocks]
    block_of_row = np.repeat(np.arange(len(blocks)), sizes)
    columns: dict[str, Any] = _numbers([layer for _, layer in blocks], block_of_row, conf_level)
    texts = [(layer.name, layer.scale, each.label, each.model, each.outcome, term) for each, layer in blocks]
    for index, name in enumerate(("layer", "scale", "series", "model", "outcome", "term")):
        columns[name] = pl.Series([own[index] for own in texts], dtype=pl.String)[block_of_row]
    return columns, np.array([each.unit for each, _ in blocks])[block_of_row]


def curve_frame(publisher: Publisher, series: Sequence[Series], conf_level: float) -> Any:
    return publisher.frame(schemas.CURVE, *curve_columns(series, conf_level, publisher.axis.name))


def difference_frame(publisher: Publisher, pairs: Sequence[Pair], series: Sequence[Series], conf_level: float) -> Any:
    columns, units = curve_columns(series, conf_level, publisher.axis.name)
    for index, name in enumerate(("group", "reference")):
        columns[name] = pl.Series([pair.names[index] for pair in pairs]).gather(units)
    return publisher.frame(schemas.DIFF, columns, None)
