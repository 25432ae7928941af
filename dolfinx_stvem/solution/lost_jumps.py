"""The warning that a user's space cannot hold the jump at a contact. All is collective."""

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.mesh.locate import PointLocation
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, sum_rows
from dolfinx_stvem.util.checks import AccuracyWarning, coordinates, warn
from dolfinx_stvem.util.parallel import Halo, extremes, first_row, on_any_rank, reduce

#: The user is warned if a space loses a jump of more than this share of the field's range.
_SHARE = 0.01

#: Temperatures that differ by less than this share of their size count as equal.
_ROUND_OFF = 1e-7


def warn_of_lost_jumps(
    snapshot: Snapshot, nodes: PointLocation, values: Floats, centres: Floats
) -> None:
    """Warn if a function has one value for both sides of a contact, or a cell that crosses it.

    Args:
        snapshot: The field.
        nodes: The nodes of each cell of the function's mesh, in the polytopes that they draw on.
        values: The function's value at each of these nodes.
        centres: For each node, the centre of its cell.
    """
    mesh = snapshot.space.mesh
    contacts = np.flatnonzero(snapshot.space.moments.joints >= Joint.LOOSE)
    if not on_any_rank(mesh.comm, len(contacts)):
        return
    jumps = _jumps(snapshot, contacts)
    averaged = _changes(snapshot, nodes, values)[contacts] > jumps / 2
    jumps *= averaged | _crossed(snapshot, contacts, nodes, centres)
    largest = float(reduce(mesh.comm, jumps.max(initial=0), MPI.MAX))
    low, high = extremes(mesh.comm, snapshot.field[:, 0])
    if largest > _SHARE * (high - low) + _ROUND_OFF * max(-low, high):
        place = first_row(mesh.comm, mesh.facets.regions.centroids[contacts[jumps == largest]])
        warn(
            f"The temperature jumps by {largest:.3g} across the contact at {coordinates(place)}, "
            "but V mixes the two sides, since it is continuous there or has cells on or across the "
            "contact. Use a space on a submesh of one side, or a discontinuous space on a mesh "
            "whose facets follow the contact.",
            AccuracyWarning,
        )


def _jumps(snapshot: Snapshot, contacts: Ints) -> Floats:
    """Return the size of the field's jump at the centroid of each of some facets."""
    facets = snapshot.space.mesh.facets
    sides = facets.sides_of(contacts)
    ids = facets.of_cells.values[sides]
    centroids = facets.regions.centroids
    values = snapshot.temperatures(facets.of_cells.rows[sides], centroids[ids, None])[:, 0]
    differences = sum_rows(ids, facets.signs[sides] * values, len(centroids))
    return np.abs(Halo(facets.layout).add(differences))[contacts]


def _changes(snapshot: Snapshot, nodes: PointLocation, values: Floats) -> Floats:
    """Add up how far the nodes' values are from the field in the two polytopes of each facet.

    The sum is 0 unless both polytopes have nodes.
    """
    mesh = snapshot.space.mesh
    cells = mesh.polytopes[nodes.cells]
    field = snapshot.temperatures(cells, nodes.x[:, None])[:, 0]
    changes = np.full(mesh.num_cells, -np.inf)
    np.fmax.at(changes, cells, np.abs(nodes.deliver(values) - field))
    return mesh.facets.on_both_sides(changes).sum(axis=1).clip(0)


def _crossed(snapshot: Snapshot, contacts: Ints, nodes: PointLocation, centres: Floats) -> Bools:
    """Tell whether a cell has its centre on one side of each facet, and a node on the other."""
    mesh = snapshot.space.mesh
    at_centres = PointLocation(mesh.locator, centres, mesh.polytopes)
    homes = at_centres.mean(mesh.positions[mesh.polytopes[at_centres.cells], None] * 1.0)[:, 0]
    homes[at_centres.sum(np.ones(len(at_centres.cells))) != 1] = -1  # in several polytopes, or none
    count = mesh.num_cells_global
    pairs = count * nodes.deliver(np.rint(homes).astype(np.int64))
    pairs += mesh.positions[mesh.polytopes[nodes.cells]]
    front, back = mesh.facets.on_both_sides(mesh.positions).T
    crossed = np.isin(count * front + back, pairs) | np.isin(count * back + front, pairs)
    return Halo(mesh.facets.layout).add(crossed * 1.0)[contacts] > 0
