"""The element types of Gmsh, and the blocks in which its files list nodes and elements."""

from typing import NamedTuple

from dolfinx_stvem.formats.elements.shapes import Shape, by_code
from dolfinx_stvem.formats.parsing.errors import PlaceFunction
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints

#: The node count of each element type, up to the fifth order.
_NODES = {
    Shape.POINT: {15: 1},
    Shape.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    Shape.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    Shape.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    Shape.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    Shape.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    Shape.PRISM: {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    Shape.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
TYPES = by_code(_NODES)

#: The incomplete types that have as many nodes as a complete one of the same shape.
AMBIGUOUS = (24, 40)


class NodeBlock(NamedTuple):
    """A block of nodes.

    Attributes:
        ids: The numbers by which elements refer to the nodes.
        points: The coordinates of the nodes, shape ``(n, 3)``.
        place: Where the section of the nodes starts in the file.
    """

    ids: Ints
    points: Floats
    place: str


class ElementBlock(NamedTuple):
    """A block of elements of one type.

    Attributes:
        code: Gmsh's number for the element type.
        nodes: The ids of the nodes, one row for each element.
        tags: The physical groups, one row for each element.
        locate: The place of each element in the file.
        entity: The dimension and the number of the elements' entity, in version 4.
        partitions: The partition of each element that has one, in version 2.
    """

    code: int
    nodes: Ints
    tags: Ints
    locate: PlaceFunction
    entity: tuple[int, int] | None = None
    partitions: Ints = NO_INDICES


def node_count(code: int, locate: PlaceFunction) -> int:
    """Look up the node count of a type, which stands at ``locate(0)``."""
    if code not in TYPES:
        raise ValueError(
            f"{locate(0)}: the element type {code} is not supported. Save the mesh with "
            "Mesh.ElementOrder = 5 or less."
        )
    return TYPES[code][1]
