"""Frames that release 0.2 saved, from seeded data, still chart, plot and make tables."""

from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from output.drawing import artists, draw

STORED = Path(__file__).parent / "stored"
READERS = [(pl.read_csv, "csv"), (pd.read_csv, "csv"), (pl.read_parquet, "parquet"), (pd.read_parquet, "parquet")]


@pytest.mark.parametrize(("read", "kind"), READERS)
def test_a_curve_frame(read, kind):
    curve = read(STORED / f"curve_0_2.{kind}")
    drawing = draw(curve, slope=True)
    assert (len(drawing.items("symbol")), len(drawing.paths("area"))) == (6, 2)
    dots = [y for own in artists(curve.bins.plot(Figure().subplots()), "dots") for y in own.get_offsets()[:, 1]]
    expected = pl.read_parquet(STORED / "curve_0_2.parquet").filter(layer="dots")["estimate"]
    assert dots == pytest.approx(expected.to_list())
    latex = curve.bins.table().as_latex()
    assert all(f"{value:.3f}" in latex for value in expected)


@pytest.mark.parametrize(("read", "kind"), READERS)
def test_a_surface_frame(read, kind):
    cells = read(STORED / f"surface_0_2.{kind}")
    expected = [f"{value:.2f}" for value in cells["estimate"]]
    assert len(draw(cells, annotate=True).texts("mark")) >= len(expected) == 6
    assert artists(cells.bins.plot(Figure().subplots()), "cells")
    latex = cells.bins.table().as_latex()
    assert all(value in latex for value in expected)
