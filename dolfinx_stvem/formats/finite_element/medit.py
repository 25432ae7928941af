"""Medit files of Mmg, FreeFEM and others, as text or binary. References are the tags."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements, uniform_elements
from dolfinx_stvem.formats.elements.shapes import CORNERS, Shape
from dolfinx_stvem.formats.parsing.errors import PlaceFunction, damaged, zero_based
from dolfinx_stvem.formats.parsing.streams import (
    BinaryStream,
    TextStream,
    finite_coordinates,
    whole_numbers,
)
from dolfinx_stvem.formats.parsing.text import line_at, normalise, without_comments
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import NO_INDICES, Array

_SHAPES = {
    "Edges": Shape.LINE,
    "Triangles": Shape.TRIANGLE,
    "Quadrilaterals": Shape.QUADRILATERAL,
    "Tetrahedra": Shape.TETRAHEDRON,
    "Prisms": Shape.PRISM,
    "Hexahedra": Shape.HEXAHEDRON,
    "Pyramids": Shape.PYRAMID,
}
_SYNONYMS = {"Hexaedra": "Hexahedra", "Pentahedra": "Prisms", "Quadrangles": "Quadrilaterals"}
_KEYWORD = re.compile(rb'"[^"\n]*"|(?<!\S)(?!(?:nan|inf)\b)([a-z]\w*)', re.I)
_HIGHER_ORDER = re.compile(rf"({'|'.join(_SHAPES)})[pq]\d")
#: The sections that describe the file, steer a mesher or hold a field. Nothing is lost with them.
_AUXILIARY = re.compile(
    r"MeshVersionFormatted|Identifier|Geometry|MeshSupportOfVertices|BoundingBox|Time|Iterations"
    r"|AngleOfCornerBound|Corners|Ridges|Hvertices|SubDomainFrom\w+|\w+Ordering|\w+GID"
    r"|(Required|Parallel|Normal|Tangent|Metric|[DI]?SolAt|HOSolAt|Vertex|VerticesOn|Coarse)\w*"
    r"|\w+On(Geometric|Support)\w+",
    re.I,
)

#: The keywords of a binary file.
_CODES = dict(zip([5, 6, 7, 8, 9, 10, 49], _SHAPES, strict=True))
_CODES |= {3: "Dimension", 4: "Vertices", 46: "Polyhedra", 47: "Polygons", 54: "End"}
_HIGHER_ORDER_CODES = (24, 25, 27, 30, 33, *range(86, 94), *range(96, 104))

_UNSUPPORTED = (
    "The section(s) {} are left out, as they are not supported. If they list cells, check the "
    "spelling of the keyword, or save the mesh as a .vtu file."
)


class _Section(NamedTuple):
    """A list of vertices or elements.

    Attributes:
        keyword: What the section lists.
        rows: The coordinates or the vertices of each item.
        references: The reference of each item.
        locate: The place of each item.
    """

    keyword: str
    rows: Array
    references: Array
    locate: PlaceFunction

    def locate_number(self, index: int) -> str:
        """Return the place of an entry of ``rows``."""
        return self.locate(index // self.rows.shape[1])


def read(path: Path) -> Description:
    """Read a mesh of first order. Only its vertices and elements are taken."""
    data = path.read_bytes()
    if data[:4] in (b"\1\0\0\0", b"\0\0\0\1"):
        sections = list(_binary_sections(data))
        cut_at = None  # its sections have led to End
    else:
        text = without_comments(normalise(data), (b"#",))
        sections = list(_text_sections(text))
        cut_at = None if text.rstrip()[-3:].lower() == b"end" else line_at(text, len(text))
    vertices = [section for section in sections if section.keyword == "Vertices"]
    blocks = [section for section in sections if section.keyword != "Vertices"]
    if not vertices or not blocks:
        if cut_at:
            raise damaged(cut_at, "the file ends before its vertices and cells")
        raise ValueError("The file has no cells. Generate the mesh before you save it.")
    if len(vertices) > 1:
        raise damaged(vertices[1].locate(0), "the vertices are listed a second time")
    points = finite_coordinates(vertices[0].rows, vertices[0].locate_number)

    parts = []
    references = [NO_INDICES]
    for block in blocks:
        nodes = whole_numbers(block.rows, block.locate_number)
        nodes = zero_based(nodes, len(points), 1, block.locate_number)
        parts.append(uniform_elements(_SHAPES[block.keyword], nodes))
        references.append(whole_numbers(block.references, block.locate))
    elements = Elements.concatenate(parts)
    elements.tag(np.concatenate(references))
    return elements.describe(points)


def _text_sections(text: bytes) -> Iterator[_Section]:
    """Read the vertices and elements of a text file, in double precision whatever its version."""
    words = list(_KEYWORD.finditer(text))
    dim = 3
    for word, end in zip(words, [*(word.start() for word in words), len(text)][1:], strict=True):
        keyword = (word[1] or b"").decode().capitalize()
        keyword = _SYNONYMS.get(keyword, keyword)
        place = line_at(text, word.start())
        if keyword == "End":
            return
        if _HIGHER_ORDER.fullmatch(keyword):
            raise _higher_order(place)
        if keyword not in ("Dimension", "Vertices", *_SHAPES):
            has_items = re.match(rb"\s*[1-9]", text[word.end() : end])
            if keyword and has_items and not _AUXILIARY.fullmatch(keyword):
                leave_out(_UNSUPPORTED, word[1].decode())
            continue
        stream = TextStream(text, word.end(), end)
        count = int(stream.integers(1)[0])
        if keyword == "Dimension":
            dim = _dimension(count, place)
            continue
        width = 1 + _row_size(keyword, dim)
        expected = count * width
        found = stream.end - 1
        if keyword in _SHAPES and found > 1.5 * expected > 0 and found % count == 0:
            raise _higher_order(place)  # as Gmsh writes quadrilaterals
        if found != expected:
            raise damaged(place, f"{count} {keyword} need {expected} numbers, but {found} follow")
        locate = stream.locator(stride=width)
        table = stream.take(expected, "f8").reshape(count, width)
        yield _Section(keyword, table[:, :-1], table[:, -1], locate)


def _binary_sections(data: bytes) -> Iterator[_Section]:
    """Read the vertices and elements of a binary file.

    Each keyword is followed by the position of the next. The version gives the sizes of numbers.
    """
    stream = BinaryStream(data, 4, len(data), "<" if data[0] else ">")
    version = int(stream.integers(1)[0])
    if not 1 <= version <= 4:
        raise damaged("byte 4", f"there is no version {version} of the format")
    real = "f4" if version == 1 else "f8"
    offset = "i8" if version >= 3 else "i4"
    integer = "i8" if version == 4 else "i4"
    dim = 3
    while True:
        place = stream.place(stream.position)
        code = int(stream.integers(1)[0])
        keyword = _CODES.get(code, "")
        if keyword == "End":
            return
        if code in _HIGHER_ORDER_CODES:
            raise _higher_order(place)
        following = int(stream.integers(1, offset)[0])
        if keyword == "Dimension":
            dim = _dimension(int(stream.integers(1)[0]), place)
        elif keyword == "Vertices" or keyword in _SHAPES:
            number = real if keyword == "Vertices" else integer
            record = f"({_row_size(keyword, dim)},){number},{integer}"
            count = stream.count(keyword, stream.width(record), integer)
            locate = stream.locator(record)
            records = stream.take(count, record)
            yield _Section(keyword, records["f0"], records["f1"], locate)
        elif stream.position <= following < stream.end:
            if keyword:
                leave_out(_UNSUPPORTED, keyword)
            stream.position = following
        else:
            raise damaged(place, f"the section {code} does not lead to a next one")


def _row_size(keyword: str, dim: int) -> int:
    """Count the numbers of an item before its reference."""
    return dim if keyword == "Vertices" else int(CORNERS[_SHAPES[keyword]])


def _dimension(dim: int, place: str) -> int:
    if dim not in (2, 3):
        raise damaged(place, f"the Dimension is {dim}, and not 2 or 3")
    return dim


def _higher_order(place: str) -> ValueError:
    return ValueError(
        f"{place}: Medit's elements of higher order are not supported. Save the mesh from Gmsh as "
        "an .msh file, or convert it with `gmsh FILE -save -o NEW.msh`."
    )
