"""The search for a point inside each polyhedron from which all of its faces are visible."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dolfinx_stvem.geometry.primitives import columns
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    dot,
    lengths,
    offsets_of,
    unit_vectors,
)

#: The centroid is the apex if its least distance from a face's plane exceeds this fraction of the
#: mean distance.
_DEEP_ENOUGH = 0.02

#: This drift picks one of equally deep points, so that it does not depend on the other cells.
_TIE_BREAK = 1e-4


class Apexes(NamedTuple):
    """The apex of each of some cells: the point that the cones over its faces share.

    Attributes:
        points: The coordinates of the apexes.
        inward: Whether the cell's triangles point inward.
        star_shaped: Whether all of the cell's triangles are visible from its apex.
    """

    points: Floats
    inward: Bools
    star_shaped: Bools


def find_apexes(triangles: Floats, counts: Ints, noise: Floats, numbers: Ints) -> Apexes:
    """Choose the centroid of each cell if it lies well in the kernel, else the kernel's centre.

    Args:
        triangles: The closed, consistently oriented surfaces of the cells, shape ``(t, 3, 3)``.
        counts: The number of triangles of each cell.
        noise: The uncertainty of each cell's coordinates.
        numbers: The number of each cell, for messages.

    Raises:
        ValueError: If a cell has no volume, or winds around its point twice.
    """
    starts = offsets_of(counts)[:-1]

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts, axis=-1)

    def refuse(wrong: Bools, reason: str) -> None:
        if wrong.any():
            raise ValueError(f"Cell {numbers[wrong.argmax()]} {reason}")

    origins = triangles[starts, 0].T
    x = np.ascontiguousarray(triangles.transpose(1, 2, 0)) - origins.repeat(counts, axis=1)
    normals = columns.cross(x[1] - x[0], x[2] - x[0])
    areas = columns.lengths(normals)
    cones = columns.dot(normals, x[0])
    volumes = total(cones)
    depths = abs(volumes) / total(areas)
    refuse(depths <= noise, "has no volume. Remove it, or correct its vertices.")
    apexes = total(cones * (x[0] + x[1] + x[2])) / (4 * volumes)
    normals *= np.sign(volumes).repeat(counts) / np.maximum(areas, np.finfo(float).tiny)

    def seen_from_apexes() -> tuple[Floats, Floats, Floats]:
        rays = x - apexes.repeat(counts, axis=1)
        heights = columns.dot(normals, rays[0])
        return rays, heights, np.minimum.reduceat(heights, starts)

    rays, heights, clearances = seen_from_apexes()
    shallow = np.flatnonzero((clearances <= _DEEP_ENOUGH * depths + noise) & (counts > 4))
    if len(shallow):
        surfaces = Ragged.from_ranges(starts[shallow], counts[shallow])
        centred = rays.transpose(2, 0, 1)[surfaces.values]
        apexes[:, shallow] += _kernel_centres(centred, normals.T[surfaces.values], surfaces).T
        rays, heights, clearances = seen_from_apexes()
    star_shaped = (clearances > 1e-9 * depths + noise) | (counts == 4)
    angles = total(_solid_angles(rays, areas * heights))
    refuse(angles > 6 * np.pi, "crosses itself. Check the order of the vertices of its faces.")
    return Apexes((origins + apexes).T, volumes < 0, star_shaped)


def _solid_angles(rays: Floats, determinants: Floats) -> Floats:
    """Return the solid angles of rays ``(3, 3, t)``, by Van Oosterom and Strackee's formula."""
    a, b, c = rays
    la, lb, lc = columns.lengths(rays)
    products = columns.dot(a, b) * lc + columns.dot(b, c) * la + columns.dot(c, a) * lb
    return 2 * np.arctan2(determinants, la * lb * lc + products)


def _kernel_centres(x: Floats, normals: Floats, surfaces: Ragged) -> Floats:
    """Find the point of each cell that lies deepest below all of its triangles' planes.

    Depth is measured after stretching the cell to be about round, so that the tolerances of the
    one linear programme for all cells hold for thin ones too.
    """
    spread = surfaces.reduce(np.add, np.einsum("tvi,tvj->tij", x, x))
    variances, axes = np.linalg.eigh(spread / surfaces.counts[:, None, None])
    scaling = axes * np.sqrt(np.maximum(variances, 1e-16 * variances[:, -1:]))[:, None]
    scaled_normals = np.einsum("ti,tij->tj", normals, scaling[surfaces.rows])
    distances = dot(normals, x[:, 0]) / lengths(scaled_normals)
    centres, _ = largest_balls(surfaces, unit_vectors(scaled_normals), distances, _TIE_BREAK)
    return np.einsum("cij,cj->ci", scaling, centres)


def largest_balls(
    cells: Ragged, normals: Floats, distances: Floats, drift: float = 0.0
) -> tuple[Floats, Floats]:
    """Find the largest ball behind the planes of each cell, by one linear programme.

    Args:
        cells: A row for each cell, with one value for each of its planes. The cells must be about
            as large as 1.
        normals: The outward unit normal of each plane.
        distances: The distance of each plane from the origin, along its normal.
        drift: What it is worth to move a ball in an oblique direction, relative to enlarging it.

    Returns:
        The centre and the radius of each ball. The radius is negative if there is none.
    """
    blocks = np.column_stack([normals, np.ones(len(normals))])[:, None]
    matrix = sparse.bsr_array((blocks, cells.rows, np.arange(len(normals) + 1)))
    gains = np.tile(np.append(drift * np.exp(-0.4 * np.arange(normals.shape[1])), 1), len(cells))
    result = linprog(-gains, matrix, distances, bounds=(-100, 100))
    if not result.success:
        raise RuntimeError(f"The search for points inside the cells failed: {result.message}")
    balls = result.x.reshape(len(cells), -1)
    return balls[:, :-1], balls[:, -1]
