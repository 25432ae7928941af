"""Checks and measures of cells that are given by their corners, in DOLFINx's order."""

import numpy as np

from dolfinx_stvem.element.batching import padded_size, transposed
from dolfinx_stvem.geometry.simplices import (
    FLATNESS,
    QUAD_EDGES,
    box_corners,
    extents,
    facet_normals,
    facet_vertices,
    round_off,
    split,
    volumes,
)
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, chunks, dot, groups, lengths


def check_cells(corners: Floats) -> None:
    """Refuse cells ``(n, corners, dim)`` that are flat, fold over or are not finite."""
    if not np.isfinite(corners).all():
        raise ValueError("The mesh has coordinates that are not finite. Mend or remove them.")
    for part in chunks(len(corners), 300):
        cells = corners[part]
        signed = volumes(split(cells))
        total = signed.sum(axis=1, keepdims=True)
        wrong = (signed * np.sign(total) <= 0).any(axis=1)
        if cells.shape[1:] == (4, 2):
            three_in_a_row = np.column_stack([QUAD_EDGES, np.roll(QUAD_EDGES[:, 1], -1)])
            turns = volumes(cells[:, three_in_a_row])
            wrong |= (turns * np.sign(total) < -1e-10 * np.abs(total)).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"The cell with the vertices {cells[np.argmax(wrong)].tolist()} has no volume, "
                "crosses itself or is not convex. DOLFINx lists the vertices of quadrilaterals and "
                "hexahedra in tensor order; for other shapes use create_polytopal."
            )


def any_warped(corners: Floats) -> bool:
    """Tell whether the cells are hexahedra, and one of them has a face that is not flat."""
    if corners.shape[1] != 8:
        return False
    faces = corners[:, facet_vertices("hexahedron")].reshape(-1, 4, 3)
    normals = facet_normals(faces)
    heights = np.abs(dot(normals, faces[:, 1] - faces[:, 0]))
    allowed = FLATNESS * extents(faces) + round_off(faces)
    return bool((heights > allowed * lengths(normals)).any())


def any_nonaffine(corners: Floats) -> bool:
    """Tell whether a quadrilateral or hexahedron is not an affine image of the unit box."""
    _, count, dim = corners.shape
    if count == dim + 1:
        return False
    edges = corners - corners[:, :1]
    affine = box_corners(dim) @ edges[:, 2 ** np.arange(dim)]
    allowed = 1e-14 * extents(corners) + round_off(corners)
    return bool((np.abs(edges - affine).max(axis=(1, 2)) > allowed).any())


def diameters(points: Floats, cells: Ints, polytopes: Ints) -> Floats:
    """Return the largest distance between two vertices of each polytope.

    Args:
        points: The coordinates of the vertices.
        cells: The vertices of each cell.
        polytopes: The polytope that each cell is part of.
    """
    pairs = np.unique(polytopes[:, None] * len(points) + cells)
    owners, members = np.divmod(pairs, max(1, len(points)))
    vertices = Ragged.from_counts(members, np.bincount(owners))
    squares = np.zeros(len(vertices))
    sizes = padded_size(vertices.counts)
    for group in groups(sizes):
        size = sizes[group[0]]
        for part in chunks(len(group), size**2):
            batch = group[part]
            x = points[vertices.padded(batch, size)[0]]
            x -= x[:, :1]
            norms = dot(x, x)
            for rows in chunks(size, size):
                distances = norms[:, rows, None] + norms[:, None] - 2 * x[:, rows] @ transposed(x)
                squares[batch] = np.maximum(squares[batch], distances.max(axis=(1, 2)))
    return np.sqrt(squares)
