"""The curved simplices that stand for listed cells of higher order."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.element.cells.maps import SIMPLICES, Map
from dolfinx_stvem.geometry.listed.description import CurvedCells, Tessellation
from dolfinx_stvem.geometry.primitives.simplices import extents
from dolfinx_stvem.geometry.primitives.skeleton import simplex_degree
from dolfinx_stvem.util.arrays import Floats, Ragged, chunks, lengths

#: A vertex this close to a corner of its cell, relative to the cell's size, is that corner.
_SAME_POINT = 1e-3


def curved_simplices(mesh: Tessellation, blocks: Sequence[CurvedCells]) -> tuple[int, Floats]:
    """Bend the simplices of curved cells, by the map from each straight cell to its true shape.

    Returns:
        The degree with which simplices follow all facets exactly, and the nodes of each simplex.
    """
    linear = Map(SIMPLICES[mesh.points.shape[1]])
    degree = max(simplex_degree(block.map) for block in blocks)
    lattice = Map(linear.cell, degree).nodes
    nodes = linear.push_forward(mesh.points[mesh.simplices], lattice)
    of_cells = Ragged.from_rows(mesh.polytopes)
    for kind, cells, cell_nodes in blocks:
        simplices = of_cells.take(cells)
        owners = simplices.rows
        for part in chunks(len(owners), len(lattice) * len(kind.nodes)):
            owner_nodes = cell_nodes[owners[part]]
            vertices = mesh.points[mesh.simplices[simplices.values[part]]]
            corners = _on_reference_cell(
                Map(kind.cell), owner_nodes[:, : len(kind.corners)], vertices
            )
            reference = linear.push_forward(corners, lattice)
            nodes[simplices.values[part]] = kind.push_forward(owner_nodes, reference)
    return degree, nodes


def _on_reference_cell(kind: Map, corners: Floats, vertices: Floats) -> Floats:
    """Return the reference coordinates of simplices' vertices in their straight cells."""
    distances = lengths(vertices[:, :, None] - corners[:, None])
    reference = kind.corners[distances.argmin(axis=2)]
    others = rows, _ = np.nonzero(distances.min(axis=2) > _SAME_POINT * extents(corners)[:, None])
    if len(rows):  # the apex of a solid, and hanging nodes
        reference[others] = kind.pull_back(corners[rows], vertices[others])
    return reference
