"""Frames that releases saved, from seeded data, still chart, plot and make tables."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from output.drawing import artists, cells, draw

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
    surface = read(STORED / f"surface_0_2.{kind}")
    expected = [f"{value:.2f}" for value in surface["estimate"]]
    assert len(draw(surface, annotate=True).texts("mark")) >= len(expected) == 6
    assert artists(surface.bins.plot(Figure().subplots()), "cells")
    latex = surface.bins.table().as_latex()
    assert all(value in latex for value in expected)


def printed(frame, column):
    """Whether its table has each number, to the digits that it shows."""
    _, *rows = cells(frame.bins.table())
    shown = [cell.replace("−", "-") for row in rows for cell in row if re.fullmatch(r"−?\d+\.\d+", cell)]
    return all(
        any(text == f"{value:.{len(text.partition('.')[2])}f}" for text in shown) for value in column.drop_nulls()
    )


@pytest.mark.parametrize(("read", "kind"), READERS)
@pytest.mark.parametrize("name", ["effect", "specifications", "terms", "levels"])
def test_a_curve_frame_of_a_newer_kind(read, kind, name):
    curve = read(STORED / f"{name}_0_4.{kind}")
    expected = pl.read_parquet(STORED / f"{name}_0_4.parquet").filter(layer="dots")["estimate"]
    assert len(draw(curve).items("symbol")) == len(expected)
    panels = np.ravel(curve.bins.plot())
    pyplot.close("all")
    dots = [y for ax in panels for own in artists(ax, "dots") for y in own.get_offsets()[:, 1]]
    assert sorted(dots) == pytest.approx(sorted(expected))
    assert printed(curve, expected)


@pytest.mark.parametrize(("read", "kind"), READERS)
@pytest.mark.parametrize(("name", "column"), [("contrast_0_3", "estimate"), ("screen_0_4", "r2")])
def test_a_frame_that_only_makes_a_table(read, kind, name, column):
    assert printed(read(STORED / f"{name}.{kind}"), pl.read_parquet(STORED / f"{name}.parquet")[column])
