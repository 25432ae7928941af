"""Simplices: their measures and planes, and the cut of other cells into them.

Quadrilaterals and hexahedra are cut around their centres. The cut does not depend on the
numbering, and two hexahedra cut a common face in the same way.
"""

from functools import cache, reduce

import basix
import numpy as np

from dolfinx_stvem.element.cells.maps import SIMPLICES
from dolfinx_stvem.element.quadrature import normal_vector, signed_measure
from dolfinx_stvem.util.arrays import Floats, Ints, dot, lengths

#: The edges of a quadrilateral in tensor order, once around.
QUAD_EDGES = np.array([[0, 1], [1, 3], [3, 2], [2, 0]])

#: The face opposite each vertex of a tetrahedron, pointing outward if the volume is positive.
OUTWARD = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])

#: A facet is flat if it leaves its plane by less than this share of its size.
FLATNESS = 1e-10


@cache
def facet_vertices(cell_name: str) -> Ints:
    """Return the vertices of each facet of a reference cell, shape ``(facets, vertices)``."""
    return np.array(basix.topology(basix.CellType[cell_name])[-2])


def box_corners(dim: int) -> Ints:
    """Return the corners of the unit box in tensor order: the binary digits of their numbers."""
    return np.arange(2**dim)[:, None] >> np.arange(dim) & 1


def lattice(dim: int, divisions: int) -> Floats:
    """Return the barycentric coordinates of equally spaced points in a simplex."""
    shape = basix.CellType[SIMPLICES[dim]]
    points = basix.create_lattice(shape, divisions, basix.LatticeType.equispaced, True)
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def pattern(dim: int, corners: int) -> tuple[Floats, Ints]:
    """Return the cut of one cell into simplices.

    Returns:
        The weights that give the points from the corners: first the corners, then the centres of
        a hexahedron's faces, last the cell's. And the points of each simplex, facet after facet,
        starting with the centre and all in the same orientation.
    """
    if corners == dim + 1:
        return np.eye(corners), np.arange(corners)[None]
    facets = facet_vertices("quadrilateral" if dim == 2 else "hexahedron")
    weights = np.eye(corners)
    bases = facets
    if dim == 3:
        weights = np.vstack([weights, weights[facets].mean(axis=1)])
        face_centres = np.repeat(8 + np.arange(6), 4)
        bases = np.column_stack([face_centres, facets[:, QUAD_EDGES].reshape(-1, 2)])
    simplices = np.column_stack([np.full(len(bases), len(weights)), bases])
    weights = np.vstack([weights, np.full(corners, 1 / corners)])
    inverted = volumes((weights @ box_corners(dim))[simplices]) < 0
    simplices[inverted, -2:] = simplices[inverted, :-3:-1]  # swap the last two vertices
    return weights, simplices


def split(corners: Floats) -> Floats:
    """Cut cells ``(n, corners, dim)`` into simplices ``(n, count, dim + 1, dim)``."""
    weights, simplices = pattern(corners.shape[2], corners.shape[1])
    return corners[:, None] if len(simplices) == 1 else (weights @ corners)[:, simplices]


def volumes(simplices: Floats) -> Floats:
    """Return the signed volumes, times ``dim!``, of simplices ``(..., dim + 1, dim)``."""
    return signed_measure(simplices[..., 1:, :] - simplices[..., :1, :])


def facet_normals(corners: Floats) -> Floats:
    """Return normals of facets ``(n, corners, dim)``, as long as a multiple of the area."""
    if corners.shape[1] == 4:
        return normal_vector(corners[:, [3, 2]] - corners[:, [0, 1]])
    return normal_vector(corners[:, 1:] - corners[:, :1])


def inward_planes(simplices: Floats) -> tuple[Floats, Floats]:
    """Return a point and the inward unit normal of each facet of some simplices."""
    n, count, dim = simplices.shape
    facets = simplices[:, [np.delete(np.arange(count), i) for i in range(count)]]
    normals = facet_normals(facets.reshape(-1, dim, dim)).reshape(n, count, dim)
    heights = dot(normals, simplices - facets[:, :, 0])
    scale = np.where(heights < 0, -1, 1) * lengths(normals)
    return facets[:, :, 0], normals / scale[..., None]


def round_off(corners: Floats) -> Floats:
    """Return the uncertainty of the coordinates of each of ``n`` sets of points."""
    return 8 * np.spacing(np.abs(corners).max(axis=(1, 2)))


def extents(corners: Floats) -> Floats:
    """Return the longest side of the box around each of ``n`` sets of points."""
    low, high = bounds(corners)
    return reduce(np.maximum, (high - low).T)


def bounds(corners: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner of the box around each of ``n`` sets of points."""
    # NumPy is several times slower with min(axis=1) on so short an axis.
    points = corners.swapaxes(0, 1)
    return reduce(np.minimum, points), reduce(np.maximum, points)
