"""Cut the faces of polyhedra into triangles, the same from both sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.geometry.loops import Facets, dot, geometric_ranks, lengths, place, round_off
from dolfinx_stvem.geometry.polygons import Complexes, triangulate
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, chunks, groups, offsets_of

#: A face is flat if no vertex is farther from its plane than this fraction of its size.
FLATNESS = 1e-10


@dataclass(frozen=True)
class Surface:
    """The triangles of all facets.

    Attributes:
        triangles: Vertices, shape ``(t, 3)``. Those of one facet turn the same way.
        of_facet: The triangles of each facet.
        faces: The flat face that holds each triangle.
        backwards: Whether each listing of a facet turns against its triangles.
    """

    triangles: Ints
    of_facet: Ragged
    faces: Ints
    backwards: Bools


def cut_faces(points: Floats, facets: Facets) -> Surface:
    """Triangulate each facet in its mean plane.

    Raises:
        ValueError: If a face is not a simple polygon, or its two cells disagree on its edges.
    """
    ranks = geometric_ranks(points)
    listings, backwards = _standard_order(facets.listings, ranks)
    loops = listings.take(facets.first)
    differs = np.flatnonzero(loops.take(facets.numbers).values != listings.values)
    if len(differs):
        listing = listings.rows[differs[:1]]
        other = facets.first[facets.numbers[listing]]
        raise ValueError(
            f"Cells {facets.cells[other[0]]} and {facets.cells[listing[0]]} join the vertices of "
            f"their face at {place(points[listings.take(listing).values])} by different edges. "
            "List the vertices of each face in order around it."
        )

    def name(facet: int) -> str:
        where = place(points[loops.take(np.array([facet])).values])
        return f"Cell {facets.cells[facets.first[facet]]} has a face at {where} that"

    noise = round_off(points, loops)
    corners, flat = _project(points, loops, noise)
    triangles, clockwise = triangulate(corners, loops.offsets, ranks[loops.values], noise, name)
    of_facet = Ragged(np.arange(len(triangles)), offsets_of(loops.counts - 2))
    starts_face = ~flat[of_facet.rows]
    starts_face[of_facet.offsets[:-1]] = True
    backwards ^= clockwise[facets.numbers]
    return Surface(loops.values[triangles], of_facet, np.cumsum(starts_face) - 1, backwards)


def _standard_order(loops: Ragged, ranks: Ints) -> tuple[Ragged, Bools]:
    """Start each loop at its highest vertex, towards the higher neighbour; say if that turns it."""
    values = np.empty_like(loops.values)
    turned = np.empty(len(loops), dtype=bool)
    for members in groups(loops.counts):
        starts = loops.offsets[members]
        k = loops.offsets[members[0] + 1] - starts[0]
        steps = np.arange(k)[:, None]
        top = ranks[loops.values[starts + steps]].argmax(axis=0)
        before, after = ranks[loops.values[starts + (top + np.array([[-1], [1]])) % k]]
        turned[members] = before > after
        order = (top + np.where(before > after, -steps, steps)) % k
        values[starts + steps] = loops.values[starts + order]
    return Ragged(values, loops.offsets), turned


def _project(points: Floats, loops: Ragged, noise: Floats) -> tuple[Complexes, Bools]:
    """The corners of each loop in its mean plane, and whether the loop is flat."""
    corners = np.empty(len(loops.values), dtype=complex)
    flat = np.empty(len(loops), dtype=bool)
    for members in groups(loops.counts):
        k = loops.offsets[members[0] + 1] - loops.offsets[members[0]]
        for part in chunks(len(members), 12 * k):
            batch = members[part]
            index = loops.offsets[batch] + np.arange(k)[:, None]
            x = points[loops.values[index]]
            x = x - x[0]
            x -= x.mean(axis=0)
            radii = lengths(x)
            along = _unit(x[radii.argmax(axis=0), np.arange(len(batch))])
            # The area vector of a narrow face tilts along it by round-off: keep only the rest.
            across = _unit(np.cross(_area_vectors(x), along))
            corners[index] = dot(x, along) + 1j * dot(x, across)
            warp = abs(dot(x, np.cross(along, across))).max(axis=0)
            flat[batch] = warp <= 2 * FLATNESS * radii.max(axis=0) + 2 * noise[batch]
    return corners, flat


def _area_vectors(x: Floats) -> Floats:
    """Twice the area vector of loops of shape ``(k, n, 3)``, or a part of it where it cancels."""
    parts = np.cross(x, np.roll(x, -1, axis=0))
    total = parts.sum(axis=0)
    sizes = lengths(parts)
    cancels = np.flatnonzero(lengths(total) <= FLATNESS * sizes.max(axis=0))
    total[cancels] = parts[sizes[:, cancels].argmax(axis=0), cancels]
    return total


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(lengths(vectors), np.finfo(float).tiny)[:, None]
