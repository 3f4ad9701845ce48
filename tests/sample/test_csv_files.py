"""A CSV file read with default settings gives the clean result or a clear error, never another number."""

import io

import pandas as pd
import polars as pl
import pytest
from samples import assert_same, make_frame, quietly

from binsframe import BinsError

CLEAN = make_frame(200).select("x", "y", "w", "region").with_columns(pl.col(pl.Float64).round(3))
TEXT = CLEAN.write_csv()
HEADER, *LINES = TEXT.splitlines()


def with_line(line):
    return "\n".join([HEADER, line, *LINES])


FILES = {
    "byte-order mark": ("\ufeff" + TEXT, None),
    "windows line ends": (TEXT.replace("\n", "\r\n"), None),
    "empty rows": ("\n".join([HEADER, *LINES[:9], "", ",,,", *LINES[9:], "", ",,,"]), None),
    "R's missing values": (with_line("NA,NA,0.5,east"), None),
    "Stata's missing values": (with_line(".,1,0.5,east"), None),
    "semicolons": (CLEAN.write_csv(separator=";"), "whole header.*';'"),
    "tabs": (CLEAN.write_csv(separator="\t"), "whole header"),
    "quoted decimal commas": (CLEAN.write_csv(decimal_comma=True), "decimal_comma=True"),
    "title row": ("Survey of 2020,,,\n" + TEXT, "title above its header"),
    "spaces in the header": (TEXT.replace(HEADER, "x, y, w, region"), "Did you mean ' y'"),
    "a total row": (TEXT + "Total,1,2,east\n", "'Total'"),
    "a control with a note": (with_line("0.5,1,see note,east"), "categorical='w'"),
}


@pytest.mark.parametrize("read", [pl.read_csv, pd.read_csv])
@pytest.mark.parametrize("name", FILES)
def test_saved_another_way(name, read):
    text, complaint = FILES[name]
    options = {"infer_schema_length": None} if read is pl.read_csv and name == "a total row" else {}
    frame = read(io.BytesIO(text.encode()), **options)

    def reg(data):
        return data.bins.reg("y", "x", controls=["w", "region"], nbins=4, ci=True)

    if complaint is None:
        with quietly():
            assert_same(reg(frame), reg(CLEAN))
    else:
        with pytest.raises(BinsError, match=complaint):
            reg(frame)


def test_semicolons_with_decimal_commas():
    text = CLEAN.write_csv(separator=";", decimal_comma=True).encode()
    with pytest.raises(BinsError, match="whole header"):
        pd.read_csv(io.BytesIO(text)).bins.reg("y", "x")
    with pytest.raises(BinsError, match="decimal mark"):
        pl.read_csv(io.BytesIO(text), separator=";").bins.reg("y", "x")
