"""VTK files, XML and legacy. VTK reads them; what goes in and what comes out is checked."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.formats.child import grids
from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.shapes import CORNERS, Shape
from dolfinx_stvem.formats.elements.tag_arrays import TagChooser, TagSources
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.parsing.errors import (
    PlaceFunction,
    checked_lists,
    damaged,
    refuse_any,
    zero_based,
)
from dolfinx_stvem.formats.parsing.streams import finite_coordinates
from dolfinx_stvem.formats.vtk import legacy, xml
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.arrays import Ints, Ragged
from dolfinx_stvem.util.optional import require

_LINEAR_TYPES = {
    1: Shape.POINT,
    3: Shape.LINE,
    4: Shape.LINE,  # a polyline, if it has one segment
    5: Shape.TRIANGLE,
    7: Shape.POLYGON,
    8: Shape.QUADRILATERAL,
    9: Shape.QUADRILATERAL,
    10: Shape.TETRAHEDRON,
    11: Shape.HEXAHEDRON,
    12: Shape.HEXAHEDRON,
    13: Shape.PRISM,
    14: Shape.PYRAMID,
    15: Shape.PENTAGONAL_PRISM,
    16: Shape.HEXAGONAL_PRISM,
    42: Shape.POLYHEDRON,
}
#: Quadratic, Lagrange and Bézier cells. Empty cells and clouds of points are ignored.
_OTHER_TYPES = {
    Shape.POINT: (0, 2),
    Shape.LINE: (21, 35, 68, 75),
    Shape.TRIANGLE: (22, 34, 69, 76),
    Shape.QUADRILATERAL: (23, 28, 30, 70, 77),
    Shape.TETRAHEDRON: (24, 71, 78),
    Shape.HEXAHEDRON: (25, 29, 33, 72, 79),
    Shape.PRISM: (26, 31, 32, 73, 80),
    Shape.PYRAMID: (27, 37, 74, 81),
}
_BEZIER_TYPES = range(75, 82)
_SHAPES = np.full(256, -1)
_SHAPES[list(_LINEAR_TYPES)] = list(_LINEAR_TYPES.values())
for _shape, _types in _OTHER_TYPES.items():
    _SHAPES[list(_types)] = _shape

#: Pixels and voxels list their corners row by row: these positions swap to make loops.
_SWAPS = {8: (2,), 11: (2, 6)}


def read(path: Path, tag_sources: TagSources) -> Description:
    """Read a grid of any cells. An array of integers on them may become their tags."""
    require("vtkmodules", "io")
    data = path.read_bytes()
    source = legacy.prepare(data) if legacy.is_legacy(data) else xml.prepare(data)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh")
        copy.write_bytes(source.data)
        grid = isolated(grids.vtk, copy, source.kind, place=source.extent)
    points = finite_coordinates(grid["points"], lambda i: f"{source.points}, point {i // 3}")
    elements = _elements_of(grid, len(points), source.cells)
    count = len(elements.shapes)
    for name, values in grid["data"].items():
        if len(values) != count:
            raise damaged(source.extent, f"{name} has {len(values)} values for {count} cells")
    chooser = TagChooser(tag_sources, elements.dim)
    chooser.tag(elements, grid["data"])
    chooser.finish()
    return elements.describe(points)


def _elements_of(grid: dict[str, Any], num_points: int, place: str) -> Elements:
    """Check and convert the cells that VTK has read at a place."""

    def locate(cell: int) -> str:
        return f"{place}, cell {cell}"

    types = grid["types"]
    nodes = _ragged(grid["cells"], num_points, locate)
    if len(types) != len(nodes):
        raise damaged(place, f"there are {len(nodes)} cells, but {len(types)} cell types")
    elements = _elements(types, nodes, locate)
    _add_faces(elements, grid, num_points, locate)
    return elements


def _ragged(arrays: tuple[Ints, Ints], bound: int, locate: PlaceFunction) -> Ragged:
    """Check VTK's offsets, and that its indices lie below a bound."""
    rows = checked_lists(*arrays, locate)
    zero_based(rows.values, bound, 0, lambda i: locate(int(rows.rows[i])))
    return rows


def _elements(types: Ints, nodes: Ragged, locate: PlaceFunction) -> Elements:
    """Make elements from VTK's cell types and their nodes."""
    shapes = _SHAPES[types]
    counts = nodes.counts
    unknown = (shapes < 0) | ((types == 4) & (counts > 2))
    if unknown.any():
        cell = int(np.argmax(unknown))
        raise ValueError(
            f"{locate(cell)}: the cell type {types[cell]} is not supported. Cut such cells up, for "
            "example with ParaView's filters Triangulate or Tetrahedralize."
        )
    refuse_any(
        np.isin(types, list(_LINEAR_TYPES)) & (CORNERS[shapes] > 0) & (counts != CORNERS[shapes]),
        locate,
        lambda i: f"a {Shape(shapes[i]).name.lower()} has {counts[i]} vertices",
    )
    refuse_any((types == 0) & (counts > 0), locate, lambda _: "a cell with vertices has no type")
    for code, positions in _SWAPS.items():
        first = nodes.offsets[:-1][types == code, None] + positions
        nodes.values[first], nodes.values[first + 1] = nodes.values[first + 1], nodes.values[first]
    if np.any(types == 0):  # give each a vertex, so that it is a point and keeps its number
        values = np.insert(nodes.values, nodes.offsets[:-1][types == 0], 0)
        nodes = Ragged.from_counts(values, counts + (types == 0))
    elements = Elements(shapes, nodes)
    elements.check(locate)
    if np.isin(types, _BEZIER_TYPES).any():
        elements.order = None
    return elements


def _add_faces(
    elements: Elements, grid: dict[str, Any], num_points: int, locate: PlaceFunction
) -> None:
    """Fill in the faces of the polyhedra."""
    cells = np.flatnonzero(elements.shapes == Shape.POLYHEDRON)
    if len(cells) == 0:
        return
    if "faces" not in grid or len(grid["cell_faces"][1]) <= cells[-1] + 1:
        raise damaged(locate(int(cells[-1])), "a polyhedron has no faces")
    cell_faces = _ragged(grid["cell_faces"], len(grid["faces"][1]) - 1, locate)

    def locate_face(face: int) -> str:
        return locate(int(cell_faces.rows[cell_faces.values == face].max(initial=0)))

    faces = _ragged(grid["faces"], num_points, locate_face)
    refuse_any(faces.counts < 3, locate_face, lambda _: "a face has fewer than 3 vertices")
    polyhedron_faces = cell_faces.take(cells)
    refuse_any(
        polyhedron_faces.counts == 0,
        lambda i: locate(int(cells[i])),
        lambda _: "a polyhedron has no faces",
    )
    elements.faces = faces.take(polyhedron_faces.values)
    elements.face_counts = polyhedron_faces.counts
