"""A field without its small jumps between cells, whose isotherms therefore join."""

import numpy as np

from dolfinx_stvem.element.maps import Map
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot.shapes import Parts, Tiles, gather
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats, Ints, classify

#: A jump of more than this share of the range stays, as at a contact or a crack.
_LARGEST_JUMP = 0.1

_QUADRATIC = Map("triangle", 2)


def corrections(snapshot: Snapshot, tiles: Tiles, parts: Parts) -> Floats:
    """Return what to add to the temperature at the corners of some triangles' parts.

    It is quadratic on each triangle, and makes those of one material agree at their corners and
    their edges' midpoints. This is collective.
    """
    mesh = snapshot.space.mesh
    comm = mesh.comm
    nodes = Map("triangle").push_forward(tiles.simplices, _QUADRATIC.nodes)
    values = snapshot.temperatures(tiles.cells, nodes)
    gathered = [gather(comm, rows) for rows in (nodes, mesh.codes[tiles.cells], values)]
    counts = comm.gather(len(values))
    shares = None
    if counts is not None:
        shares = np.split(_to_the_mean(mesh, *gathered), np.cumsum(counts)[:-1])
    at_nodes = comm.scatter(shares)
    return _QUADRATIC.push_forward(at_nodes[parts.parents, :, None], parts.weights[..., 1:])[..., 0]


def _to_the_mean(mesh: MeshData, nodes: Floats, tags: Ints, values: Floats) -> Floats:
    """Return the difference of each value to the mean of those at the same place."""
    places = np.rint(nodes.reshape(-1, mesh.dim) / (1e-7 * mesh.diameter_range[0]))
    first, points = classify(tags.repeat(values.shape[1]), *places.T)
    flat = values.ravel()
    gaps = (np.bincount(points, flat) / np.bincount(points))[points] - flat
    largest = np.zeros(len(first))
    np.maximum.at(largest, points, np.abs(gaps))
    small = largest[points] < _LARGEST_JUMP / 2 * np.ptp(flat)
    return (gaps * small).reshape(values.shape)
