"""Seeded frames and small helpers that the tests share."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import polars as pl
from polars.testing import assert_frame_equal

import binsframe


def make_frame(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.beta(2, 3, rows)
    w, v = x + rng.normal(size=rows), rng.normal(40, 10, rows)
    region, group = rng.integers(4, size=rows), rng.integers(2, size=rows)
    firm, year = rng.integers(25, size=rows), rng.integers(6, size=rows)
    index = np.sin(5 * x) + 0.4 * w - 0.02 * (v - 40) + 0.2 * region + 0.3 * group * x
    effects = rng.normal(size=25)[firm] + 0.2 * year
    return pl.DataFrame(
        {
            "x": x,
            "y": index + rng.normal(size=rows) * (0.3 + x),
            "panel_y": index + effects + rng.normal(size=rows) * (0.3 + x),
            "binary": (index - 1 + rng.logistic(size=rows) > 0) * 1.0,
            "count": rng.poisson(np.exp(index / 2)),
            "positive": rng.gamma(4, np.exp(index / 2) / 4),
            "w": w,
            "v": v,
            "region": np.array(["east", "north", "south", "west"])[region],
            "g": np.array(["a", "b"])[group],
            "firm": firm,
            "year": 2000 + year,
            "school": rng.integers(70, size=rows) * 2 + group,
            "weight": rng.uniform(0.3, 3, rows),
            "times": rng.integers(1, 4, rows),
        }
    )


def layer(curve, name, **where):
    return as_polars(curve).filter(layer=name, **where)


def as_polars(frame):
    return pl.from_pandas(frame) if isinstance(frame, pd.DataFrame) else frame


def assert_same(one, other, tolerance=1e-9, ignore=()):
    one, other = as_polars(one).drop(ignore, strict=False), as_polars(other).drop(ignore, strict=False)
    assert_frame_equal(one, other, rel_tol=tolerance, abs_tol=tolerance)


@contextlib.contextmanager
def quietly(category=binsframe.BinsWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield
