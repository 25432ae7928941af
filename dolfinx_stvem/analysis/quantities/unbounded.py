"""The quantities that a point source makes infinite."""

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import select_cells
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.quantities import Maximum, Minimum, OverRegion, Probe, Quantity
from dolfinx_stvem.quadrature.crossings import locate_points
from dolfinx_stvem.solution.quantities.places import selected_sides
from dolfinx_stvem.util.arrays import Bools, Floats, dot, lengths
from dolfinx_stvem.util.parallel import collective, reduce

#: Two points are the same if their distance is below this share of the mesh's size.
_SAME_POINT = 1e-9


def on_a_point_source(
    problem: ProblemData, mesh: MeshData, quantity: Quantity, times: Floats
) -> Bools:
    """Tell at which of some times a quantity is the temperature at a point source.

    That temperature is infinite, unless the source stands for a surface, as it does in 1D away from
    a centre of symmetry. This is collective.
    """
    infinite = np.zeros(len(times), dtype=bool)
    for source in problem.point_sources:
        with collective(mesh.comm):
            powers, x = (signal(times.tolist(), mesh) for signal in source)
        at_a_point = powers[:, 0] != 0
        if mesh.dim == 1:
            at_a_point &= (problem.symmetry is not None) & (x[:, 0] <= _SAME_POINT * mesh.size)
        match quantity:
            case Probe():
                distances = lengths(x - quantity.point[: mesh.dim])
                infinite |= at_a_point & (distances <= _SAME_POINT * mesh.size)
            case Maximum() | Minimum():
                drives = (powers[:, 0] > 0) == isinstance(quantity, Maximum)
                infinite |= at_a_point & drives & _in_the_region(mesh, quantity, x)
    return infinite


def _in_the_region(mesh: MeshData, quantity: OverRegion, points: Floats) -> Bools:
    """Tell whether some points lie in the cells of a quantity, or on its straight facets."""
    if quantity.facets is None:
        rows, cells, _ = locate_points(mesh, points)
        selected = select_cells(mesh, "cells", quantity.cells)[cells]
        return reduce(mesh.comm, np.bincount(rows, selected, len(points))) > 0
    facets = mesh.facets.of_cells.values[selected_sides(mesh, quantity)]
    regions, slack = mesh.facets.regions, _SAME_POINT * mesh.size
    corners = regions.pieces.corners_of(regions.members.take(facets).values)
    normals = np.linalg.svd(corners - corners[:, :1])[2][:, -1]
    low, high = corners.min(axis=1) - slack, corners.max(axis=1) + slack

    def on_a_piece(x: Floats) -> bool:
        """Tell whether a point lies in the plane of a piece, and in the box around it."""
        in_plane = np.abs(dot(x - corners[:, 0], normals)) <= slack
        return bool((in_plane & ((low <= x) & (x <= high)).all(axis=1)).any())

    distinct, positions = np.unique(points, axis=0, return_inverse=True)
    return reduce(mesh.comm, list(map(on_a_piece, distinct)))[positions.ravel()] > 0
