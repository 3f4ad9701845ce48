"""Titles and the caption, set clear of the text that the axes already have."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox, ScaledTranslation

from binsframe.output.figures.captions import wrapped
from binsframe.output.figures.mpl.text import plain
from binsframe.output.figures.mpl.theme import POINTS_A_PIXEL, points, size_of
from binsframe.output.figures.scene import Scene

CAPTION_SIZE = "small"
_CAPTION_GAP = 6  # points


def caption_lines(scene: Scene, pixels: float) -> list[str]:
    return wrapped(scene.caption, pixels * POINTS_A_PIXEL / (0.55 * points(CAPTION_SIZE)))


def titles_of(ax: Axes) -> list[Text]:
    """At the left, centre and right."""
    return [each for each in ax.get_children() if isinstance(each, Text) and each.get_text() and each not in ax.texts]


def _height(subtitle: str) -> float:
    return 1.4 * points("medium") * len(subtitle.splitlines())


def add_titles(ax: Axes, title: str | None, subtitle: str | None, top: float, gap: float) -> None:
    """`gap` is the points to leave above the plot, for a legend."""
    pad, side = mpl.rcParams["axes.titlepad"], mpl.rcParams["axes.titlelocation"]
    earlier = sum(_height(each.get_text()) for each in ax.texts if each.get_gid() == "subtitle")
    rise = gap + _height(subtitle or "")
    if subtitle:
        place, offset = ({"left": 0, "center": 0.5, "right": 1}[side], top), (0, pad + gap + earlier)
        plain(ax.annotate(subtitle, place, offset, "axes fraction", "offset points", ha=side, gid="subtitle"))
    if title:
        plain(ax.set_title(title, y=None if top == 1 else top, pad=pad + earlier + rise))
    elif rise:
        for own in titles_of(ax):
            own.set_transform(own.get_transform() + ScaledTranslation(0, rise / 72, ax.figure.dpi_scale_trans))


def add_figure_titles(figure: Any, title: str | None, subtitle: str | None) -> None:
    if not subtitle:
        plain(figure.suptitle(title))
        return
    # The layout makes room for one title, so the subtitle is set in its last, blank lines.
    blanks, earlier = "\n " * len(subtitle.splitlines()), figure.get_suptitle()
    if title or not earlier:
        heading = plain(figure.suptitle((title or "") + blanks))
    else:
        heading = next(text for text in figure.texts if text.get_text() == earlier)
        heading.set_text(earlier + blanks)
    below = Annotation(subtitle, (0.5, 0), xycoords=heading, ha="center", va="bottom", gid="subtitle")
    figure.add_artist(plain(below))


def _taken(ax: Axes, captions: list[Any], renderer: Any) -> Bbox:
    """The axes, with whichever of their tick labels, x label and earlier captions show when they are drawn."""
    boxes = [each.get_window_extent(renderer) for each in captions if each in ax.texts and each.get_visible()]
    twins = [each for each in ax.get_shared_x_axes().get_siblings(ax) if each.bbox.bounds == ax.bbox.bounds]
    ticks = [each.xaxis.get_tightbbox(renderer) for each in twins if each.axison]
    return Bbox.union([ax.bbox, *boxes, *(box for box in ticks if box is not None)])


def _legend_depth(ax: Axes) -> float:
    """The points by which a legend hangs under the x label.

    It is measured once, since at each drawing a legend measures the caption, to keep clear of it.
    """
    legends = [each for each in ax.get_children() if isinstance(each, Legend)]
    feet = [each.get_window_extent().y0 for each in legends if each.get_bbox_to_anchor().y1 <= ax.bbox.y0 + 1]
    return float(max(_taken(ax, [], None).y0 - min(feet), 0) * 72 / ax.figure.dpi) if feet else 0.0


def add_caption(ax: Axes, scene: Scene) -> None:
    """Each caption hangs from the one before, and the first clears a legend, which this plot may have lengthened."""
    captions: list[Any] = [each for each in ax.texts if each.get_gid() == "caption"]
    said = " ".join(" ".join(map(Text.get_text, captions)).split())
    new = [paragraph for paragraph in scene.caption if f" {' '.join(paragraph.split())} " not in f" {said} "]
    if text := "\n".join(caption_lines(replace(scene, caption=new), size_of(ax)[0])):
        above: Any = ("axes fraction", partial(_taken, ax, list(captions)))
        looks: dict[str, Any] = {"va": "top", "fontsize": CAPTION_SIZE, "gid": "caption", "annotation_clip": False}
        captions.append(plain(ax.annotate(text, (0, 0), (0, -_CAPTION_GAP), above, "offset points", **looks)))
    if captions:
        captions[0].xyann = (0, -_CAPTION_GAP - _legend_depth(ax))
