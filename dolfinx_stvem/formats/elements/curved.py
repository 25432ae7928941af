"""Where the nodes of an element of higher order lie on its reference cell, in Gmsh and in VTK.

Both list the corners, then the nodes inside each edge, inside each face, and last inside the solid.
XDMF follows VTK.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.util.arrays import Floats, lengths

#: Edges and faces are written as the digits of their corners.
_Entities = Mapping[Shape, str]

#: The corners of Basix's reference cells, in the order of the files.
_CORNERS = {
    Shape.TRIANGLE: [0, 1, 2],
    Shape.QUADRILATERAL: [0, 1, 3, 2],
    Shape.TETRAHEDRON: [0, 1, 2, 3],
    Shape.PYRAMID: [0, 1, 3, 2, 4],
    Shape.PRISM: [0, 1, 2, 3, 4, 5],
    Shape.HEXAHEDRON: [0, 1, 3, 2, 4, 5, 7, 6],
}

#: The node counts of the second-order elements that end before their last nodes.
_INCOMPLETE = {
    Shape.QUADRILATERAL: (8,),
    Shape.PYRAMID: (13,),
    Shape.PRISM: (12, 15),
    Shape.HEXAHEDRON: (20, 24),
}

_HIGHEST_DEGREE = 10


@dataclass(frozen=True, eq=False)
class NodeOrder:
    """The order in which a format lists the nodes of each shape.

    Attributes:
        edges: The edges, each from its first node to its last.
        faces: The faces of the solids that have nodes inside.
        row_by_row: Whether the nodes inside a quadrilateral or hexahedron go row by row. Otherwise,
            and in simplices, they are listed like a smaller element.
    """

    edges: _Entities
    faces: _Entities
    row_by_row: bool

    def interpolation(self, shape: Shape, count: int) -> tuple[Map, Floats] | None:
        """Return the map of an element with ``count`` nodes, and a matrix of weights.

        The matrix gives the nodes of the map from the nodes of the element.

        The result is None for incomplete elements, prisms and pyramids beyond the second order.
        """
        cell = shape.name.lower()
        corners = Map(cell).corners[_CORNERS[shape]]
        highest = 2 if shape in (Shape.PRISM, Shape.PYRAMID) else _HIGHEST_DEGREE
        for degree in range(2, highest + 1):
            points = self._lattice(shape, corners, degree)
            if len(points) >= count:
                break
        kind = Map(cell, degree)
        if len(points) == count:
            weights: Floats = np.eye(count)
        elif count in _INCOMPLETE.get(shape, ()):
            weights = self._completion(shape, points, count)
        elif (shape, count) == (Shape.TRIANGLE, 7):  # its centre does not change its outline
            return Map(cell, 2), np.eye(7)[[0, 1, 2, 4, 5, 3]]
        else:
            return None
        return kind, weights[lengths(kind.nodes[:, None] - points).argmin(axis=1)]

    def _lattice(self, shape: Shape, corners: Floats, degree: int) -> Floats:
        """List the nodes of a complete element with given corners."""
        if degree <= 0:
            return corners.mean(axis=0, keepdims=True)[: max(degree + 1, 0)]
        steps = np.arange(1, degree)[:, None] / degree
        points = [corners]
        for start, end in _entities(self.edges[shape]):
            points.append(corners[start] + steps * (corners[end] - corners[start]))
        for face in _entities(self.faces.get(shape, "")):
            polygon = Shape.TRIANGLE if len(face) == 3 else Shape.QUADRILATERAL
            points.append(self._inside(polygon, corners[face], degree))
        if shape not in (Shape.PRISM, Shape.PYRAMID):
            points.append(self._inside(shape, corners, degree))
        return np.concatenate(points)

    def _inside(self, shape: Shape, corners: Floats, degree: int) -> Floats:
        """List the nodes of a simplex or a box that do not lie on its boundary."""
        simplex = shape in (Shape.TRIANGLE, Shape.TETRAHEDRON)
        if self.row_by_row and not simplex:
            axes = corners[[4, 3, 1] if shape == Shape.HEXAHEDRON else [3, 1]] - corners[0]
            steps = np.array(list(product(range(1, degree), repeat=len(axes))))
            return corners[0] + steps @ axes / degree
        smaller = corners.copy()  # each corner takes one step along each of its edges
        for start, end in _entities(self.edges[shape]):
            step = (corners[end] - corners[start]) / degree
            smaller[start] += step
            smaller[end] -= step
        return self._lattice(shape, smaller, degree - (len(corners) if simplex else 2))

    def _completion(self, shape: Shape, points: Floats, count: int) -> Floats:
        """Return the matrix that gives all nodes of a second-order element from ``count`` nodes.

        The bulges of the edges are blended into the faces and the solid, as in a Coons patch.
        """
        corners = _CORNERS[shape]
        straight = Map(shape.name.lower()).shape_functions(points)[0][:, corners]
        weights = np.pad(straight, ((0, 0), (0, count - len(corners))))
        around = straight > 1e-9
        edges = np.flatnonzero(around[:count].sum(axis=1) == 2)
        bulges = np.eye(count)[edges] - weights[edges]
        on_entity = (around[:, None] >= around[edges]).all(axis=2)
        weights += 2 / around.sum(axis=1, keepdims=True) * (on_entity @ bulges)
        weights[:count] = np.eye(count)
        return weights


def _entities(text: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in text.split()]


GMSH = NodeOrder(
    edges={
        Shape.TRIANGLE: "01 12 20",
        Shape.QUADRILATERAL: "01 12 23 30",
        Shape.TETRAHEDRON: "01 12 20 30 32 31",
        Shape.PYRAMID: "01 03 04 12 14 23 24 34",
        Shape.PRISM: "01 02 03 12 14 25 34 35 45",
        Shape.HEXAHEDRON: "01 03 04 12 15 23 26 37 45 47 56 67",
    },
    faces={
        Shape.TETRAHEDRON: "021 013 032 312",
        Shape.PYRAMID: "0321",
        Shape.PRISM: "0143 0352 1254",
        Shape.HEXAHEDRON: "0321 0154 0473 1265 2376 4567",
    },
    row_by_row=False,
)

VTK = NodeOrder(
    edges={
        Shape.TRIANGLE: "01 12 20",
        Shape.QUADRILATERAL: "01 12 32 03",
        Shape.TETRAHEDRON: "01 12 20 03 13 23",
        Shape.PYRAMID: "01 12 23 30 04 14 24 34",
        Shape.PRISM: "01 12 20 34 45 53 03 14 25",
        Shape.HEXAHEDRON: "01 12 32 03 45 56 76 47 04 15 26 37",
    },
    faces={
        Shape.TETRAHEDRON: "013 231 032 021",
        Shape.PYRAMID: "0123",
        Shape.PRISM: "0143 1254 2035",
        Shape.HEXAHEDRON: "0374 1265 0154 3267 0123 4567",
    },
    row_by_row=True,
)
