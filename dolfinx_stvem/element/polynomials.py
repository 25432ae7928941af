"""Legendre polynomials on ``[0, 1]`` and their products, orthonormal in the mean."""

from __future__ import annotations

from functools import cache
from itertools import product
from math import comb

import numpy as np

from dolfinx_stvem.util.arrays import Floats, Ints


def dimension(dim: int, degree: int) -> int:
    """Dimension of the polynomials of a total degree in ``dim`` variables."""
    return comb(dim + degree, dim) if degree >= 0 else 0


@cache
def exponents(dim: int, degree: int) -> Ints:
    """Multi-indices of shape ``(dimension, dim)``; those of a lower total degree come first."""
    indices = [i for i in product(range(degree + 1), repeat=dim) if sum(i) <= degree]
    return np.array(sorted(indices, key=sum), dtype=np.int64).reshape(len(indices), dim)


@cache
def modes(dim: int, degree: int, time_degree: int) -> tuple[Ints, Ints]:
    """Time mode and space mode of each space-time basis function, ordered by time mode.

    Args:
        dim: Number of space variables.
        degree: Total degree in space and time.
        time_degree: Highest degree in time.
    """
    counts = [dimension(dim, degree - j) for j in range(time_degree + 1)]
    return np.repeat(np.arange(len(counts)), counts), np.concatenate([np.arange(n) for n in counts])


def legendre(degree: int, s: Floats | float) -> Floats:
    """Values at ``s``, shape ``(degree + 1, *s.shape)``."""
    z = 2 * np.asarray(s, dtype=float) - 1
    values = np.empty((degree + 1, *z.shape))
    values[0] = 1
    values[1:2] = np.sqrt(3) * z
    for n in range(2, degree + 1):
        ahead, behind = (k / np.sqrt(4 * k * k - 1) for k in (n, n - 1))
        values[n] = (z * values[n - 1] - behind * values[n - 2]) / ahead
    return values


@cache
def legendre_ends(degree: int) -> Floats:
    """Values at 0 and at 1, shape ``(2, degree + 1)``."""
    return legendre(degree, np.array([0.0, 1.0])).T


def box_legendre(degree: int, s: Floats) -> Floats:
    """Products at points ``s`` of shape ``(n, dim, q)``; shape ``(n, dimension, q)``."""
    factors = legendre(degree, np.ascontiguousarray(s.transpose(1, 0, 2)))
    powers = exponents(s.shape[1], degree)
    values = np.ones((len(powers), s.shape[0], s.shape[2]))
    for row, power in zip(values, powers, strict=True):
        for axis in np.flatnonzero(power):
            row *= factors[power[axis], axis]
    return values.transpose(1, 0, 2)


@cache
def box_derivatives(dim: int, degree: int) -> Floats:
    """``D`` such that product ``a`` has the derivative ``Σ_b D[i, a, b] L_b`` along axis ``i``."""
    n, k = np.ogrid[: degree + 1, : degree + 1]
    single = 2 * np.sqrt((2 * n + 1) * (2 * k + 1)) * ((n > k) & ((n - k) % 2 == 1))
    a = exponents(dim, degree).T[:, :, None]
    b = a.transpose(0, 2, 1)
    only_along_axis = (a != b).sum(axis=0) == 1
    return single[a, b] * only_along_axis
