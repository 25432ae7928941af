"""The lines of a picture: outlines of the cells, and borders of the body and its materials."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.geometry.primitives.simplices import facet_normals, facet_vertices
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot.shapes import Tiles, facet_segments, gather
from dolfinx_stvem.util.arrays import Floats, Ints, dot, lengths, unit_vectors

#: A surface that bends by more than this angle along an edge has a crease there. A coarse
#: fillet bends by 45 degrees.
_CREASE = np.radians(50)

#: Two edges are the same if their midpoints differ by less than this share of their length.
_SAME_EDGE = 1e-5


class Lines(NamedTuple):
    """The outlines and the borders: segments of the shape ``(n, 2, gdim)``, or in 1D points."""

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
    edges = triangles[:, facet_vertices("triangle")]
    tangents = edges[:, :, 1] - edges[:, :, 0]
    # A cut through a vertex leaves triangles without area.
    proper = lengths(facet_normals(triangles)) > 1e-9 * lengths(tangents).max(axis=1) ** 2
    edges = edges[proper].reshape(-1, 2, 3)
    tangents = tangents[proper].reshape(-1, 3)
    cells = cells[proper].repeat(3)
    tags = tags[proper].repeat(3)

    midpoints = edges.mean(axis=1)
    distances, nearest = KDTree(midpoints).query(midpoints, k=2)
    indices = np.arange(len(edges))
    twins = np.where(nearest[:, 0] == indices, nearest[:, 1], nearest[:, 0])
    paired = distances[:, 1] < _SAME_EDGE * lengths(tangents)  # but beside hanging nodes
    first = paired & (indices < twins)

    # On a flat surface, the ways from an edge into its two triangles are opposite.
    to_corners = triangles[proper].reshape(-1, 3) - midpoints  # edge i faces corner i
    inwards = unit_vectors(np.cross(np.cross(tangents, to_corners), tangents))
    creased = -dot(inwards, inwards[twins]) < np.cos(_CREASE)

    borders = first & (creased | (tags != tags[twins]))
    outlines = ~paired | (first & (cells != cells[twins]) & ~borders)
    return Lines(edges[outlines], edges[borders])
