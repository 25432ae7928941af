"""A field without its small jumps between cells, whose isotherms therefore join."""

import numpy as np

from dolfinx_stvem.element.cells.maps import SIMPLICES, Map
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot.shapes import ClippedTiles, Subtiles, gather
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats, Ints, classify
from dolfinx_stvem.util.parallel import rank_offsets

#: A jump of more than this share of the range stays, as at a contact or a crack.
_LARGEST_JUMP = 0.1

_TRIANGLE = Map("triangle", 2)


def corrections(snapshot: Snapshot, clipped: list[ClippedTiles], subtiles: Subtiles) -> Floats:
    """Return what to add to the temperature at the corners of some parts of the shown triangles.

    The correction is quadratic on each whole simplex, and makes the simplices of one material agree
    at their corners and their edges' midpoints. Averaging on a section instead would squeeze the
    jumps into its slivers. This is collective.
    """
    mesh = snapshot.space.mesh
    maps = [Map(SIMPLICES[whole.simplices.shape[1] - 1], 2) for whole, _ in clipped]
    points, tags, values = [], [], []
    for quadratic, (whole, _) in zip(maps, clipped, strict=True):
        nodes = Map(quadratic.cell).push_forward(whole.simplices, quadratic.nodes)
        points.append(nodes.reshape(-1, mesh.dim))
        tags.append(mesh.codes[whole.cells].repeat(len(quadratic.nodes)))
        values.append(snapshot.temperatures(whole.cells, nodes).ravel())
    shifts = _shifts_over_ranks(mesh, np.vstack(points), np.hstack(tags), np.hstack(values))

    on_triangles = []
    by_group = np.split(shifts, np.cumsum([len(some) for some in values])[:-1])
    for quadratic, (_, shown), some_shifts in zip(maps, clipped, by_group, strict=True):
        weights = Map("triangle").push_forward(shown.weights, _TRIANGLE.nodes)
        at_nodes = some_shifts.reshape(-1, len(quadratic.nodes))
        on_triangles.append(_interpolate(quadratic, at_nodes[shown.parents], weights))
    return _interpolate(_TRIANGLE, np.concatenate(on_triangles)[subtiles.parents], subtiles.weights)


def _interpolate(quadratic: Map, values: Floats, weights: Floats) -> Floats:
    """Evaluate polynomials with some values at the nodes, at barycentric coordinates."""
    return quadratic.push_forward(values[..., None], weights[..., 1:])[..., 0]


def _shifts_over_ranks(mesh: MeshData, points: Floats, tags: Ints, values: Floats) -> Floats:
    """Return the shift from each value of this rank to the mean over all ranks at its point."""
    gathered = [gather(mesh.comm, rows) for rows in (points, tags, values)]
    offsets = rank_offsets(mesh.comm, len(values))
    shares = (
        np.split(_shifts_to_mean(mesh, *gathered), offsets[1:-1]) if mesh.comm.rank == 0 else None
    )
    return mesh.comm.scatter(shares)


def _shifts_to_mean(mesh: MeshData, points: Floats, tags: Ints, values: Floats) -> Floats:
    """Return the shift from each value to the mean of the values with its point and tag."""
    first, places = classify(tags, *np.rint(points.T / (1e-7 * mesh.diameter_range[0])))
    shifts = (np.bincount(places, values) / np.bincount(places))[places] - values
    largest = np.zeros(len(first))
    np.maximum.at(largest, places, np.abs(shifts))
    return shifts * (largest[places] < _LARGEST_JUMP / 2 * np.ptp(values))
