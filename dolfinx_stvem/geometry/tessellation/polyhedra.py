"""The cutting of polyhedra into tetrahedra, as cones from one inner point where that works."""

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
from dolfinx_stvem.geometry.tessellation.non_star import repair_non_star_cells
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, chunks, offsets_of


def cut_polyhedra(description: Description, facets: ListedFacets) -> tuple[Tessellation, Bools]:
    """Cut each cell into tetrahedra. A tetrahedron stays whole.

    Returns:
        The tetrahedra, without face groups; and for each listing of a facet, which of its two
        sides the cell is on.

    Raises:
        ValueError: If a cell is not closed, has no volume or cannot be cut.
    """
    surface, backwards = cut_facets(description.points, facets)
    points = surface.points
    cell_offsets = description.cell_offsets
    num_cells = len(cell_offsets) - 1
    noise = uncertainty(points, cell_vertices(description))
    bases = surface.of_face.take(facets.numbers)
    listings = bases.rows
    starts = bases.offsets[cell_offsets]
    sides = np.empty(len(facets.cells), dtype=bool)
    apexes = np.empty((num_cells, 3))
    star_shaped = np.empty(num_cells, dtype=bool)
    for part in chunks(num_cells, 16 * len(listings) // num_cells):
        rows = np.arange(cell_offsets[part.start], cell_offsets[part.stop])
        loops = facets.listings.take(rows)
        sides[rows] = _orient(points, loops, facets.cells[rows]) ^ backwards[rows]
        span = slice(starts[part.start], starts[part.stop])
        triangles = surface.triangles[bases.values[span]]
        triangles = np.where(sides[listings[span], None], triangles[:, ::-1], triangles)
        counts = np.diff(starts[part.start : part.stop + 1])
        found = find_apexes(points[triangles], counts, noise[part], part.start)
        apexes[part] = found.points
        star_shaped[part] = found.star_shaped
        sides[rows] ^= found.inward[facets.cells[rows] - part.start]

    coned = np.diff(starts) > 4
    cells = facets.cells[listings]
    tops = len(points) + offsets_of(coned)[cells]
    simplices = np.column_stack([surface.triangles[bases.values], tops])
    faces = np.full(simplices.shape, -1)
    faces[:, 3] = facets.numbers[listings]
    whole = starts[:-1][~coned]
    _join_tetrahedra(simplices, faces, whole)
    keep = coned[cells]
    keep[whole] = True
    points = np.concatenate([points, apexes[coned]])
    mesh = Tessellation(points, simplices[keep], cells[keep], faces[keep], {})
    if not star_shaped.all():
        inward = sides[listings[keep]]
        mesh = repair_non_star_cells(
            mesh, inward, np.flatnonzero(~star_shaped), len(description.points)
        )
    return mesh, sides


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
