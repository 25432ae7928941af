"""Basix rules on pieces: simplices, and quadrilaterals and hexahedra in tensor order."""

from functools import cache

import basix
import numpy as np

from dolfinx_stvem.element.tetrahedron import ORBITS, symmetric_rule
from dolfinx_stvem.util.arrays import Floats, dot, lengths

CELL_TYPES = {
    (1, 2): basix.CellType.interval,
    (2, 3): basix.CellType.triangle,
    (2, 4): basix.CellType.quadrilateral,
    (3, 4): basix.CellType.tetrahedron,
    (3, 8): basix.CellType.hexahedron,
}


@cache
def gauss(degree: int) -> tuple[Floats, Floats]:
    """Return the points and weights of the Gauss rule on ``[0, 1]`` that is exact to ``degree``."""
    points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    return (points + 1) / 2, weights / 2


def shape_functions(dim: int, corners: int, points: Floats) -> Floats:
    """Tabulate a piece's map and its derivatives, as ``(1 + dim, len(points), corners)``."""
    element = basix.create_element(basix.ElementFamily.P, CELL_TYPES[dim, corners], 1)
    return np.asarray(element.tabulate(1, points), dtype=float)[..., 0]


@cache
def _reference_rule(dim: int, corners: int, degree: int) -> tuple[Floats, Floats]:
    """Return the shape functions at the points of a rule, and its weights."""
    if dim == 0:
        return np.ones((1, 1, 1)), np.ones(1)
    if (dim, corners) == (3, 4) and 3 <= degree <= max(ORBITS):
        points, weights = symmetric_rule(degree)
    elif (dim, corners) == (3, 4) and 3 <= degree <= 15:
        rule = basix.QuadratureType.xiao_gimbutas
        points, weights = basix.make_quadrature(basix.CellType.tetrahedron, degree, rule)
    else:
        points, weights = basix.make_quadrature(CELL_TYPES[dim, corners], degree)
    return shape_functions(dim, corners, np.asarray(points)), np.asarray(weights)


def signed_measure(edges: Floats) -> Floats:
    """Return the determinant of the vectors ``edges[..., i, :]``, in one to three dimensions."""
    if edges.shape[-1] == 1:
        return edges[..., 0, 0]
    return dot(edges[..., 0, :], normal_vector(edges[..., 1:, :]))


def normal_vector(edges: Floats) -> Floats:
    """Return the normal to ``dim - 1`` vectors that is as long as the area that they span."""
    if edges.shape[-1] == 1:
        return np.ones((*edges.shape[:-2], 1))
    if edges.shape[-1] == 2:
        return edges[..., 0, ::-1] * [1, -1]
    return np.cross(edges[..., 0, :], edges[..., 1, :])


def piece_rule(corners: Floats, dim: int, degree: int) -> tuple[Floats, Floats]:
    """Map a reference rule to pieces of dimension ``dim``.

    Args:
        corners: The pieces, shape ``(n, corners, gdim)``, where ``gdim`` is ``dim`` or ``dim + 1``.
        dim: The dimension of the pieces.
        degree: The degree of the reference rule.

    Returns:
        Points of shape ``(n, q, gdim)`` and weights of shape ``(n, q)``.
    """
    table, weights = _reference_rule(dim, corners.shape[1], degree)
    simplex = corners.shape[1] == dim + 1
    gradients = table[1:, :1] if simplex else table[1:]
    # The Jacobian at each point: einsum("ncx,dqc->nqdx", corners, gradients), through the BLAS.
    edges = np.tensordot(corners - corners[:, :1], gradients, (1, 2)).transpose(0, 3, 2, 1)
    if dim == corners.shape[2]:
        scale = np.abs(signed_measure(edges))
    else:
        scale = lengths(normal_vector(edges))
    return table[0] @ corners, scale * weights
