"""What a `Fit`'s figure says that a frame's cannot."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import altair as alt
import polars as pl
import pytest
from matplotlib.figure import Figure
from output.drawing import FRAME, Drawing, caption
from samples import quietly

from binsframe import BinsWarning


def both_captions(fit, **options):
    return {caption(fit.plot(Figure().subplots(), **options)), Drawing(fit.chart(**options)).caption}


def test_a_rate_names_its_exposure():
    fit = FRAME.bins.fit("positive", "x", family="poisson", exposure="weight", nbins=4)
    titles = {fit.plot(Figure().subplots()).get_ylabel(), Drawing(fit.chart()).texts("axis-title")[1]}
    assert titles == {"positive per unit of weight"}


def test_a_withheld_group_is_counted():
    with quietly():
        fit = FRAME.bins.fit("y", "x", by=pl.int_range(1200).clip(0, 5) // 3, nbins=4, min_bin_size=20)
    assert both_captions(fit) == {"Not shown: 1 group withheld for having too few rows."}


def test_newey_west_errors_give_their_lags():
    fit, text = FRAME.bins.fit("y", "x", nbins=4, band=(0, 0)), "Newey–West, 12 lags of month"
    assert both_captions(fit) == {"Shading: 95% uniform band."}
    heading = tuple(replace(fact, text=text) if fact.topic == "Variance" else fact for fact in fit._heading)
    assert both_captions(replace(fit, _heading=heading)) == {f"Shading: 95% uniform band. Standard errors: {text}."}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "Jumps are those of a linear spline that is not drawn."),
        ({"line": 3}, "Line: cubic spline. Jumps are those of a linear spline that is not drawn."),
        ({"line": 1}, "Line: linear spline. Jumps are those of the linear spline."),
        ({"poly": 2}, "Line: quadratic fit. Jumps are those of the quadratic fit."),
    ],
)
def test_printed_jumps_name_their_fit(options, expected):
    assert both_captions(FRAME.bins.fit("y", "x", nbins=8, cutoffs=0.4, **options), jump=True) == {expected}


@pytest.mark.parametrize(("types", "figures"), [(["text/plain", "text/html"], [alt.LayerChart]), (["text/plain"], [])])
def test_a_notebook_shows_the_figure_and_a_terminal_only_the_summary(monkeypatch, types, figures):
    shell = SimpleNamespace(display_formatter=SimpleNamespace(active_types=types))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    fit, shown = FRAME.bins.fit("y", "x", nbins=4), []
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=lambda each, **_: shown.append(each)))
    fit._ipython_display_()
    assert list(map(type, shown[:-1])) == figures
    assert shown[-1] == {"text/plain": repr(fit), "text/html": fit._repr_html_()}


def test_a_curve_less_an_offset_says_so():
    fit = FRAME.bins.fit("y", "x", offset="weight", nbins=4)
    titles = {fit.plot(Figure().subplots()).get_ylabel(), Drawing(fit.chart()).texts("axis-title")[1]}
    assert titles == {"y less weight"}


@pytest.mark.parametrize("options", [{"offset": "weight"}, {"family": "poisson", "exposure": "weight"}])
def test_raw_points_that_lack_the_curves_offset_are_warned_of(options):
    fit = FRAME.bins.fit("positive", "x", nbins=4, **options)
    with pytest.warns(BinsWarning, match="the curve allows for 'weight'"):
        fit.chart(data=FRAME)
