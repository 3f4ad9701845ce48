"""Labels that stay text, whether matplotlib or TeX sets them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.backends.backend_pgf import FigureCanvasPgf
from matplotlib.text import Text
from matplotlib.ticker import Formatter

from binsframe.output.wording import as_tex

TextT = TypeVar("TextT", bound=Text)


def _goes_to_pgf(artist: Artist) -> bool:
    """While a figure is saved, its canvas is that of the file's format."""
    return artist.figure is not None and isinstance(artist.figure.canvas, FigureCanvasPgf)


def _as_typeset(text: Text, ours: str) -> str:
    current = Text.get_text(text)
    return as_tex(current) if current == ours and (text.get_usetex() or _goes_to_pgf(text)) else current


def plain(text: TextT) -> TextT:
    """Keep this text from being read as mathematics or TeX. Text that the user later sets in its place is not escaped.

    PGF hands text to TeX as it is, and a figure's format is known only when it is saved, so escaping waits until then.
    """
    content = Text.get_text(text)
    if "$" in content:
        text.set_parse_math(False)
    if as_tex(content) != content:
        text.get_text = partial(_as_typeset, text, content)  # type: ignore[method-assign]
    return text


class PlainFormatter(Formatter):
    """The same for tick labels, which matplotlib writes anew for each drawing."""

    def __init__(self, label: Callable[[float], str], *, is_number: bool) -> None:
        self._label, self._is_number = label, is_number

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = self.fix_minus(self._label(x)) if self._is_number else self._label(x)
        if isinstance(self.axis, Axis) and (self.axis.label.get_usetex() or _goes_to_pgf(self.axis)):
            return as_tex(text)
        return text.replace("$", r"\$") if text.count("$") > 1 else text
