"""The rows of `Fit.contrast` and `Fit.jumps`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from binsframe.core.splines.grids import Points
from binsframe.errors import BinsError, InferenceWarning, concerning, warn
from binsframe.groups import report
from binsframe.inference.contrasts import Contrastable, contrast_columns
from binsframe.inference.layers import Geometry, at_own_x
from binsframe.verbs.fit import Details, FitResult

Placer = Callable[[Geometry, Details, bool], tuple[Points, Points]]  # points and references; on steps, or not


_ONE_BIN = (
    "A contrast is 0 because x and the reference lie in one bin, and this layer is a step function. "
    "Fit with ci=True for a curve that slopes within its bins."
)


def _share_a_bin(points: Points, reference: Points) -> bool:
    return bool(((points.bin == reference.bin) & (points.bin >= 0) & (points.x != reference.x)).any())


def _chosen(details: Details, layer: str | None, defaults: tuple[str, ...]) -> list[Contrastable]:
    names = list(dict.fromkeys(each.layer for each in details.contrastable))
    if layer is not None and (layer == "jump" or layer not in names):
        fitted = ", ".join(repr(name) for name in names if name != "jump")
        raise BinsError(f"layer={layer!r} was not fitted. This fit has {fitted}.")
    name = layer or next(name for name in defaults if name in names)
    return [each for each in details.contrastable if each.layer == name]


def contrast_rows(
    fitted: FitResult, layer: str | None, defaults: tuple[str, ...], place: Placer, unplaced: str, conf_level: float
) -> tuple[list[dict[str, Any]], list[int]]:
    """With each row's group. Without a layer, the first of `defaults` that was fitted is used.

    The caller gathers the warnings.
    """
    both = sorted(zip(fitted.series, fitted.details, strict=True), key=lambda pair: pair[0].unit)
    rows, groups = [], []
    used = {id(each): each for _, details in both for each in _chosen(details, layer, defaults)}.values()
    report("The contrast", *(each.curves for each in used))
    for series, details in both:
        first = series.layers[0]
        assert first.geometry is not None
        for each in _chosen(details, layer, defaults):
            curve, degree = each.curves.get(series.unit), each.degrees[series.unit]
            with concerning(series.label):
                points, reference = place(first.geometry, details, not degree.p and each.layer != "poly")
                if curve is not None and each.layer not in ("poly", "jump"):
                    curve = at_own_x(curve, points, reference)
                if (points.bin < 0).any() or (reference.bin < 0).any():
                    warn(InferenceWarning, "outside", unplaced)
                is_flat = not degree.p and each.layer != "jump" and not first.geometry.partition.is_pooled
                if is_flat and _share_a_bin(points, reference):
                    warn(InferenceWarning, "one bin", _ONE_BIN)
            columns = {} if curve is None else contrast_columns(curve, points, reference, conf_level)
            columns |= {"x": points.x, "x_reference": np.broadcast_to(reference.x, len(points))}
            shared = {
                "layer": "ci" if each.layer == "jump" else each.layer,
                "conf_level": conf_level,
                "degree": degree.p,
                "smoothness": None if each.layer == "poly" else degree.s,
                **{name: getattr(first, name) for name in ("deriv", "scale")},
                **{"series": series.label, "model": series.model, "outcome": series.outcome},
            }
            rows += [shared | dict(zip(columns, own, strict=True)) for own in zip(*columns.values(), strict=True)]
            groups += [series.unit] * len(points)
    for each in used:
        if each.notes is not None:
            each.notes.warn()
    return rows, groups
