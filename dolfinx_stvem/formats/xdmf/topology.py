"""The cell types of XDMF, and the stream of integers in which it mixes them."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements, polyhedra, uniform_elements
from dolfinx_stvem.formats.elements.shapes import CORNERS, Shape, by_code
from dolfinx_stvem.formats.parsing import markup
from dolfinx_stvem.formats.parsing.errors import PlaceFunction, damaged, zero_based
from dolfinx_stvem.formats.parsing.streams import whole_numbers
from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.formats.xdmf.items import StoredArray
from dolfinx_stvem.util.arrays import NO_INDICES, Ints, Ragged, ranges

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


def decode(topology: Element, array: StoredArray, num_points: int, ranks: Ranks) -> Elements:
    """Make this rank's share of the elements of a Topology, given the array of its DataItem."""
    place = markup.place_of(topology)
    base = sum(markup.counts_in(topology, "BaseOffset"))
    name, _, suffix = type_of(topology).partition("_")
    if name == "mixed":
        elements = _mixed(array, num_points, base, ranks)
    else:
        shape = _NAMES[name]
        if (size := array.width) is None:
            size = int(suffix if suffix.isdecimal() else CORNERS[shape])
            size = sum(markup.counts_in(topology, "NodesPerElement")) or size
        if name == "polyline" and size > 2:
            raise ValueError(f"{place}: {_NO_POLYLINES}")
        if size == 0 or array.size % size:
            raise damaged(place, f"{array.size} indices do not make cells of {size} nodes")
        numbers, locate = array.read(ranks.part(array.size // size), size)
        nodes = zero_based(whole_numbers(numbers, locate), num_points, base, locate)
        elements = uniform_elements(shape, nodes.reshape(-1, size))
    elements.ranks = ranks
    first = ranks.start(len(elements.shapes))
    elements.check(lambda i: f"{place}, cell {first + i}")
    announced = markup.counts_in(topology, "NumberOfElements")
    count = ranks.sum(len(elements.shapes))
    if announced and math.prod(announced) != count:
        raise damaged(place, f"{math.prod(announced)} cells are announced, but there are {count}")
    return elements


def _mixed(array: StoredArray, num_points: int, base: int, ranks: Ranks) -> Elements:
    """Decode the elements that end in this rank's share of a stream.

    Only the elements before it tell where an element starts, so the ranks take turns. Each passes
    on the numbers of the element that it could not complete.
    """
    share = ranks.part(array.size)
    values = whole_numbers(*array.read(share))
    incomplete = NO_INDICES

    def locate(position: int) -> str:
        return array.place(share.stop - len(values) + position)

    for turn in range(ranks.size):
        if turn == ranks.rank:
            values = np.append(incomplete, values)
            layout = _scan(values, array.size - share.stop + len(values), locate)
            incomplete = values[layout.end :]
        incomplete = ranks.gather(incomplete if turn == ranks.rank else NO_INDICES)[turn]
    if len(incomplete):
        raise damaged(array.place(array.size - 1), "the data end within a cell")

    def gather(pairs: list[int]) -> Ragged:
        starts, counts = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        at = ranges(starts, counts)
        vertices = zero_based(values[at], num_points, base, lambda i: locate(at[i]))
        return Ragged.from_counts(vertices, counts)

    kinds = np.array(layout.shapes, dtype=np.int64)
    solids = polyhedra(gather(layout.faces), np.array(layout.face_counts, dtype=np.int64))
    rows = np.arange(len(kinds))
    rows[kinds == Shape.POLYHEDRON] = len(kinds) + np.arange(len(layout.face_counts))
    nodes = Ragged.concatenate([gather(layout.nodes), solids.nodes]).take(rows)
    return Elements(kinds, nodes, solids.faces, solids.face_counts)


@dataclass
class _Layout:
    """Where the elements of a stream have their vertices.

    Attributes:
        shapes: The shape of each element.
        nodes: The start and the length of the nodes of each element, in turn.
        faces: The same for each face of each polyhedron.
        face_counts: The number of faces of each polyhedron.
        end: The position after the last element that is complete.
    """

    shapes: list[int] = field(default_factory=list)
    nodes: list[int] = field(default_factory=list)
    faces: list[int] = field(default_factory=list)
    face_counts: list[int] = field(default_factory=list)
    end: int = 0


def _scan(values: Ints, room: int, locate: PlaceFunction) -> _Layout:
    """Find elements that are a code, for some codes a count, and nodes or counted faces.

    Args:
        values: A part of the stream, from the start of an element on.
        room: The number of values from there to the end of the whole stream.
        locate: The place of each value.
    """
    stream = values.data
    layout = _Layout()

    def count_at(position: int, least: int) -> int:
        if position >= room or not least <= stream[position] < room - position:
            raise damaged(locate(min(position, room - 1)), "a count does not fit the data")
        return stream[position]

    with suppress(IndexError):  # the values end before a code or a count
        while True:
            position = layout.end
            if stream[position] not in _CODES:
                problem = f"{stream[position]} is not the code of a cell type"
                raise damaged(locate(position), problem)
            shape, size = _CODES[stream[position]]
            position += 1
            if size == 0:
                size = count_at(position, 1)
                if shape == Shape.LINE and size > 2:
                    raise ValueError(f"{locate(position)}: {_NO_POLYLINES}")
                position += 1
            faces: list[int] = []
            if shape == Shape.POLYHEDRON:
                for _ in range(size):
                    faces += position + 1, count_at(position, 3)
                    position += 1 + faces[-1]
                size = 0
            if position + size > len(values):
                break
            layout.shapes.append(shape)
            layout.nodes += position, size
            layout.end = position + size
            if faces:
                layout.faces += faces
                layout.face_counts.append(len(faces) // 2)
    return layout
