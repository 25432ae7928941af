"""The means of the products of two lists of polynomials over unions of straight simplices.

The NumPy twin is the quadrature of ``Regions.mean_products``, which serves pieces of any shape.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.kernels.compiler import kernel
from dolfinx_stvem.util.arrays import Array, Floats, Ints

#: The kernel keeps its tables on the stack, with a kilobyte for each function.
_MOST_FUNCTIONS = 1000


class Simplices(NamedTuple):
    """Some unions of straight simplices, and a rule on the reference simplex.

    Attributes:
        starts: The first simplex of each union.
        ends: The simplex after its last one.
        nodes: The nodes of all simplices, whose corners come first: ``(m, nodes, gdim)``. With
            ``indices``, the points that they share: ``(n, gdim)``.
        indices: The point at each node of each simplex, or None.
        measures: The measure of each simplex.
        points: The points of the rule, shape ``(q, dim)``.
        weights: The weights of the rule.
    """

    starts: Ints
    ends: Ints
    nodes: Floats
    indices: Ints | None
    measures: Floats
    points: Floats
    weights: Floats


class Series(NamedTuple):
    """Polynomials on each union, as series in the products of Legendre polynomials on ``[0, 1]``.

    Attributes:
        powers: The degrees of the factors of each product, shape ``(size, dim)``.
        frames: A row of ``origin``, ``axes`` and ``shift`` for each union. The arguments of the
            factors are ``axes (x - origin) + shift``.
        coefficients: Lower triangular matrices, or None for the products themselves.
        kinds: With such matrices, the one of each union.
    """

    powers: Ints
    frames: Floats
    coefficients: Floats | None
    kinds: Ints


def can_multiply(functions: int) -> bool:
    """Tell whether :func:`mean_products` can be called with so many functions in both lists."""
    return functions <= _MOST_FUNCTIONS and kernel("products") is not None


def mean_products(simplices: Simplices, left: Series, right: Series | None) -> Floats:
    """Average each left function times each right one, or each left one, over each union."""
    starts, ends, nodes, indices, measures, points, weights = simplices
    each = (nodes if indices is None else indices).shape[1]
    table = np.ascontiguousarray(() if indices is None else indices, dtype=np.int32)
    count, dim = points.shape
    barycentric = np.zeros((4, count))
    barycentric[0], barycentric[1 : dim + 1] = 1 - points.sum(axis=1), points.T
    means = np.empty((len(starts), len(left.powers), len((right or left).powers)))
    compiled = kernel("products")
    assert compiled is not None
    compiled(
        *(len(starts), _integers(starts), _integers(ends), nodes.shape[-1], dim + 1, each),
        *(_numbers(nodes), indices is not None, table),
        *(_numbers(measures), count, barycentric, weights / weights.sum()),
        *(right is None, *_arguments(left), *_arguments(right or left), means),
    )
    return means


def _arguments(series: Series) -> tuple[Array, ...]:
    powers, frames, coefficients, kinds = series
    shape = powers.shape[1], powers.max(initial=0), len(powers), coefficients is not None
    matrices = np.zeros(0) if coefficients is None else _numbers(coefficients)
    return (
        _integers(np.array(shape)),
        _integers(powers),
        _numbers(frames),
        matrices,
        _integers(kinds),
    )


def _integers(array: Ints) -> Ints:
    return np.ascontiguousarray(array, dtype=np.int64)


def _numbers(array: Floats) -> Floats:
    return np.ascontiguousarray(array, dtype=np.float64)
