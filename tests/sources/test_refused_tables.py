"""A table that is refused is named, with the call that converts it."""

import narwhals
import pytest
from samples import make_frame

from binsframe import Bins, BinsError

FRAME = make_frame(50).select("x", "y")


@pytest.mark.parametrize(
    ("table", "ending"),
    [
        (narwhals.from_native(FRAME), "not narwhals's DataFrame. Convert it with .to_native()."),
        (FRAME.to_pandas()["x"], "not pandas's Series. Convert it with .to_frame()."),
        (FRAME.to_arrow().to_batches()[0], "not pyarrow's RecordBatch. Convert it with .to_pandas()."),
        (FRAME.to_arrow().to_reader(), "not pyarrow's RecordBatchReader. Convert it with polars.DataFrame(...)."),
        (FRAME.to_numpy(), "not numpy's ndarray. Convert it with polars.DataFrame(...)."),
        (FRAME.to_dict(), "not a dict. Convert it with polars.DataFrame(...)."),
        ("rows.parquet", "not a str."),
    ],
)
def test_the_refusal_names_the_type_and_its_conversion(table, ending):
    with pytest.raises(BinsError) as refusal:
        Bins(table).reg("y", "x")
    assert str(refusal.value).endswith(ending)
