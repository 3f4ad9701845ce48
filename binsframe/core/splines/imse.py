"""The constants of the integrated mean squared error, and the number of bins that minimises it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import bernoulli

from binsframe.core.arrays import Array, hankel
from binsframe.core.splines.basis import Basis, differentiate

NORMAL_975 = 1.959964


@dataclass(frozen=True)
class Constants:
    """Squared bias and variance, with x mapped onto [0, 1]."""

    bias2: float
    variance: float

    def nbins(self, p: int, deriv: int, size: float) -> int:
        ratio = 2 * (p + 1 - deriv) * self.bias2 * size / ((1 + 2 * deriv) * self.variance)
        # The allowance keeps a whole number from rounding up.
        return max(math.ceil(ratio ** (1 / (2 * p + 3)) - 1e-10), 1)


UNIT_CONSTANTS = Constants(1.0, 1.0)


@cache
def _derivative_trace(p: int, deriv: int) -> float:
    """tr(A⁻¹Aᵥ): in orthonormal Legendre polynomials, the sum of the derivatives' squared norms."""
    trace = 0.0
    for degree in range(deriv, p + 1):
        square = (np.polynomial.Legendre.basis(degree, domain=[0, 1]).deriv(deriv) ** 2).integ()
        trace += (2 * degree + 1) * float(square(1.0) - square(0.0))
    return trace


def rule_of_thumb(p: int, deriv: int, mean_noise: float, mean_roughness: float) -> Constants:
    """From the density-weighted means of the conditional variance and of the squared (p+1)-th derivative."""
    m = p + 1 - deriv
    bias2 = mean_roughness / ((2 * m + 1) * (math.factorial(m) * math.comb(2 * m, m)) ** 2)
    return Constants(bias2, _derivative_trace(p, deriv) * mean_noise)


def normal_density(standardised: Array, power: int) -> Array:
    """A power of the standard normal density, floored in its tails."""
    exponent = np.minimum(standardised * standardised, NORMAL_975**2) + math.log(2 * math.pi)
    return np.asarray(np.exp(exponent * (-power / 2)))


@cache
def _bernoulli_in_t(order: int) -> Array:
    """Bern(z)/order!, as coefficients of t = 2z − 1."""
    numbers = bernoulli(order)
    in_z = Polynomial([math.comb(order, power) * numbers[order - power] for power in range(order + 1)])
    coefficients: Array = (in_z(Polynomial([0.5, 0.5])) / math.factorial(order)).coef
    return coefficients


def squared_bias(basis: Basis, richer: Array, moments: Array, deriv: int) -> Array:
    """Each bin's sum over its rows of the squared leading bias of `basis`, in units of x.

    `richer` is the pilot fit one degree up, as a polynomial in each bin.
    """
    p, partition = basis.degree.p, basis.partition
    top, width = differentiate(richer, p + 1, partition.scale), partition.widths[:, None]

    def leading_error(order: int) -> Array:
        error: Array = top * width**order * _bernoulli_in_t(order)
        return error

    sums = np.einsum("jab,jb->ja", hankel(moments, p + 1, p + 2), leading_error(p + 1))
    projection = basis.factor(moments).solve(basis.collect(sums))
    bias = leading_error(p + 1 - deriv)
    bias[:, :-1] -= differentiate(basis.polynomials(projection), deriv, partition.scale)
    powers = bias.shape[1]
    return np.asarray(np.einsum("ja,jab,jb->j", bias, hankel(moments, powers, powers), bias))


def variance(basis: Basis, covariance: Array, moments: Array, deriv: int) -> Array:
    """The same of the squared standard error."""
    maps = differentiate(basis.maps, deriv, basis.partition.scale)
    powers = maps.shape[-1]
    squares = maps @ hankel(moments, powers, powers) @ maps.transpose(0, 2, 1)
    return np.asarray(np.einsum("jab,abj->j", squares, basis.blocks(covariance)))
