"""`Bins`, the namespace that `df.bins` opens."""

from __future__ import annotations

import inspect
from typing import Any, Generic, TypeVar, Unpack, overload

import pandas as pd
import polars as pl

from binsframe.output import curves, results, summary, surfaces
from binsframe.output.display import Display
from binsframe.output.fit import Fit
from binsframe.output.schemas import Publisher
from binsframe.request.manual import options_help
from binsframe.request.options import (
    VERBS,
    AssignOptions,
    AxisBins,
    Column,
    Columns,
    DiffOptions,
    PwcOptions,
    RegOptions,
    SelectOptions,
    SurfaceOptions,
    TestOptions,
    spell_out,
)
from binsframe.request.parse import parse_request
from binsframe.sources.arrow import ArrowSource
from binsframe.sources.frame import Frame
from binsframe.sources.inputs import as_frame
from binsframe.verbs import assign, diff, fit, pwc, select, surface, test
from binsframe.verbs.call import opened
from binsframe.verbs.reg import needs_of

InputT = TypeVar("InputT")
ResultT = TypeVar("ResultT")


class Bins(Display, Generic[InputT, ResultT]):
    """Binned scatter plots of a frame. `df.bins` is `Bins(df)`; editors can follow the second spelling.

    pandas and Dask input give `pd.DataFrame` results. polars input gives `pl.DataFrame`, and so do a pyarrow
    `Table` or `Dataset` and a DuckDB relation, which have no accessor. Give columns by name, as terms such as
    "log(wage)", or as polars expressions. A formula such as "y ~ x + w | firm" takes the place of y and x.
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

    def reg(self, y: Columns, x: Column | None = None, **options: Unpack[RegOptions]) -> ResultT:
        """Estimate y against x, and return a curve frame: dots, and any line, intervals, band or polynomial.

        The bins, controls and effects are fitted jointly. Unless `nbins` is given, the number of bins is the
        one that minimises the dots' integrated mean squared error.

        >>> curve = df.bins.reg("y", "x", controls="w", by="g", ci=True, band=True)
        >>> curve["layer"].unique(maintain_order=True).to_list()
        ['dots', 'ci', 'band']
        """
        request, frame = parse_request("reg", y, {"x": x}, options), as_frame(self._data)
        with opened(frame, request) as sample:
            _, binscatters = fit.binscatters(sample, request, needs_of(request))
            series = [each for binscatter in binscatters for each in binscatter.series]
            result: ResultT = curves.curve_frame(Publisher.of(frame, sample), series, request.inference.conf_level)
        return result

    def fit(self, y: Columns, x: Column | None = None, **options: Unpack[RegOptions]) -> Fit[ResultT]:
        """As `reg`, but return a `Fit`, which also gives coefficients, predictions and diagnostics.

        >>> df.bins.fit("y", "x", controls="w", nbins=10).coefficients()["estimate"].round(1).item()
        0.5
        """
        request, frame = parse_request("fit", y, {"x": x}, options), as_frame(self._data)
        with opened(frame, request) as sample:
            fitted = fit.fit(sample, request)
            heading = summary.heading(sample, request, fitted)
            return Fit(Publisher.of(frame, sample), fitted, request.inference.conf_level, tuple(heading))

    def test(self, y: Columns, x: Column | None = None, **options: Unpack[TestOptions]) -> ResultT:
        """Test the curve's form or shape: a row for each group and hypothesis in `null`.

        >>> tests = df.bins.test("y", "x", null=["linear", "concave"], controls="w")
        >>> tests.select("null", pl.col("p_value") < 0.05).rows()
        [('the curve is linear', True), ('the curve is concave', False)]
        """
        request, frame = parse_request("test", y, {"x": x}, options), as_frame(self._data)
        with opened(frame, request) as sample:
            result: ResultT = results.test_frame(Publisher.of(frame, sample), test.test(sample, request), sample.count)
        return result

    def pwc(self, y: Columns, x: Column | None = None, **options: Unpack[PwcOptions]) -> ResultT:
        """Test the difference between the curves of the groups in `by`: a row for each pair.

        >>> df.bins.pwc("y", "x", by="g", controls="w").select("group", "reference").rows()
        [('b', 'a')]
        """
        request, frame = parse_request("pwc", y, {"x": x}, options), as_frame(self._data)
        with opened(frame, request) as sample:
            comparisons = pwc.pwc(sample, request)
            result: ResultT = results.pwc_frame(
                Publisher.of(frame, sample), comparisons, sample.count, request.deriv or 0
            )
        return result

    def diff(self, y: Columns, x: Column | None = None, **options: Unpack[DiffOptions]) -> ResultT:
        """Estimate the difference between the groups in `by` as a curve frame, by default with a band.

        >>> df.bins.diff("y", "x", by="g", controls="w")["series"][0]
        'g: b vs a'
        """
        request, frame = parse_request("diff", y, {"x": x}, options), as_frame(self._data)
        with opened(frame, request) as sample:
            pairs, series = diff.diff(sample, request)
            publisher = Publisher.of(frame, sample)
            result: ResultT = curves.difference_frame(publisher, pairs, series, request.inference.conf_level)
        return result

    def select(self, y: Columns, x: Column | None = None, **options: Unpack[SelectOptions]) -> ResultT:
        """Choose the number of bins: a row for each group and candidate degree, with the constants behind it.

        >>> df.bins.select("y", "x", controls="w")["method"].item()
        'dpi'
        """
        request, frame = parse_request("select", y, {"x": x}, options), as_frame(self._data)
        with opened(frame, request) as sample:
            result: ResultT = results.select_frame(Publisher.of(frame, sample), select.select(sample, request))
        return result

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
        request = parse_request("surface", y, {"x1": x1, "x2": x2}, {"nbins": nbins, **options})
        frame = as_frame(self._data)
        with opened(frame, request) as sample:
            result: ResultT = surfaces.surface_frame(
                Publisher.of(frame, sample), surface.surface(sample, request), request
            )
        return result

    def assign(self, x: Column, **options: Unpack[AssignOptions]) -> InputT:
        """The frame, of its own type and with all its rows, plus each row's bin. It needs `nbins` or knots.

        A row with a missing x or group gets a null.

        >>> df.bins.assign("x", nbins=4)["bin"].value_counts()["count"].to_list()
        [250, 250, 250, 250]
        """
        request = parse_request("assign", None, {"x": x}, options)
        frame = assign.prepared(as_frame(self._data), request)
        with opened(frame, request) as sample:
            result: InputT = assign.assign(frame, sample, request)
        return result

    def _result(self) -> Frame:
        return as_frame(self._data)


for _verb in VERBS.values():
    spell_out(_method := getattr(Bins, _verb.name), _verb.keywords)
    _method.__doc__ = (
        f"{inspect.getdoc(_method)}\n\n{options_help(inspect.signature(_method).parameters, _verb.sections)}"
    )

pl.api.register_dataframe_namespace("bins")(Bins)
pl.api.register_lazyframe_namespace("bins")(Bins)
pd.api.extensions.register_dataframe_accessor("bins")(Bins)
