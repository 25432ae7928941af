"""The movement of points that untangles cells, whose neighbours may lie on other ranks."""

import numpy as np

from dolfinx_stvem.geometry.listed.description import Tessellation
from dolfinx_stvem.geometry.tessellation.non_star import untangled_points
from dolfinx_stvem.mesh.shares.matching import MatchedFacets
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints, classify_in_order
from dolfinx_stvem.util.hashes import hashed
from dolfinx_stvem.util.parallel import Comm, Route, collective
from dolfinx_stvem.util.shared_keys import SharedKeys

#: The points of a tangled cell and of its neighbours may move, which changes one more layer.
_LAYERS = 2


def untangle(comm: Comm, facets: MatchedFacets, mesh: Tessellation, tangled: Ints) -> Floats:
    """Return the points of a mesh after rank 0 has untangled the cells of all. This is collective.

    Raises:
        ValueError: If a cell cannot be untangled.
    """
    share = facets.share
    is_tangled = np.isin(mesh.polytopes, tangled)
    patch = np.flatnonzero(_with_layers(comm, mesh, is_tangled))
    cells = share.numbers_of_cells[mesh.polytopes[patch]]
    vertices, faces = mesh.simplices[patch], mesh.faces[patch]
    is_inner = vertices >= len(mesh.keys)
    keys = hashed(vertices.reshape(-1, 1), cells.repeat(4)).reshape(-1, 4)
    keys[~is_inner] = mesh.keys[vertices[~is_inner]]
    kinds = np.where(faces < 0, -1, facets.counts[faces] == 1)

    route = Route(comm, np.zeros(len(patch), dtype=np.int64))
    columns = cells, is_tangled[patch], keys, vertices < len(share.points), kinds
    received = [route.send(column) for column in (*columns, mesh.points[vertices])]
    order = np.argsort(received[0], kind="stable")
    corners = received[-1]
    with collective(comm):
        if comm.rank == 0:
            corners[order] = _untangled_corners(*(column[order] for column in received))
    points = mesh.points.copy()
    points[vertices] = route.reply(corners)
    return points


def _with_layers(comm: Comm, mesh: Tessellation, chosen: Bools) -> Bools:
    """Mark the simplices of some cells, and of the layers of cells around them."""
    shared = SharedKeys(comm, mesh.keys)
    on_faces = slice(len(mesh.keys))
    for _ in range(_LAYERS):
        touched = np.bincount(mesh.simplices[chosen].ravel(), minlength=len(mesh.points))
        touched[on_faces] = shared.combine(np.add, touched[on_faces])
        cells = mesh.polytopes[(touched > 0)[mesh.simplices].any(axis=1)]
        chosen = np.isin(mesh.polytopes, cells)
    return chosen


def _untangled_corners(
    cells: Array, is_tangled: Array, keys: Array, is_vertex: Array, kinds: Array, corners: Array
) -> Floats:
    """Untangle tetrahedra that are given one by one, and return their new corners.

    Args:
        cells: The number of each tetrahedron's cell.
        is_tangled: Whether that cell is tangled.
        keys: The key of each corner.
        is_vertex: Whether each corner is a given vertex.
        kinds: For the facet opposite each corner, 1 on the boundary, 0 between two cells, and -1
            inside a cell.
        corners: The coordinates of each corner.
    """
    first, numbers = classify_in_order(keys.ravel())
    given = is_vertex.ravel()[first]
    vertices_first = np.argsort(~given, kind="stable")
    simplices = np.argsort(vertices_first)[numbers].reshape(-1, 4)
    points = corners.reshape(-1, 3)[first[vertices_first]]
    patch = Tessellation(points, simplices.copy(), cells, kinds)
    return untangled_points(patch, np.unique(cells[is_tangled]), int(given.sum()))[simplices]
