"""The quantities that a point source makes infinite."""

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import select_cells
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.quantities import Maximum, Minimum, Probe, Quantity
from dolfinx_stvem.quadrature.crossings import locate_points
from dolfinx_stvem.util.arrays import Bools, Floats, lengths
from dolfinx_stvem.util.parallel import collective, reduce

#: Two points are the same if their distance is below this share of the mesh's size.
_SAME_POINT = 1e-9


def on_a_point_source(
    problem: ProblemData, mesh: MeshData, quantity: Quantity, times: Floats
) -> Bools:
    """Tell at which of some times a quantity is the temperature at a point source.

    That temperature is infinite, unless the source stands for a surface, as it does in 1D away from
    a centre of symmetry. Extremes over facets are not recognised. This is collective.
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
            case Maximum(facets=None) | Minimum(facets=None):
                rows, cells, _ = locate_points(mesh, x)
                selected = select_cells(mesh, "cells", quantity.cells)[cells]
                inside = reduce(mesh.comm, np.bincount(rows, selected, len(times))) > 0
                infinite |= (
                    at_a_point & inside & ((powers[:, 0] > 0) == isinstance(quantity, Maximum))
                )
    return infinite
