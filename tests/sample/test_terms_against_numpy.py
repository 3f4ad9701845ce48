"""A term means what the same text means in NumPy and pandas, also for values that land on a threshold."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import binsframe.dask  # noqa: F401
from binsframe import BinsError, limits

STEPS = np.arange(1, 61)
ROWS = pd.DataFrame(
    {
        "row": STEPS,
        "whole": STEPS - 20,
        "unsigned": STEPS.astype(np.uint64),
        "tenths": (STEPS - 20) / 10,
        "single": ((STEPS - 20) / 10).astype(np.float32),
        "short": (STEPS % 5 + 1).astype(np.int16),
        "size": 10 ** (STEPS % 12),
    }
)
NUMBERS = ["whole", "tenths", "single", "single", "short"]
CONSTANTS = ["2", "3", "7", "10", "0.1", "0.3", "-0.2", "(1 / 3)"]


def values(frame, terms):
    curve = frame.bins.reg(terms, "row", nbins="distinct")
    return [curve.estimate[curve.outcome == term].to_numpy() for term in terms]


def in_pandas(text, rows=ROWS):
    return eval(text, {"np": np, "I": lambda inner: inner, **rows})


def generated(rng, depth):
    if depth == 0:
        return rng.choice([*NUMBERS, "np.log10(size)"])
    inner, constant = generated(rng, depth - 1), rng.choice(CONSTANTS)
    forms = [f"({inner} {sign} {constant})" for sign in ("+", "-", "*", "/", "/", "//", "%")]
    forms += [f"({inner} {sign} {rng.choice(NUMBERS)})" for sign in "+-*"]
    forms += [f"({inner} / short)", f"(-{inner})", f"abs({inner})", f"np.sqrt(abs({inner}) * 1.0)"]
    return rng.choice([*forms, f"({inner} ** {rng.choice([2, 3])})" if depth == 1 else inner])


@pytest.mark.parametrize("seed", range(4))
def test_generated_comparisons(seed):
    rng, terms = np.random.default_rng(seed), set()
    for _ in range(40):
        side = generated(rng, rng.integers(4))
        threshold = round(float(rng.choice(in_pandas(side))), 3)
        terms.add(f"I({side} {rng.choice(['<', '<=', '==', '!=', '>=', '>'])} {threshold})")
    for term, found in zip(sorted(terms), values(ROWS, sorted(terms)), strict=True):
        assert_array_equal(found.round(9), in_pandas(term), err_msg=term)


@pytest.mark.parametrize(
    "term",
    [
        "I(single >= -0.1)",
        "I(abs(single) <= 0.1)",
        "I(single * short == 0.6)",
        "I(whole / 10 > 0.3)",
        "I(np.log10(size) >= 3)",
        "I(np.log(row) >= np.log(10))",
        "I(tenths // 0.1)",
        "I(tenths % 0.1)",
        "I((whole + 300000)**3 % 7)",
        "I(unsigned + 18446744073709551000 == 18446744073709551001)",
    ],
)
def test_values_on_a_threshold(term):
    assert_allclose(values(ROWS, [term])[0], in_pandas(term), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        ("I(2 ** (short - 3))", [0.25, 0.5, 1.0, 2.0, 4.0]),
        ("I(short ** -1)", [1 / 5, 1 / 4, 1 / 3, 1 / 2, 1.0]),
        ("I(short ** 7)", [1, 128, 2187, 16384, 78125]),
        ("I(unsigned % 3 - 1)", [-1, 0, 1]),
        ("I(-unsigned // 30)", [-2, -1]),
        ("I(unsigned % 2 + 18446744073709551000)", [18446744073709551000, 18446744073709551001]),
        ("I(whole % 3 / 10)", [0.0, 0.1, 0.2]),
    ],
)
def test_labels(term, labels):
    found = pl.from_pandas(ROWS).bins.reg("tenths", "row", by=term, nbins=1).to_series().to_list()
    assert found == labels
    assert type(found[0]) is type(labels[0])


def test_a_whole_power_that_is_too_large_is_refused():
    with pytest.raises(BinsError, match="too large for a whole number"):
        values(ROWS, ["I(size**9 % 7)"])


@pytest.mark.parametrize(("unit", "zone"), [("ns", None), ("us", "Europe/Oslo"), ("s", "+05:30")])
def test_times_are_subtracted_exactly(unit, zone):
    start = pd.Series(pd.date_range("2024-03-29", periods=60, freq="55min", tz=zone, unit=unit))
    length = pd.Series(pd.to_timedelta(STEPS, "h")).dt.as_unit(unit)
    rows = ROWS.assign(start=start, end=start + length, length=length)
    expected = {
        "I((end - start) * 24 == row)": True,
        "I(abs(start - end) * 24 * 60 > row * 60)": False,
        "I(length * 24 == row)": True,
        "I((end - start) / length == 1)": True,
        "I(end - start == length)": True,
        "I(start + length == end)": True,
        "I(end > start + 1)": STEPS > 24,
        "I(length >= 1.25)": STEPS >= 30,
        "I((end - start) // 1)": STEPS // 24,
        "I(end - start)": STEPS / 24,
    }
    for (term, right), found in zip(expected.items(), values(rows, list(expected)), strict=True):
        assert_allclose(found, right, atol=1e-12, err_msg=term)


def test_no_term_gathers_the_rows_of_dask(monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLLECTED_ROWS", 10)
    rows = ROWS.assign(day=pd.date_range("2020-01-01", periods=60))
    terms = ["I(day > '2020-02-01')", "I(whole**3 % 7 / 10)"]
    found = values(dd.from_pandas(rows, npartitions=2), terms)
    assert_allclose(found, [in_pandas(term, rows) for term in terms], atol=1e-12)


def test_a_partition_of_another_type_than_dask_declares():
    frame = dd.from_pandas(ROWS, npartitions=2).map_partitions(lambda rows: rows.assign(whole=rows.tenths), meta=ROWS)
    assert_allclose(values(frame, ["I(whole * 3)"])[0], ROWS.tenths * 3, atol=1e-12)
