"""Sums by key and the squares of tables, against plain dense arithmetic."""

import numpy as np
import polars as pl
import pytest
from scipy import sparse

from binsframe.core.equations import table_squares
from binsframe.fitting.control_sums import control_products
from binsframe.fitting.keyed_sums import cross_table, dense_sums


def dense(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@pytest.mark.parametrize("rows", [0, 100, 40_000])
@pytest.mark.parametrize("size", [40, 70_000])  # whose square is past 32 bits
@pytest.mark.parametrize("terms", [[()], [("u",)], [(), ("zero",), ("u", "u")]])
def test_sums_by_pair_of_keys(rows, size, terms):
    rng = np.random.default_rng(1)
    one, other = size - 1 - rng.integers(30, size=(2, rows), dtype=np.uint32)
    frame = pl.DataFrame({"one": one, "other": other, "u": rng.normal(size=rows), "zero": np.zeros(rows)})
    expected = np.zeros((30, 30, len(terms)))
    for index, term in enumerate(terms):
        np.add.at(expected[:, :, index], (one - (size - 30), other - (size - 30)), np.prod([frame[n] for n in term], 0))
    found = cross_table(frame, "one", "other", (size, size), terms)
    np.testing.assert_allclose(found[-30:, -30 * len(terms) :].toarray(), expected.reshape(30, -1), atol=1e-10)
    assert found.nnz == len(set(zip(one, other, strict=True))) * len(terms)
    assert sparse.csr_array((found.data, found.indices, found.indptr), found.shape).has_canonical_format


@pytest.mark.parametrize("rows", [0, 300_000])
def test_sums_of_products_by_key(rows):
    rng = np.random.default_rng(6)
    frame = pl.DataFrame({"key": rng.integers(9, size=rows, dtype=np.uint32), "a": rng.random(rows)})
    frame = frame.with_columns(b=pl.col("a").reverse())
    a, b = pl.col("a"), pl.col("b")
    expected = [
        frame.filter(key=key).select(pl.len(), a.sum(), ab=(a * b).sum(), abb=(a * b * b).sum(), b=b.sum()).row(0)
        for key in range(10)
    ]
    found = dense_sums(frame, "key", 10, [(), ("a",), ("a", "b"), ("a", "b", "b"), ("b",)])
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("height", "size", "density"), [(12_000, 30, 0.5), (12_000, 90, 0.05), (300, 200, 0.01), (600, 2100, 0.02)]
)
@pytest.mark.parametrize("pairs_a_block", [300, 10**7])
def test_weighted_squares_of_tables(height, size, density, pairs_a_block, monkeypatch):
    monkeypatch.setattr(table_squares, "_BLOCK_PAIRS", pairs_a_block)
    rng = np.random.default_rng(2)
    full = rng.normal(size=(height, size)) * (rng.random((height, size)) < density)
    full[0], full[5], full[-1] = 0.0, 1.0, 0.0
    weights = rng.random(height) * (rng.random(height) < 0.9)
    square = table_squares.weighted_square(sparse.csr_array(full), weights)
    found = table_squares.difference(sparse.eye_array(size, format="csr"), square)
    np.testing.assert_allclose(dense(found), np.eye(size) - (full.T * weights) @ full, atol=1e-9)


@pytest.mark.parametrize("size", [1, 3, 6])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_products_of_controls_in_long_and_short_groups(size, is_weighted):
    rng = np.random.default_rng(3)
    group = np.repeat(np.array([0, 1, 3], np.uint32), [70_000, 50, 20_000])
    controls, curvature = rng.normal(size=(size, len(group))), rng.random(len(group)) if is_weighted else None
    names = [f"w{index}" for index in range(size)]
    rows = pl.DataFrame(dict(zip(names, controls, strict=True)) | {"group": group})
    weighted = controls * curvature if is_weighted else controls
    expected = [(weighted * (group == own)) @ controls.T for own in range(4)]
    np.testing.assert_allclose(control_products(rows, names, 4, curvature), expected, atol=1e-8)
