"""Whether a variable holds whole numbers, which a result frame does not record but leaves traces of."""

from __future__ import annotations

import polars as pl

from binsframe.output.figures.reading import Curves

_ROUNDING = 1e-12  # of a mean, relative to its size


def _is_whole(values: pl.Expr) -> pl.Expr:
    return (values - values.round()).abs() <= 1e-9 + (_ROUNDING * values.abs()).clip(upper_bound=1e-3)


def holds_whole_numbers(curves: Curves) -> bool:
    """Each dot must lie among its bin's whole numbers. Then either the bins' sums of x are whole, or else, as weights
    would hide that, all edges lie on or halfway between whole numbers.
    """
    if curves.ruler.is_date:
        return False
    rows, x, left, right = curves.rows.drop_nulls("x"), pl.col("x"), pl.col("bin_left"), pl.col("bin_right")
    dots = rows.filter(layer="dots")
    slack, sums = 1e-9 + _ROUNDING * x.abs(), x * pl.col("n").fill_null(1)
    lie_among, have_whole_sums, have_half_sums, one_is_whole = dots.select(
        among=((x >= left.ceil() - slack) & (x <= right.floor() + slack)).all(),
        whole=_is_whole(sums).all() & (pl.len() > 0),
        half=_is_whole(2 * sums).all() & (pl.len() > 0),
        one=_is_whole(x).any(),
    ).row(0)
    are_on_grid, ends_are_on_grid, ends_are_known = rows.select(
        grid=_is_whole(2 * left).all() & _is_whole(2 * right).all(),
        ends=_is_whole(2 * left.min()) & _is_whole(2 * right.max()),
        known=(left + right).is_not_null().all(),
    ).row(0)
    if not lie_among:
        return False
    if have_whole_sums:
        return bool(ends_are_on_grid or not ends_are_known)
    # Round inner edges alone may be the user's own knots on any x.
    return bool(are_on_grid and not have_half_sums and (ends_are_known or (one_is_whole and ends_are_on_grid)))
