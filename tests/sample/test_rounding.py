"""Rows fall where their decimals say, and ordinary data is left as it is."""

import numpy as np
import polars as pl
import pytest
from samples import assert_same, quietly

from binsframe.sample.rounding import agreeing_decimals

STORED = {
    "double": lambda k: k / 10,
    "product": lambda k: k * 0.1,
    "single": lambda k: (k / 10).astype("float32"),
    "single in a double": lambda k: (k / 10).astype("float32").astype(float),
}


def counts(frame, x, **options):
    with quietly():
        return frame.bins.reg("y", x, **options)["n"].to_list()


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(("low", "high"), [(1, 11), (50, 70), (-33, 27), (19_990, 20_030)])
def test_rows_on_an_edge(stored, low, high, streaming):
    k = np.repeat(np.arange(low, high + 1), 3)
    frame, inner = pl.DataFrame({"x": STORED[stored](k), "k": k, "y": k}), np.arange(low + 1, high)
    even = {"spacing": "even", "nbins": 10}
    assert counts(frame, "x", **even) == counts(frame.lazy(), "x", **even) == counts(frame, "k", **even)
    assert counts(frame, "x", spacing=inner / 10) == counts(frame, "k", spacing=inner)
    each = {"nbins": len(inner) + 1}
    assert counts(frame, "x", cutoffs=inner / 10, **each) == counts(frame, "k", cutoffs=inner, **each)
    assert frame.bins.assign("x", **even)["bin"].equals(frame.bins.assign("k", **even)["bin"])


def test_large_whole_numbers_are_not_taken_for_single_precision():
    frame = pl.DataFrame({"x": np.arange(20_200_096.0, 20_200_108), "y": np.arange(12) % 5})
    assert counts(frame, "x", cutoffs=20_200_101, nbins=2) == [5, 7]


@pytest.mark.parametrize(("dtype", "divisor"), [("float64", 10), ("float64", 3), ("float32", 10)])
def test_values_equal_but_for_rounding(dtype, divisor, streaming):
    rng = np.random.default_rng(0)
    start, k = (rng.integers(300, size=600) / 10).astype(dtype), rng.integers(8, size=600)
    frame = pl.DataFrame({"x": (start + (k / divisor).astype(dtype)) - start, "k": k, "y": k + rng.normal(size=600)})
    assert frame["x"].n_unique() > 16
    assert counts(frame, "x") == counts(frame.lazy(), "x") == np.bincount(k).tolist()
    assert frame.bins.assign("x", nbins=4)["bin"].equals(frame.bins.assign("k", nbins=4)["bin"])
    for role in ("by", "cluster", "absorb"):
        result, expected = (frame.bins.reg("y", pl.int_range(600), nbins=2, ci=True, **{role: key}) for key in "xk")
        assert_same(result.select("estimate", "std_error"), expected.select("estimate", "std_error"))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("size", [10, 200, 4000])
def test_dense_far_and_heavy_tailed_values_are_not_rounded(dtype, size):
    for seed in range(20):
        z = np.random.default_rng(seed).normal(size=size)
        for values in (z, 1e9 + z, z * 1e-12, np.exp(20 * z).clip(max=1e30), np.append(z, 1e15), z.round(2), np.exp(z)):
            assert agreeing_decimals(values.astype(dtype).astype(float)) is None


@pytest.mark.parametrize("options", [{"nbins": 2}, {"nbins": 5}, {"nbins": 3, "spacing": "weighted", "weights": "k"}])
def test_a_heap_at_the_maximum_leaves_two_bins(options, streaming):
    frame = pl.DataFrame({"x": np.minimum(np.arange(200), 30), "y": np.arange(200) % 7, "k": 1.5})
    assert counts(frame, "x", **options) == counts(frame.lazy(), "x", **options) == [30, 170]


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
@pytest.mark.parametrize("options", [{"nbins": 5}, {"nbins": "distinct"}, {"nbins": 2, "cutoffs": 2.7}])
def test_predictions_at_typed_values_are_those_of_the_rows_there(dtype, options):
    tenths = np.repeat(np.arange(22, 32), 20)
    frame = pl.DataFrame({"x": pl.Series(tenths / 10).cast(pl.Float32).cast(dtype), "y": tenths})
    fit, typed = frame.bins.fit("y", "x", **options), [tenth / 10 for tenth in range(22, 32)]
    predicted = fit.predict(typed)
    assert predicted["x"].to_list() == typed
    assert predicted["estimate"].to_list() == fit.predict(frame["x"].unique().sort())["estimate"].to_list()
    with pytest.warns(UserWarning, match="outside"):
        assert fit.predict([2.19999, 3.10001])["estimate"].null_count() == 2
