"""Curved cells as images of straight simplices.

The *skeleton* of a mesh is a straight mesh with the same cells. At first it has the same vertices,
and a refinement cuts it like any straight mesh. So all refinements of a curved mesh have skeletons
that fill one domain, on which they can be intersected exactly.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.cells.maps import SIMPLICES, Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.simplices import split
from dolfinx_stvem.util.arrays import Floats


class Simplices(NamedTuple):
    """The simplices of a skeleton, and their images.

    Attributes:
        straight: The corners of the simplices, shape ``(n, dim + 1, dim)``.
        images: The shape that each simplex stands for. An image counts as curved unless it is the
            simplex itself.
    """

    straight: Floats
    images: Pieces


def simplex_degree(kind: Map) -> int:
    """Return the degree with which simplices follow the facets of a curved cell exactly."""
    return kind.degree if kind.simplex or kind.dim < 3 else 2 * kind.degree


def cut(cells: Pieces, skeleton: Floats, degree: int) -> Simplices:
    """Cut cells, given with the corners of their skeleton, into simplices of a degree."""
    dim = cells.map.dim
    straight = split(skeleton)
    displaced = cells.curved | (skeleton != cells.corners).any(axis=(1, 2))
    linear = Map(SIMPLICES[dim])
    kind = Map(linear.cell, degree)
    nodes = linear.push_forward(straight, kind.nodes)
    reference = linear.push_forward(split(cells.map.corners[None])[0], kind.nodes)
    images = cells.map.push_forward(cells.nodes[displaced], reference.reshape(-1, dim))
    nodes[displaced] = images.reshape(-1, *nodes.shape[1:])
    return Simplices(
        straight.reshape(-1, dim + 1, dim),
        Pieces(kind, nodes.reshape(-1, *nodes.shape[2:]), displaced.repeat(straight.shape[1])),
    )


def reference_points(simplices: Floats, offsets: Floats) -> Floats:
    """Return the reference coordinates of points ``(n, q, dim)`` in ``n`` simplices.

    The ``offsets`` of the points are measured from the first corner of their simplex.
    """
    return offsets @ np.linalg.inv(simplices[:, 1:] - simplices[:, :1])
