"""The cutting of the polytopes of a :class:`Description` into simplices."""

from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description, Tessellation, Touching
from dolfinx_stvem.geometry.listed.hanging import split_edges
from dolfinx_stvem.geometry.listed.loops import (
    ListedFacets,
    find_rows,
    geometric_ranks,
    loop_cells,
    successors,
    uncertainty,
    without_repeats,
)
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.geometry.listed.overlaps import check_boundary, check_sharing, check_sides
from dolfinx_stvem.geometry.listed.repair import collapse_null_edges, merge_duplicates
from dolfinx_stvem.geometry.listed.tiling import split_faces
from dolfinx_stvem.geometry.tessellation.polygons import triangulate
from dolfinx_stvem.geometry.tessellation.polyhedra import cut_polyhedra
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged, unique

_NOT_FACETS = (
    "Ignored {}, because no cell has a facet with their vertices. If they are shells or links that "
    "conduct heat, that is left out: mesh them with cells."
)
_COLLAPSED = "The facet tag(s) {} are left out, as all their facets have collapsed."


def tessellate(description: Description) -> Tessellation:
    """Check and repair a mesh, and cut its cells into simplices.

    If the mesh is to be welded, duplicated nodes and hanging nodes that only one side lists are
    repaired with a warning.

    Args:
        description: Intervals, simple polygons or polyhedra.

    Returns:
        The simplices, grouped by cell and in the order of the cells.

    Raises:
        ValueError: If a cell is not a valid polytope, or the cells do not fit together.
    """
    try:
        return _tessellate(description)
    except ValueError as error:
        if not description.curved:
            raise
        raise ValueError(
            f"{error} Straightening may be the cause: cells of second or higher order must fit "
            "together also when straightened between their corners. If one is thinner than its "
            "bulge, make the cells shorter along the bend."
        ) from None


def _tessellate(description: Description) -> Tessellation:
    description, facets = _repair(description)
    points = description.points
    check_sharing(points, facets)
    cut = (_cut_intervals, _cut_polygons, cut_polyhedra)[points.shape[1] - 1]
    mesh, sides = cut(description, facets)
    check_sides(points, facets, sides)
    check_boundary(description, facets, mesh)
    used = np.bincount(mesh.simplices.ravel(), minlength=len(mesh.points)) > 0
    return replace(
        mesh,
        points=mesh.points[used],
        simplices=(np.cumsum(used) - 1)[mesh.simplices],
        face_groups=_face_groups(description, facets),
    )


def _repair(description: Description) -> tuple[Description, ListedFacets]:
    """Make cells that touch list the same facets."""
    _check_counts(description)
    description = collapse_null_edges(_without_collapsed_facets(description))
    _check_counts(description)
    facets = ListedFacets(description)
    if description.touching != Touching.WELDED:
        return description, facets
    for step in (merge_duplicates, split_edges, split_faces)[: description.points.shape[1]]:
        repaired = step(description, facets)
        if repaired is not description:
            _check_counts(repaired)
            description = repaired
            facets = ListedFacets(repaired)
    return description, facets


def _without_collapsed_facets(description: Description) -> Description:
    """Let tagged facets list each vertex once, and drop those that have too few left."""
    groups = {}
    for tag, given in description.facet_groups.items():
        rows = without_repeats(given.take(np.flatnonzero(given.counts)))
        groups[tag] = rows.take(np.flatnonzero(rows.counts >= description.points.shape[1]))
    return replace(description, facet_groups=groups)


def _check_counts(description: Description) -> None:
    """Refuse cells with too few vertices or faces to have a volume."""
    dim = description.points.shape[1]
    counts = description.loops.counts
    faces = np.diff(description.cell_offsets)
    if len(faces) == 0:
        raise ValueError("The mesh has no cells: give at least one, with its vertices.")
    short = np.flatnonzero(counts != 2 if dim == 1 else counts < 3)
    if len(short):
        part, needed = (("it", "2"), ("it", "3 or more"), ("a face", "3 or more"))[dim - 1]
        raise ValueError(
            f"Cell {loop_cells(description)[short[0]]} has no volume: {part} has "
            f"{counts[short[0]]} distinct vertices and needs {needed}. Remove it, or correct its "
            "vertices."
        )
    if dim == 3 and faces.min() < 4:
        raise ValueError(
            f"Cell {faces.argmin()} is not closed or has no volume: it has {faces.min()} faces "
            "and needs 4 or more. List all of its faces, or remove it."
        )


def _cut_intervals(description: Description, facets: ListedFacets) -> tuple[Tessellation, Bools]:
    """Return the intervals as simplices, and on which side of each listed facet its cell lies."""
    points = description.points
    simplices = description.loops.values.reshape(-1, 2)
    faces = facets.numbers.reshape(-1, 2)[:, ::-1].copy()
    mesh = Tessellation(points, simplices, np.arange(len(simplices)), faces, {})
    x = points[simplices, 0]
    return mesh, (x < x[:, ::-1]).ravel()


def _cut_polygons(description: Description, facets: ListedFacets) -> tuple[Tessellation, Bools]:
    """Return the polygons' triangles, and on which side of each listed facet its cell lies."""
    points = description.points
    loops = description.loops
    corners, clockwise = triangulate(
        (points[:, 0] + 1j * points[:, 1])[loops.values],
        loops,
        geometric_ranks(points)[loops.values],
        uncertainty(points, loops),
        "Cell {}".format,
    )
    following = successors(loops)
    tails = corners[:, [1, 2, 0]]
    heads = corners[:, [2, 0, 1]]
    faces = np.where(following[tails] == heads, facets.numbers[tails], -1)
    faces = np.where(following[heads] == tails, facets.numbers[heads], faces)
    mesh = Tessellation(points, loops.values[corners], facets.cells[corners[:, 0]], faces, {})
    sides = (loops.values < loops.values[following]) ^ clockwise[facets.cells]
    return mesh, sides


def _face_groups(description: Description, facets: ListedFacets) -> dict[int, Ints]:
    """Return the faces of each facet tag."""
    if not description.facet_groups:
        return {}
    tagged = Ragged.concatenate(description.facet_groups.values())
    found = find_rows(facets.listings.take(facets.first), tagged, len(description.points))
    names = {tag: name for name, tag in description.facet_names.items()}
    face_groups = {}
    start = 0
    for tag, rows in description.facet_groups.items():
        members = found[start : start + len(rows)]
        start = start + len(rows)
        label = f"{tag} ({names[tag]!r})" if tag in names else str(tag)
        if missing := np.count_nonzero(members < 0):
            leave_out(_NOT_FACETS, f"{missing} of the {len(rows)} facets with tag {label}")
        elif len(rows) == 0:
            leave_out(_COLLAPSED, label)
        face_groups[tag] = unique(members[members >= 0])
    return face_groups
