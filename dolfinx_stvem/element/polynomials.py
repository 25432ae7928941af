"""Legendre polynomials on ``[0, 1]`` and their products, orthonormal in the mean."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import comb, sqrt

import numpy as np

from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged


def dimension(dim: int, degree: int) -> int:
    """Count the polynomials of a total degree in ``dim`` variables."""
    return comb(dim + degree, dim) if degree >= 0 else 0


@cache
def exponents(dim: int, degree: int) -> Ints:
    """List the multi-indices up to a total degree, by that degree: shape ``(dimension, dim)``."""
    indices = [i for i in product(range(degree + 1), repeat=dim) if sum(i) <= degree]
    return np.array(sorted(indices, key=sum), dtype=np.int64).reshape(len(indices), dim)


class Modes:
    """A space of polynomials in space and time, by its basis.

    Each basis function is a Legendre polynomial in time, times a function of the hierarchical basis
    of a cell or facet. They are ordered by the polynomial in time, and then by the function in
    space.

    Args:
        dim: The number of space variables.
        degrees: The degree in space that goes with each Legendre polynomial in time. It must not
            increase from one to the next.

    Attributes:
        time_degree: The highest degree in time.
        time: The Legendre polynomial of each basis function.
        space: The spatial function of each basis function.
    """

    def __init__(self, dim: int, degrees: Sequence[int]) -> None:
        self.degrees = degrees
        self.time_degree = len(degrees) - 1
        self._counts, self.time, self.space = _list_modes(dim, tuple(degrees))

    def __len__(self) -> int:
        return len(self.time)

    @property
    def highest(self) -> Bools:
        """Whether each basis function has the highest degree in time for its spatial function."""
        return self.space >= np.append(self._counts, 0)[self.time + 1]


@cache
def _list_modes(dim: int, degrees: tuple[int, ...]) -> tuple[Ints, Ints, Ints]:
    """Count the functions of each time mode, and give each one's index in time and in space."""
    functions = Ragged.consecutive(np.array([dimension(dim, n) for n in degrees], dtype=np.int64))
    return functions.counts, functions.rows, functions.positions


def legendre(degree: int, s: Floats | float) -> Floats:
    """Evaluate the Legendre polynomials at ``s``, with the shape ``(degree + 1, *s.shape)``."""
    z = 2 * np.asarray(s, dtype=float) - 1
    values = np.empty((degree + 1, *z.shape))
    values[0] = 1
    values[1:2] = sqrt(3) * z
    for n in range(2, degree + 1):
        ahead = n / sqrt(4 * n * n - 1)
        behind = (n - 1) / sqrt(4 * (n - 1) ** 2 - 1)
        values[n] = (z * values[n - 1] - behind * values[n - 2]) / ahead
    return values


@cache
def legendre_ends(degree: int) -> Floats:
    """Evaluate the Legendre polynomials at 0 and at 1, with the shape ``(2, degree + 1)``."""
    return legendre(degree, np.array([0.0, 1.0])).T


def box_legendre(degree: int, s: Floats) -> Floats:
    """Evaluate the Legendre products at points ``(n, dim, q)``, to ``(n, dimension, q)``."""
    factors = legendre(degree, np.ascontiguousarray(s.swapaxes(0, 1)))
    powers = exponents(s.shape[1], degree)
    values = np.empty((len(powers), s.shape[0], s.shape[2]))
    for row, power in zip(values, powers.tolist(), strict=True):
        terms = [factors[n, axis] for axis, n in enumerate(power) if n]
        if len(terms) < 2:
            row[:] = terms[0] if terms else 1
        else:
            np.multiply(terms[0], terms[1], out=row)
            for term in terms[2:]:
                row *= term
    return values.swapaxes(0, 1)


@cache
def box_derivatives(dim: int, degree: int) -> Floats:
    """Return ``D`` such that ``∂_i L_a = Σ_b D[i, a, b] L_b`` for the Legendre products ``L``."""
    n, k = np.ogrid[: degree + 1, : degree + 1]
    in_one_variable = 2 * np.sqrt((2 * n + 1) * (2 * k + 1)) * ((n > k) & ((n - k) % 2 == 1))
    a = exponents(dim, degree).T[:, :, None]
    b = a.swapaxes(1, 2)
    differ_in_one_variable = (a != b).sum(axis=0) == 1
    return in_one_variable[a, b] * differ_in_one_variable
