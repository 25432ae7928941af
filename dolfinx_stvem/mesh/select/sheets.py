"""The lines and sheets inside the body that a tag or a marker clearly selects.

They are looked for among the facets of the pieces, so also within polytopes. Masks have one entry
for each facet of each piece of this rank, and all functions are collective.
"""

import numpy as np

from dolfinx_stvem.geometry.primitives.simplices import facet_normals, facet_vertices
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import Marker, Selector, describe, evaluate_marker
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, dot, lengths, unit_vectors
from dolfinx_stvem.util.checks import coordinates, warn
from dolfinx_stvem.util.hashes import point_hashes
from dolfinx_stvem.util.parallel import first_row, occur, on_any_rank

#: A sheet is thinner than this share of the way from a facet to the centre of its piece.
_THIN = 0.4


def selected_inner_facets(mesh: MeshData, item: Selector) -> Bools:
    """Mark the inner facets of pieces that a selector selects, unless it marks a whole region."""
    tagged = mesh.marks.facet_tags.having(item)
    if not callable(item) or tagged.any():
        return tagged[mesh.marks.facet_codes] & ~mesh.piece_facet_mask(mesh.facets.boundary)
    try:
        with np.errstate(all="ignore"):
            return _sheet_facets(mesh, item)
    except Exception:  # a marker of the boundary need have no meaning elsewhere
        return np.zeros(mesh.marks.facet_codes.shape, dtype=bool)


def check_within_polytopes(
    mesh: MeshData, name: str, item: Selector, within: Bools, advice: str
) -> None:
    """Refuse a tag that has facets within polytopes.

    A marker may match a facet within a polytope by chance, and so only gives a warning.

    Args:
        mesh: The mesh.
        name: The argument that holds the selector.
        item: The selector.
        within: Its facets that lie within polytopes.
        advice: The end of the message, which says why these are wrong and what to do.
    """
    if not on_any_rank(mesh.comm, within):
        return
    place = coordinates(first_row(mesh.comm, _corners(mesh, *np.nonzero(within)).mean(axis=1)))
    message = f"{name}: {describe([item])} runs through a polytope at {place}, but {advice}"
    if not callable(item):
        raise ValueError(message)
    warn(message)


def _corners(mesh: MeshData, pieces: Ints, facets: Ints) -> Floats:
    shapes = mesh.shapes
    vertices = facet_vertices(shapes.map.cell)[facets]
    return np.take_along_axis(shapes.corners_of(pieces), vertices[..., None], axis=1)


def _sheet_facets(mesh: MeshData, marker: Marker) -> Bools:
    """Mark the inner facets on which a marker is true, while it is false on either side.

    A chord between two vertices on the boundary counts only if its middle is marked too.
    """
    x, piece_vertices = mesh.support.vertices()

    def centres(pieces: Ints) -> Floats:
        columns = piece_vertices[pieces].T
        return np.asarray(sum(x[column] for column in columns)) / len(columns)

    outer = mesh.piece_facet_mask(mesh.facets.boundary)
    vertices = facet_vertices(mesh.cells.pieces.map.cell)
    at_corners = evaluate_marker(mesh, marker, x)[piece_vertices.T]
    in_a_region = at_corners.all(axis=0)
    in_a_region[in_a_region] = evaluate_marker(mesh, marker, centres(np.flatnonzero(in_a_region)))
    mask = (at_corners[vertices].all(axis=1) & ~in_a_region).T & ~outer
    if not on_any_rank(mesh.comm, mask):
        return mask
    pieces, facets = np.nonzero(mask)
    corners = _corners(mesh, pieces, facets)
    middles = corners.mean(axis=1)
    normals = unit_vectors(facet_normals(corners))
    depths = np.abs(dot(normals, centres(pieces) - middles))
    if mesh.dim > 1:
        depths = np.minimum(depths, lengths(corners - middles[:, None]).min(axis=1))
    offsets = _THIN * depths[:, None] * normals
    middle, front, back = evaluate_marker(
        mesh, marker, middles + np.multiply.outer([0, 1, -1], offsets)
    )
    outer_corners = _corners(mesh, *np.nonzero(outer))
    on_the_boundary = occur(mesh.comm, point_hashes(corners), point_hashes(outer_corners))
    mask[pieces, facets] = ~front & ~back & (middle | ~on_the_boundary.all(axis=1))
    return mask
