"""A snapshot as a DOLFINx function."""

import numpy as np
from dolfinx import fem

from dolfinx_stvem.mesh.support.background import num_owned, same_mesh
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Array, Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel import collective


def to_function(snapshot: Snapshot, V: fem.FunctionSpace | None) -> fem.Function:
    """Interpolate the field into ``V``, by default a space that holds it exactly."""
    mesh = snapshot.space.mesh
    background = mesh.support.background()
    background.check_unmoved()
    if V is None:
        degree = snapshot.space.basis.degree * mesh.cells.pieces.map.degree
        V = background.discontinuous_space(degree)
    instance_of("V", V, fem.FunctionSpace, "Make one with dolfinx.fem.functionspace.")
    if tuple(V.value_shape) != () or V.mesh.topology.dim != mesh.dim:
        raise ValueError(f"V must be a space of scalars on a mesh of dimension {mesh.dim}.")
    function = background.new_function(V, "temperature")
    cells = np.arange(num_owned(V.mesh), dtype=np.int32)
    points = _interpolation_points(function, cells)[:, : mesh.dim]
    if same_mesh(V.mesh, background.mesh):
        by_cell = points.reshape(len(cells), len(points) // max(1, len(cells)), mesh.dim)
        values = snapshot.temperatures(background.polytopes, by_cell).ravel()
        if not V.ufl_element().discontinuous:
            means = snapshot.eval(points)
            values = np.where(np.isnan(means), values, means)  # beside a cell that was unfolded
    else:
        values = snapshot.eval(points)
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


def _interpolation_points(function: fem.Function, cells: Array) -> Floats:
    """Return the points that ``interpolate`` asks for, cell after cell."""
    asked = []

    def record(x: Floats) -> Floats:
        asked.append(x.T.astype(float))
        return np.zeros(x.shape[1])

    function.interpolate(record, cells)
    return asked[0]
