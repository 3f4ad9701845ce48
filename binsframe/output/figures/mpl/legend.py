"""A scene's legend, beside or inside one of the axes."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.legend import Legend as Key
from matplotlib.lines import Line2D
from matplotlib.text import Text

from binsframe.output.figures.looks import Looks
from binsframe.output.figures.mpl.marks import line_style, line_width, marker, marker_area
from binsframe.output.figures.mpl.text import plain
from binsframe.output.figures.mpl.theme import points
from binsframe.output.figures.scene import GREY, Legend

_CLEARANCE = 8  # pixels around a legend, since the layout may yet shrink the axes


def _handle(index: int, legend: Legend, looks: Looks) -> Line2D:
    assert looks.colours is not None
    key, width = looks.keys[index], 1.8
    dash: Any = line_style(looks.dashes[index], width) if legend.dashed else "solid"
    return Line2D(
        [],
        [],
        color=looks.colours[index],
        marker=marker(looks.shapes[index]) if key in legend.with_dots else "",
        markersize=marker_area(50) ** 0.5,
        markerfacecolor="none" if legend.hollow else looks.colours[index],
        linestyle=dash if key in legend.with_line else "none",
        linewidth=line_width(width),
    )


def _entries(legend: Legend, looks: Looks) -> list[tuple[str, Line2D]]:
    series = [(key, _handle(index, legend, looks)) for index, key in enumerate(looks.keys) if len(looks.keys) > 1]
    sizes = [
        (f"{count:,} rows", Line2D([], [], color=GREY, marker="o", markersize=marker_area(area) ** 0.5, linestyle=""))
        for count, area in legend.counts.items()
    ]
    return series + sizes


def _place(ax: Axes, side: str | None, top: float) -> dict[str, Any]:
    """Under and left of the axes, the legend stands clear of the tick labels and the title."""
    em = points(mpl.rcParams["legend.fontsize"])
    title = 1.2 * points(ax.xaxis.label.get_fontsize()) * (1 + ax.get_xlabel().count("\n"))
    under = points(mpl.rcParams["xtick.labelsize"]) + title + 14
    places = {
        "right": ("upper left", (1, 1), 0.5),
        "left": ("center right", (0, 0.5), (under + 2.5 * em) / em),
        "top": ("lower center", (0.5, top), 0.2),
        "bottom": ("upper center", (0.5, 0), under / em),
    }
    if side is None:
        return {}
    return dict(zip(("loc", "bbox_to_anchor", "borderaxespad"), places[side], strict=True)) | {"frameon": False}


def _look(label: str, handle: Line2D) -> tuple[Any, ...]:
    return label, handle.get_color(), handle.get_marker(), handle.get_linestyle()


def _free_side(ax: Axes, taken: list[Any]) -> str:
    """Outside the axes, since matplotlib does not keep one legend clear of another."""
    return "bottom" if any(each.get_window_extent().x1 > ax.bbox.x1 for each in taken) else "right"


def hides_marks(ax: Axes) -> bool:
    """matplotlib's best place for a legend takes no account of bars, and may be over dots if no place is free."""
    legend, marks = ax.get_legend(), [each for each in ax.collections if each.get_gid() in ("dots", "ci")]
    if legend is None or legend.get_gid() != "legend":
        return False
    box = legend.get_window_extent().padded(_CLEARANCE)
    dots = (each.get_offset_transform().transform(each.get_offsets()) for each in marks if each.get_gid() == "dots")
    bars = (path.transformed(own.get_transform()) for own in marks if own.get_gid() == "ci" for path in own.get_paths())
    return any(map(box.count_contains, dots)) or any(bar.intersects_bbox(box, filled=False) for bar in bars)


def add_legend(ax: Axes, legend: Legend, looks: Looks, top: float) -> None:
    """A legend of the user's stays as it is, and one from an earlier plot gains these entries."""
    entries, title, users = _entries(legend, looks), legend.title, []
    for earlier in [each for each in ax.get_children() if isinstance(each, Key)]:
        if earlier.get_gid() != "legend":
            users.append(earlier)
            continue
        own: list[Any] = earlier.legend_handles
        kept = [(Text.get_text(text), handle) for text, handle in zip(earlier.get_texts(), own, strict=True)]
        entries = list({_look(*entry): entry for entry in kept + entries}.values())
        title = title or Text.get_text(earlier.get_title()) or None
        earlier.remove()
    labels, handles = zip(*entries, strict=True)
    place = _place(ax, legend.side or (_free_side(ax, users) if users else None), top)
    # matplotlib would skip a label that starts with an underscore, so the labels go in afterwards.
    blanks, options = [" " for _ in labels], {"title": title, "ncols": legend.columns, **place}
    drawn = Key(ax, handles, blanks, **options) if users else ax.legend(handles, blanks, **options)
    if users:
        ax.add_artist(drawn).set_clip_on(False)
    drawn.set_gid("legend")
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(label)
        plain(text)
    plain(drawn.get_title())
