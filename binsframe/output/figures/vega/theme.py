"""What the active Altair theme sets, and so what a chart leaves to it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import altair as alt

from binsframe.errors import BinsError, suggestion
from binsframe.output.figures.looks import COLOURS, Theme
from binsframe.request.values import is_number, shown

_ALTAIR_SIZE = 300  # Altair's default theme sets this, which is no choice of the user's


def _read_colour(option: str, value: Any) -> str:
    if not isinstance(value, str):
        raise BinsError(f"{option}: {shown(value)} is not a CSS colour, such as 'navy' or '#0072B2'.")
    if not value.startswith(("#", "rgb", "hsl")):
        names = alt.ColorName.resolve_references()["enum"]
        if value.lower() not in names:
            advice = suggestion(value, names)
            raise BinsError(f"{option}: {value!r} is not a CSS colour, such as 'navy' or '#0072B2'.{advice}")
    return value


@dataclass(frozen=True)
class Settings:
    spec: dict[str, Any]

    def _config(self, name: str) -> dict[str, Any]:
        found: dict[str, Any] = self.spec.get("config", {}).get(name, {})
        return found

    @property
    def _is_vega_theme(self) -> bool:
        return "theme" in self.spec.get("usermeta", {}).get("embedOptions", {})

    @property
    def colours_marks(self) -> bool:
        return any({"color", "fill"} & set(self._config(mark)) for mark in ("mark", "point"))

    @property
    def styles_axes(self) -> bool:
        return self._is_vega_theme or any(name.startswith("axis") for name in self.spec.get("config", {}))

    @property
    def ramp(self) -> dict[str, Any]:
        """The colours of a heat map, as arguments of its scale."""
        themed = next((name for name in ("heatmap", "ramp") if name in self._config("range")), None)
        return {"range": themed or "heatmap"} if themed or self._is_vega_theme else {"scheme": "viridis"}

    def font_size(self, part: str) -> float:
        """Of the x axis's "label" or "title"."""
        size = (self._config("axis") | self._config("axisX")).get(f"{part}FontSize")
        return float(size) if isinstance(size, int | float) else 11.0

    def size(self, side: str) -> Any:
        """The theme's "width" or "height", or None if it sets none."""
        view = self._config("view")
        sizes = {name: view.get(f"continuous{name.title()}", view.get(name)) for name in ("width", "height")}
        is_chosen = not set(sizes.values()) <= {None, _ALTAIR_SIZE}
        return self.spec.get(side, (sizes[side] or _ALTAIR_SIZE) if is_chosen else None)

    def theme(self, series: int) -> Theme:
        has_colours = self._is_vega_theme or "category" in self._config("range") or (series == 1 and self.colours_marks)
        width, height = (size if is_number(size) else None for size in map(self.size, ("width", "height")))
        return Theme(None if has_colours else COLOURS, _read_colour, width, height, font_size=11)


def active_settings() -> Settings:
    active = alt.theme.get()
    return Settings(dict(active()) if active is not None else {})
