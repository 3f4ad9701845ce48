"""Whether a variable holds whole numbers, which a result frame does not record but leaves traces of."""

from __future__ import annotations

import polars as pl

from binsframe.output.figures.reading import Curves

_ROUNDING = 1e-12  # of a mean, relative to its size


def _slack(values: pl.Series) -> pl.Series:
    return (_ROUNDING * values.abs()).clip(1e-9, 1e-3)


def _are_whole(values: pl.Series) -> pl.Series:
    return (values - values.round()).abs() <= _slack(values)


def _edges_are_of_whole_numbers(rows: pl.DataFrame, means: pl.Series) -> bool:
    """Quantiles of whole numbers are whole or halves, and their least and greatest are whole."""
    left, right = rows["bin_left"], rows["bin_right"]
    edges = pl.concat([left, right]).drop_nulls().unique().sort()
    if len(edges) < 3 or not _are_whole(2 * edges).all():
        return False
    if left.has_nulls() or right.has_nulls():
        return _are_whole(means).any()  # round inner edges alone may be the user's own knots on any x
    return _are_whole(edges.gather([0, -1])).all()


def holds_whole_numbers(curves: Curves) -> bool:
    """Each dot must lie among its bin's whole numbers, and the bins' sums of x must be whole.

    Weights hide the sums, and the edges then decide.
    """
    if curves.ruler.is_date:
        return False
    rows = curves.rows.drop_nulls("x")
    dots = rows.filter(layer="dots")
    means, sums = dots["x"], dots["x"] * dots["n"].fill_null(1)
    slack = _slack(means)
    if (means < dots["bin_left"].ceil() - slack).any() or (means > dots["bin_right"].floor() + slack).any():
        return False
    if len(sums) and _are_whole(2 * sums).all():
        # Round numbers of rows can make whole sums of decimals, but not a whole least value.
        return _are_whole(sums).all() and _are_whole(dots.filter(bin=1)["bin_left"]).all()
    return _edges_are_of_whole_numbers(rows, means)
