"""The cutting of the faces of polyhedra into triangles, the same from both sides.

A warped face is a fan around the mean of its vertices, as in OpenFOAM. That gives a hexahedron the
volume of its trilinear map. A face that is flat, or too concave for a fan, is cut by ear clipping.
A face that crosses itself in its mean plane has no ears, and becomes a fan that folds over.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import (
    ListedFacets,
    edges,
    format_point,
    geometric_ranks,
    uncertainty,
    vertex_means,
)
from dolfinx_stvem.geometry.primitives import columns
from dolfinx_stvem.geometry.primitives.simplices import FLATNESS
from dolfinx_stvem.geometry.tessellation.polygons import (
    Complexes,
    are_fans,
    are_twisted,
    following,
    triangulate,
)
from dolfinx_stvem.util.arrays import IN_CACHE, Floats, Ints, Ragged


@dataclass(frozen=True)
class Surface:
    """The triangles of some faces.

    Attributes:
        points: The given points, and then the centres of the fans.
        triangles: Vertices, shape ``(t, 3)``. Each triangle has the orientation of its face.
        of_face: The triangles of each face.
    """

    points: Floats
    triangles: Ints
    of_face: Ragged


def cut_facets(description: Description, facets: ListedFacets) -> tuple[Surface, Ints]:
    """Triangulate each facet in an orientation that does not depend on how it is listed.

    Returns:
        The triangles, and the tail and the head of one edge of each facet in that orientation.

    Raises:
        ValueError: If a face has no area.
    """
    points = description.points
    loops = _standard_order(facets.listings.take(facets.first), geometric_ranks(points))
    cells = description.numbers_of_cells[facets.cells[facets.first]]
    return cut_faces(points, loops, cells), loops.values[np.add.outer([0, 1], loops.offsets[:-1])]


def cut_faces(points: Floats, loops: Ragged, cells: Ints, flat_fans: bool = False) -> Surface:
    """Triangulate some faces.

    Args:
        points: The coordinates.
        loops: The vertices of each face.
        cells: A cell of each face, for messages.
        flat_fans: Whether flat faces become fans too.

    Raises:
        ValueError: If a face has no area.
    """
    noise = uncertainty(points, loops)
    corners = np.empty(len(loops.values), dtype=complex)
    is_fan = np.empty(len(loops), dtype=bool)
    for batch, index in loops.batches(IN_CACHE):
        z, warps = _project(points.take(loops.values[index], axis=0))
        warped = (warps > FLATNESS * abs(z).max(axis=0) + noise[batch]) & (len(z) > 3)
        fans = are_fans(z)
        is_fan[batch] = fans & (warped | flat_fans)
        if not fans.all():
            is_fan[batch[~fans]] = are_twisted(z[:, ~fans])
        corners[index] = z
    of_face = Ragged.consecutive(loops.counts - 2 * ~is_fan)
    triangles = np.empty((len(of_face.values), 3), dtype=np.int64)

    fanned = loops.take(np.flatnonzero(is_fan))
    in_fans = is_fan.repeat(of_face.counts)
    triangles[in_fans] = np.column_stack([*edges(fanned), len(points) + fanned.rows])

    others = np.flatnonzero(~is_fan)
    rest = loops.take(others)

    def name(i: int) -> str:
        where = format_point(points[rest.take(np.array([i])).values])
        return f"Cell {cells[others[i]]} has a face at {where} that"

    ranks = geometric_ranks(points)[rest.values]
    corners = corners[~is_fan.repeat(loops.counts)]
    ears, clockwise = triangulate(corners, rest, ranks, noise[others], name)
    ears = np.where(clockwise.repeat(rest.counts - 2)[:, None], ears[:, ::-1], ears)
    triangles[~in_fans] = rest.values[ears]
    return Surface(np.concatenate([points, vertex_means(points, fanned)]), triangles, of_face)


def _standard_order(loops: Ragged, ranks: Ints) -> Ragged:
    """Start each loop at its highest vertex, and go on towards the higher neighbour."""
    values = np.empty_like(loops.values)
    for _, index in loops.batches(IN_CACHE):
        k = len(index)
        steps = np.arange(k)[:, None]
        top = ranks[loops.values[index]].argmax(axis=0)
        before, after = (ranks[loops.values[index[0] + (top + step) % k]] for step in (-1, 1))
        values[index] = loops.values[index[0] + (top + np.where(before > after, -steps, steps)) % k]
    return Ragged(values, loops.offsets)


def _project(x: Floats) -> tuple[Complexes, Floats]:
    """Return the corners of loops ``(k, n, 3)`` in their mean planes, and the warps.

    The corners are measured from their mean.
    """
    x = np.ascontiguousarray(x.transpose(0, 2, 1))
    x = x - x[0]
    x -= x.sum(axis=0) / len(x)
    furthest = columns.dot(x, x).argmax(axis=0)
    along = columns.unit_vectors(np.take_along_axis(x, furthest[None, None], 0)[0])
    # The area vector of a narrow face tilts along it by round-off: keep only the rest.
    across = columns.unit_vectors(columns.cross(_area_vectors(x), along))
    warps = abs(columns.dot(x, columns.cross(along, across))).max(axis=0)
    return columns.dot(x, along) + 1j * columns.dot(x, across), warps


def _area_vectors(x: Floats) -> Floats:
    """Return twice the area vector of loops ``(k, 3, n)``, or a part of it where it cancels."""
    parts = columns.cross(x, following(x))
    total = parts.sum(axis=0)
    sizes = columns.lengths(parts)
    cancels = np.flatnonzero(columns.lengths(total) <= FLATNESS * sizes.max(axis=0))
    total[:, cancels] = parts[sizes[:, cancels].argmax(axis=0), :, cancels].T
    return total
