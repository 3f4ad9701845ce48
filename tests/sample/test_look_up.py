import numpy as np
import polars as pl
import pytest

from binsframe.sample.factors import look_up

RANGES = [(pl.Int8, -128), (pl.UInt8, 0), (pl.UInt32, 2**32 - 256), (pl.Int64, -(2**63)), (pl.Int64, 2**63 - 256)]


def keys_from(low, dtype):
    steps = [0, 255, *np.random.default_rng(0).integers(100, 180, size=400).tolist()]
    return pl.DataFrame({"key": pl.Series([low + step for step in steps], dtype=dtype)})


@pytest.mark.parametrize(("dtype", "low"), RANGES)
@pytest.mark.parametrize("case", ["all known", "one unknown", "more known"])
def test_numbers_are_those_of_a_dictionary(dtype, low, case):
    batch = keys_from(low, dtype)
    table = batch.unique(maintain_order=True).with_columns(number=pl.int_range(pl.len(), dtype=pl.UInt32).reverse())
    table, batch = table[1:] if case == "one unknown" else table, batch[2:] if case == "more known" else batch
    assert look_up(batch, table).to_list() == list(map(dict(table.rows()).get, batch["key"]))


@pytest.mark.parametrize("keys", [[0, 10**12, 5], [1, None, 2], [1.0, 2.0, 1.0], ["a", "b", "a"]])
def test_keys_that_are_not_close_whole_numbers(keys):
    batch = pl.DataFrame({"key": keys})
    table = batch.drop_nulls().unique(maintain_order=True).with_row_index("number").select("key", "number")
    assert look_up(batch, table).to_list() == list(map(dict(table.rows()).get, keys))
