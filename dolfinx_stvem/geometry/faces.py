"""The cutting of the faces of polyhedra into triangles, the same from both sides."""

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.geometry.loops import ListedFacets, geometric_ranks, place, uncertainty
from dolfinx_stvem.geometry.polygons import Complexes, triangulate
from dolfinx_stvem.geometry.simplices import FLATNESS
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, dot, lengths, unit_vectors


@dataclass(frozen=True)
class Surface:
    """The triangles of all facets.

    Attributes:
        triangles: Vertices, shape ``(t, 3)``. Those of one facet turn the same way.
        of_facet: The triangles of each facet.
        backwards: Whether each listing of a facet turns against its triangles.
    """

    triangles: Ints
    of_facet: Ragged
    backwards: Bools


def cut_faces(points: Floats, facets: ListedFacets) -> Surface:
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

    noise = uncertainty(points, loops)
    corners = _project(points, loops)
    triangles, clockwise = triangulate(corners, loops, ranks[loops.values], noise, name)
    of_facet = Ragged.consecutive(loops.counts - 2)
    backwards ^= clockwise[facets.numbers]
    return Surface(loops.values[triangles], of_facet, backwards)


def _standard_order(loops: Ragged, ranks: Ints) -> tuple[Ragged, Bools]:
    """Start each loop at its highest vertex, and go on towards the higher neighbour.

    Returns:
        The loops, and whether each has been reversed.
    """
    values = np.empty_like(loops.values)
    turned = np.empty(len(loops), dtype=bool)
    for batch, index in loops.batches(1):
        k = len(index)
        steps = np.arange(k)[:, None]
        top = ranks[loops.values[index]].argmax(axis=0)
        before, after = (ranks[loops.values[index[0] + (top + step) % k]] for step in (-1, 1))
        turned[batch] = before > after
        values[index] = loops.values[index[0] + (top + np.where(turned[batch], -steps, steps)) % k]
    return Ragged(values, loops.offsets), turned


def _project(points: Floats, loops: Ragged) -> Complexes:
    """Return the corners of each loop in its mean plane."""
    corners = np.empty(len(loops.values), dtype=complex)
    for batch, index in loops.batches(12):
        x = points[loops.values[index]]
        x = x - x[0]
        x -= x.mean(axis=0)
        radii = lengths(x)
        along = unit_vectors(x[radii.argmax(axis=0), np.arange(len(batch))])
        # The area vector of a narrow face tilts along it by round-off: keep only the rest.
        across = unit_vectors(np.cross(_area_vectors(x), along))
        corners[index] = dot(x, along) + 1j * dot(x, across)
    return corners


def _area_vectors(x: Floats) -> Floats:
    """Return twice the area vector of loops ``(k, n, 3)``, or a part of it where it cancels."""
    parts = np.cross(x, np.roll(x, -1, axis=0))
    total = parts.sum(axis=0)
    sizes = lengths(parts)
    cancels = np.flatnonzero(lengths(total) <= FLATNESS * sizes.max(axis=0))
    total[cancels] = parts[sizes[:, cancels].argmax(axis=0), cancels]
    return total
