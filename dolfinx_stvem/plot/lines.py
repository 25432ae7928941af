"""The lines of a picture: outlines of the cells, and borders of the body and its materials."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.geometry.simplices import facet_normals, facet_vertices
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot.shapes import Tiles, facet_segments, gather
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, dot, lengths, unit_vectors

#: A surface that bends by more than this angle along an edge has a crease there.
_CREASE = np.radians(40)

#: Two edges are the same if their midpoints differ by less than this share of their length.
_SAME_EDGE = 1e-5


class Lines(NamedTuple):
    """Segments of the shape ``(n, 2, gdim)``, or in 1D points."""

    outlines: Floats
    borders: Floats


def find_lines(mesh: MeshData, tiles: Tiles) -> Lines | None:
    """Return the lines on all ranks' tiles on rank 0, and None on the others."""
    comm = mesh.comm
    if mesh.dim < 3:
        borders = np.union1d(mesh.facets.boundary, mesh.interfaces)
        both = [gather(comm, facet_segments(mesh, some)) for some in (mesh.facets.inner, borders)]
        return Lines(*both) if comm.rank == 0 else None
    triangles = gather(comm, tiles.simplices)
    cells = gather(comm, mesh.positions[tiles.cells])
    tags = gather(comm, mesh.codes[tiles.cells])
    return _on_surface(triangles, cells, tags) if comm.rank == 0 else None


def _on_surface(triangles: Floats, cells: Ints, tags: Ints) -> Lines:
    """Find the edges between triangles of different cells or tags, and the creases."""
    normals = facet_normals(triangles)
    edges = triangles[:, facet_vertices("triangle")]
    sides = lengths(edges[:, :, 1] - edges[:, :, 0])
    # A cut through a vertex leaves triangles without area, and these have no normal.
    proper = np.flatnonzero(lengths(normals) > 1e-9 * sides.max(axis=1) ** 2)
    edges = edges[proper].reshape(-1, 2, 3)
    normals = unit_vectors(normals[proper])

    midpoints = edges.mean(axis=1)
    distances, nearest = KDTree(midpoints).query(midpoints, k=2)
    own = np.arange(len(edges))
    twins = np.where(nearest[:, 0] == own, nearest[:, 1], nearest[:, 0])
    paired = distances[:, 1] < _SAME_EDGE * sides[proper].ravel()  # but beside hanging nodes

    def differ(values: Ints) -> Bools:
        return values[proper][own // 3] != values[proper][twins // 3]

    creased = np.abs(dot(normals[own // 3], normals[twins // 3])) < np.cos(_CREASE)
    first = paired & (own < twins)
    borders = first & (creased | differ(tags))
    outlines = ~paired | (first & differ(cells) & ~borders)
    return Lines(edges[outlines], edges[borders])
