"""Least squares bins its rows, sums them by bin and level, and takes the fit from them, in polars alone."""

import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from samples import assert_same, make_frame

import binsframe
from binsframe.fitting import design

PACKAGE = Path(binsframe.__file__).parent
# The search for knots, which also ranks given ones, the controls' cross-products, and a look at a few rows.
IN_NUMPY = ("sample/order/buckets.py", "sample/order/statistics.py", "fitting/control_sums.py", "sample/rounding.py")


def watched_array(frame_rows, seen):
    """An array that tells where numpy searches, gathers, reduces or subtracts with a batch's rows."""

    def note(what):
        caller = sys._getframe(2)
        while not Path(caller.f_code.co_filename).is_relative_to(PACKAGE):
            caller = caller.f_back
        seen.add((Path(caller.f_code.co_filename).relative_to(PACKAGE).as_posix(), what))

    def plain(values):
        return [np.asarray(own) if isinstance(own, Rows) else own for own in values]

    def marked(found):
        return found.view(Rows) if isinstance(found, np.ndarray) and found.shape == (frame_rows,) else found

    class Rows(np.ndarray):
        def __array_ufunc__(self, ufunc, method, *inputs, **options):
            if method != "__call__" or ufunc in (np.subtract, np.matmul):
                note(f"{ufunc.__name__}.{method}")
            options |= {"out": tuple(plain(options["out"]))} if "out" in options else {}
            return marked(getattr(ufunc, method)(*plain(inputs), **options))

        def __array_function__(self, function, types, arguments, options):
            if function in (np.bincount, np.searchsorted, np.digitize, np.take, np.dot, np.einsum, np.unique):
                note(function.__name__)
            return marked(super().__array_function__(function, types, arguments, options))

    return Rows


@contextmanager
def watching(rows, monkeypatch):
    """Gives what numpy did with whole columns, and the modules that took any column out of polars."""
    seen, takers, to_numpy = set(), set(), pl.Series.to_numpy
    kind = watched_array(rows, seen)

    def taken(series, **options):
        found, caller = to_numpy(series, **options), sys._getframe(1)
        if len(found) != rows or not Path(caller.f_code.co_filename).is_relative_to(PACKAGE):
            return found
        takers.add(series.name)
        return found.view(kind)

    with monkeypatch.context() as patch:
        patch.setattr(pl.Series, "to_numpy", taken)
        patch.setattr(design, "values_of", lambda *given, found=design.values_of: found(*given).view(kind))
        yield seen, takers


@pytest.mark.parametrize("rows", [701, 30_011])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "g"},
        {"absorb": ["firm", "year"], "cluster": "firm"},
        {"absorb": "firm", "by": "g", "weights": "weight"},
    ],
)
def test_least_squares_on_given_knots_bins_and_sums_no_rows_in_numpy(rows, options, monkeypatch):
    frame = make_frame(rows)
    options = {"spacing": [0.2, 0.4, 0.6], "controls": "w", "ci": True, "band": True} | options
    with watching(rows, monkeypatch) as (seen, taken):
        found = frame.bins.reg("panel_y", "x", **options)
    assert_same(found, frame.bins.reg("panel_y", "x", **options))
    assert "fitting/control_sums.py" in dict(seen)  # so the watch does see
    assert {own for own in seen if own[0] not in IN_NUMPY} == set()
    # numpy cannot sum by a key, or gather by it, if it never has one.
    assert not {name for name in taken if name in ("bin", "t") or name.startswith(("level", "cluster"))}


@pytest.mark.parametrize("options", [{}, {"by": "g", "controls": "w"}, {"absorb": ["firm", "year"], "cluster": "firm"}])
def test_a_small_frame_gives_the_same_last_digit_in_every_run(options):
    frame = make_frame(6000)
    first, *others = (frame.bins.reg("panel_y", "x", ci=True, **options) for _ in range(4))
    assert all(map(first.equals, others))
