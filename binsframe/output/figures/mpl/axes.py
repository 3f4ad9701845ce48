"""A scene's scales on a matplotlib axis."""

from __future__ import annotations

import datetime as dt
from functools import partial
from typing import Any

from matplotlib import dates, ticker
from matplotlib.axes import Axes

from binsframe.output.figures.mpl.marks import on_axis
from binsframe.output.figures.mpl.text import PlainFormatter, plain
from binsframe.output.figures.scales import format_number
from binsframe.output.figures.scene import Panel, Scale

_dates: Any = dates  # most of this module is not typed


def prepare(ax: Axes, panel: Panel) -> None:
    """Set the kind of each axis, which must come before anything is drawn."""
    if panel.x.kind == "log":
        ax.set_xscale("log")
    if panel.y.kind == "log":
        ax.set_yscale("log")
    for axis, scale in ((ax.xaxis, panel.x), (ax.yaxis, panel.y)):
        if scale.kind == "time":
            axis.axis_date(dt.UTC)  # the scene's times are already on the clock of the variable's zone


def _set_ticks(axis: Any, scale: Scale) -> None:
    if scale.ticks is not None:
        axis.set_major_locator(ticker.FixedLocator([on_axis(tick, scale) for tick in scale.ticks]))
    if scale.kind == "log":
        axis.set_minor_formatter(ticker.NullFormatter())
    if scale.labels:
        labels = dict(zip(scale.ticks or (), scale.labels, strict=True))
        axis.set_major_formatter(PlainFormatter(lambda tick: labels.get(tick, ""), is_number=False))
    elif scale.kind == "time" and scale.format is None:
        axis.set_major_formatter(_dates.ConciseDateFormatter(axis.get_major_locator(), tz=dt.UTC))
    elif scale.kind == "time":
        layout = _dates.DateFormatter(scale.format, tz=dt.UTC, usetex=False)
        axis.set_major_formatter(PlainFormatter(layout, is_number=False))
    elif scale.format is not None:
        axis.set_major_formatter(PlainFormatter(partial(format_number, spec=scale.format), is_number=True))


def finish(ax: Axes, panel: Panel) -> None:
    x, y = panel.x, panel.y
    ax.update_datalim([(on_axis(across, x), on_axis(up, y)) for across, up in zip(x.span, y.span, strict=True)])
    ax.autoscale_view()
    if x.ends != (None, None):
        ax.set_xlim(on_axis(x.span[0], x), on_axis(x.span[1], x))
    if y.ends != (None, None):
        ax.set_ylim(on_axis(y.span[0], y), on_axis(y.span[1], y))
    for axis, scale in ((ax.xaxis, x), (ax.yaxis, y)):
        plain(axis.set_label_text("\n".join(scale.title)))
        _set_ticks(axis, scale)
