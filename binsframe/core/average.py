"""The mean of a GLM's prediction over the rows' own controls, which are held on a fine grid of their index."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from binsframe.core.arrays import Array
from binsframe.core.estimand import Link, bend_of
from binsframe.core.threads import blocks


@dataclass(frozen=True)
class Average:
    link: Link
    shifts: Array  # of each cell's index from that at the evaluation point
    shares: Array  # cell × (1 + control): its share of the weight, and that times its controls' distance from the point

    def _means(self, index: Array, order: int) -> Array:
        """Point × (1 + control): the inverse link's derivative of that order, summed with the shares."""
        function = (self.link.inverse, self.link.inverse_deriv, partial(bend_of, self.link))[order]
        distinct, where = np.unique(index, return_inverse=True)
        parts = [np.zeros((0, self.shares.shape[1]))]
        with np.errstate(all="ignore"):
            for some in blocks(len(distinct), max(200_000 // len(self.shifts), 1)):
                values = function(distinct[some, None] + self.shifts)
                # statsmodels overflows where the link is flat.
                parts.append((np.nan_to_num(values, posinf=0, neginf=0) if order else values) @ self.shares)
        return np.asarray(np.vstack(parts)[where])

    def level(self, index: Array, *, on_link: bool) -> tuple[Array, Array]:
        """The average, or its link, and the derivatives of that in the index and then in each control's coefficient."""
        mean, slopes = self._means(index, 0)[:, 0], self._means(index, 1)
        if not on_link:
            return mean, slopes
        with np.errstate(all="ignore"):
            linked = self.link(mean)
            return linked, slopes / self.link.inverse_deriv(linked)[:, None]

    def slope(self, index: Array) -> tuple[Array, Array]:
        """The same for the average's derivative in the index."""
        return self._means(index, 1)[:, 0], self._means(index, 2)
