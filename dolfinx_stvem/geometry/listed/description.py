"""A mesh, or one rank's share of it, as plain arrays: as it is given, and cut into simplices."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, Ragged

#: What the cells of each dimension are called in messages.
POLYTOPES = {1: "intervals", 2: "polygons", 3: "polyhedra"}


class Touching(Enum):
    """What becomes of cells that touch, but do not list the same facet."""

    #: The cells are joined where the intent is clear, and else refused.
    WELDED = auto()
    #: There is a crack between the cells, which must not overlap.
    CRACKED = auto()
    #: The file has named all neighbours. Other cells are apart, even if they overlap.
    AS_LISTED = auto()


class CurvedCells(NamedTuple):
    """Cells of higher order that have the same kind of map.

    Attributes:
        map: The map from the reference cell.
        cells: The indices of the cells.
        nodes: The coordinates of their nodes, shape ``(n, nodes, dim)``.
    """

    map: Map
    cells: Ints
    nodes: Floats


@dataclass(frozen=True)
class Description:
    """Polytopes as a user or a file lists them. All indices count from 0.

    A description may be one rank's share of a mesh. Its indices are local to it all the same, and
    the *numbers* of its cells and points tie it to the other shares.

    Attributes:
        points: Coordinates, shape ``(n, dim)``. Some may be unused.
        loops: Vertex lists in any orientation: one pair per cell in 1D, one loop per cell in 2D,
            and in 3D one loop for each face of each cell.
        cell_offsets: Cell ``i`` owns the rows ``cell_offsets[i]:cell_offsets[i + 1]`` of ``loops``.
        cell_groups: The cells of each tag. Groups may overlap and need not cover the mesh.
        facet_groups: The facets of each tag, as rows of their vertices.
        cell_names: The cell tag that each name stands for.
        facet_names: The facet tag that each name stands for.
        curved: The true shapes of the cells for which ``loops`` have only the corners.
        touching: What becomes of cells that touch without a common facet.
        axisymmetric: Whether the file says that the cells are the section of a body of revolution.
        cell_numbers: The number of each cell in the whole mesh, by default its index. The numbers
            order the cells, and name them in messages.
        point_numbers: The number of each point in the whole mesh, by default its index. Points
            with the same number are one. A point that no other share has may have the number -1.
    """

    points: Floats
    loops: Ragged
    cell_offsets: Ints
    cell_groups: dict[int, Ints] = field(default_factory=dict)
    facet_groups: dict[int, Ragged] = field(default_factory=dict)
    cell_names: dict[str, int] = field(default_factory=dict)
    facet_names: dict[str, int] = field(default_factory=dict)
    curved: tuple[CurvedCells, ...] = ()
    touching: Touching = Touching.WELDED
    axisymmetric: bool = False
    cell_numbers: Ints | None = None
    point_numbers: Ints | None = None

    @property
    def num_cells(self) -> int:
        """The number of cells."""
        return len(self.cell_offsets) - 1

    @property
    def numbers_of_cells(self) -> Ints:
        """The ``cell_numbers``, or their default."""
        return np.arange(self.num_cells) if self.cell_numbers is None else self.cell_numbers

    @property
    def numbers_of_points(self) -> Ints:
        """The ``point_numbers``, or their default."""
        return np.arange(len(self.points)) if self.point_numbers is None else self.point_numbers

    def only(self, start: int, stop: int) -> "Description":
        """Return the straight shapes of some consecutive cells, without their tags."""
        offsets = self.cell_offsets[start : stop + 1]
        return Description(
            self.points,
            self.loops.take(np.arange(offsets[0], offsets[-1])),
            offsets - offsets[0],
            cell_numbers=self.numbers_of_cells[start:stop],
            point_numbers=self.point_numbers,
        )

    def scaled(self, factor: float) -> "Description":
        """Return a copy with all coordinates multiplied by a factor."""
        curved = tuple(block._replace(nodes=factor * block.nodes) for block in self.curved)
        return replace(self, points=factor * self.points, curved=curved)


@dataclass(frozen=True)
class Tessellation:
    """A conforming simplicial mesh that refines a :class:`Description`.

    Attributes:
        points: Coordinates, shape ``(n, dim)``: vertices, centres of faces, and inner points.
        simplices: Vertices, shape ``(m, dim + 1)``, in any orientation.
        polytopes: The given cell that each simplex lies in, shape ``(m,)``.
        faces: The face that holds the facet opposite each vertex of each simplex, shape
            ``(m, dim + 1)``, or -1 inside a polytope. Two neighbours in one share name the same
            face.
        keys: A 64-bit key for each of the vertices and centres, on which all shares agree.
        face_groups: The faces of each facet tag.
    """

    points: Floats
    simplices: Ints
    polytopes: Ints
    faces: Ints
    keys: Ints = field(default_factory=NO_INDICES.copy)
    face_groups: dict[int, Ints] = field(default_factory=dict)

    def without_unused_points(self) -> "Tessellation":
        """Drop the points that no simplex has."""
        used = np.zeros(len(self.points), dtype=bool)
        used[self.simplices] = True
        if used.all():
            return self
        simplices = (np.cumsum(used, dtype=np.int32) - 1)[self.simplices]
        keys = self.keys[used[: len(self.keys)]]
        return replace(self, points=self.points[used], simplices=simplices, keys=keys)
