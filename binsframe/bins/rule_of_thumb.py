"""The rule of thumb: the constants of a global polynomial, under a normal density for x."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from binsframe.core.arrays import Array, hankel, in_blocks
from binsframe.core.equations.sums import RawVector
from binsframe.core.splines import imse
from binsframe.core.splines.basis import differentiate
from binsframe.core.splines.imse import Constants
from binsframe.core.splines.partition import Partition
from binsframe.core.splines.stack import end_to_end
from binsframe.fitting import remarks
from binsframe.fitting.bases import global_bases, lacks_values
from binsframe.fitting.binned import Binned
from binsframe.fitting.design import Design, times, weights
from binsframe.fitting.keyed_sums import sums_by_group
from binsframe.fitting.losses.base import GroupFit, coefficients_of
from binsframe.fitting.losses.least_squares import least_squares_fits
from binsframe.fitting.slips.variation import varying_fits
from binsframe.groups import PerGroup
from binsframe.sample.factors import spread


@dataclass(frozen=True)
class _Reference:
    """Each group's normal density of x, on the unit interval."""

    mean: Array
    sd: Array
    width: Array

    @classmethod
    def of(cls, binned: Binned) -> _Reference:
        x, count = binned.sample.summary(binned.sample.roles.x), binned.sample.count
        assert x.mean_square is not None
        variance = x.mean_square - x.mean**2
        if (variance < 1e-4 * x.mean_square).any():
            # Far from zero that difference has lost its digits. The sums of t, which take a pass, have not.
            variance = np.array([_variance(own, binned.products[g].moments) for g, own in enumerate(binned.partitions)])
        sd = np.sqrt(np.maximum(variance, 0.0) * count / np.maximum(count - 1, 1))
        return cls(x.mean, np.maximum(sd, 1e-8 * x.scale), x.scale)

    def weights(self, batch: pl.DataFrame, power: int) -> Array:
        """Each row's weight, times the density to a power."""
        if not power:
            return times(weights(batch), np.ones(batch.height))
        unit = (self.width / self.sd) ** power
        parts = (np.broadcast_to(spread(batch, own), batch.height) for own in (self.mean, self.sd, unit))
        [density] = in_blocks(
            lambda x, mean, sd, own: [imse.normal_density((x - mean) / sd, power) * own], batch["x"].to_numpy(), *parts
        )
        return times(weights(batch), density)


def _variance(partition: Partition, moments: Array) -> float:
    """Of x, from each bin's weighted sums of 1, t and t²."""
    mass, first, second = moments[:, 0], partition.scale * moments[:, 1], partition.scale**2 * moments[:, 2]
    offset = partition.centre - partition.centre[0]
    offset -= (offset * mass + first).sum() / mass.sum()
    return float((offset**2 * mass + 2 * offset * first + second).sum() / mass.sum())


def _weighted_moments(design: Design, reference: _Reference, power: int, batch: pl.DataFrame) -> Array:
    return design.moments(batch, reference.weights(batch, power))


def _squares_of_y(design: Design, batch: pl.DataFrame) -> RawVector:
    return design.totals(batch, times(weights(batch), batch["y"].to_numpy() ** 2))


def _noise_sums(
    design: Design, reference: _Reference, power: int, mean: RawVector, square: RawVector, batch: pl.DataFrame
) -> Array:
    fitted, weight = design.index(batch, mean), reference.weights(batch, power)
    variances = design.residual(batch, mean) ** 2, design.index(batch, square) - fitted**2
    return sums_by_group(batch, design.layout.n_groups, *(weight * variance for variance in variances))


def _mean_noise(
    binned: Binned, fits: PerGroup[GroupFit], reference: _Reference, power: int, total: Array
) -> tuple[Array, Array]:
    """The density-weighted means of the squared residuals, and of the conditional variance."""
    layout, count = binned.layout, binned.sample.count
    residual = total.copy()
    for group, fit in fits.results.items():
        residual[group] -= fit.theta @ fit.regressors.gradient(binned.totals(group))
    # Unweighted by the density the two are equal, and need no pass, unless the difference is mostly rounding.
    if not power and (residual >= 1e-4 * total).all():
        return residual / count, residual / count
    design = binned.design(binned.order)
    totals = binned.source.reduce("choosing bins", partial(_squares_of_y, design))
    squares = fits.map(
        lambda fit, g: GroupFit(fit.system, fit.system.regress(layout.vector_of(g, totals))), binned.groups
    )
    task = partial(
        _noise_sums, design, reference, power, coefficients_of(layout, fits), coefficients_of(layout, squares)
    )
    residual, conditional = binned.source.reduce("choosing bins", task) / count
    return residual, np.where(conditional > 0, conditional, residual) if power else residual


def _mean_roughness(binned: Binned, fits: PerGroup[GroupFit], moments: Array, p: int) -> Array:
    """The (p+1)-th derivative is a line in t, so its weighted mean square is a quadratic form in the moments."""
    layout, widths = binned.layout, np.array([own.width or 1.0 for own in binned.partitions])
    scale = end_to_end(binned.partitions).scale / binned.of_bins(widths)
    line = differentiate(binned.of_curve(coefficients_of(layout, fits)), p + 1, scale)
    squares = np.einsum("ja,jab,jb->j", line, hankel(moments, 2, 2), line)
    return np.asarray(np.add.reduceat(squares, layout.bin_starts[:-1]) / binned.sample.count)


def rule_of_thumb(
    binned: Binned, groups: list[int], p: int, deriv: int, *, is_even: bool, announce: bool
) -> PerGroup[Constants]:
    """`binned` has one bin between cutoffs, and sums of order p + 2. A group without noise gets no constants."""
    noise_power, roughness_power = (-1, 0) if is_even else (2 * deriv, -2 * (p + 1 - deriv))
    squares = binned.sums_of_squares()
    reference = _Reference.of(binned)
    moments = binned.source.later(
        "choosing bins", partial(_weighted_moments, binned.design(2), reference, roughness_power)
    )
    usable = binned.groups.only(group for group in groups if not lacks_values(binned.partitions[group], 1))
    fits = least_squares_fits(binned, global_bases(binned.partitions_of(usable), p + 2))
    fits = varying_fits(binned, fits)
    if announce:
        fits.map(lambda fit: remarks.dropped_controls(fit.system))
    residual, noise = _mean_noise(binned, fits, reference, noise_power, squares.result())
    # Without noise more bins are always better, and the rule has no answer.
    noisy = fits.only(group for group in fits.results if residual[group] > (1e-10 * binned.y_range[group]) ** 2)
    if not noisy.results:
        return fits.failed()
    roughness = _mean_roughness(binned, noisy, moments.result(), p)
    noise = noise / binned.dose_spread**2
    constants = noisy.map(lambda _, *means: imse.rule_of_thumb(p, deriv, *means), noise, roughness)
    return constants.updated(fits.failed())
