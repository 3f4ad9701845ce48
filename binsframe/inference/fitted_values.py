"""Read the frame inside a `Fitted`."""

from __future__ import annotations

from typing import Any

import numpy as np

from binsframe import limits
from binsframe.core.arrays import Array
from binsframe.errors import BinsError, listing
from binsframe.sample.labels import labels_as_text
from binsframe.sample.numbers import Axis, to_float
from binsframe.sample.sample import Sample
from binsframe.sources.inputs import as_frame, read_columns
from binsframe.sources.text import as_text


class FittedValues:
    def __init__(self, sample: Sample, data: Any) -> None:
        frame, x = as_frame(data, "Fitted"), sample.roles.x
        columns = dict(zip(map(str, frame.labels), read_columns(frame, range(len(frame.labels))), strict=True))
        names, keys = list(columns), {}
        for index, variable in enumerate(sample.roles.by):
            # Fit.grid() renames a grouping column called x.
            name = "x_by" if variable.name == "x" else variable.name
            if name in columns:
                keys[index] = columns.pop(name)
        places = [names.index(name) for name in dict.fromkeys(["x", x.name]) if columns.pop(name, None) is not None]
        positions = read_columns(frame, places[:1], as_labels=False) if places else []
        if not positions or not columns:
            raise BinsError(
                f"Fitted needs a column named 'x' or {x.name!r}, and a column of fitted values for each model; "
                f"it has {listing(map(repr, frame.labels)) or 'none'}. Build it on Fit.grid()."
            )
        if Axis("x", positions[0].dtype).is_date != x.axis.is_date:
            raise BinsError(f"Fitted: its x has type {positions[0].dtype}, and {x.name!r} has type {x.dtype}.")
        limits.check_limit(len(positions[0]), limits.MAX_RESULT_ROWS, "The rows of Fitted", "Use a grid.")
        self.names = list(columns)
        heights = (to_float(column, f"Fitted: {name!r}").to_numpy() for name, column in columns.items())
        self._values = np.array([x.axis.floats_of(positions[0], "Fitted: 'x'"), *heights])
        for name, values in zip(["x", *columns], self._values, strict=True):
            if not np.isfinite(values).all():
                raise BinsError(f"Fitted: {name!r} has missing or infinite values. Remove those rows.")
        self._group_keys = sample.group_keys
        self._labels = {index: labels_as_text(column).to_numpy() for index, column in keys.items()}

    def of(self, group: int) -> tuple[Array, Array]:
        """One group's x, in order, and each model's values there."""
        own = np.ones(self._values.shape[1], dtype=bool)
        for index, labels in self._labels.items():
            own &= labels == as_text(self._group_keys[group][index])
        values = self._values[:, own]
        values = values[:, np.argsort(values[0], kind="stable")]
        return values[0], values[1:]
