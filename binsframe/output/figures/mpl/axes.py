"""A scene's scales on a matplotlib axis. What the user has set there stands, unless an option says otherwise."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from binsframe.output.figures.formats import format_date, format_number
from binsframe.output.figures.mpl.text import PlainFormatter, plain
from binsframe.output.figures.mpl.ticks import LogTicks, Spaced
from binsframe.output.figures.mpl.units import has_units, moment_at, on_axis, sharing, zone_of
from binsframe.output.figures.scene import Panel, Scale

_dates: Any = dates  # most of this module is not typed
_CRAMPED = 0.15  # a share of the axis for each label


def _earlier_data(axis: Any) -> list[float]:
    """The ends of what is already drawn against this axis."""
    return [float(end) for each in sharing(axis) for end in each.get_data_interval() if np.isfinite(end)]


def _date_label(axis: Any, scale: Scale, tick: float) -> str:
    return format_date(moment_at(tick, axis, scale), scale.format or "%Y-%m-%d")


def _listed_label(labels: dict[float, str], tick: float) -> str:
    return labels.get(tick, "")


def _formatter(axis: Any, scale: Scale) -> PlainFormatter:
    if scale.labels is not None:
        labels = dict(zip(scale.ticks or (), scale.labels, strict=True))
        return PlainFormatter(partial(_listed_label, labels), is_number=False)
    if scale.kind == "time":
        return PlainFormatter(partial(_date_label, axis, scale), is_number=False)
    return PlainFormatter(partial(format_number, spec=scale.format or ""), is_number=True)


def _make_log(axis: Any, scale: Scale) -> None:
    """matplotlib resets the ticks with the scale, so the user's own are put back."""
    locator, formatter = axis.get_major_locator(), axis.get_major_formatter()
    has_locator, has_formatter = not (axis.isDefault_majloc or isinstance(locator, Spaced)), not axis.isDefault_majfmt
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(locator if has_locator else LogTicks(scale.room, whole=scale.is_whole))
    axis.set_major_formatter(formatter if has_formatter else _formatter(axis, scale))
    axis.set_minor_formatter(ticker.NullFormatter())


def _make_dates(axis: Any, scale: Scale) -> None:
    axis.axis_date(zone_of(scale))
    if axis.isDefault_majloc and scale.room > _CRAMPED:
        axis.set_major_locator(_dates.AutoDateLocator(zone_of(scale), minticks=3))  # months sooner than days
    if axis.isDefault_majfmt:
        axis.set_major_formatter(_dates.ConciseDateFormatter(axis.get_major_locator(), tz=zone_of(scale)))


def _set_default_ticks(axis: Any, scale: Scale) -> None:
    """On an axis that is in use, the ticks stay as they are, but for whole ones if its data too look whole."""
    earlier, locator = _earlier_data(axis), axis.get_major_locator()
    is_default = axis.isDefault_majloc and axis.get_scale() == "linear"
    if scale.kind == "log" and axis.get_scale() != "log":
        _make_log(axis, scale)
    elif scale.kind == "time" and not has_units(axis):
        _make_dates(axis, scale)
    elif axis.get_scale() == "linear" and not has_units(axis):
        if scale.format is not None and axis.isDefault_majfmt and not earlier:
            axis.set_major_formatter(_formatter(axis, scale))
        if scale.is_whole and is_default and all(end.is_integer() for end in earlier):
            locator.set_params(integer=True, min_n_ticks=1 if np.ptp(scale.span) < 2 else 2)
    if is_default and not earlier and axis.axis_name == "x":
        axis.set_major_locator(Spaced(axis.get_major_locator()))


def _lacks_labels(axis: Any) -> bool:
    ticks = axis.get_majorticklocs()
    return len(ticks) > 0 and not all(axis.get_major_formatter().format_ticks(ticks))


def _set_given_ticks(axis: Any, scale: Scale) -> None:
    if "ticks" in scale.given or scale.labels is not None:
        axis.set_major_locator(ticker.FixedLocator(on_axis(scale.ticks, axis, scale).tolist()))
    if scale.angle is not None:
        axis.set_tick_params(labelrotation=scale.angle, labelsize="small")
        for label in axis.get_ticklabels() if scale.angle else ():
            label.set(ha="right", va="center" if scale.angle == 90 else "top", rotation_mode="anchor")
    elif "ticks" not in scale.given and scale.labels and axis.axis_name == "x":
        axis.set_major_locator(Spaced(axis.get_major_locator()))
    # A formatter of the user's stays, unless it has labels only for other ticks.
    needs_labels = "ticks" in scale.given and (axis.isDefault_majfmt or _lacks_labels(axis))
    if "format" in scale.given or scale.labels is not None or needs_labels:
        axis.set_major_formatter(_formatter(axis, scale))


def _fix_ends(axis: Any, scale: Scale) -> None:
    """An open end keeps the room that earlier plots on this axis, or on one that shares it, were given."""
    (low, high), (least, most) = on_axis(scale.span, axis, scale), sorted(axis.get_view_interval())
    ends = [min(low, least) if scale.ends[0] is None else low, max(high, most) if scale.ends[1] is None else high]
    axis.axes.set(**{f"{axis.axis_name}lim": sorted(ends, reverse=bool(axis.get_inverted()))})


@contextmanager
def scaled(ax: Axes, panel: Panel) -> Iterator[None]:
    """What is drawn within this block counts for autoscaling as the panel's spans, since marks may run past them."""
    pairs = ((ax.xaxis, panel.x), (ax.yaxis, panel.y))
    for axis, scale in pairs:
        _set_default_ticks(axis, scale)
        _set_given_ticks(axis, scale)
        if "title" in scale.given or not axis.get_label_text():
            plain(axis.set_label_text("\n".join(scale.title)))
    earlier, artists = ax.dataLim.frozen(), set(ax.get_children())
    yield
    x, y = (on_axis(scale.span, axis, scale) for axis, scale in pairs)
    ax.dataLim.set(earlier)
    ax.ignore_existing_data_limits = False
    ax.update_datalim(np.c_[x, y])
    for artist in [each for each in ax.get_children() if each not in artists][:1]:
        artist.sticky_edges.x.extend(x if panel.x.is_tight else ())
        artist.sticky_edges.y.extend(y if panel.y.is_tight else ())
    ax.autoscale_view()
    for axis, scale in pairs:
        if scale.ends != (None, None):
            _fix_ends(axis, scale)
