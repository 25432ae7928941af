"""The cutting of polyhedra into tetrahedra, as cones from one inner point where that works."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.geometry.clustering.clusters import connected_parts
from dolfinx_stvem.geometry.listed.description import Description, Tessellation
from dolfinx_stvem.geometry.listed.loops import (
    ListedFacets,
    cell_vertices,
    edge_keys,
    edges,
    format_point,
    uncertainty,
)
from dolfinx_stvem.geometry.tessellation.apexes import find_apexes
from dolfinx_stvem.geometry.tessellation.faces import cut_facets
from dolfinx_stvem.geometry.tessellation.non_star import fill_non_star_cells
from dolfinx_stvem.util.arrays import (
    IN_CACHE,
    NO_INDICES,
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    offsets_of,
)


class Cut(NamedTuple):
    """The result of cutting some cells into simplices.

    Attributes:
        mesh: The simplices, without face groups.
        sides: For each listing of a facet, which of its two sides the cell is on.
        tangled: The cells that have inverted tetrahedra, until some points move.
    """

    mesh: Tessellation
    sides: Bools
    tangled: Ints = NO_INDICES


def cut_polyhedra(description: Description, facets: ListedFacets) -> Cut:
    """Cut each cell into tetrahedra. A tetrahedron stays whole.

    Raises:
        ValueError: If a cell is not closed, has no volume or cannot be cut.
    """
    surface, first_edges = cut_facets(description, facets)
    points = surface.points
    numbers = description.numbers_of_cells
    cell_offsets = description.cell_offsets
    noise = uncertainty(points, cell_vertices(description))
    num_bases = np.diff(offsets_of(surface.of_face.counts[facets.numbers])[cell_offsets])
    coned = num_bases > 4
    starts = offsets_of(np.where(coned, num_bases, 1))
    tops = len(points) + offsets_of(coned)

    simplices, faces = (np.empty((starts[-1], 4), dtype=np.int32) for _ in range(2))
    inward = np.empty(starts[-1], dtype=bool)
    sides = np.empty(len(facets.cells), dtype=bool)
    apexes = np.empty((len(numbers), 3))
    star_shaped = np.empty(len(numbers), dtype=bool)
    for part in chunks(len(numbers), 4 * IN_CACHE * num_bases.sum() // max(1, len(numbers))):
        rows = np.arange(cell_offsets[part.start], cell_offsets[part.stop])
        loops, cells, listed = facets.listings.take(rows), facets.cells[rows], facets.numbers[rows]
        turned = _orient(points, loops, numbers[cells]) ^ _against(loops, first_edges[:, listed])
        bases = surface.of_face.take(listed)
        listings = bases.rows
        triangles = surface.triangles.take(bases.values, axis=0)
        oriented = np.where(turned[listings, None], triangles[:, ::-1], triangles)
        found = find_apexes(
            points.take(oriented, axis=0), num_bases[part], noise[part], numbers[part]
        )
        apexes[part], star_shaped[part] = found.points, found.star_shaped
        sides[rows] = turned ^ found.inward[cells - part.start]

        cones = np.column_stack([triangles, tops[cells][listings]])
        cone_faces = np.full(cones.shape, -1)
        cone_faces[:, 3] = listed[listings]
        whole = offsets_of(num_bases[part])[:-1][~coned[part]]
        _join_tetrahedra(cones, cone_faces, whole)
        keep = coned[cells][listings]
        keep[whole] = True
        span = slice(starts[part.start], starts[part.stop])
        simplices[span], faces[span] = cones.compress(keep, 0), cone_faces.compress(keep, 0)
        inward[span] = sides[rows][listings[keep]]

    fans = surface.triangles[surface.of_face.offsets[:-1], 2] >= len(description.points)
    mesh = Tessellation(
        np.concatenate([points, apexes[coned]]),
        simplices,
        np.arange(len(numbers), dtype=np.int32).repeat(np.diff(starts)),
        faces,
        np.concatenate([facets.point_keys, facets.keys[fans]]),
    )
    if star_shaped.all():
        return Cut(mesh, sides)
    mesh, tangled = fill_non_star_cells(mesh, inward, np.flatnonzero(~star_shaped), description)
    return Cut(mesh, sides, tangled)


def _against(loops: Ragged, given: Ints) -> Bools:
    """Tell whether each loop runs against one of its edges, given by its tail and its head."""
    tails, heads = edges(loops)
    tail, head = given.repeat(loops.counts, axis=1)
    return ~loops.reduce(np.logical_or, (tails == tail) & (heads == head))


def _join_tetrahedra(simplices: Ints, faces: Ints, first: Ints) -> None:
    """Overwrite the first of the four cones of each tetrahedral cell with the cell itself."""
    cones = first[:, None] + np.arange(4)
    sums = simplices[cones, :3].sum(axis=2)
    opposite = sums.sum(axis=1, keepdims=True) // 3 - sums  # each vertex is in three faces
    simplices[first] = opposite
    faces[first] = faces[cones, 3]


def _orient(points: Floats, loops: Ragged, cells: Ints) -> Bools:
    """Tell which faces to reverse, so that a cell's faces all point outward or all inward."""
    left, right, agree = _neighbours(points, loops, cells)
    # Node f of the graph is face f as listed, and node f + n is its reverse.
    n = len(loops)
    links = np.r_[left, left + n], np.r_[right + n * ~agree, right + n * agree]
    listed, reverse = connected_parts(links, 2 * n).reshape(2, n)
    wanted = listed[np.searchsorted(cells, cells)]
    wrong = np.flatnonzero((listed == wanted) == (reverse == wanted))
    if len(wrong):
        raise ValueError(
            f"Cell {cells[wrong[0]]} is not star-shaped: its faces do not form one surface with "
            "an inside. Split a cell that has a cavity or several pieces."
        )
    return reverse == wanted


def _neighbours(points: Floats, loops: Ragged, cells: Ints) -> tuple[Ints, Ints, Bools]:
    """Return the two faces at each edge of each cell, and whether they run along it oppositely."""
    tails, heads = edges(loops)
    faces = loops.rows
    keys = edge_keys(tails, heads, len(points))
    order = np.argsort(keys, kind="stable")
    owners = cells[faces[order]]
    new_edge = (np.diff(keys[order]) != 0) | (np.diff(owners) != 0)
    starts = np.flatnonzero(np.r_[True, new_edge, True])
    counts = np.diff(starts)
    wrong = np.flatnonzero(counts != 2)
    if len(wrong):
        worst = wrong[owners[starts[wrong]].argmin()]
        edge = order[starts[worst]]
        raise ValueError(
            f"Cell {cells[faces[edge]]} is not closed: its edge from "
            f"{format_point(points[tails[edge]])} to {format_point(points[heads[edge]])} "
            f"is in {counts[worst]} of its faces instead of 2. "
            "List every face once, with its vertices in order around it."
        )
    left, right = order.reshape(-1, 2).T
    return faces[left], faces[right], tails[left] != tails[right]
