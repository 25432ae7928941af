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
    return _least_over_ranks(mesh, numbers, of_facets[:, None])[of_cells]


def agreed_senses(mesh: MeshData, sides: Ints, leaves: Bools, wishes: Ints) -> Bools:
    """Give a direction in each cell the sense in which it goes on into its neighbours.

    Args:
        mesh: The mesh.
        sides: The sides across which neighbours shall agree.
        leaves: Whether the direction leaves its cell through each of these sides.
        wishes: Integers that are positive where a cell would keep its direction, and negative where
            it would reverse it. Among connected cells, the largest in size decides. If they cannot
            agree, as on a Möbius strip, each has its own wish.

    Returns:
        Whether each cell keeps its direction.
    """
    facets = mesh.facets
    # Each cell and each facet is a node in either sense.
    turned = leaves != (facets.signs[sides] > 0)
    cell_nodes = 2 * facets.of_cells.rows[sides, None] + np.arange(2)
    senses = np.column_stack([turned, ~turned]).astype(np.int64)
    facet_nodes = 2 * (mesh.num_cells + facets.of_cells.values[sides, None]) + senses
    count = 2 * (mesh.num_cells + len(facets.regions))
    parts = connected_parts((facet_nodes.ravel(), cell_nodes.ravel()), count).reshape(-1, 2)
    of_cells, of_facets = np.split(parts, [mesh.num_cells])
    least = np.zeros(count, dtype=np.int64)
    np.minimum.at(least, of_cells, np.column_stack([-wishes, wishes]))
    kept, reverse = _least_over_ranks(mesh, least, of_facets)[of_cells].T
    return np.where(kept == reverse, wishes > 0, kept < reverse)


def _least_over_ranks(mesh: MeshData, numbers: Ints, of_facets: Ints) -> Ints:
    """Lower the number of each of a rank's parts to the least of those that it continues in.

    Args:
        mesh: The mesh.
        numbers: The number of each part, which is changed in place.
        of_facets: One or more parts for each facet, as a row.
    """
    halo = Halo(mesh.facets.layout, of_facets.shape[1])
    ranks = halo.add(np.ones(of_facets.shape))  # a facet lies on one rank or on two
    while True:  # each round crosses one border between ranks
        local = numbers[of_facets]
        across = np.where(ranks > 1, halo.add(local) - local, local)
        if not on_any_rank(mesh.comm, across != local):
            return numbers
        np.minimum.at(numbers, of_facets, across)


def connected_to(mesh: MeshData, cells: Bools, cracks: Ints) -> Bools:
    """Tell whether a chain of neighbours leads from each cell to a marked one, on any rank."""
    of_cells = bodies(mesh, cracks)
    return np.isin(of_cells, distinct(mesh.comm, of_cells[cells]))


def count_sides(mesh: MeshData, sides: Ints) -> Ints:
    """Count how many of some sides each facet has, on all ranks."""
    facets = mesh.facets
    return Halo(facets.layout).add(
        np.bincount(facets.of_cells.values[sides], None, len(facets.regions))
    )


def side_by_side(mesh: MeshData, cells: Bools) -> bool:
    """Tell whether two of the marked cells are neighbours, on any rank."""
    sides = mesh.facets.sides_around(np.flatnonzero(cells))
    return on_any_rank(mesh.comm, count_sides(mesh, sides) > 1)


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
        mesh.locator, kind.push_forward(regions.pieces.nodes_of(pieces.values), middle)[:, 0]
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
