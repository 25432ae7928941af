"""The connected parts of a mesh, across ranks."""

import numpy as np

from dolfinx_stvem.geometry.clustering.clusters import connected_parts
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import PointLocation
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints
from dolfinx_stvem.util.checks import coordinates, warn
from dolfinx_stvem.util.parallel import Halo, distinct, first_index, first_row, on_any_rank


def bodies(mesh: MeshData, cracks: Ints = NO_INDICES) -> Ints:
    """Number the connected parts over all ranks, and return the part of each cell.

    Args:
        mesh: The mesh.
        cracks: The facets that connect nothing.
    """
    facets = mesh.facets
    count = len(facets.regions)
    links = np.delete([facets.of_cells.values, facets.of_cells.rows], facets.sides_of(cracks), 1)
    parts = connected_parts((mesh.num_cells + links[0], links[1]), mesh.num_cells + count)
    of_cells, of_facets = np.split(parts, [mesh.num_cells])
    num_parts = int(parts.max(initial=-1)) + 1
    numbers = first_index(mesh.comm, num_parts) + np.arange(num_parts)
    halo = Halo(facets.layout)
    ranks = halo.add(np.ones(count))  # a facet lies on one rank or on two
    while True:  # each round crosses one border between ranks
        local = numbers[of_facets]
        across = np.where(ranks > 1, halo.add(local) - local, local)
        if not on_any_rank(mesh.comm, across != local):
            return numbers[of_cells]
        np.minimum.at(numbers, of_facets, across)


def connected_to(mesh: MeshData, cells: Bools, cracks: Ints) -> Bools:
    """Tell whether a chain of neighbours leads from each cell to a marked one, on any rank."""
    of_cells = bodies(mesh, cracks)
    return np.isin(of_cells, distinct(mesh.comm, of_cells[cells]))


def warn_if_bodies_touch(mesh: MeshData) -> None:
    """Warn if two bodies touch, since no heat passes between them. This is collective."""
    of_cells = bodies(mesh)
    if not on_any_rank(mesh.comm, of_cells):  # the first body has the number 0
        return
    regions = mesh.facets.regions
    pieces = regions.members.take(mesh.facets.boundary)
    kind = regions.pieces.map
    middle = kind.corners.mean(axis=0, keepdims=True)
    location = PointLocation(
        mesh.locator, kind.push_forward(regions.pieces.nodes[pieces.values], middle)[:, 0]
    )
    senders = location.deliver(of_cells[mesh.facet_cells[mesh.facets.boundary[pieces.rows]]] * 1.0)
    touching = location.x[senders != of_cells[mesh.polytopes[location.cells]]]
    if on_any_rank(mesh.comm, len(touching)):
        place = coordinates(first_row(mesh.comm, touching))
        warn(
            f"Two parts of the mesh touch at {place} but share no facet, so they are insulated "
            "from each other. If heat shall pass, join them: in Gmsh with occ.fragment before "
            "meshing, or by reading the file with io.read_mesh."
        )


def spread_to_neighbours(mesh: MeshData, values: Floats, factor: float, layers: int) -> Floats:
    """Raise each cell's value to a factor times its neighbours', over some layers of cells.

    The values must not be negative. This is collective.
    """
    facets = mesh.facets
    sides = facets.of_cells
    for _ in range(layers if on_any_rank(mesh.comm, values) else 0):
        around = facets.on_both_sides(values).max(axis=1)[sides.values]
        values = np.maximum(values, factor * sides.reduce(np.maximum, around))
    return values
