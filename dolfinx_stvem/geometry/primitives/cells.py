"""Checks and measures of cells that are given by their corners, in DOLFINx's order."""

from math import factorial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import padded_size, transposed
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.quadrature import signed_measure
from dolfinx_stvem.geometry.primitives.simplices import (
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
from dolfinx_stvem.util.arrays import (
    IN_CACHE,
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    dot,
    groups,
    lengths,
    unique,
)

#: A curved cell must not fold over at the points of a rule of this degree.
_FOLD_RULE = 7

#: A cell fills this share of what a straight one does if it bends by 1.7 times its thickness.
_LEAST_FILL = 0.5


def check_cells(corners: Floats, nodes: Floats) -> None:
    """Refuse nodes that are not finite, and cells ``(n, corners, dim)`` that are flat or fold."""
    if not np.isfinite(nodes).all():
        raise ValueError("The mesh has coordinates that are not finite. Mend or remove them.")
    for part in chunks(len(corners), 300):
        cells = corners[part]
        signed = volumes(split(cells))
        total = signed.sum(axis=1, keepdims=True)
        wrong = (signed * np.sign(total) <= 0).any(axis=1)
        if cells.shape[1:] == (4, 2):
            three_in_a_row = np.column_stack([QUAD_EDGES, np.roll(QUAD_EDGES[:, 1], -1)])
            corner_areas = volumes(cells[:, three_in_a_row])
            wrong |= (corner_areas * np.sign(total) < -1e-10 * np.abs(total)).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"The cell with the vertices {cells[np.argmax(wrong)].tolist()} has no volume, "
                "crosses itself or is not convex. DOLFINx lists the vertices of quadrilaterals and "
                "hexahedra in tensor order; for other shapes use create_polytopal."
            )


class CellDefects(NamedTuple):
    """The defects of some curved cells, as one flag for each cell.

    Attributes:
        folded: Whether the cell folds over, by more than a tip at a corner.
        bowed: Whether the cell is so thin for its bend that polynomials cannot vary across it
            alone.
    """

    folded: Bools
    bowed: Bools


def find_defects(kind: Map, nodes: Floats) -> CellDefects:
    """Find the curved cells that fold over or are bowed, given their map and their nodes."""
    folded, bowed = np.empty((2, len(nodes)), dtype=bool)
    straight = _fill_ratio(*kind.rule(kind.nodes[None], _FOLD_RULE)[:2])
    for part in chunks(len(nodes), 2000):
        points, weights, _ = kind.rule(nodes[part] - nodes[part, :1], _FOLD_RULE)
        folded[part] = weights.min(axis=1) <= 0
        bowed[part] = _fill_ratio(points, np.abs(weights)) < _LEAST_FILL * straight
    return CellDefects(folded, bowed & ~folded)


def _fill_ratio(points: Floats, weights: Floats) -> Floats:
    """Return the ratio of each cell's volume to its ellipsoid of inertia's, up to a factor."""
    sizes = weights.sum(axis=1)
    shares = weights / sizes[:, None]
    spread = (points - shares[:, None] @ points) * np.sqrt(shares)[..., None]
    return sizes / np.linalg.svd(spread, compute_uv=False).prod(axis=1)


def warped(corners: Floats) -> Bools:
    """Tell whether each cell is a hexahedron with a face that is not flat."""
    if corners.shape[1] != 8:
        return np.zeros(len(corners), dtype=bool)
    faces = corners[:, facet_vertices("hexahedron")].reshape(-1, 4, 3)
    return bent(faces, faces).reshape(-1, 6).any(axis=1)


def bent(corners: Floats, nodes: Floats) -> Bools:
    """Tell whether the nodes of each facet leave the plane of its corners."""
    normals = facet_normals(corners)
    heights = np.abs(dot(normals[:, None], nodes - nodes[:, :1])).max(axis=1)
    return heights > (FLATNESS * extents(corners) + round_off(corners)) * lengths(normals)


def facets_of(cells: Pieces, ids: Ints, local_facets: Ints) -> tuple[Pieces, Ints]:
    """Return the facet ``local_facets[i]`` of the cell ``ids[i]``, for each ``i``.

    Returns:
        The facets, and for each 1 if the order of its nodes gives the outward normal, or else -1.
    """
    kind = cells.map.facet
    nodes = ids[:, None], cells.map.facet_nodes.astype(np.int16)[local_facets]
    curved = cells.curved[ids] & (kind.dim > 0)
    if cells.indices is None:
        facets = Pieces(kind, cells.points[nodes], curved, cells.affine)
    else:
        facets = Pieces(kind, cells.points, curved, cells.affine, cells.indices[nodes])
    if curved.any():
        some = facets.nodes_of(np.flatnonzero(curved))
        corners = some[:, : len(kind.corners)]
        bulges = lengths(some - Map(kind.cell).push_forward(corners, kind.nodes)).max(axis=1)
        curved[curved] = (bulges > round_off(corners)) | bent(corners, corners)

    reference = cells.map.corners[facet_vertices(cells.map.cell)]
    outward = reference.mean(axis=1) - cells.map.corners.mean(axis=0)
    signs = np.sign(dot(facet_normals(reference), outward)).astype(np.int8)[local_facets]
    if len(ids) < len(cells):
        return facets, signs * orientations(cells.take(ids)).astype(np.int8)
    return facets, signs * orientations(cells).astype(np.int8)[ids]


def orientations(cells: Pieces) -> Floats:
    """Return the sign of the Jacobian at the centre of each cell."""
    centre = cells.map.corners.mean(axis=0, keepdims=True)
    gradients = cells.map.shape_functions(centre, derivatives=True)[1:, 0]
    signs = np.empty(len(cells))
    for part in chunks(len(cells), 4 * IN_CACHE):
        nodes = cells.columns(part)
        tangents = np.tensordot(gradients, nodes - nodes[0], 1)
        signs[part] = np.sign(signed_measure(tangents.transpose(2, 0, 1)))
    return signs


def any_nonaffine(corners: Floats) -> bool:
    """Tell whether a quadrilateral or hexahedron is not an affine image of the unit box."""
    _, count, dim = corners.shape
    if count == dim + 1:
        return False
    edges = corners - corners[:, :1]
    affine = box_corners(dim) @ edges[:, 2 ** np.arange(dim)]
    allowed = 1e-14 * extents(corners) + round_off(corners)
    return bool((np.abs(edges - affine).max(axis=(1, 2)) > allowed).any())


def centres_and_volumes(corners: Floats) -> tuple[Floats, Floats]:
    """Return the mean of the vertices of each straight cell, and its volume."""
    _, count, dim = corners.shape
    sizes = np.abs(volumes(split(corners)).sum(axis=1)) / factorial(dim)
    return np.einsum("nvi->ni", corners) / count, sizes


def diameters(points: Floats, cells: Ints, members: Ragged) -> Floats:
    """Return the largest distance between two vertices of each polytope.

    Args:
        points: The coordinates of the vertices.
        cells: The vertices of each cell.
        members: The cells of each polytope.
    """
    parts = []
    for part in chunks(len(members), 4 * cells.size // max(1, len(members))):
        some = members.take(np.arange(part.start, part.stop))
        pairs = unique(some.rows[:, None] * len(points) + cells.take(some.values, axis=0))
        owners, numbers = np.divmod(pairs, len(points))
        parts.append(Ragged.from_counts(numbers, np.bincount(owners)))
    vertices = Ragged.concatenate(parts)
    squares = np.zeros(len(vertices))
    sizes = padded_size(vertices.counts, lambda size: size**2)
    for group in groups(sizes):
        size = sizes[group[0]]
        for part in chunks(len(group), 8 * size**2):
            batch = group[part]
            x = points[vertices.padded(batch, size)[0]]
            x -= x[:, :1]
            norms = dot(x, x)[..., None]
            ones = np.ones_like(norms)
            # The products of these rows and columns are the squares of the distances.
            left = np.concatenate([x, norms, ones], axis=2)
            right = transposed(np.concatenate([-2 * x, ones, norms], axis=2))
            for rows in chunks(size, size):
                largest = (left[:, rows] @ right).max(axis=(1, 2))
                squares[batch] = np.maximum(squares[batch], largest)
    return np.sqrt(squares)
