"""What is shown: by a chart in vl-convert's scene graph, by a plot in its artists, and by a table in its HTML."""

import html
import re

import numpy as np
import vl_convert
from matplotlib.figure import Figure
from samples import make_frame

FRAME = make_frame(1200)


class Drawing:
    def __init__(self, chart):
        self.spec = chart.to_dict()
        self.marks = []
        self._walk(vl_convert.vegalite_to_scenegraph(self.spec)["scenegraph"])

    def _walk(self, mark):
        self.marks.append(mark)
        for item in mark["items"] if mark["marktype"] == "group" else ():
            for child in item.get("items", ()):
                self._walk(child)

    def paths(self, kind):
        """Each separately drawn line or area, or each layer's symbols or rules, in drawing order."""
        return [
            mark["items"]
            for mark in self.marks
            if mark["marktype"] == kind and mark["role"] == "mark" and mark["items"]
        ]

    def items(self, kind):
        return [item for path in self.paths(kind) for item in path]

    def texts(self, role):
        texts = [
            item["text"] for mark in self.marks if mark["role"] == role for item in mark["items"] if "text" in item
        ]
        return [(" ".join(text) if isinstance(text, list) else text).replace("\u2060", "") for text in texts]

    @property
    def caption(self):
        return self.texts("mark")[-1]


def draw(curve, **options):
    return Drawing(curve.bins.chart(**options))


def reg(frame=FRAME, y="y", **options):
    return frame.bins.reg(y, "x", **{"nbins": 6} | options)


def plot(curve, **options):
    return curve.bins.plot(Figure(layout="constrained").subplots(), **options)


def artists(ax, name):
    return [artist for artist in ax.get_children() if artist.get_gid() == name]


def caption(ax):
    return " ".join(text.get_text() for text in artists(ax, "caption")).replace("\n", " ")


def cells(table):
    """The rows of the HTML, from the title to the notes."""
    rows = re.findall(r"<tr.*?</tr>", re.sub(r"</?span.*?>", "", table.as_raw_html()), re.DOTALL)
    return [
        [html.unescape(cell.strip()) for cell in re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.DOTALL)]
        for row in rows
    ]


def tick_labels(axis):
    low, high = axis.get_view_interval()
    return [
        label.get_text()
        for label, at in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)
        if low <= at <= high
    ]


def boxes(ax):
    """Each cell's left, right, foot and top."""
    corners = np.array([path.vertices[[0, 2]] for path in artists(ax, "cells")[0].get_paths()])
    return corners.transpose(0, 2, 1).reshape(-1, 4)


def legend_of(ax):
    """Its title and its entries."""
    legend = ax.get_legend()
    return legend.get_title().get_text(), [text.get_text() for text in legend.get_texts()]
