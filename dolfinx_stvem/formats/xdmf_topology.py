"""The cell types of XDMF, and the stream of integers in which it mixes them."""

from __future__ import annotations

import math
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats import markup
from dolfinx_stvem.formats.elements import Elements, polyhedra
from dolfinx_stvem.formats.errors import Locator, damaged
from dolfinx_stvem.formats.shapes import CORNERS, Shape
from dolfinx_stvem.util.arrays import Ints, Ragged, ranges

#: The shape of each type, by its name up to the node count of a higher order.
_NAMES = {
    "polyvertex": Shape.POINT,
    "polyline": Shape.LINE,
    "edge": Shape.LINE,
    "polygon": Shape.POLYGON,
    "triangle": Shape.TRIANGLE,
    "tri": Shape.TRIANGLE,
    "quadrilateral": Shape.QUADRILATERAL,
    "quad": Shape.QUADRILATERAL,
    "tetrahedron": Shape.TETRAHEDRON,
    "tet": Shape.TETRAHEDRON,
    "pyramid": Shape.PYRAMID,
    "wedge": Shape.PRISM,
    "hexahedron": Shape.HEXAHEDRON,
    "hex": Shape.HEXAHEDRON,
}
#: The shape and node count of each code in a mixed topology. For 0, the stream has the count.
_CODES = {
    1: (Shape.POINT, 0),
    2: (Shape.LINE, 0),
    3: (Shape.POLYGON, 0),
    4: (Shape.TRIANGLE, 3),
    5: (Shape.QUADRILATERAL, 4),
    6: (Shape.TETRAHEDRON, 4),
    7: (Shape.PYRAMID, 5),
    8: (Shape.PRISM, 6),
    9: (Shape.HEXAHEDRON, 8),
    16: (Shape.POLYHEDRON, 0),
    34: (Shape.LINE, 3),
    35: (Shape.QUADRILATERAL, 9),
    36: (Shape.TRIANGLE, 6),
    37: (Shape.QUADRILATERAL, 8),
    38: (Shape.TETRAHEDRON, 10),
    39: (Shape.PYRAMID, 13),
    40: (Shape.PRISM, 15),
    41: (Shape.PRISM, 18),
    48: (Shape.HEXAHEDRON, 20),
    49: (Shape.HEXAHEDRON, 24),
    50: (Shape.HEXAHEDRON, 27),
}

_NO_POLYLINES = "polylines are not supported. Cut them into single segments."

#: Checks vertex numbers, given their places, and returns them counted from 0.
Indexer = Callable[[Ints, Locator], Ints]


def decode(topology: Element, values: Ints, locate: Locator, index: Indexer) -> Elements:
    """The elements of a Topology, from the integers of its DataItem and their places."""
    place = markup.place_of(topology)
    kind = topology.get("topologytype", topology.get("type", "")).lower()
    name, _, suffix = kind.partition("_")
    if name == "mixed":
        elements = _mixed(values.ravel(), locate, index)
    elif name in _NAMES:
        shape = _NAMES[name]
        size = int(suffix) if suffix.isdecimal() else int(CORNERS[shape])
        size = (
            values.shape[1]
            if values.ndim == 2
            else sum(markup.counts_in(topology, "NodesPerElement")) or size
        )
        if name == "polyline" and size > 2:
            raise ValueError(f"{place}: {_NO_POLYLINES}")
        if size == 0 or values.size % size:
            raise damaged(place, f"{values.size} indices do not make cells of {size} nodes")
        nodes = Ragged.from_counts(
            index(values.ravel(), locate), np.full(values.size // size, size)
        )
        elements = Elements(np.full(len(nodes), shape), nodes)
    else:
        raise ValueError(
            f"{place}: the topology type {kind!r} is not supported. Save the mesh as an "
            "unstructured grid, or from ParaView as a .vtu file."
        )
    elements.check(lambda i: f"{place}, cell {i}")
    announced = markup.counts_in(topology, "NumberOfElements")
    if announced and math.prod(announced) != len(elements.shapes):
        problem = (
            f"{math.prod(announced)} cells are announced, but there are {len(elements.shapes)}"
        )
        raise damaged(place, problem)
    return elements


def _mixed(values: Ints, locate: Locator, index: Indexer) -> Elements:
    """Each element is a code, for some codes a count, and its nodes or its counted faces."""
    stream = values.data
    end = len(values)
    position = 0
    shapes: list[int] = []
    face_counts: list[int] = []
    spans: list[int] = []  # start and length of the nodes of each element
    face_spans: list[int] = []

    def count_at(position: int, least: int) -> int:
        if position >= end or not least <= stream[position] < end - position:
            raise damaged(locate(min(position, end - 1)), "a count does not fit the data")
        return stream[position]

    while position < end:
        if stream[position] not in _CODES:
            raise damaged(locate(position), f"{stream[position]} is not the code of a cell type")
        shape, size = _CODES[stream[position]]
        position += 1
        if size == 0:
            size = count_at(position, 1)
            if shape == Shape.LINE and size > 2:
                raise ValueError(f"{locate(position)}: {_NO_POLYLINES}")
            position += 1
        if shape == Shape.POLYHEDRON:
            face_counts.append(size)
            for _ in range(size):
                face_spans += position + 1, count_at(position, 3)
                position += 1 + face_spans[-1]
            size = 0
        shapes.append(shape)
        spans += position, size
        position += size
    if position > end:
        raise damaged(locate(end - 1), "the data end within a cell")

    def gather(pairs: list[int]) -> Ragged:
        starts, counts = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        positions = ranges(starts, counts)
        return Ragged.from_counts(
            index(values[positions], lambda i: locate(int(positions[i]))), counts
        )

    kinds = np.array(shapes, dtype=np.int64)
    nodes = gather(spans)
    solids = polyhedra(gather(face_spans), np.array(face_counts, dtype=np.int64))
    rows = np.arange(len(kinds))
    rows[kinds == Shape.POLYHEDRON] = len(kinds) + np.arange(len(face_counts))
    nodes = Ragged.concatenate([nodes, solids.nodes]).take(rows)
    return Elements(kinds, nodes, solids.faces, solids.face_counts)
