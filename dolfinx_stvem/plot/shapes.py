"""The shapes that pictures are made of, gathered on rank 0."""

from __future__ import annotations

from itertools import combinations
from typing import Any, NamedTuple

import basix
import numpy as np
import numpy.typing as npt
from scipy.spatial import Delaunay

from dolfinx_stvem.geometry.simplices import QUAD_EDGES, SIMPLICES, inward_planes, simplices_of
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, Ints, classify
from dolfinx_stvem.util.parallel import Comm


class Surface(NamedTuple):
    """Simplices ``(n, corners, dim)`` that show a mesh, and the polytope of each."""

    simplices: Floats
    cells: Ints


def gather(comm: Comm, rows: npt.NDArray[Any]) -> Any:
    """All ranks' rows on rank 0, None on the others."""
    parts = comm.gather(rows)
    return None if parts is None else np.concatenate(parts)


def surface(mesh: PolytopalMesh, divisions: int = 1) -> Surface:
    """The cells, or in 3D the boundary, with each edge cut into ``divisions`` parts."""
    if mesh.dim < 3:
        simplices, cells = simplices_of(mesh._cells)
    else:
        pieces = mesh._facets.regions.pieces.take(mesh._facets.boundary).values
        corners = mesh._facets.regions.corners[pieces]
        halves = [[0, 1, 2]] if corners.shape[1] == 3 else [[0, 1, 2], [1, 3, 2]]
        simplices = corners[:, halves].reshape(-1, 3, 3)
        cells = np.repeat(mesh._polytopes[mesh._facets.piece_cells[pieces]], len(halves))
    dim = simplices.shape[1] - 1
    shape = basix.CellType[SIMPLICES[dim]]
    lattice = basix.create_lattice(shape, divisions, basix.LatticeType.equispaced, True)
    parts: Any = Delaunay(lattice).simplices if dim == 2 else np.arange(divisions)[:, None] + [0, 1]
    weights = np.column_stack([1 - lattice.sum(axis=1), lattice])[parts]
    fine = (weights @ simplices[:, None]).reshape(-1, *simplices.shape[1:])
    return Surface(fine, np.repeat(cells, len(parts)))


def outlines(mesh: PolytopalMesh) -> Floats:
    """Segments ``(n, 2, dim)``: the facets in 2D, and in 3D the rims of the boundary facets."""
    facets = mesh._facets
    if mesh.dim < 3:
        return facets.regions.corners[: facets.regions.pieces.offsets[facets.index_map.size_local]]
    pieces = facets.regions.pieces.take(facets.boundary)
    corners = facets.regions.corners[pieces.values]
    ends = QUAD_EDGES if corners.shape[1] == 4 else np.array(list(combinations(range(3), 2)))
    edges = corners[:, ends].reshape(-1, 2, 3)
    owners = mesh._polytopes[facets.piece_cells[pieces.values]]
    first, kind = classify(np.repeat(owners, len(ends)), *edges.sum(axis=1).T)
    return edges[first[np.bincount(kind) == 1]]


def section(space: SlabSpace, start: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
    """The elements of a slab over a segment.

    Returns:
        The elements, and their extents ``(n, 2)`` as fractions of the segment and of the slab.
    """
    simplices, cells = simplices_of(space.mesh._cells)
    origins, normals = inward_planes(simplices)
    depths = np.einsum("nfi,nfi->nf", start - origins, normals)
    slopes = normals @ (end - start)
    crossings = -depths / np.where(slopes == 0, 1, slopes)
    low = np.where(slopes > 0, crossings, 0).max(axis=1, initial=0)
    high = np.where(slopes < 0, crossings, 1).min(axis=1, initial=1)
    met = np.flatnonzero((low < high) & ((slopes != 0) | (depths > 0)).all(axis=1))
    met = met[np.argsort(low[met])]
    runs = np.flatnonzero(np.diff(cells[met], prepend=-1))
    cells = cells[met[runs]]
    spans = np.column_stack([low[met[runs]], np.maximum.reduceat(high[met], runs)])
    counts = space._substeps[cells]
    rows = np.repeat(np.arange(len(cells)), counts)
    steps = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    durations = (steps[:, None] + np.arange(2)) / counts[rows, None]
    return space._elements[cells[rows]] + steps, spans[rows], durations
