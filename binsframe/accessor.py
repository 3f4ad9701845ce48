"""`Bins`, the namespace that `df.bins` opens."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any, Generic, TypeVar, Unpack, cast, overload

import pandas as pd
import polars as pl

from binsframe.output import deferred
from binsframe.output.display import Display
from binsframe.request.manual import options_help
from binsframe.request.options import (
    VERBS,
    AssignOptions,
    AxisBins,
    Column,
    Columns,
    DiffOptions,
    Outcomes,
    PwcOptions,
    RegOptions,
    ScreenOptions,
    SelectOptions,
    SurfaceOptions,
    TestOptions,
    spell_out,
)
from binsframe.sources import forks  # noqa: F401  it must note this process before any fork

if TYPE_CHECKING:
    from binsframe.sources.arrow import ArrowSource
    from binsframe.sources.frame import Frame

InputT = TypeVar("InputT")
ResultT = TypeVar("ResultT")


class Bins(Display, Generic[InputT, ResultT]):
    """Binned scatter plots of a frame. `df.bins` is `Bins(df)`; editors can follow the second spelling.

    pandas and Dask input give `pd.DataFrame` results. polars input gives `pl.DataFrame`, and so do a pyarrow
    `Table` or `Dataset`, a DuckDB relation and a Spark frame, which have no accessor. Give columns by name, as terms
    such as "log(wage)", or as polars expressions. A formula such as "y ~ x + w | firm" takes the place of y and x.
    The help of each verb, as in `help(df.bins.reg)`, explains its options.

    >>> binsframe.Bins(df).reg("y", "x", nbins=10).shape
    (10, 20)
    """

    @overload
    def __init__(self: Bins[pl.DataFrame, pl.DataFrame], frame: pl.DataFrame) -> None: ...
    @overload
    def __init__(self: Bins[pl.LazyFrame, pl.DataFrame], frame: pl.LazyFrame) -> None: ...
    @overload
    def __init__(self: Bins[pd.DataFrame, pd.DataFrame], frame: pd.DataFrame) -> None: ...
    @overload
    def __init__(self: Bins[Any, pl.DataFrame], frame: ArrowSource) -> None: ...
    @overload
    def __init__(self: Bins[Any, pd.DataFrame], frame: Any) -> None: ...
    def __init__(self, frame: Any) -> None:
        # A frame keeps its accessor and may be changed in place, so each verb looks at it afresh.
        self._data = frame

    def reg(self, y: Outcomes, x: Columns = None, **options: Unpack[RegOptions]) -> ResultT:
        """Estimate y against x, and return a curve frame: dots, and any line, intervals, band or polynomial.

        The bins, controls and effects are fitted jointly. Unless `nbins` is given, the number of bins is the
        one that minimises the dots' integrated mean squared error.

        >>> curve = df.bins.reg("y", "x", controls="w", by="g", ci=True, band=True)
        >>> curve["layer"].unique(maintain_order=True).to_list()
        ['dots', 'ci', 'band']
        """
        return cast("ResultT", self._run("reg", y, {"x": x}, options))

    def fit(self, y: Outcomes, x: Column | None = None, **options: Unpack[RegOptions]) -> deferred.Fit[ResultT]:
        """As `reg`, but return a `Fit`, which also gives coefficients, predictions and diagnostics.

        >>> df.bins.fit("y", "x", controls="w", nbins=10).coefficients()["estimate"].round(1).item()
        0.5
        """
        return cast("deferred.Fit[ResultT]", self._run("fit", y, {"x": x}, options))

    def test(self, y: Outcomes, x: Columns = None, **options: Unpack[TestOptions]) -> ResultT:
        """Test the curve's form or shape: a row for each group and hypothesis in `null`.

        >>> tests = df.bins.test("y", "x", null=["linear", "concave"], controls="w")
        >>> tests.select("null", pl.col("p_value") < 0.05).rows()
        [('the curve is linear', True), ('the curve is concave', False)]
        """
        return cast("ResultT", self._run("test", y, {"x": x}, options))

    def pwc(self, y: Outcomes, x: Columns = None, **options: Unpack[PwcOptions]) -> ResultT:
        """Test the difference between the curves of the groups in `by`: a row for each pair.

        >>> df.bins.pwc("y", "x", by="g", controls="w").select("group", "reference").rows()
        [('b', 'a')]
        """
        return cast("ResultT", self._run("pwc", y, {"x": x}, options))

    def diff(self, y: Outcomes, x: Columns = None, **options: Unpack[DiffOptions]) -> ResultT:
        """Estimate the difference between the groups in `by` as a curve frame, by default with a band.

        >>> df.bins.diff("y", "x", by="g", controls="w")["series"][0]
        'g: b vs a'
        """
        return cast("ResultT", self._run("diff", y, {"x": x}, options))

    def select(self, y: Outcomes, x: Columns = None, **options: Unpack[SelectOptions]) -> ResultT:
        """Choose the number of bins: a row for each group and candidate degree, with the constants behind it.

        >>> df.bins.select("y", "x", controls="w")["method"].item()
        'dpi'
        """
        return cast("ResultT", self._run("select", y, {"x": x}, options))

    def screen(self, y: Columns, x: Columns = None, **options: Unpack[ScreenOptions]) -> ResultT:
        """Rank several x by the share of y's variance that their bins explain: a row for each group and x.

        >>> df.bins.screen("y", pl.selectors.all())["term"].to_list()
        ['w', 'x', 'g']
        """
        return cast("ResultT", self._run("screen", y, {"x": x}, options))

    def surface(
        self,
        y: Columns,
        x1: Column | None = None,
        x2: Column | None = None,
        nbins: AxisBins | tuple[AxisBins, AxisBins] = None,
        **options: Unpack[SurfaceOptions],
    ) -> ResultT:
        """Estimate y against two variables: a row for each group and occupied cell of their grid.

        `nbins` and `spacing` are one value or a pair. Without `nbins` the grid is chosen from the data.

        >>> df.bins.surface("y", "x", "w", nbins=(4, 3), ci=True, band=True).select("bin1", "bin2").row(-1)
        (4, 3)
        """
        return cast("ResultT", self._run("surface", y, {"x1": x1, "x2": x2}, {"nbins": nbins, **options}))

    def assign(self, x: Column, **options: Unpack[AssignOptions]) -> InputT:
        """The frame, of its own type and with all its rows, plus each row's bin. It needs `nbins` or knots.

        A row with a missing x or group gets a null.

        >>> df.bins.assign("x", nbins=4)["bin"].value_counts()["count"].to_list()
        [250, 250, 250, 250]
        """
        return cast("InputT", self._run("assign", None, {"x": x}, options))

    def _run(self, verb: str, y: Any, axes: dict[str, Any], options: Any) -> Any:
        from binsframe.run.many import run

        return run(verb, self._data, y, axes, options)

    def _result(self) -> Frame:
        from binsframe.sources.inputs import as_frame

        return as_frame(self._data)


for _verb in VERBS.values():
    spell_out(_method := getattr(Bins, _verb.name), _verb.keywords)
    _method.__doc__ = (
        f"{inspect.getdoc(_method)}\n\n{options_help(inspect.signature(_method).parameters, _verb.sections)}"
    )

pl.api.register_dataframe_namespace("bins")(Bins)
pl.api.register_lazyframe_namespace("bins")(Bins)
pd.api.extensions.register_dataframe_accessor("bins")(Bins)
