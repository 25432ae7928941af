"""The least movement of points that gives inverted tetrahedra a positive volume.

Where warped faces meet at a sharp edge, their triangles can cut through each other, and no
tetrahedra fill the cell. The volume of a tetrahedron is linear in each vertex, so a sequence of
linear programmes finds the cheapest movement that repairs the cell.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dolfinx_stvem.geometry.primitives.simplices import OUTWARD, facet_normals, volumes
from dolfinx_stvem.util.arrays import Floats, Ints

#: The step that a point may take in each round, as a fraction of its reach.
_STEPS = 0.3 * 0.8 ** np.arange(30)

#: The cost of a tetrahedron that is too small, relative to the costliest movement.
_PENALTY = 1e2


def untangle(
    points: Floats, tetrahedra: Ints, least: Floats, costs: Floats, reach: Floats
) -> Floats:
    """Move some points until each tetrahedron has at least half of a given volume, if they can.

    Args:
        points: The coordinates.
        tetrahedra: All tetrahedra with a point that may move.
        least: The volume that each tetrahedron shall get.
        costs: What it costs to move each point by its reach, or infinity if it must stay.
        reach: How far each point may go along each axis.

    Returns:
        The new coordinates.
    """
    movable = np.flatnonzero(np.isfinite(costs))
    columns = np.full(len(points), -1)
    columns[movable] = np.arange(len(movable))
    shifts: Floats = np.zeros((len(movable), 3))  # as fractions of the reach
    moved = points.copy()
    for step in _STEPS:
        x = moved[tetrahedra]
        # A vertex adds volume as it moves away from the opposite face.
        gradients = -facet_normals(x[:, OUTWARD].reshape(-1, 3, 3)).reshape(x.shape)
        gradients *= (reach[tetrahedra] / least[:, None])[..., None]
        jacobian = _jacobian(gradients, columns[tetrahedra], len(movable))
        wanted = _least_cost_shifts(
            jacobian, 1 - volumes(x) / least, shifts.ravel(), costs[movable], step
        )
        change = np.abs(wanted - shifts).max()
        shifts = wanted
        moved[movable] = points[movable] + reach[movable, None] * shifts
        if change < step / 2 and np.all(volumes(moved[tetrahedra]) > least / 2):
            break
    return moved


def _jacobian(gradients: Floats, columns: Ints, count: int) -> sparse.csr_array:
    """Assemble the derivatives ``(tetrahedra, 4, 3)`` with respect to the movable points."""
    rows, corners = np.nonzero(columns >= 0)
    entries = rows.repeat(3), (3 * columns[rows, corners, None] + np.arange(3)).ravel()
    return sparse.csr_array(
        (gradients[rows, corners].ravel(), entries), (len(gradients), 3 * count)
    )


def _least_cost_shifts(
    jacobian: sparse.csr_array, missing: Floats, shifts: Floats, costs: Floats, step: float
) -> Floats:
    """Find the shifts within a step of the present ones that make up the missing volumes.

    The unknowns are the positive and the negative part of each shift, and what stays missing.
    """
    at_risk = np.flatnonzero(missing + step * abs(jacobian).sum(axis=1) > 0)
    jacobian = jacobian[at_risk]
    low = np.maximum(shifts - step, -1)
    high = np.minimum(shifts + step, 1)
    lower = np.concatenate([low, -high, np.zeros(len(at_risk))]).clip(0)
    upper = np.concatenate([high, -low, np.full(len(at_risk), np.inf)]).clip(0)
    objective = np.r_[
        costs.repeat(3), costs.repeat(3), np.full(len(at_risk), _PENALTY * costs.max())
    ]
    result = linprog(
        objective,
        sparse.hstack([-jacobian, jacobian, -sparse.identity(len(at_risk))]),
        -missing[at_risk] - jacobian @ shifts,
        bounds=np.column_stack([lower, upper]),
    )
    if not result.success:
        return shifts.reshape(-1, 3)
    forwards, backwards = result.x[: 2 * len(shifts)].reshape(2, -1, 3)
    return forwards - backwards
