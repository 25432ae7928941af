"""The connected parts of a mesh, across ranks."""

import numpy as np

from dolfinx_stvem.geometry.clusters import connected_parts
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import Probe
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.checks import coordinates, warn
from dolfinx_stvem.util.parallel import Halo, distinct, first_index, first_row, on_any_rank


def bodies(mesh: MeshData) -> tuple[Ints, Ints]:
    """Number the connected parts over all ranks, and return that of each facet and of each cell."""
    sides = mesh.facets.of_cells
    count = len(mesh.facets.regions)
    parts = connected_parts((sides.values, count + sides.rows), count + mesh.num_cells)
    num_parts = int(parts.max(initial=-1)) + 1
    numbers = first_index(mesh.comm, num_parts) + np.arange(num_parts)
    halo = Halo(mesh.facets.layout)
    ranks = halo.add(np.ones(count))  # a facet lies on one rank or on two
    while True:  # each round crosses one border between ranks
        own = numbers[parts[:count]]
        across = np.where(ranks > 1, halo.add(own) - own, own)
        if not on_any_rank(mesh.comm, across != own):
            return own, numbers[parts[count:]]
        np.minimum.at(numbers, parts[:count], across)


def connected_to(mesh: MeshData, facets: Bools) -> Bools:
    """Tell whether a chain of neighbours leads from each cell to a marked facet, on any rank."""
    of_facets, of_cells = bodies(mesh)
    return np.isin(of_cells, distinct(mesh.comm, of_facets[facets]))


def warn_of_unglued_parts(mesh: MeshData) -> None:
    """Warn if two bodies touch, since no heat passes between them. This is collective."""
    of_facets, of_cells = bodies(mesh)
    if not on_any_rank(mesh.comm, of_cells):  # the first body has the number 0
        return
    regions = mesh.facets.regions
    pieces = regions.members.take(mesh.facets.boundary)
    kind = regions.pieces.map
    middle = kind.corners.mean(axis=0, keepdims=True)
    probe = Probe(
        mesh.locator, kind.push_forward(regions.pieces.nodes[pieces.values], middle)[:, 0]
    )
    senders = probe.deliver(of_facets[mesh.facets.boundary[pieces.rows]] * 1.0)
    touching = probe.x[senders != of_cells[mesh.polytopes[probe.cells]]]
    if on_any_rank(mesh.comm, len(touching)):
        place = coordinates(first_row(mesh.comm, touching))
        warn(
            f"Two parts of the mesh touch at {place} but share no facet, so they are insulated "
            "from each other. If heat shall pass, join them: in Gmsh with occ.fragment before "
            "meshing, or by reading the file with io.read_mesh."
        )
