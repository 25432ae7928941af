"""The cell types of XDMF, and the stream of integers in which it mixes them."""

import math
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements, polyhedra, uniform_elements
from dolfinx_stvem.formats.elements.shapes import CORNERS, Shape, by_code
from dolfinx_stvem.formats.parsing import markup
from dolfinx_stvem.formats.parsing.errors import PlaceFunction, damaged, zero_based
from dolfinx_stvem.formats.parsing.streams import whole_numbers
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, ranges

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
#: The node count of each code in a mixed topology. Where it is 0, the stream has the count.
_CODES = by_code(
    {
        Shape.POINT: {1: 0},
        Shape.LINE: {2: 0, 34: 3},
        Shape.POLYGON: {3: 0},
        Shape.TRIANGLE: {4: 3, 36: 6},
        Shape.QUADRILATERAL: {5: 4, 35: 9, 37: 8},
        Shape.TETRAHEDRON: {6: 4, 38: 10},
        Shape.PYRAMID: {7: 5, 39: 13},
        Shape.PRISM: {8: 6, 40: 15, 41: 18},
        Shape.HEXAHEDRON: {9: 8, 48: 20, 49: 24, 50: 27},
        Shape.POLYHEDRON: {16: 0},
    }
)

_NO_POLYLINES = "polylines are not supported. Cut them into single segments."


def type_of(topology: Element) -> str:
    """Return the type of a Topology, and refuse a type that does not list its cells."""
    kind = topology.get("topologytype", topology.get("type", "")).lower()
    if kind.partition("_")[0] not in (*_NAMES, "mixed"):
        raise ValueError(
            f"{markup.place_of(topology)}: the topology type {kind!r} is not supported. Save the "
            "mesh as an unstructured grid, or from ParaView as a .vtu file."
        )
    return kind


def decode(topology: Element, numbers: Floats, locate: PlaceFunction, num_points: int) -> Elements:
    """Make the elements of a Topology from the numbers of its DataItem and their places."""
    place = markup.place_of(topology)
    base = sum(markup.counts_in(topology, "BaseOffset"))
    values = whole_numbers(numbers, locate).ravel()
    name, _, suffix = type_of(topology).partition("_")
    if name == "mixed":
        elements = _mixed(values, locate, num_points, base)
    else:
        shape = _NAMES[name]
        if numbers.ndim == 2:
            size = numbers.shape[1]
        else:
            size = int(suffix if suffix.isdecimal() else CORNERS[shape])
            size = sum(markup.counts_in(topology, "NodesPerElement")) or size
        if name == "polyline" and size > 2:
            raise ValueError(f"{place}: {_NO_POLYLINES}")
        if size == 0 or values.size % size:
            raise damaged(place, f"{values.size} indices do not make cells of {size} nodes")
        elements = uniform_elements(
            shape, zero_based(values, num_points, base, locate).reshape(-1, size)
        )
    elements.check(lambda i: f"{place}, cell {i}")
    announced = markup.counts_in(topology, "NumberOfElements")
    count = len(elements.shapes)
    if announced and math.prod(announced) != count:
        raise damaged(place, f"{math.prod(announced)} cells are announced, but there are {count}")
    return elements


def _mixed(values: Ints, locate: PlaceFunction, num_points: int, base: int) -> Elements:
    """Decode elements that are a code, for some codes a count, and nodes or counted faces."""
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
        vertices = zero_based(values[positions], num_points, base, lambda i: locate(positions[i]))
        return Ragged.from_counts(vertices, counts)

    kinds = np.array(shapes, dtype=np.int64)
    nodes = gather(spans)
    solids = polyhedra(gather(face_spans), np.array(face_counts, dtype=np.int64))
    rows = np.arange(len(kinds))
    rows[kinds == Shape.POLYHEDRON] = len(kinds) + np.arange(len(face_counts))
    nodes = Ragged.concatenate([nodes, solids.nodes]).take(rows)
    return Elements(kinds, nodes, solids.faces, solids.face_counts)
