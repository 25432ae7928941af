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
from dolfinx_stvem.geometry.primitives.simplices import FLATNESS
from dolfinx_stvem.geometry.tessellation.polygons import (
    Complexes,
    are_fans,
    are_twisted,
    triangulate,
)
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, dot, lengths, unit_vectors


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
    corners, warps = _project(points, loops)
    noise = uncertainty(points, loops)
    warped = (warps > FLATNESS * loops.reduce(np.maximum, abs(corners)) + noise) & (
        loops.counts > 3
    )
    is_fan = (warped | flat_fans) & are_fans(corners, loops) | are_twisted(corners, loops)
    of_face = Ragged.consecutive(loops.counts - 2 * ~is_fan)
    triangles = np.empty((len(of_face.values), 3), dtype=np.int64)

    fans = loops.take(np.flatnonzero(is_fan))
    triangles[is_fan[of_face.rows]] = np.column_stack([*edges(fans), len(points) + fans.rows])

    others = np.flatnonzero(~is_fan)
    rest = loops.take(others)

    def name(i: int) -> str:
        where = format_point(points[rest.take(np.array([i])).values])
        return f"Cell {cells[others[i]]} has a face at {where} that"

    ranks = geometric_ranks(points)[rest.values]
    ears, clockwise = triangulate(corners[~is_fan[loops.rows]], rest, ranks, noise[others], name)
    ears = np.where(clockwise.repeat(rest.counts - 2)[:, None], ears[:, ::-1], ears)
    triangles[~is_fan[of_face.rows]] = rest.values[ears]
    return Surface(np.concatenate([points, vertex_means(points, fans)]), triangles, of_face)


def _standard_order(loops: Ragged, ranks: Ints) -> Ragged:
    """Start each loop at its highest vertex, and go on towards the higher neighbour."""
    values = np.empty_like(loops.values)
    for _, index in loops.batches(1):
        k = len(index)
        steps = np.arange(k)[:, None]
        top = ranks[loops.values[index]].argmax(axis=0)
        before, after = (ranks[loops.values[index[0] + (top + step) % k]] for step in (-1, 1))
        values[index] = loops.values[index[0] + (top + np.where(before > after, -steps, steps)) % k]
    return Ragged(values, loops.offsets)


def _project(points: Floats, loops: Ragged) -> tuple[Complexes, Floats]:
    """Return the corners of each loop in its mean plane, relative to their mean, and its warp."""
    corners = np.empty(len(loops.values), dtype=complex)
    warps = np.empty(len(loops))
    for batch, index in loops.batches(12):
        x = points[loops.values[index]]
        x = x - x[0]
        x -= x.mean(axis=0)
        radii = lengths(x)
        along = unit_vectors(x[radii.argmax(axis=0), np.arange(len(batch))])
        # The area vector of a narrow face tilts along it by round-off: keep only the rest.
        across = unit_vectors(np.cross(_area_vectors(x), along))
        corners[index] = dot(x, along) + 1j * dot(x, across)
        warps[batch] = abs(dot(x, np.cross(along, across))).max(axis=0)
    return corners, warps


def _area_vectors(x: Floats) -> Floats:
    """Return twice the area vector of loops ``(k, n, 3)``, or a part of it where it cancels."""
    parts = np.cross(x, np.roll(x, -1, axis=0))
    total = parts.sum(axis=0)
    sizes = lengths(parts)
    cancels = np.flatnonzero(lengths(total) <= FLATNESS * sizes.max(axis=0))
    total[cancels] = parts[sizes[:, cancels].argmax(axis=0), cancels]
    return total
