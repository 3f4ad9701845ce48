"""What matplotlib's locators lack: regard for the length of labels, and the log ticks that a chart has."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

from binsframe.core.arrays import Array
from binsframe.output.figures.scales import log_ticks

_LETTER, _GAP = 0.64, 0.6  # in ems: a digit of matplotlib's wide default font, and the least space between labels


class LogTicks(ticker.LogLocator):
    def __init__(self, room: float, *, whole: bool) -> None:
        super().__init__()
        self._room, self._whole = room, whole

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted(self.nonsingular(vmin, vmax))
        return np.array(log_ticks(low, high, self._room, whole=self._whole))


class Spaced(ticker.Locator):
    """Another locator's ticks along x, or every second or third of them if their labels would touch when drawn."""

    def __init__(self, locator: ticker.Locator) -> None:
        self.locator = locator

    def set_params(self, **params: Any) -> None:
        self.locator.set_params(**params)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self.locator.nonsingular(v0, v1)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self.locator.view_limits(vmin, vmax)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return self.locator.tick_values(vmin, vmax)

    def _have_room(self, axis: Axis, ticks: Array) -> bool:
        label = axis.majorTicks[0].label1
        texts = axis.get_major_formatter().format_ticks(list(ticks))
        letters = np.array([len(text.replace(r"\mathdefault", "").strip("${}")) for text in texts])
        # A slanted label needs only its height.
        ems = np.ones(len(ticks)) if label.get_rotation() else _LETTER * letters
        needed = ((ems[1:] + ems[:-1]) / 2 + _GAP) * float(label.get_fontsize()) * axis.axes.figure.dpi / 72
        pixels = axis.axes.get_xaxis_transform().transform(np.c_[ticks, np.zeros(len(ticks))])[:, 0]
        return bool((np.abs(np.diff(pixels)) >= needed).all())

    def __call__(self) -> Any:
        ticks, axis = np.asarray(self.locator()), self.axis
        if not isinstance(axis, Axis):
            return ticks
        low, high = sorted(axis.get_view_interval())
        shown = ticks[(low <= ticks) & (ticks <= high)]
        if len(shown) < 2 or self._have_room(axis, shown):
            return ticks
        if axis.get_scale() == "log" and len(powers := shown[np.log10(shown) % 1 == 0]) > 1:
            shown = powers
        # Keep the tick that anchors the others: a year among months, or else the roundest number.
        texts = axis.get_major_formatter().format_ticks(list(shown))
        digits = ["".join(filter(str.isdigit, text)).strip("0") if text[-1:].isdigit() else text for text in texts]
        years = [index for index, text in enumerate(texts) if len(text) == 4 and text.isdigit()]
        anchor = min(years or range(len(texts)), key=lambda index: len(digits[index]))
        # But one label alone gives no scale, so any two that fit come before it.
        steps = range(1, len(shown))
        choices = [shown[anchor % step :: step] for step in steps] + [shown[::step] for step in steps]
        return next((kept for kept in choices if len(kept) > 1 and self._have_room(axis, kept)), shown[[anchor]])
