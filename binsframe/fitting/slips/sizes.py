"""Samples, levels and far values of x that a fit cannot bear."""

from __future__ import annotations

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.splines.basis import Basis
from binsframe.errors import InferenceWarning, warn
from binsframe.groups import PerGroup
from binsframe.request.records import Binning
from binsframe.sample.factors import Factor
from binsframe.sample.sample import Sample

_FEWEST_ROWS_A_LEVEL = 20
_LEAST_OWN_SQUARE = 1e-13


def warn_of_small_sample(basis: Basis, group: int, *, sizes: dict[str, Array], margin: int, deriv: int) -> None:
    """The papers' rule, that the effective sample size exceed the coefficients by a margin."""
    counted = min(sizes, key=lambda name: sizes[name][group])
    if not basis.degree.p or (size := float(sizes[counted][group])) > margin + basis.size:
        return
    (p, s), cutoffs = basis.degree, int(basis.partition.is_cutoff.sum())
    most = int((size - margin - 1 - s * (1 + cutoffs)) // (p + 1 - s))
    if most > cutoffs:
        remedy = f"Pass nbins={most}{', or fewer' if most > cutoffs + 1 else ''}."
    elif counted.startswith("values") and not deriv:
        remedy = "Pass nbins='distinct', without any degree of your own, for the average at each value"
        remedy += ", and poly=1 for a jump." if cutoffs else "."
    else:
        remedy = "It needs more of them, however few the bins."
    text = f"There are only {size:,.0f} {counted} for a curve of {basis.size:,} coefficients. "
    text += f"With under {margin + basis.size + 1:,}, it may be unreliable. "
    warn(InferenceWarning, "size", text + remedy)


def sample_sizes(sample: Sample, bases: PerGroup[Basis], binning: Binning) -> dict[str, Array]:
    """Each group's rows and then, if any has a spline, its values of x, counted as far as that needs."""
    margin, needed = binning.min_df[1], np.zeros(sample.n_groups)
    for group, basis in bases.results.items():
        needed[group] = margin + basis.size if basis.degree.p else 0
    sizes = {"rows": sample.count}
    if binning.count_distinct and needed.any():
        sizes[f"values of {sample.roles.x.name!r}"] = sample.order.distinct_upto(needed + 1)
    return sizes


def warn_of_lost_digits(basis: Basis, moments: Array, name: str) -> None:
    """A basis function that is next to 0 at every row has a sum of squares that is mostly rounding."""
    if basis.degree.p > 1 and (basis.band(moments)[0] < _LEAST_OWN_SQUARE * basis.mass_under(moments)).any():
        text = (
            f"Some values of {name!r} lie so far from the rest that a fit of degree {basis.degree.p} loses its digits, "
            "and may be wrong. Is one a code for a missing value? Filter them out, or bin the logarithm."
        )
        warn(InferenceWarning, "digits", text)


def warn_of_small_levels(group: int, factor: Factor, model: str) -> None:
    if (median := np.median(factor.table["count"][factor.of(group)].to_numpy())) < _FEWEST_ROWS_A_LEVEL:
        text = (
            f"The median level of {factor.name!r} has {median:g} rows. With under {_FEWEST_ROWS_A_LEVEL}, "
            f"the effects of a {model} fit are poorly estimated, which biases the curve (incidental parameters). "
            "Use coarser effects, or least squares or Poisson, which have no such bias."
        )
        warn(InferenceWarning, "small levels", text)
