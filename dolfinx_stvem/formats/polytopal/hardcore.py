"""The formats of HArDCore and the FVCA benchmarks: ``.typ2`` in 2D and RF in 3D."""

import re
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats import unsupported
from dolfinx_stvem.formats.elements.listing import polygons, polyhedra
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file, refuse_any
from dolfinx_stvem.formats.parsing.streams import TextStream
from dolfinx_stvem.formats.parsing.text import line_at, read_text, without_comments
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.arrays import Floats, Ints

_NEXT_BLOCK = re.compile(rb"centers|centres|all edges|edges")


def read_typ2(path: Path) -> Description:
    """Read the blocks ``vertices`` and ``cells``, and ignore the centres or edges after them."""
    text = without_comments(read_text(path)).lower()
    vertices = _keyword(text, rb"vertices", 0, "Vertices")
    cells = _keyword(text, rb"c(?:ells|ontrol\s+volumes)", vertices.end(), "cells")
    stream = TextStream(text, vertices.end(), cells.start())
    points = stream.reals(stream.count("vertices", 2), 2)
    stream.finish()

    rest = _NEXT_BLOCK.search(text, cells.end())
    stream = TextStream(text, cells.end(), rest.start() if rest else None)
    heads = stream.lists(stream.count("cells", 4))
    stream.finish()
    return polygons(*stream.lists_at(heads, len(points), 1)).describe(points)


def read_rf(path: Path) -> Description:
    """Read a pair of ``.node`` and ``.ele`` files, given either."""
    node_file = _paired_file(path, ".node")
    ele_file = _paired_file(path, ".ele")
    ele_text = without_comments(read_text(ele_file))
    _refuse_simplices(ele_file, ele_text)
    with errors_in_file(node_file):
        points, base = _rf_points(TextStream(without_comments(read_text(node_file))))
    with errors_in_file(ele_file):
        stream = TextStream(ele_text)
        heads, face_counts = _rf_cells(stream)
        faces, locate = stream.lists_at(heads, len(points), base)
        polygons(faces, locate)  # refuses a face of two vertices
        return polyhedra(faces, face_counts).describe(points)


def _keyword(text: bytes, pattern: bytes, start: int, name: str) -> re.Match[bytes]:
    """Find the next keyword that must be in the file."""
    match = re.compile(pattern).search(text, start)
    if match is None:
        raise damaged(line_at(text, len(text)), f"the file ends before the keyword {name!r}")
    return match


def _paired_file(path: Path, suffix: str) -> Path:
    """Find the file of a pair that has the suffix, in any letter case."""
    if path.suffix.lower() == suffix:
        return path
    for spelling in (suffix, suffix.upper(), suffix.title()):
        if path.with_suffix(spelling).is_file():
            return path.with_suffix(spelling)
    raise FileNotFoundError(
        f"{path.with_suffix(suffix)} does not exist. An RF mesh is a pair of files: put it "
        f"beside {path.name}."
    )


def _refuse_simplices(path: Path, text: bytes) -> None:
    """Refuse a file of Triangle or TetGen, whose header gives the nodes of each cell."""
    header = text.split(None, 2)
    if header[1:2] in ([b"3"], [b"6"]):
        unsupported.refuse(path, unsupported.TRIANGLE)
    if header[1:2] in ([b"4"], [b"10"]):
        unsupported.refuse(path, unsupported.TETGEN)


def _rf_points(stream: TextStream) -> tuple[Floats, int]:
    """Read the coordinates, and the number of the first vertex."""
    count = stream.count("vertices", 4)
    dim, attributes, markers = stream.integers(3).tolist()
    if count == 0 or dim != 3 or attributes < 0 or markers not in (0, 1):
        raise damaged(stream.place(0), "the header is not 'count 3 0 0'")
    width = 4 + attributes + markers
    locate = stream.locator(stride=width)
    table = stream.reals(count, width)
    stream.finish()
    base = int(table[:, 0].min() == 1)
    order = np.argsort(table[:, 0], kind="stable")
    refuse_any(
        table[order, 0] != base + np.arange(count),
        lambda i: locate(int(order[i])),
        lambda i: f"vertex {table[order[i], 0]:.0f} stands where vertex {base + i} is due",
    )
    return table[order, 1:4], base


def _rf_cells(stream: TextStream) -> tuple[Ints, Ints]:
    """Return the position of each face's vertex list, and the number of faces of each cell."""
    count = stream.count("cells", 2)
    if stream.integers(1)[0] != 0:
        raise damaged(stream.place(1), "the header is not 'count 0'")
    return _rf_lines(stream, count) or _rf_records(stream, count)


def _rf_lines(stream: TextStream, count: int) -> tuple[Ints, Ints] | None:
    """Read the cells at once, if every record is a line of its own and all counts agree."""
    starts, lengths = stream.lines()
    cells = np.flatnonzero(lengths == 2)
    faces = lengths > 2
    if not 0 < len(cells) == count or cells[0] != 0 or lengths.min() < 2:
        return None
    face_counts = np.diff(cells, append=len(starts)) - 1
    sizes = stream.values[starts + 1]
    if np.any(sizes[cells] != face_counts) or np.any(sizes[faces] != lengths[faces] - 2):
        return None
    return (starts[faces] + 1, face_counts) if face_counts.all() else None


def _rf_records(stream: TextStream, count: int) -> tuple[Ints, Ints]:
    """Read the cells one by one, wherever the lines break."""
    heads = []
    face_counts = []
    values = stream.values.data
    for _ in range(count):
        stream.position += 2
        faces = values[stream.position - 1] if stream.position <= stream.end else 0
        if not 1 <= faces <= stream.end or faces % 1:
            problem = "a cell with its number of faces is due"
            raise damaged(stream.place(stream.position - 1), problem)
        face_counts.append(int(faces))
        heads += stream.lists(int(faces), skip=1)
    stream.finish()
    return np.array(heads, dtype=np.int64), np.array(face_counts, dtype=np.int64)
