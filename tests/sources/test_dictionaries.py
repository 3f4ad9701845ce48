"""Arrow dictionaries, whatever type holds their text."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from samples import assert_same, make_frame, quietly

from binsframe import Bins

FRAME = make_frame().with_columns(pl.when(pl.col("firm") > 0).then("region"), number=pl.col("year").cast(pl.String))
KINDS = [pa.string_view(), pa.binary_view(), pa.large_string(), pa.large_binary()]
SOURCES = {"table": lambda table: table, "dataset": ds.dataset}


def encoded(column, kind, ordered):
    labels = column.drop_nulls().unique().sort(descending=ordered).to_list()
    indices = pa.array([None if label is None else labels.index(label) for label in column], pa.uint8())
    return pa.DictionaryArray.from_arrays(indices, pa.array(labels, kind), ordered=ordered)


def table_of(kind, ordered=False):
    columns = {name: FRAME[name].to_numpy() for name in ("y", "x")}
    for name in ("region", "number"):
        columns[name] = pa.chunked_array(
            [encoded(part, kind, ordered) for part in (FRAME[name][:250], FRAME[name][250:])]
        )
    return pa.table(columns)


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_dictionary_in_every_role(kind, source, streaming):
    data = source(table_of(kind))
    roles = [{role: "region"} for role in ("by", "controls", "categorical", "absorb", "cluster")]
    for options in [*roles, {"weights": "number"}, {"x": "number"}, {"y": "number"}]:
        with quietly():
            ours, plain = (Bins(own).reg(**{"y": "y", "x": "x"} | options, nbins=3, ci=0) for own in (data, FRAME))
        assert_same(ours, plain, ignore=["region"])
    assigned = Bins(data).assign("x", nbins=3, by="region").lazy().collect()
    assert assigned["bin"].equals(FRAME.bins.assign("x", nbins=3, by="region")["bin"])


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("source", [*SOURCES.values(), lambda table: table.to_pandas(types_mapper=pd.ArrowDtype)])
def test_views_keep_their_order(source, ordered):
    with quietly():
        curve = Bins(source(table_of(pa.string_view(), ordered))).reg("y", "x", by="region", nbins=1)
    means = FRAME.drop_nulls().group_by("region").agg(pl.mean("y")).sort("region", descending=ordered)
    assert list(curve["region"]) == means["region"].to_list()
    np.testing.assert_allclose(curve["estimate"], means["y"])


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["a", "b"])])
def test_categories_that_polars_wrote(tmp_path, dtype):
    frame = FRAME.with_columns(pl.col("g").cast(dtype))
    frame.write_ipc(tmp_path / "rows.arrow")
    for data in (ds.dataset(tmp_path / "rows.arrow", format="ipc"), pa.table(frame)):
        assert Bins(data).reg("y", "x", by="g", nbins=1)["g"].to_list() == ["a", "b"]
