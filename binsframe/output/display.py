"""The methods that show a result. A result frame's accessor and a `Fit` share them.

Each imports its renderer when it is called, which keeps `import binsframe` quick.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, Unpack

from binsframe.errors import BinsError, UnknownOptionError
from binsframe.output import deferred
from binsframe.output.figures.manual import options_help
from binsframe.output.figures.options import CHART_KEYWORDS, FIT_FIRST, ChartOptions
from binsframe.output.optional import require
from binsframe.request import values
from binsframe.request.options import spell_out

if TYPE_CHECKING:
    from binsframe.output.figures.background import Background
    from binsframe.output.tables.sheet import Sheet
    from binsframe.sources.frame import Frame

P = ParamSpec("P")
T = TypeVar("T")


def _refusing_columns(method: Callable[P, T]) -> Callable[P, T]:
    """Users of other plotting libraries pass y and x, and Python would only count the arguments."""
    most = method.__code__.co_argcount

    @wraps(method)
    def checked(*args: P.args, **options: P.kwargs) -> T:
        if len(args) > most:
            name = method.__name__
            raise UnknownOptionError(f"{name} takes no columns, and options only by keyword. {FIT_FIRST.format(name)}")
        return method(*args, **options)

    return checked


class Display(ABC):
    @abstractmethod
    def _result(self) -> Frame:
        """The frame to show."""

    def _with_jumps(self) -> Frame:
        """The same, with a row of the layer "jump" for each of its jumps."""
        raise BinsError("jump needs the fit's covariance, which a frame lacks. Call df.bins.fit(...).chart(jump=True).")

    def _drawn(self, options: Mapping[str, Any]) -> Frame:
        return self._with_jumps() if values.flag("jump", options.get("jump", False)) else self._result()

    def _background(self) -> Background:
        from binsframe.output.figures.background import Background

        return Background()

    def _sheet(self) -> Sheet:
        from binsframe.output.tables.frames import frame_sheet

        return frame_sheet(self._result())

    @_refusing_columns
    def chart(self, **options: Unpack[ChartOptions]) -> deferred.Chart:
        """Draw a fit, or a frame from `reg`, `diff` or a file, as an Altair chart that you can go on building.

        A frame from `surface` is drawn as a heat map.

        >>> chart = df.bins.reg("y", "x", by="g", band=True).bins.chart(x_title="Income")
        >>> chart.properties(title="Wealth").title
        'Wealth'
        """
        from binsframe.output.figures.draw import chart

        return chart(self._drawn(options), self._background(), options)

    @_refusing_columns
    def plot(self, ax: Any = None, **options: Unpack[ChartOptions]) -> Any:
        """Draw what `chart` draws with matplotlib, on `ax` or in a new figure. It needs the `matplotlib` extra.

        Returns the `Axes`. With `facet`, `ax` and the result are arrays with one for each panel. What `ax`
        already has, such as limits, ticks, labels and a legend, stays unless an option replaces it.

        >>> from matplotlib.figure import Figure
        >>> left, right = Figure().subplots(1, 2)
        >>> df.bins.reg("y", "x", band=True).bins.plot(left, x_title="Income").get_xlabel()
        'Income'
        """
        from binsframe.output.figures.draw import plot

        return plot(self._drawn(options), self._background(), ax, options)

    @_refusing_columns
    def table(self) -> deferred.GT:
        """A fit, or a frame that a verb or a `Fit` reports, as a great_tables `GT`.

        Write it with `as_raw_html()` or `as_latex()`. It needs the `tables` extra.

        >>> "the curve is linear" in df.bins.test("y", "x", null="linear").bins.table().as_latex()
        True
        """
        require("great_tables", "tables", "table")
        from binsframe.output.tables.great import as_great_table

        return as_great_table(self._sheet())


for _method in (Display.chart, Display.plot):
    spell_out(_method, CHART_KEYWORDS)
    _method.__doc__ = f"{inspect.getdoc(_method) or ''}\n\n{options_help()}"
