"""The shapes that pictures are made of, gathered on rank 0."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from dolfinx_stvem.geometry.simplices import QUAD_EDGES, inward_planes, lattice, simplices_of
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged, classify, dot
from dolfinx_stvem.util.parallel import Comm, extremes


def gather(comm: Comm, rows: Array) -> Any:
    """Return all ranks' rows on rank 0, and None on the others."""
    parts = comm.gather(rows)
    return None if parts is None else np.concatenate(parts)


def surface(mesh: MeshData, divisions: int = 1) -> tuple[Floats, Ints]:
    """Cut the cells, or in 3D the boundary, into simplices with ``divisions`` parts to an edge.

    Returns:
        The simplices, of the shape ``(n, corners, dim)``, and the polytope of each.
    """
    if mesh.dim < 3:
        simplices, cells = simplices_of(mesh.cells)
    else:
        corners, cells = _boundary(mesh)
        halves = [[0, 1, 2]] if corners.shape[1] == 3 else [[0, 1, 2], [1, 3, 2]]
        simplices = corners[:, halves].reshape(-1, 3, 3)
        cells = np.repeat(cells, len(halves))
    weights = lattice(simplices.shape[1] - 1, divisions)
    segments = np.arange(divisions)[:, None] + [0, 1]
    parts: Any = Delaunay(weights[:, 1:]).simplices if mesh.dim > 1 else segments
    fine = (weights[parts] @ simplices[:, None]).reshape(-1, *simplices.shape[1:])
    return fine, np.repeat(cells, len(parts))


def outlines(mesh: MeshData) -> Floats:
    """Return the facets in 2D, and in 3D the edges around each polytope's part of the boundary."""
    if mesh.dim < 3:
        regions = mesh.facets.regions
        return regions.corners[: regions.pieces.offsets[mesh.facets.index_map.size_local]]
    corners, cells = _boundary(mesh)
    ends = QUAD_EDGES if corners.shape[1] == 4 else np.array(list(combinations(range(3), 2)))
    edges = corners[:, ends].reshape(-1, 2, 3)
    first, kind = classify(np.repeat(cells, len(ends)), *edges.sum(axis=1).T)
    return edges[first[np.bincount(kind) == 1]]


def _boundary(mesh: MeshData) -> tuple[Floats, Ints]:
    """Return the corners of the pieces of the boundary, and the polytope of each."""
    facets = mesh.facets
    pieces = facets.regions.pieces.take(facets.boundary).values
    return facets.regions.corners[pieces], mesh.polytopes[facets.piece_cells[pieces]]


def bounding_box(mesh: MeshData) -> Floats:
    """Return the lowest and the highest corner of the box around a mesh."""
    return np.array(extremes(mesh.comm, mesh.cells.corners.reshape(-1, mesh.dim)))


def section(space: Discretisation, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
    """Find the elements of a slab that stand over a segment.

    Returns:
        The cell of each, and their extents ``(n, 2)`` as fractions of the segment and of the slab.
    """
    simplices, cells = simplices_of(space.mesh.cells)
    origins, normals = inward_planes(simplices)
    depths = dot(start - origins, normals)
    slopes = normals @ (end - start)
    crossings = -depths / np.where(slopes == 0, 1, slopes)
    low = np.where(slopes > 0, crossings, 0).max(axis=1, initial=0)
    high = np.where(slopes < 0, crossings, 1).min(axis=1, initial=1)
    met = np.flatnonzero((low < high) & ((slopes != 0) | (depths > 0)).all(axis=1))
    met = met[np.argsort(low[met])]

    runs = np.flatnonzero(np.diff(cells[met], prepend=-1))  # of simplices of one polytope
    cells = cells[met[runs]]
    spans = np.column_stack([low[met[runs]], np.maximum.reduceat(high[met], runs)])
    elements = Ragged.consecutive(space.substeps[cells])
    cells = cells[elements.rows]
    durations = (elements.positions[:, None] + np.arange(2)) / space.substeps[cells, None]
    return cells, spans[elements.rows], durations
