"""The methods that show a result. A result frame's accessor and a `Fit` share them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Unpack

from binsframe.output.figures import CHART_KEYWORDS, Chart, ChartOptions, draw
from binsframe.request.options import spell_out
from binsframe.sources.frame import Frame


class Display(ABC):
    @abstractmethod
    def _result(self) -> Frame:
        """The frame to show."""

    def chart(self, **options: Unpack[ChartOptions]) -> Chart:
        """Draw a fit, or a frame from `reg`, `diff` or a file, as an Altair chart that you can go on building.

        >>> chart = df.bins.reg("y", "x", by="g", band=True).bins.chart(x_title="Income")
        >>> chart.properties(title="Wealth").title
        'Wealth'
        """
        return draw(self._result(), options)


spell_out(Display.chart, CHART_KEYWORDS)
