"""Cells as the rows of a surface frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from binsframe.output import schemas
from binsframe.output.schemas import Publisher
from binsframe.request.records import Request
from binsframe.verbs.surface import Surface


def _columns(surface: Surface, conf_level: float, conceal_ends: bool) -> dict[str, Any]:
    cells, shown, values = surface.cells, surface.shown, surface.values
    columns: dict[str, Any] = {"estimate": values.estimate, "std_error": values.reported_error, "n": cells.count[shown]}
    for digit, axis, places, means in zip("12", cells.axes, cells.places, cells.means, strict=True):
        left, right, bins = axis.left.copy(), axis.right.copy(), places[shown]
        if conceal_ends:
            left[0] = right[-1] = np.nan  # the least and greatest value each belong to one row
        columns |= {f"bin{digit}": axis.number[bins], f"x{digit}": means[shown]}
        columns |= {f"bin{digit}_left": left[bins], f"bin{digit}_right": right[bins]}
    for prefix, limits in (("conf", surface.interval), ("band", surface.band)):
        if limits is not None:
            columns |= {f"{prefix}_low": limits[0], f"{prefix}_high": limits[1], "conf_level": conf_level}
    return columns | {"series": surface.label, "model": surface.model, "outcome": surface.outcome}


def surface_frame(publisher: Publisher, surfaces: Sequence[Surface], request: Request) -> Any:
    shared = {"scale": request.scale, "term1": publisher.axes[0].name, "term2": publisher.axes[1].name}
    conceal_ends = request.binning.min_bin_size is not None
    parts = [_columns(surface, request.inference.conf_level, conceal_ends) | shared for surface in surfaces]
    sizes = [len(surface.shown) for surface in surfaces]
    columns = {
        name: np.concatenate(
            [np.broadcast_to(part.get(name, np.nan), size) for part, size in zip(parts, sizes, strict=True)]
        ).tolist()
        for name in schemas.SURFACE
    }
    return publisher.frame(schemas.SURFACE, columns, np.repeat([surface.group for surface in surfaces], sizes))
