"""The shapes of elements, with their corners in the order that Gmsh, VTK and XDMF share."""

from enum import IntEnum
from typing import TypeVar

import numpy as np

_Code = TypeVar("_Code", int, str)


class Shape(IntEnum):
    """A kind of element. Its nodes begin with its corners, whatever its order."""

    POINT = 0
    LINE = 1
    TRIANGLE = 2
    QUADRILATERAL = 3
    POLYGON = 4
    TETRAHEDRON = 5
    PYRAMID = 6
    PRISM = 7
    PENTAGONAL_PRISM = 8
    HEXAGONAL_PRISM = 9
    HEXAHEDRON = 10
    POLYHEDRON = 11


def _prism(n: int) -> list[list[int]]:
    """List the faces of a prism whose two ends have the first ``n`` corners and the next ``n``."""
    sides = [[i, (i + 1) % n, n + (i + 1) % n, n + i] for i in range(n)]
    return [list(range(n))[::-1], list(range(n, 2 * n)), *sides]


#: The corners of each face of the solids.
FACES = {
    Shape.TETRAHEDRON: [[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    Shape.PYRAMID: [[3, 2, 1, 0], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    Shape.PRISM: _prism(3),
    Shape.PENTAGONAL_PRISM: _prism(5),
    Shape.HEXAGONAL_PRISM: _prism(6),
    Shape.HEXAHEDRON: _prism(4),
}

#: The dimension of each shape.
DIMENSION = np.array([0, 1, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3])

#: The number of corners of each shape, or 0 if every node is one.
CORNERS = np.array([1, 2, 3, 4, 0, 4, 5, 6, 10, 12, 8, 0])


def by_code(table: dict[Shape, dict[_Code, int]]) -> dict[_Code, tuple[Shape, int]]:
    """Turn a format's codes and node counts, by shape, into the shape and count of each code."""
    return {code: (shape, size) for shape, sizes in table.items() for code, size in sizes.items()}
