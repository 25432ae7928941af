"""The cutting of the polytopes of a :class:`Description` into simplices, each cell by itself."""

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description, Tessellation
from dolfinx_stvem.geometry.listed.loops import (
    ListedFacets,
    geometric_ranks,
    successors,
    uncertainty,
)
from dolfinx_stvem.geometry.tessellation.polygons import triangulate
from dolfinx_stvem.geometry.tessellation.polyhedra import Cut, cut_polyhedra


def cut_cells(description: Description, facets: ListedFacets) -> Cut:
    """Cut intervals, simple polygons or polyhedra into simplices, in the order of the cells.

    The simplices of a cell do not depend on the other cells of the description.

    Raises:
        ValueError: If a cell is not a valid polytope.
    """
    dim = description.points.shape[1]
    return (_cut_intervals, _cut_polygons, cut_polyhedra)[dim - 1](description, facets)


def _cut_intervals(description: Description, facets: ListedFacets) -> Cut:
    points = description.points
    simplices = description.loops.values.reshape(-1, 2)
    faces = facets.numbers.reshape(-1, 2)[:, ::-1].copy()
    mesh = Tessellation(points, simplices, np.arange(len(simplices)), faces, facets.point_keys)
    x = points[simplices, 0]
    return Cut(mesh, (x < x[:, ::-1]).ravel())


def _cut_polygons(description: Description, facets: ListedFacets) -> Cut:
    points = description.points
    loops = description.loops
    corners, clockwise = triangulate(
        (points[:, 0] + 1j * points[:, 1])[loops.values],
        loops,
        geometric_ranks(points)[loops.values],
        uncertainty(points, loops),
        lambda cell: f"Cell {description.numbers_of_cells[cell]}",
    )
    following = successors(loops)
    tails = corners[:, [1, 2, 0]]
    heads = corners[:, [2, 0, 1]]
    faces = np.where(following[tails] == heads, facets.numbers[tails], -1)
    faces = np.where(following[heads] == tails, facets.numbers[heads], faces)
    cells = facets.cells[corners[:, 0]]
    mesh = Tessellation(points, loops.values[corners], cells, faces, facets.point_keys)
    return Cut(mesh, (loops.values < loops.values[following]) ^ clockwise[facets.cells])
