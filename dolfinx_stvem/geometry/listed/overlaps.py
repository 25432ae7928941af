"""The points at which to look for cells that overlap or touch, and the cells that hold them."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description, Tessellation, Touching
from dolfinx_stvem.geometry.listed.loops import bounding_boxes, cell_vertices, uncertainty
from dolfinx_stvem.geometry.listed.repair import TOUCHING
from dolfinx_stvem.geometry.primitives.boxes import Boxes
from dolfinx_stvem.geometry.primitives.simplices import bounds, facet_normals
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    dot,
    lengths,
    unit_vectors,
)

#: How far outside the boundary to look for cells, as fractions of the local size: a cell that is
#: found at the first distance touches or overlaps, and a cell at the second leaves a suspect gap.
_CONTACT = 1e-6
_GAP = 0.05


class BoundaryProbes(NamedTuple):
    """Points beside the simplices of the boundary, which no other cell may hold.

    Attributes:
        cells: The cell of each simplex.
        centres: The centre of each simplex's facet on the boundary.
        points: The points at one or two distances, of which the second looks for a thin gap: shape
            ``(distances, simplices, dim)``. A point with NaN finds nothing.
    """

    cells: Ints
    centres: Floats
    points: Floats


def boundary_probes(
    mesh: Tessellation, single: Bools, thicknesses: Floats, touching: Touching
) -> BoundaryProbes:
    """Place points just outside the boundary, or just inside it if the mesh may have cracks.

    Args:
        mesh: The simplices of the cells.
        single: Whether each face has only one cell.
        thicknesses: About the least width of each cell that has such a face.
        touching: What becomes of cells that touch.
    """
    dim = mesh.points.shape[1]
    simplex, opposite = np.nonzero(np.append(single, False)[mesh.faces])
    from_the_opposite_vertex_on = (opposite[:, None] + np.arange(dim + 1)) % (dim + 1)
    vertices = mesh.simplices[simplex[:, None], from_the_opposite_vertex_on]
    x = mesh.points[vertices]
    cells = mesh.polytopes[simplex]
    centres = x[:, 1:].mean(axis=1)
    if touching == Touching.CRACKED:
        return BoundaryProbes(cells, centres, x.mean(axis=1)[None])
    normals, widths = _normals(x[:, 1:])
    normals *= np.sign(dot(normals, centres - x[:, 0]))[:, None]
    sizes = np.minimum(widths, thicknesses[cells])
    noise = uncertainty(mesh.points, Ragged.from_matrix(vertices))
    sizes[TOUCHING * sizes <= noise] = np.nan  # too small to tell
    distances = np.outer([_CONTACT, _GAP], sizes) + noise
    return BoundaryProbes(cells, centres, centres + distances[:, :, None] * normals)


def _normals(x: Floats) -> tuple[Floats, Floats]:
    """Return a unit normal and the least width of points, segments in 2D or triangles in 3D."""
    normals = facet_normals(x)
    widths = lengths(normals)
    if x.shape[1] == 3:
        widths /= lengths(np.roll(x, -1, axis=1) - x).max(axis=1)
    return unit_vectors(normals), widths * (np.inf if x.shape[1] == 1 else 1)


def containing_cells(
    description: Description, mesh: Tessellation, test_points: Floats
) -> tuple[Ints, Ints]:
    """Find each pair of a point and a cell that holds it, sorted by point."""
    low, high = bounding_boxes(description.points, cell_vertices(description))
    lowest, highest = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
    inside = test_points[((test_points >= lowest) & (test_points <= highest)).all(axis=1)]
    near = Boxes(inside, inside).overlaps(low, high)[0]
    simplices = np.flatnonzero((np.bincount(near, minlength=len(low)) > 0)[mesh.polytopes])
    x = mesh.points[mesh.simplices[simplices]]
    point, found = Boxes(*bounds(x)).overlaps(test_points, test_points)
    holds = np.empty(len(point), dtype=bool)
    dim = test_points.shape[1]
    facets = (np.arange(dim + 1)[:, None] + np.arange(1, dim + 1)) % (dim + 1)
    for part in chunks(len(point), facets.size * dim):
        # The cones from a point inside to the facets all have the same orientation.
        rays = x[found[part]] - test_points[point[part], None]
        cones = np.linalg.det(rays[:, facets]) * (-1) ** (dim * np.arange(dim + 1))
        holds[part] = abs(cones).sum(axis=1) < (1 + 1e-9) * abs(cones.sum(axis=1))
    return point[holds], mesh.polytopes[simplices[found[holds]]]
