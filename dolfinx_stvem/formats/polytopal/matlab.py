"""MATLAB files with the variables of PolyMesher, mVEM or Sutton's code."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.formats.child import arrays
from dolfinx_stvem.formats.elements.listing import Elements, polygons, polyhedra
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.parsing.errors import PlaceFunction, damaged, refuse_any, zero_based
from dolfinx_stvem.formats.parsing.streams import finite_coordinates, whole_numbers
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ragged, offsets_of

_VARIABLES = (
    ("node3", "elem3"),
    ("node", "elem"),
    ("node", "element"),
    ("nodes", "elements"),
    ("vertices", "elements"),
)
_SOLIDS = {4: Shape.TETRAHEDRON, 8: Shape.HEXAHEDRON}

_OTHER_MESHES = "The further mesh(es) in {} are left out. Save each mesh in a file of its own."


def read(path: Path) -> Description:
    """Read the coordinates and the cells, whose indices count from 1."""
    size = _check_records(path)
    variables = isolated(arrays.matlab, path, place=f"bytes 128 to {size}")
    point_name, cell_name = _choose(list(variables))
    x = variables[point_name]
    cells = variables[cell_name]
    if x.dtype.kind not in "iuf" or x.ndim != 2 or not 1 <= x.shape[1] <= 3:
        raise ValueError(
            f"{point_name} must be a real matrix with one row of 1 to 3 coordinates per vertex, "
            f"but has the size {x.shape} and the type {x.dtype}."
        )
    points = finite_coordinates(x, lambda i: f"{point_name}({i // x.shape[1] + 1}, :)")
    if cells.size == 0:
        raise ValueError(f"{cell_name} has no cells. Generate the mesh before you save it.")
    return _elements(cells, cell_name, points).describe(points)


def _check_records(path: Path) -> int:
    """Refuse other versions of the format and a file that is cut short. Returns its size."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(128)
        order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[124:])
        if order is None:
            problem = "this is not a MAT-file of version 5 to 7"
            if header.startswith(b"MATLAB 7.3"):
                problem = "MAT-files of version 7.3 are not supported"
            raise ValueError(
                f"byte 0: {problem}. Save it again in MATLAB or Octave with save(FILE, '-v7')."
            )
        while tag := file.read(8):
            start = file.tell() - len(tag)
            length = struct.unpack(order + "II", tag)[1] if len(tag) == 8 else size
            if file.seek(length, 1) > size:
                raise damaged(f"byte {start}", "the file ends within the variable that starts here")
    return size


def _choose(names: list[str]) -> tuple[str, str]:
    """Name the variables with the points and the cells, which may be fields of a structure."""
    spelling = {name.lower(): name for name in names}
    meshes = [
        (spelling[prefix + points], spelling[prefix + cells])
        for prefix in sorted({name[: name.find(".") + 1] for name in spelling})
        for points, cells in _VARIABLES
        if prefix + points in spelling and prefix + cells in spelling
    ]
    if meshes:
        leave_out(_OTHER_MESHES, *(repr(cells) for _, cells in meshes[1:]))
        return meshes[0]
    raise ValueError(
        f"The file has the variables {names}, but no mesh. Save it as Node and Element, node and "
        "elem, node3 and elem3, or vertices and elements."
    )


def _elements(cells: Array, name: str, points: Floats) -> Elements:
    """Read the cells from a matrix, or from a cell array of loops or of lists of faces."""
    if cells.dtype != object:
        loops, locate = _loops(cells, lambda i: f"{name}({i + 1}, :)", len(points))
        sizes = loops.counts
        spread = np.ptp(points, axis=0)
        solid = len(spread) == 3 and spread.min() > 1e-10 * spread.max()
        if np.all(sizes == 2):
            return Elements(np.full(len(loops), Shape.LINE), loops)
        if solid and np.all(sizes == sizes[0]) and sizes[0] in _SOLIDS:
            return Elements(np.full(len(loops), _SOLIDS[sizes[0]]), loops)
        return polygons(loops, locate)

    items = cells.ravel(order="F")
    if not any(_lists_faces(item) for item in items[:1]):
        return polygons(*_loops(items, lambda i: f"{name}{{{i + 1}}}", len(points)))
    wrong = np.array([not _lists_faces(item) for item in items])
    refuse_any(wrong, lambda i: f"{name}{{{i + 1}}}", lambda _: "a list of faces is due")
    lists = [item.ravel() if item.dtype == object else _unpadded_rows(item) for item in items]
    counts = np.array([len(faces) for faces in lists])
    firsts = offsets_of(counts)
    faces, locate = _loops(
        [face for faces in lists for face in faces],
        lambda i: f"{name}{{{np.searchsorted(firsts, i, side='right')}}}",
        len(points),
    )
    polygons(faces, locate)  # refuses a face of two vertices
    return polyhedra(faces, counts)


def _lists_faces(item: Any) -> bool:
    """Tell whether an entry of a cell array is a cell array, or a matrix with several rows."""
    if not isinstance(item, np.ndarray) or item.ndim != 2 or item.size == 0:
        return False
    return item.dtype == object or (item.dtype.kind in "iuf" and min(item.shape) > 1)


def _is_index(matrix: Array) -> Bools:
    """Mark all entries but the zeros or NaNs that fill up the end of each row."""
    filled = (matrix != 0) & ~np.isnan(matrix)
    return np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]


def _unpadded_rows(matrix: Array) -> list[Array]:
    return [row[keep] for row, keep in zip(matrix, _is_index(matrix), strict=True)]


def _loops(rows: Any, locate_row: PlaceFunction, num_points: int) -> tuple[Ragged, PlaceFunction]:
    """Read vertex lists from a matrix or a sequence of vectors, with the place of each vertex."""
    if isinstance(rows, np.ndarray) and rows.dtype != object:
        if rows.dtype.kind not in "iuf" or rows.ndim != 2:
            raise damaged(locate_row(0), "a list of vertices is due")
        keep = _is_index(rows)
        values = rows[keep]
        counts = keep.sum(axis=1)
    else:
        counts = np.array([_vector_size(row) for row in rows])
        values = np.concatenate([row.ravel() for row in rows]) if counts.all() else counts
    refuse_any(counts == 0, locate_row, lambda _: "a list of vertices is due")
    offsets = offsets_of(counts)

    def locate(i: int) -> str:
        return locate_row(int(np.searchsorted(offsets, i, side="right")) - 1)

    return Ragged(zero_based(whole_numbers(values, locate), num_points, 1, locate), offsets), locate


def _vector_size(item: Any) -> int:
    """Return the length of a vector of numbers, and 0 for anything else."""
    is_numeric = isinstance(item, np.ndarray) and item.dtype.kind in "iuf"
    return item.size if is_numeric and item.size in item.shape else 0
