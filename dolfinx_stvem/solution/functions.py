"""A snapshot as a DOLFINx function.

The field jumps between cells, and at a contact it jumps by much. So a node of the user's space
takes its value from those polytopes that the cells of the user's mesh reach into.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints

from dolfinx_stvem.mesh.locate import PointLocation
from dolfinx_stvem.mesh.support.background import num_owned, same_mesh
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.util.arrays import Array, Bools, Floats, sum_rows
from dolfinx_stvem.util.checks import AccuracyWarning, coordinates, instance_of, warn
from dolfinx_stvem.util.parallel import (
    Halo,
    collective,
    extremes,
    first_row,
    num_local,
    on_any_rank,
    reduce,
)

#: The user is warned if a space loses a jump of more than this share of the field's range.
_LOST_JUMP = 0.01

#: Temperatures that differ by less than this share of their size count as equal.
_ROUND_OFF = 1e-7


def to_function(snapshot: Snapshot, V: fem.FunctionSpace | None) -> fem.Function:
    """Interpolate the field into ``V``, by default a space that holds it exactly."""
    mesh = snapshot.space.mesh
    background = mesh.support.background()
    background.check_unmoved()
    if V is None:
        degree = snapshot.space.basis.degree * mesh.cells.pieces.map.degree
        V = background.discontinuous_space(degree)
    instance_of("V", V, fem.FunctionSpace, "Make one with dolfinx.fem.functionspace.")
    dim = V.mesh.topology.dim
    if tuple(V.value_shape) != () or not 0 < dim <= mesh.dim <= V.mesh.geometry.dim:
        raise ValueError(
            f"V must be a space of scalars on a mesh of dimension {mesh.dim}, or on facets of one."
        )
    function = background.new_function(V, "temperature")
    on_the_background = same_mesh(V.mesh, background.mesh)
    # On a submesh, a rank may own a node that only its ghost cells have.
    count = num_owned(V.mesh) if on_the_background else num_local(V.mesh.topology.index_map(dim))
    cells = np.arange(count, dtype=np.int32)
    points = _interpolation_points(function, cells)[:, : mesh.dim]
    per_cell = len(points) // max(1, len(cells))
    continuous = not V.ufl_element().discontinuous
    if on_the_background:
        by_cell = points.reshape(len(cells), per_cell, mesh.dim)
        values = snapshot.temperatures(background.polytopes, by_cell).ravel()
        if continuous:
            means = _means(snapshot, PointLocation(mesh.locator, points, mesh.polytopes))
            values = np.where(np.isnan(means), values, means)  # beside a cell that was unfolded
    else:
        V.mesh.topology.create_connectivity(dim, dim)
        centres = compute_midpoints(V.mesh, dim, cells)[:, : mesh.dim].astype(float)
        centres = centres.repeat(per_cell, axis=0)
        values = _means(snapshot, _locate_nodes(snapshot, points, centres, continuous))
        with collective(mesh.comm):
            if np.isnan(values).any():
                raise ValueError(
                    f"V has a node at {points[np.argmax(np.isnan(values))]}, outside the domain. "
                    "Use a space on mesh.background, or on a mesh inside the domain."
                )
    function.interpolate(lambda _: values, cells)
    # Only one of the ranks that share a node is sure to have set it.
    function.x.scatter_forward()
    return function


def _locate_nodes(
    snapshot: Snapshot, points: Floats, centres: Floats, continuous: bool
) -> PointLocation:
    """Find the polytopes that give each node its value. This is collective.

    Args:
        snapshot: The field.
        points: The nodes of each cell of the user's mesh.
        centres: For each node, the centre of its cell.
        continuous: Whether the cells share their nodes. A node then counts each polytope at it that
            any cell reaches into, so that all its cells agree.
    """
    mesh = snapshot.space.mesh
    nodes = PointLocation(mesh.locator, points, mesh.polytopes, towards=centres)
    if continuous:
        entered = np.zeros(mesh.num_cells, dtype=bool)
        entered[mesh.polytopes[nodes.cells]] = True
        nodes = PointLocation(mesh.locator, points, mesh.polytopes)
        nodes.keep(entered[mesh.polytopes[nodes.cells]])
    return nodes


def _means(snapshot: Snapshot, nodes: PointLocation) -> Floats:
    """Average the field at some nodes, and warn if that mixes the two sides of a contact."""
    mesh = snapshot.space.mesh
    if on_any_rank(mesh.comm, snapshot.space.moments.joints >= Joint.LOOSE):
        shared = nodes.deliver(nodes.sum(np.ones((len(nodes.cells), 1))))[:, 0] > 1
        mixed = np.isin(np.arange(mesh.num_cells), mesh.polytopes[nodes.cells[shared]])
        _warn_of_a_lost_jump(snapshot, mixed)
    return snapshot.means(nodes, snapshot.field[:, None])[:, 0].clip(*snapshot.bounds)


def _warn_of_a_lost_jump(snapshot: Snapshot, mixed: Bools) -> None:
    """Warn of the largest jump at a contact whose two polytopes both have ``mixed`` values."""
    mesh = snapshot.space.mesh
    facets = mesh.facets
    contacts = snapshot.space.moments.joints >= Joint.LOOSE
    sides = facets.sides_of(np.flatnonzero(contacts & facets.on_both_sides(mixed).all(axis=1)))
    ids = facets.of_cells.values[sides]
    centroids = facets.regions.centroids
    values = snapshot.temperatures(facets.of_cells.rows[sides], centroids[ids, None])[:, 0]
    differences = sum_rows(ids, facets.signs[sides] * values, len(centroids))
    jumps = np.abs(Halo(facets.layout).add(differences))
    largest = float(reduce(mesh.comm, jumps.max(initial=0), MPI.MAX))
    low, high = extremes(mesh.comm, snapshot.field[:, 0])
    if largest > _LOST_JUMP * (high - low) + _ROUND_OFF * max(-low, high):
        place = coordinates(first_row(mesh.comm, centroids[jumps == largest]))
        warn(
            f"The temperature jumps by {largest:.3g} across the contact at {place}, but V has one "
            "value for both sides, which is their mean. Use a discontinuous space on cells, or a "
            "space on a submesh of one side.",
            AccuracyWarning,
        )


def _interpolation_points(function: fem.Function, cells: Array) -> Floats:
    """Return the points that ``interpolate`` asks for, cell after cell."""
    asked = []

    def record(x: Floats) -> Floats:
        asked.append(x.T.astype(float))
        return np.zeros(x.shape[1])

    function.interpolate(record, cells)
    return asked[0]
