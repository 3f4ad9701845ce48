"""Layers' estimates and limits, worked out for all groups together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from binsframe.core.arrays import slices_of
from binsframe.core.bundles import Bundle, in_bundles
from binsframe.core.derived import Contrast
from binsframe.errors import InferenceWarning, concerning, warn
from binsframe.inference.layers import Layer, Numbers, Series
from binsframe.inference.simulation import Simulation


def _numbers(critical: dict[int, float | None], name: str, bundle: Bundle) -> dict[int, Numbers]:
    values, runs = bundle.estimand.at(bundle.points), dict(zip(bundle.keys, slices_of(bundle.starts), strict=True))
    if name in ("dots", "line"):
        return {key: Numbers(values.estimate[run]) for key, run in runs.items()}
    gaussian = np.array([critical[key] for key in bundle.keys]).repeat(np.diff(bundle.starts))
    (low, high), std_error = values.limits(gaussian, uniform=name == "band"), values.reported_error
    is_flat = (values.std_error == 0) & ~values.has_room
    return {
        key: Numbers(values.estimate[run], (std_error[run], low[run], high[run]), bool(is_flat[run].any()))
        for key, run in runs.items()
    }


def evaluated(layers: Sequence[Layer], simulated: dict[int, float] | None = None) -> list[Layer]:
    """Layers of one name, with their numbers. `simulated` has critical values that they do not have yet."""
    critical = {key: layer.critical_value for key, layer in enumerate(layers)} | (simulated or {})
    wanted = {key: (layer.estimand, layer.points) for key, layer in enumerate(layers) if layer.estimand is not None}
    numbers = in_bundles(partial(_numbers, critical, layers[0].name), wanted)
    return [
        replace(layer, critical_value=critical[key], supremum=None, numbers=numbers.get(key))
        for key, layer in enumerate(layers)
    ]


def _warn_of_limits(layer: Layer, is_clustered: bool) -> None:
    """Of those that are null, or of no width, although there is a standard error."""
    numbers = layer.numbers
    if numbers is None or numbers.errors is None or np.isnan(layer.critical_value or 0.0):
        return
    std_error, low, high = numbers.errors
    if (np.isfinite(std_error) & ~(np.isfinite(low) & np.isfinite(high))).any():
        text = "Some limits are null: through the link they are unbounded. Pass scale='link' for those of the index."
        warn(InferenceWarning, "unbounded", text)
    if not numbers.has_flat_limits or layer.name not in ("ci", "band"):
        return
    is_exact = isinstance(layer.estimand, Contrast)  # at its baseline
    if not is_exact and (is_clustered or (std_error > 0).any()):
        text = "Some standard errors are 0: the outcome does not vary in a bin, or the bin lies in one cluster."
        warn(InferenceWarning, "zero", text)


def completed(series: list[Series], simulation: Simulation, conf_level: float, is_clustered: bool) -> list[Series]:
    """Series that have the same layers, with their bands simulated and all layers evaluated."""

    def of_all(layers: tuple[Layer, ...]) -> list[Layer]:
        bands = {
            key: (own.estimand, own.supremum)
            for key, own in enumerate(layers)
            if own.estimand is not None and own.supremum is not None
        }
        return evaluated(layers, simulation.critical_values(bands, conf_level))

    by_layer = [of_all(layers) for layers in zip(*(each.layers for each in series), strict=True)]
    series = [replace(each, layers=[layers[index] for layers in by_layer]) for index, each in enumerate(series)]
    with concerning() as turn_to:
        for each in series:
            turn_to(each.label)
            for layer in each.layers:
                _warn_of_limits(layer, is_clustered)
    return series
