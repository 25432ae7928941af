"""The facets that the side sets of an Exodus file list, as pairs of an element and its side."""

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.shapes import DIMENSION, Shape
from dolfinx_stvem.formats.exodus.blocks import SIDES, Block
from dolfinx_stvem.formats.parsing.errors import refuse_any
from dolfinx_stvem.geometry.listed.loops import is_outer
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged


class Sides:
    """The sides of the elements of a file.

    The sides 1 and 2 of a shell are its two faces, and its edges count from 3.

    Args:
        blocks: The blocks of the file.
        elements: The elements of those blocks whose type is supported.
        gdim: The number of coordinates of a point.
        listed: The elements and the sides that all side sets list, counted from 0.
    """

    def __init__(
        self,
        blocks: list[Block],
        elements: Elements,
        gdim: int,
        listed: tuple[Ints, Ints],
    ) -> None:
        sizes = [block.size for block in blocks]
        is_read = np.repeat([block.elements is not None for block in blocks], sizes)
        self._elements = elements
        self._rows = np.where(is_read, np.cumsum(is_read) - 1, -1)
        self._cells = elements.rows(elements.dim)
        self._facets, self._offsets = elements.sides(self._cells)
        kinds = [block.kind for block in blocks]
        self._is_shell: Bools = np.repeat(["SHELL" in kind for kind in kinds], sizes)[is_read]
        triangles = (elements.shapes == Shape.TRIANGLE) & ~self._is_shell
        if gdim == 3 and not self._edges_count_from_1(triangles, *listed):
            self._is_shell |= triangles

    def facets(self, name: str, numbers: Ints, sides: Ints) -> Ragged:
        """Return the corners of those sides of some elements that are facets of the mesh."""
        elements = self._elements
        rows = self._rows[numbers]
        sides = sides[rows >= 0]
        rows = rows[rows >= 0]
        dims = DIMENSION[elements.shapes[rows]]
        is_face = (sides < 2) & (self._is_shell[rows] | (dims < elements.dim))
        of_cells = (dims == elements.dim) & ~is_face
        local = (sides - 2 * self._is_shell[rows])[of_cells]
        cells = np.searchsorted(self._cells, rows[of_cells])
        refuse_any(
            (local < 0) | (local >= np.diff(self._offsets)[cells]),
            lambda _: f"the side set {name!r}",
            lambda i: f"an element has no side {sides[of_cells][i] + 1}",
        )
        for shape, order in SIDES.items():
            some = elements.shapes[self._cells[cells]] == shape
            local[some] = np.take(order, local[some])
        shells = elements.corners(rows[is_face & (dims == elements.dim - 1)])
        return Ragged.concatenate([self._facets.take(self._offsets[cells] + local), shells])

    def _edges_count_from_1(self, triangles: Bools, numbers: Ints, sides: Ints) -> bool:
        """Tell whether triangles with three coordinates have the sides of plane ones.

        By the standard they are shells, but some writers count their edges from 1. That is assumed
        if the listed sides, counted so, are all edges of the boundary, and are not all the third.
        """
        rows = self._rows[numbers]
        some = (rows >= 0) & triangles[rows]
        sides = sides[some]
        if self._elements.dim != 2 or len(sides) == 0 or not 0 <= sides.min() < 2 >= sides.max():
            return False
        edges = self._offsets[np.searchsorted(self._cells, rows[some])] + sides
        return bool(is_outer(self._facets, 2)[edges].all())
