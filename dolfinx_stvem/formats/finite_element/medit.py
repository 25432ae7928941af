"""Medit files of Mmg, FreeFEM and others, which meshio reads. References are the tags."""

import re
import tempfile
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.child import arrays
from dolfinx_stvem.formats.elements.listing import Elements, uniform_elements
from dolfinx_stvem.formats.elements.shapes import CORNERS, Shape
from dolfinx_stvem.formats.isolation import isolated
from dolfinx_stvem.formats.parsing.errors import damaged, zero_based
from dolfinx_stvem.formats.parsing.streams import finite_coordinates, token_offsets
from dolfinx_stvem.formats.parsing.text import line_at, normalise, without_comments
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.arrays import NO_INDICES, Ints
from dolfinx_stvem.util.optional import require

#: The keyword of each shape, and what meshio calls it.
_SHAPES = {
    Shape.LINE: (b"Edges", "line"),
    Shape.TRIANGLE: (b"Triangles", "triangle"),
    Shape.QUADRILATERAL: (b"Quadrilaterals", "quad"),
    Shape.TETRAHEDRON: (b"Tetrahedra", "tetra"),
    Shape.PYRAMID: (b"Pyramids", "pyramid"),
    Shape.PRISM: (b"Prisms", "wedge"),
    Shape.HEXAHEDRON: (b"Hexahedra", "hexahedron"),
}
_SYNONYMS = {b"Hexaedra": b"Hexahedra", b"Pentahedra": b"Prisms", b"Quadrangles": b"Quadrilaterals"}
_KEYWORD = re.compile(rb'"[^"\n]*"|(?<!\S)(?!(?:nan|inf)\b)([a-z]\w*)', re.I)
_HIGHER_ORDER = re.compile(
    rb"(Triangles|Quadrilaterals|Tetrahedra|Pyramids|Prisms|Hexahedra)[pq]\d"
)
#: A binary file ends with the code of ``End``, in either byte order, and maybe an offset of 0.
_BINARY_END = re.compile(rb"(6\0\0\0|\0\0\0006)(\0{4}){0,2}\Z")


def read(path: Path) -> Description:
    """Read a mesh of first order, as text or binary."""
    require("meshio", "io")
    data = path.read_bytes()
    binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    if binary and not _BINARY_END.search(data[-12:]):
        raise damaged(f"byte {len(data)}", "the file ends without the keyword End")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.meshb" if binary else "mesh.mesh")
        copy.write_bytes(data if binary else _canonical_text(normalise(data)))
        x, blocks = isolated(arrays.medit, copy, place=f"bytes 0 to {len(data)}")
    points = finite_coordinates(x, lambda i: f"Vertices, item {i // x.shape[1] + 1}")

    parts = []
    shapes = {name: shape for shape, (_, name) in _SHAPES.items()}
    for name, nodes, _ in blocks:
        parts.append(_elements(shapes[name], nodes + 1, len(points)))
    elements = Elements.concatenate(parts)
    elements.tag(np.concatenate([NO_INDICES, *(references for *_, references in blocks)]))
    return elements.describe(points)


def _elements(shape: Shape, nodes: Ints, num_points: int) -> Elements:
    def locate(i: int) -> str:
        return f"{_SHAPES[shape][0].decode()}, item {i // nodes.shape[1] + 1}"

    return uniform_elements(shape, zero_based(nodes, num_points, 1, locate))


def _canonical_text(text: bytes) -> bytes:
    """Check the counts, and write the sections of the mesh in the one way that meshio reads.

    meshio takes the coordinates of version 1 in single precision, and stops at keywords that it
    does not know.
    """
    text = without_comments(text, (b"#",))
    widths = {keyword: CORNERS[shape] + 1 for shape, (keyword, _) in _SHAPES.items()}
    words = list(_KEYWORD.finditer(text))
    sections = []
    dim = 3
    for word, end in zip(words, [*(word.start() for word in words), len(text)][1:], strict=True):
        keyword = (word[1] or b"").capitalize()
        keyword = _SYNONYMS.get(keyword, keyword)
        if _HIGHER_ORDER.fullmatch(keyword):
            raise _higher_order(line_at(text, word.start()))
        if keyword == b"End":
            break
        if keyword not in (b"Dimension", b"Vertices", *widths):
            continue
        count, *rest = text[word.end() : end].split(None, 1) or [b""]
        if not re.fullmatch(rb"[23]" if keyword == b"Dimension" else rb"\d{1,18}", count):
            raise damaged(line_at(text, word.start()), f"{keyword.decode()} lacks a usable count")
        if keyword == b"Dimension":
            dim = int(count)
            continue
        numbers = b"".join(rest).replace(b"D", b"e").replace(b"d", b"e")
        expected = int(count) * int(widths.get(keyword, dim + 1))
        found = len(token_offsets(numbers))
        if keyword in widths and found > 1.5 * expected > 0 and found % int(count) == 0:
            raise _higher_order(line_at(text, word.start()))  # as Gmsh writes quadrilaterals
        if found != expected:
            problem = f"{int(count)} {keyword.decode()} need {expected} numbers, but {found} follow"
            raise damaged(line_at(text, word.start()), problem)
        sections.append(b"%b\n%b\n%b\n" % (keyword, count, numbers))
    if len(sections) < 2:
        raise damaged(line_at(text, len(text)), "the file ends before its vertices and cells")
    return b"MeshVersionFormatted 2\nDimension %d\n%bEnd\n" % (dim, b"".join(sections))


def _higher_order(place: str) -> ValueError:
    return ValueError(
        f"{place}: Medit's elements of higher order are not supported. Save the mesh from Gmsh as "
        "an .msh file, or convert it with `gmsh FILE -save -o NEW.msh`."
    )
