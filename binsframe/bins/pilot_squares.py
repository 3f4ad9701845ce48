"""The sums of a pilot step function's squared scores, without the pass over its residuals.

A residual is linear in z = (1, controls, y), so those sums follow from each bin's fourth moments of z, which can be
taken before the fit is known. Their number grows with the fourth power of the controls'.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array
from binsframe.core.equations.sums import Products, RawVector
from binsframe.fitting.binned import Binned
from binsframe.fitting.keyed_sums import Monomial, counted_sums
from binsframe.sample.variables import FREQUENCY, WEIGHT, aliases
from binsframe.sources.source import Later

_MOST_CONTROLS = 2
_LEAST_SHARE = 1e-4  # of what it is the difference of, that a bin's sum of squared residuals must be


def _fourth_moments(names: tuple[str, ...], n_bins: int, batch: pl.DataFrame) -> Array:
    """Bin × z × z × regressor × regressor, where the regressors are z without y."""
    z: list[Monomial] = [(), *((name,) for name in names), ("y",)]
    terms = [tuple(sorted(sum(four, ()))) for four in itertools.product(z, z, z[:-1], z[:-1])]
    distinct, weight = sorted(set(terms)), (WEIGHT, WEIGHT) if WEIGHT in batch.columns else ()
    sums = counted_sums(batch, "bin", n_bins, [weight + term for term in distinct])
    return sums[:, list(map(distinct.index, terms))].reshape(n_bins, *[len(z)] * 2, *[len(z) - 1] * 2)


@dataclass(frozen=True)
class PilotSquares:
    binned: Binned
    moments: Later[Array]

    @classmethod
    def of(cls, binned: Binned) -> PilotSquares | None:
        """Make it before the rows are first summed. None where a pass costs less, or the moments would not do."""
        sample, layout = binned.sample, binned.layout
        is_plain = not (sample.factors or sample.roles.has(FREQUENCY)) and layout.n_numeric <= _MOST_CONTROLS
        if binned.source.in_memory or not is_plain:
            return None
        task = partial(_fourth_moments, aliases(sample.roles.numeric), layout.n_bins)
        return cls(binned, binned.source.later("summing squares", task))

    def at(self, fit: RawVector) -> Products | None:
        """Z' diag(u²) Z. None if the fit is so close that the moments have lost its residuals' digits."""
        layout, moments = self.binned.layout, self.moments.result()
        slopes = fit.numeric.repeat(np.diff(layout.bin_starts), axis=0)
        residual = np.column_stack([-fit.bins[:, 0], -slopes, np.ones(layout.n_bins)])
        squares = np.einsum("ja,jb,jabcd->jcd", residual, residual, moments)
        if (squares[:, 0, 0] < _LEAST_SHARE * np.einsum("ja,jaa->j", residual**2, moments[..., 0, 0])).any():
            return None
        numeric = np.add.reduceat(squares[:, 1:, 1:], layout.bin_starts[:-1])
        return Products(squares[:, 0, :1], squares[:, :1, 1:], numeric, np.zeros(0), None)
