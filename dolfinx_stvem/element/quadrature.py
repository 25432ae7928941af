"""Rules on the reference cells of Basix, and the measures of the vectors that a map spans."""

from functools import cache

import basix
import numpy as np

from dolfinx_stvem.element.tetrahedron import ORBITS, symmetric_rule
from dolfinx_stvem.util.arrays import Floats, dot

#: A probe lies this share of the way from its corner to the centre. Data may jump on the facets.
_INSET = 2e-3


@cache
def gauss(degree: int) -> tuple[Floats, Floats]:
    """Return the points and weights of the Gauss rule on ``[0, 1]`` that is exact to ``degree``."""
    points, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    return (points + 1) / 2, weights / 2


@cache
def radau_points(degree: int) -> Floats:
    """Return the ``degree + 1`` points on ``[0, 1]`` of the Radau rule that has the point 1."""
    legendre = np.polynomial.Legendre.basis
    roots = (legendre(degree + 1) - legendre(degree)).roots().real
    return np.append((roots[:-1] + 1) / 2, 1)


@cache
def reference_rule(cell: str, degree: int) -> tuple[Floats, Floats]:
    """Return the points ``(q, dim)`` and the weights of a rule on a reference cell."""
    if cell == "point":
        return np.zeros((1, 0)), np.ones(1)
    if cell == "tetrahedron" and 3 <= degree <= max(ORBITS):
        return symmetric_rule(degree)
    positive = cell == "tetrahedron" and 3 <= degree <= 15
    kind = basix.QuadratureType.xiao_gimbutas if positive else basix.QuadratureType.default
    points, weights = basix.make_quadrature(basix.CellType[cell], degree, kind)
    return np.asarray(points), np.asarray(weights)


@cache
def probing_rule(cell: str, degree: int) -> tuple[Floats, Floats]:
    """Return a rule on a reference cell, plus points of weight zero just inside the corners.

    A plane that cuts the cell passes between its corners, but may miss the points of a rule.
    """
    points, weights = reference_rule(cell, degree)
    corners = basix.geometry(basix.CellType[cell])
    probes = corners + _INSET * (corners.mean(axis=0) - corners)
    return np.vstack([points, probes]), np.append(weights, np.zeros(len(probes)))


def signed_measure(edges: Floats) -> Floats:
    """Return the determinant of the vectors ``edges[..., i, :]``, in one to three dimensions."""
    if edges.shape[-1] == 1:
        return edges[..., 0, 0]
    return dot(edges[..., 0, :], normal_vector(edges[..., 1:, :]))


def normal_vector(edges: Floats) -> Floats:
    """Return the normal to ``dim - 1`` vectors, whose length is the measure that they span."""
    if edges.shape[-1] == 1:
        return np.ones((*edges.shape[:-2], 1))
    if edges.shape[-1] == 2:
        return edges[..., 0, ::-1] * [1, -1]
    (a, b, c), (d, e, f) = np.moveaxis(edges, (-2, -1), (0, 1))
    return np.stack([b * f - c * e, c * d - a * f, a * e - b * d], axis=-1)  # np.cross is slower
