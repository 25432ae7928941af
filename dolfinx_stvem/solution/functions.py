"""A snapshot as a DOLFINx function.

The field jumps between cells, and at a contact it jumps by much. So a node of the user's space
takes its value from those polytopes that the cells of the user's mesh reach into.
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints

from dolfinx_stvem.mesh.locate import PointLocation
from dolfinx_stvem.mesh.refine.hosts import pieces_within
from dolfinx_stvem.mesh.support.background import num_owned, same_mesh
from dolfinx_stvem.solution.lost_jumps import warn_of_lost_jumps
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Array, Floats, sum_rows
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel import Halo, collective, num_local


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
    if on_the_background:
        by_cell = points.reshape(count, len(points) // max(1, count), mesh.dim)
        values = snapshot.temperatures(background.polytopes, by_cell).ravel()
        if not V.ufl_element().discontinuous:
            means = _at_nodes(snapshot, V, cells, points, one_sided=False)
            values = np.where(np.isnan(means), values, means)  # beside a cell that was unfolded
    else:
        one_sided = V.ufl_element().discontinuous or not V.element.needs_dof_transformations
        values = _at_nodes(snapshot, V, cells, points, one_sided)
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


def _at_nodes(
    snapshot: Snapshot, V: fem.FunctionSpace, cells: Array, points: Floats, one_sided: bool
) -> Floats:
    """Evaluate the field at the nodes of a space, with NaN outside the domain. This is collective.

    Args:
        snapshot: The field.
        V: The space.
        cells: Some cells of its mesh, of which the owned ones come first.
        points: The nodes of these cells, cell after cell.
        one_sided: Whether a node draws only on the polytopes that its cells reach into, and not on
            all that hold it. Shared unknowns must then mean the same in each of their cells.
    """
    mesh = snapshot.space.mesh
    dim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(dim, dim)
    centres = compute_midpoints(V.mesh, dim, cells)[:, : mesh.dim].astype(float)
    each = len(points) // max(1, len(cells))
    centres = centres.repeat(each, axis=0)
    if one_sided:
        known = pieces_within(mesh, V.mesh, cells).repeat(each)
        nodes = PointLocation(mesh.locator, points, mesh.polytopes, towards=centres, known=known)
    else:
        nodes = PointLocation(mesh.locator, points, mesh.polytopes)
    values = snapshot.means(nodes, snapshot.field[:, None])[:, 0].clip(*snapshot.bounds)
    if one_sided and not V.ufl_element().discontinuous:
        conductivities = snapshot.medium.conductivity.sizes[mesh.polytopes[nodes.cells], None]
        weights = nodes.mean(conductivities)[:, 0]
        shared = _shared(V, cells, np.nan_to_num(values), np.nan_to_num(weights))
        values = np.where(np.isnan(values), values, shared.clip(*snapshot.bounds))
    warn_of_lost_jumps(snapshot, nodes, values, centres)
    return values


def _shared(V: fem.FunctionSpace, cells: Array, values: Floats, weights: Floats) -> Floats:
    """Change the values at the nodes of some cells, so that these agree on the unknowns they share.

    Each unknown becomes the weighted mean over the owned cells that have it. This is collective.
    """
    dofs = V.dofmap.list[cells]
    to_unknowns = np.eye(dofs.shape[1])
    if not V.element.interpolation_ident:
        to_unknowns = V.element.basix_element.interpolation_matrix.T
    values, weights = (array.reshape(len(cells), len(to_unknowns)) for array in (values, weights))
    unknowns, weights = values @ to_unknowns, weights @ np.abs(to_unknowns)
    owned = slice(num_owned(V.mesh))
    rows = np.stack([weights * unknowns, weights], axis=2)[owned].reshape(-1, 2)
    layout = V.dofmap.index_map
    sums = Halo(layout, 2).add(sum_rows(dofs[owned].ravel(), rows, num_local(layout)))[dofs]
    means = np.divide(sums[..., 0], sums[..., 1], out=unknowns.copy(), where=sums[..., 1] != 0)
    return (values + (means - unknowns) @ np.linalg.pinv(to_unknowns)).ravel()


def _interpolation_points(function: fem.Function, cells: Array) -> Floats:
    """Return the points that ``interpolate`` asks for, cell after cell."""
    asked = []

    def record(x: Floats) -> Floats:
        asked.append(x.T.astype(float))
        return np.zeros(x.shape[1])

    function.interpolate(record, cells)
    return asked[0]
