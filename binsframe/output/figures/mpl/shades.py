"""A heat map's colour scale and its bar."""

from __future__ import annotations

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.layout_engine import TightLayoutEngine

from binsframe.core.arrays import Array
from binsframe.output.figures.mpl.text import plain
from binsframe.output.figures.scene import Scene, Shades

_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
_EVEN_CONTRAST = 0.179  # the luminance against which black and white stand out equally


def colour_scale(shades: Shades) -> ScalarMappable:
    scheme = shades.scheme
    colours = mpl.colormaps.get_cmap(mpl.rcParams["image.cmap"] if scheme is None else scheme.matplotlib)
    return ScalarMappable(Normalize(*shades.span), colours.reversed() if scheme and scheme.is_reversed else colours)


def inks_over(estimates: Array, shades: Shades) -> list[str]:
    """Black or white, whichever reads better on each estimate's colour."""
    rgb = np.asarray(colour_scale(shades).to_rgba(estimates))[:, :3]
    luminance = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4) @ [0.2126, 0.7152, 0.0722]
    return ["black" if each > _EVEN_CONTRAST else "white" for each in luminance]


def add_colour_bars(axes: list[Axes], scene: Scene) -> None:
    owners = [axes] if scene.shares_shades else [[ax] for ax in axes]
    for own, panel in zip(owners, scene.panels, strict=False):
        if (shades := panel.shades) is None or shades.side is None:
            continue
        # The tight layout can make room for a colour bar only beside a single axes.
        is_tight = isinstance(own[0].figure.figure.get_layout_engine(), TightLayoutEngine)
        parent = own if len(own) > 1 and not is_tight else own[0 if shades.side in ("left", "top") else -1]
        bar = own[0].figure.colorbar(
            colour_scale(shades), ax=parent, location=shades.side, extend=_ARROWS[shades.overflows]
        )
        bar.ax.set_gid("colour bar")
        plain((bar.ax.yaxis if bar.orientation == "vertical" else bar.ax.xaxis).set_label_text(shades.title))
        if bar.solids is not None:
            bar.solids.set(rasterized=False, edgecolor="face")  # matplotlib would put a bitmap in vector art
