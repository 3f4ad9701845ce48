"""ISO text serves wherever a date does, in the zone of its column."""

import numpy as np
import pandas as pd
import pytest
from samples import make_frame, quietly

from binsframe import BinsError

ZONES = ["date", None, "America/New_York", "+05:30", "-03:30"]


def rows_in(zone):
    rows = make_frame(300).to_pandas()
    moments = pd.date_range("2020-01-01", periods=300, freq="6h", tz=None if zone == "date" else zone)
    columns = {"t": moments, "other": moments[np.argsort(rows.w)], "wave": moments[rows.times * 4]}
    return rows.assign(**{name: own.date if zone == "date" else own for name, own in columns.items()})


@pytest.mark.parametrize("zone", ZONES)
def test_options(zone):
    rows = rows_in(zone)

    def results(date):
        early, late = date("2020-01-20T06:00"), date("2020-02-10")
        with quietly():
            return [
                rows.bins.reg("y", "t", spacing=[early], cutoffs=late, baseline=early),
                rows.bins.reg("y", "x", controls=["other", "C(wave)"], at={"other": early, "wave": date("2020-01-03")}),
                rows.bins.test("y", "t", nbins=3, x_range=(early, None), sim_grid=[late, date("2020-03")]),
                rows.bins.surface("y", "t", "other", spacing=[early, late]),
            ]

    for from_text, from_dates in zip(
        results(str), results(lambda text: pd.Timestamp(text, tz=None if zone == "date" else zone)), strict=True
    ):
        pd.testing.assert_frame_equal(from_text, from_dates)


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("condition", ["t >= '2020-02-01'", "'2020-01-20T06:00' < t", "t == '2020-01-05'"])
def test_comparisons_in_a_term(zone, condition):
    rows = rows_in(zone)
    expected = eval(condition, {"t": pd.to_datetime(rows.t)}).mean()
    assert rows.bins.reg(f"({condition}) ~ x", nbins=1).estimate.item() == pytest.approx(expected)


@pytest.mark.parametrize("zone", ZONES)
def test_a_reference_level(zone):
    fit = rows_in(zone).bins.fit("y ~ x + C(wave, Treatment('2020-01-03'))", nbins=2)
    assert [term.partition(" = ")[2][:10] for term in fit.coefficients().term] == ["2020-01-02", "2020-01-04"]


@pytest.mark.parametrize("zone", ZONES[:-1])
def test_a_reference_group(zone):
    curve = rows_in(zone).bins.diff("y", "x", by="wave", reference="2020-01-03T00:00", nbins=2, band=False)
    assert curve.reference.astype(str).str.contains("2020-01-03").all()


@pytest.mark.parametrize("text", ["01/02/2020", "2020-13-01", "today", ""])
def test_other_text_is_refused(text):
    with pytest.raises(BinsError, match="holds dates"):
        rows_in(None).bins.reg("y", "t", cutoffs=text)
    with pytest.raises(BinsError, match="holds dates"):
        rows_in(None).bins.reg(f"I(t > {text!r})", "x")
