"""The shapes that pictures are made of, gathered on rank 0."""

from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from dolfinx_stvem.element.maps import Map
from dolfinx_stvem.element.pieces import Pieces
from dolfinx_stvem.geometry.simplices import inward_planes, lattice, split
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged, classify, dot
from dolfinx_stvem.util.parallel import Comm, extremes

#: A curved edge is drawn as at least so many segments.
_SEGMENTS = 4


def gather(comm: Comm, rows: Array) -> Any:
    """Return all ranks' rows on rank 0, and None on the others."""
    parts = comm.gather(rows)
    return None if parts is None else np.concatenate(parts)


def surface(mesh: MeshData, divisions: int = 1) -> tuple[Floats, Ints]:
    """Cut the cells, or in 3D the boundary, into simplices with ``divisions`` parts to an edge.

    Returns:
        The simplices, of the shape ``(n, corners, dim)``, and the polytope of each.
    """
    pieces, cells = (
        (mesh.cells.pieces, mesh.cells.members.rows) if mesh.dim < 3 else _boundary(mesh)
    )
    simplices = []
    owners = []
    for curved in (False, True):
        some = np.flatnonzero(pieces.curved == curved)
        reference = _grid(pieces.map, max(divisions, _SEGMENTS * curved))
        simplices.append(_images(pieces.take(some), reference))
        owners.append(cells[some].repeat(len(reference)))
    return np.concatenate(simplices), np.concatenate(owners)


def _grid(kind: Map, divisions: int) -> Floats:
    """Cut a reference cell of one or two dimensions into simplices."""
    weights = lattice(kind.dim, divisions)
    segments = np.arange(divisions)[:, None] + [0, 1]
    parts: Any = Delaunay(weights[:, 1:]).simplices if kind.dim > 1 else segments
    return (weights[parts] @ split(kind.corners[None])[0, :, None]).reshape(
        -1, kind.dim + 1, kind.dim
    )


def _images(pieces: Pieces, reference: Floats) -> Floats:
    """Map the corners of the same simplices of the reference cell to each piece."""
    count, corners, dim = reference.shape
    points = pieces.map.push_forward(pieces.nodes, reference.reshape(count * corners, dim))
    return points.reshape(-1, corners, pieces.nodes.shape[2])


def outlines(mesh: MeshData) -> Floats:
    """Return the facets in 2D, and in 3D the edges around each polytope's part of the boundary."""
    if mesh.dim < 3:
        regions = mesh.facets.regions
        owned = regions.members.offsets[mesh.facets.layout.size_local]
        edges = regions.pieces.take(np.arange(owned))
    else:
        pieces, cells = _boundary(mesh)
        nodes = pieces.nodes[:, pieces.map.facet_nodes].reshape(-1, pieces.map.degree + 1, 3)
        count = len(pieces.map.facet_nodes)
        first, kind = classify(cells.repeat(count), *(nodes[:, 0] + nodes[:, 1]).T)
        once = first[np.bincount(kind) == 1]
        edges = Pieces(pieces.map.facet, nodes[once], pieces.curved[once // count])
    if mesh.dim == 1 or edges.map.degree == 1:
        return edges.corners
    return _images(edges, _grid(edges.map, _SEGMENTS))


def _boundary(mesh: MeshData) -> tuple[Pieces, Ints]:
    """Return the pieces of the boundary, and the polytope of each."""
    facets = mesh.facets
    chosen = facets.regions.members.take(facets.boundary).values
    return facets.regions.pieces.take(chosen), mesh.polytopes[facets.piece_cells[chosen]]


def bounding_box(mesh: MeshData) -> Floats:
    """Return the lowest and the highest corner of the box around a mesh."""
    return np.array(extremes(mesh.comm, mesh.cells.pieces.nodes.reshape(-1, mesh.dim)))


def section(space: Discretisation, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
    """Find the elements of a slab that stand over a segment. Curved cells count as straight.

    Returns:
        The cell of each, and their extents ``(n, 2)`` as fractions of the segment and of the slab.
    """
    simplices = split(space.mesh.cells.pieces.corners)
    cells = space.mesh.cells.members.rows.repeat(simplices.shape[1])
    simplices = simplices.reshape(-1, *simplices.shape[2:])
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
