"""The values of x that `predict`, `contrast` and the figures' options take."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from output.drawing import FRAME, artists, plot
from samples import assert_same

from binsframe import BinsError

MATRIX = np.array([[0.2, 0.3], [0.4, 0.5]])
JUNE, JULY = dt.datetime(2020, 6, 1), dt.datetime(2020, 7, 1, 12, 30)


def dated(zone=None):
    moment = pl.datetime(2020, 1, 1, time_zone=zone) + pl.duration(hours=(pl.col("x") * 9000).cast(pl.Int64))
    return FRAME.with_columns(x=moment)


@pytest.mark.parametrize(
    "points",
    [
        MATRIX,
        MATRIX[:, :1],
        MATRIX[None],
        MATRIX.tolist(),
        list(MATRIX),
        [0.1, MATRIX[0]],
        pd.DataFrame(MATRIX),
        pl.DataFrame(MATRIX),
        pa.table({"x": [0.2]}),
    ],
)
def test_a_matrix_of_points_is_refused(points):
    fit = FRAME.bins.fit("y", "x", nbins=4)
    for call in (fit.predict, lambda x: fit.contrast(x, "first")):
        with pytest.raises(BinsError, match="flat list"):
            call(points)
    with pytest.raises(BinsError, match="reference must be one value"):
        fit.contrast(0.3, points)


def test_an_expression_is_no_point():
    with pytest.raises(BinsError, match="must hold numbers"):
        FRAME.bins.fit("y", "x", nbins=4).predict(pl.col("x"))


def test_a_misspelt_end_on_an_axis_of_dates():
    with pytest.raises(BinsError, match="'first', 'last'"):
        dated().bins.fit("y", "x", nbins=4).contrast("lats", "first")


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("holder", [list, np.array, pl.Series, pd.Series])
def test_iso_text_in_predict_and_contrast(zone, holder):
    fit, texts = dated(zone).bins.fit("y", "x", nbins=4, ci=True), ["2020-06-01", "2020-07-01T12:30"]
    assert_same(fit.predict(holder(texts), "ci"), fit.predict([JUNE, JULY], "ci"))
    assert_same(fit.contrast(holder([*texts, "last"]), texts[0]), fit.contrast([JUNE, JULY, "last"], JUNE))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_iso_text_in_the_options_of_figures(zone):
    def options(first, last):
        return {"x_range": (first, last), "x_ticks": [first, last], "vlines": last}

    texts, moments = options("2020-06-01", "2020-07-01T12:30Z"), options(JUNE, JULY.replace(tzinfo=dt.UTC))
    curve, surface = dated(zone).bins.reg("y", "x", nbins=30), dated(zone).bins.surface("y", "x", "w", nbins=9)
    stored = curve.with_columns(pl.col("x", "bin_left", "bin_right").cast(pl.String))
    for result in (curve, stored, surface):
        assert result.bins.chart(**texts).to_dict() == result.bins.chart(**moments).to_dict()
        assert plot(result, **texts).get_xlim() == plot(result, **moments).get_xlim()
    assert artists(plot(curve, vlines="2020-06-01"), "vline")
