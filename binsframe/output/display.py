"""The methods that show a result. A result frame's accessor and a `Fit` share them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Unpack

from binsframe.output import figures
from binsframe.output.figures import CHART_KEYWORDS, Chart, ChartOptions, Labels
from binsframe.output.tables.frames import frame_sheet
from binsframe.output.tables.sheet import Sheet, as_great_table
from binsframe.request.options import spell_out
from binsframe.sources.frame import Frame

if TYPE_CHECKING:
    from great_tables import GT


class Display(ABC):
    @abstractmethod
    def _result(self) -> Frame:
        """The frame to show."""

    def _labels(self) -> Labels:
        """What to print in place of the frame's names."""
        return {}

    def _sheet(self) -> Sheet:
        return frame_sheet(self._result())

    def chart(self, **options: Unpack[ChartOptions]) -> Chart:
        """Draw a fit, or a frame from `reg`, `diff` or a file, as an Altair chart that you can go on building.

        A frame from `surface` is drawn as a heat map. docs/figures.md describes every option.

        >>> chart = df.bins.reg("y", "x", by="g", band=True).bins.chart(x_title="Income")
        >>> chart.properties(title="Wealth").title
        'Wealth'
        """
        return figures.chart(self._result(), self._labels(), options)

    def plot(self, ax: Any = None, **options: Unpack[ChartOptions]) -> Any:
        """Draw what `chart` draws with matplotlib, on `ax` or in a new figure. It needs the `matplotlib` extra.

        Returns the `Axes`. With `facet`, `ax` and the result are arrays with one for each panel.

        >>> from matplotlib.figure import Figure
        >>> left, right = Figure().subplots(1, 2)
        >>> df.bins.reg("y", "x", band=True).bins.plot(left, x_title="Income").get_xlabel()
        'Income'
        """
        return figures.plot(self._result(), self._labels(), ax, options)

    def table(self) -> GT:
        """A fit, or a frame from `reg`, `diff`, `surface`, `test`, `pwc` or `select`, as a great_tables `GT`.

        Write it with `as_raw_html()` or `as_latex()`. It needs the `tables` extra.

        >>> "the curve is linear" in df.bins.test("y", "x", null="linear").bins.table().as_latex()
        True
        """
        return as_great_table(self._sheet())


spell_out(Display.chart, CHART_KEYWORDS)
spell_out(Display.plot, CHART_KEYWORDS)
