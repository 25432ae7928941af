"""Find a point inside each polyhedron from which all of its faces are visible."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from dolfinx_stvem.geometry.loops import dot, lengths
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, offsets_of

#: The centroid serves if its least distance from a face's plane is this fraction of the mean one.
_DEEP_ENOUGH = 0.02


def find_apexes(
    triangles: Floats, counts: Ints, noise: Floats, first_cell: int
) -> tuple[Floats, Bools]:
    """Choose the centroid of each cell if it lies well in the kernel, else the kernel's centre.

    Args:
        triangles: The closed, consistently oriented surfaces of the cells, shape ``(t, 3, 3)``.
        counts: The number of triangles of each cell.
        noise: The uncertainty of each cell's coordinates.
        first_cell: The number of the first cell, for messages.

    Returns:
        A point in each cell, and whether the cell's triangles point inward.

    Raises:
        ValueError: If a cell has no volume, is not star-shaped or crosses itself.
    """
    surfaces = Ragged(np.arange(len(triangles)), offsets_of(counts))
    cells = surfaces.rows
    starts = surfaces.offsets[:-1]

    def refuse(wrong: Bools, reason: str) -> None:
        if wrong.any():
            raise ValueError(f"Cell {first_cell + wrong.argmax()} {reason}")

    origins = triangles[starts, 0]
    x = triangles - origins[cells, None]
    normals = _normals(x)
    areas = lengths(normals)
    cones = dot(normals, x[:, 0])
    volumes = np.add.reduceat(cones, starts)
    depths = abs(volumes) / np.add.reduceat(areas, starts)
    refuse(depths <= noise, "has no volume. Remove it, or correct its vertices.")
    moments = np.add.reduceat(cones[:, None] * (x[:, 0] + x[:, 1] + x[:, 2]), starts)
    apexes = moments / (4 * volumes[:, None])
    normals *= (np.sign(volumes)[cells] / areas)[:, None]

    def clearances() -> Floats:
        return np.minimum.reduceat(dot(normals, x[:, 0] - apexes[cells]), starts)

    hard = np.flatnonzero((clearances() <= _DEEP_ENOUGH * depths + noise) & (counts > 4))
    if len(hard):
        own = surfaces.take(hard)
        centred = x[own.values] - apexes[cells[own.values], None]
        apexes[hard] += _kernel_centres(centred, normals[own.values], own)
        refuse(
            (clearances() <= 1e-9 * depths + noise) & (counts > 4),
            "is not star-shaped: no point inside it sees all of its faces. Split it into "
            "star-shaped cells, or mesh it with tetrahedra and group those by labels.",
        )
    rays = x - apexes[cells, None]
    angles = np.add.reduceat(_solid_angles(rays, areas * dot(normals, rays[:, 0])), starts)
    refuse(angles > 6 * np.pi, "crosses itself. Check the order of the vertices of its faces.")
    return origins + apexes, volumes < 0


def _normals(x: Floats) -> Floats:
    """Twice the area vector of each triangle."""
    return np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])


def _solid_angles(rays: Floats, determinants: Floats) -> Floats:
    """The solid angle that each triple of rays spans (Van Oosterom and Strackee's formula)."""
    a, b, c = rays.transpose(1, 0, 2)
    la, lb, lc = lengths(rays).T
    return 2 * np.arctan2(
        determinants, la * lb * lc + dot(a, b) * lc + dot(b, c) * la + dot(c, a) * lb
    )


def _kernel_centres(x: Floats, normals: Floats, surfaces: Ragged) -> Floats:
    """The point of each cell that lies deepest below all of its triangles' planes.

    Depth is measured after stretching the cell to be about round, so that the tolerances of the
    one linear programme for all cells hold for thin ones too.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    cells = surfaces.rows
    spread = np.add.reduceat(np.einsum("tvi,tvj->tij", x, x), surfaces.offsets[:-1])
    variances, axes = np.linalg.eigh(spread / surfaces.counts[:, None, None])
    stretch = axes * np.sqrt(np.maximum(variances, 1e-16 * variances[:, -1:]))[:, None]
    slopes = np.einsum("ti,tij->tj", normals, stretch[cells])
    scale = lengths(slopes)
    rows = np.column_stack([slopes / scale[:, None], np.ones(len(x))])
    columns = 4 * cells[:, None] + np.arange(4)
    result = linprog(
        np.tile([0, 0, 0, -1], len(surfaces)),
        A_ub=csr_matrix((rows.ravel(), columns.ravel(), 4 * np.arange(len(x) + 1))),
        b_ub=dot(normals, x[:, 0]) / scale,
        bounds=(-100, 100),
    )
    if not result.success:
        raise RuntimeError(f"The search for points inside the cells failed: {result.message}")
    return np.einsum("cij,cj->ci", stretch, result.x.reshape(-1, 4)[:, :3])
