"""The blocks of an Exodus file: their types of elements, and the order of nodes and sides."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dolfinx_stvem.formats.elements.listing import Elements, polygons, polyhedra, uniform_elements
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.exodus.netcdf import Dataset, decoded
from dolfinx_stvem.formats.parsing.errors import (
    PlaceFunction,
    checked_lists,
    damaged,
    zero_based,
)
from dolfinx_stvem.formats.parsing.streams import whole_numbers
from dolfinx_stvem.util.arrays import Ints, Ragged, offsets_of

#: How the name of a type starts.
_SHAPES = {
    "SPHERE|CIRCLE|PARTICLE|POINT|NODE": Shape.POINT,
    r"BAR|BEAM|TRUSS|ROD|EDGE|LINE|SHELL_?LINE": Shape.LINE,
    "TRI": Shape.TRIANGLE,
    "QUAD": Shape.QUADRILATERAL,
    "NSIDED": Shape.POLYGON,
    "TET": Shape.TETRAHEDRON,
    "PYR": Shape.PYRAMID,
    "WEDGE|PRISM|PENTA": Shape.PRISM,
    "HEX": Shape.HEXAHEDRON,
    "NFACED": Shape.POLYHEDRON,
}
_SHELLS = {2: Shape.LINE} | dict.fromkeys([3, 6, 7], Shape.TRIANGLE)

_PRISM = [*range(9), 12, 13, 14, 9, 10, 11]
_HEXAHEDRON = [*range(12), *range(16, 20), *range(12, 16)]
#: The nodes that give an element its shape, in the order of VTK. Those of bubble functions do not.
_NODES: dict[Shape, Mapping[int, Sequence[int]]] = {
    Shape.TRIANGLE: {3: range(3), 4: range(3), 6: range(6), 7: range(6)},
    Shape.QUADRILATERAL: {4: range(4), 5: range(4), 8: range(8), 9: range(9)},
    Shape.TETRAHEDRON: dict.fromkeys([4, 5, 8], range(4))
    | dict.fromkeys([10, 11, 14, 15], range(10)),
    Shape.PYRAMID: {5: range(5), 13: range(13)} | dict.fromkeys([14, 18, 19], range(14)),
    Shape.PRISM: {6: range(6), 18: [*_PRISM, 15, 16, 17]} | dict.fromkeys([15, 16, 20, 21], _PRISM),
    Shape.HEXAHEDRON: dict.fromkeys([8, 9], range(8))
    | {20: _HEXAHEDRON, 27: [*_HEXAHEDRON, 23, 24, 25, 26, 21, 22, 20]},
}

#: The face in ``shapes.FACES`` that each side of a solid is.
SIDES = {
    Shape.TETRAHEDRON: [1, 2, 3, 0],
    Shape.PYRAMID: [1, 2, 3, 4, 0],
    Shape.PRISM: [2, 3, 4, 0, 1],
    Shape.HEXAHEDRON: [2, 3, 4, 5, 0, 1],
}


class Block(NamedTuple):
    """Elements of one type.

    Attributes:
        kind: The name of the type, in upper case.
        size: The number of elements.
        elements: The elements, or None if their type is not supported.
    """

    kind: str
    size: int
    elements: Elements | None


def read_block(file: Dataset, index: int, num_points: int) -> Block:
    """Read the block at a position in the file, which counts from 1."""
    name = f"facconn{index}" if f"facconn{index}" in file.variables else f"connect{index}"
    size = file.dimensions.get(f"num_el_in_blk{index}", 0)
    if size == 0:
        return Block("NULL", 0, Elements.concatenate([]))
    kind = decoded(file.attributes[name].get("elem_type", b"")).upper()
    shape = next((shape for start, shape in _SHAPES.items() if re.match(start, kind)), None)
    if shape is None and kind.startswith("SHELL"):
        shape = _SHELLS.get(file.variables[name].shape[-1], Shape.QUADRILATERAL)
    if shape is None:
        return Block(kind, size, None)
    if shape == Shape.POLYHEDRON:
        faces = _faces(file, num_points)
        cell_faces = _lists(file, name, f"ebepecnt{index}", len(faces))
        elements = polyhedra(faces.take(cell_faces.values), cell_faces.counts)
    elif shape == Shape.POLYGON:
        elements = polygons(_lists(file, name, f"ebepecnt{index}", num_points), _locator(name))
    else:
        nodes = indices(file, name, num_points).reshape(file.variables[name].shape[0], -1)
        order = _NODES.get(shape, {}).get(nodes.shape[1])
        elements = uniform_elements(shape, nodes if order is None else nodes[:, list(order)])
        elements.check(_locator(name))
        if order is None and shape in _NODES:
            elements.order = None
    if len(elements.shapes) != size:
        raise damaged(name, f"{size} elements are announced, but there are {len(elements.shapes)}")
    return Block(kind, size, elements)


def integers(file: Dataset, name: str) -> Ints:
    """Return the whole numbers of a variable, in one row."""
    return whole_numbers(file.variables[name].ravel(), _locator(name))


def indices(file: Dataset, name: str, count: int) -> Ints:
    """Return the numbers of some of ``count`` items, counted from 0."""
    return zero_based(integers(file, name), count, 1, _locator(name))


def _lists(file: Dataset, name: str, counts: str, bound: int) -> Ragged:
    """Read lists of indices: the rows of a matrix, or runs whose lengths are ``counts``."""
    values = indices(file, name, bound)
    if counts not in file.variables:
        return Ragged.from_matrix(values.reshape(len(file.variables[name]), -1))
    return checked_lists(values, offsets_of(integers(file, counts)), _locator(counts))


def _faces(file: Dataset, num_points: int) -> Ragged:
    """Read the vertices of the faces to which polyhedra refer."""
    blocks = range(1, file.dimensions.get("num_fa_blk", 0) + 1)
    faces = Ragged.concatenate(
        [
            _lists(file, f"fbconn{index}", f"fbepecnt{index}", num_points)
            for index in blocks
            if f"fbconn{index}" in file.variables
        ]
    )
    polygons(faces, _locator("fbconn"))  # refuses a face of two vertices
    return faces


def _locator(name: str) -> PlaceFunction:
    return lambda i: f"{name}, item {i}"
