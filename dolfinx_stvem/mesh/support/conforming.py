"""The cells of a DOLFINx mesh as the pieces of polytopes."""

from __future__ import annotations

from collections import deque
from copy import copy
from functools import cached_property, partial

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.cells import check_cells, facets_of
from dolfinx_stvem.geometry.refinement import trees
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.curved import cell_pieces
from dolfinx_stvem.mesh.support.facets import Sides
from dolfinx_stvem.util.arrays import Floats, Ints, classify
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.parallel import Halo, collective, num_local, on_any_rank


class Background:
    """A DOLFINx mesh whose cells make up polytopes. All methods are collective.

    Args:
        mesh: The mesh. The cells of a polytope must be on one rank.
        marks: The label and the tags of each of its cells.

    Attributes:
        precision: The type of the coordinates.
        lineage: A key for the mesh's forest. Two meshes whose keys are equal on all ranks have
            pieces from the same trees.
        host: A DOLFINx mesh with each piece inside one of its cells, if one is known.
    """

    def __init__(self, mesh: Mesh, marks: bg.Marks) -> None:
        self.mesh = mesh
        self.marks = marks
        self.comm = mesh.comm
        self.precision = mesh.geometry.x.dtype
        self.host: Mesh | None = mesh
        self._x = mesh.geometry.x  # a view, which follows the user's changes
        self._checksum = bg.checksum(self._x)
        self.lineage = bg.lineage(mesh)
        self._spaces: dict[int, fem.FunctionSpace] = {}
        #: A function of zeros in each of the spaces that were last asked for.
        self._zero_functions: deque[fem.Function] = deque(maxlen=4)

    @cached_property
    def polytopes(self) -> Ints:
        """The polytope of each owned cell, local to the rank."""
        return classify(self.marks.labels)[1]

    def with_marks(self, marks: bg.Marks) -> Background:
        """Return the same cells and polytopes with other tags."""
        if marks is self.marks:
            return self
        other = copy(self)
        other.marks, other.polytopes = marks, self.polytopes
        return other

    def background(self) -> Background:
        """Return the background of the polytopes, which is this object itself."""
        return self

    def shapes(self) -> Pieces:
        """Check the cells, and return their shapes."""
        with collective(self.comm):
            check_cells(bg.cell_corners(self.mesh), bg.coordinates(self.mesh))
        return cell_pieces(self.mesh)

    def vertices(self) -> tuple[Floats, Ints]:
        """Return the coordinates of the vertices, and the vertices of each piece."""
        return bg.coordinates(self.mesh), bg.cell_nodes(self.mesh)

    def addresses(self) -> tuple[Ints, Ints]:
        """Return the tree of each piece, and its node in that tree. Each cell is a root."""
        cells = np.arange(*self.mesh.topology.index_map(self.mesh.topology.dim).local_range)
        return cells, np.full(len(cells), trees.ROOT)

    def sides(self, shapes: Pieces, piece_polytopes: Ints) -> Sides:
        """List where the pieces meet other polytopes or the boundary, given each one's polytope."""
        mesh = self.mesh
        neighbours = neighbours_of(mesh, piece_polytopes)
        side = cells, facets = np.nonzero(neighbours != piece_polytopes[:, None])
        layout = mesh.topology.index_map(mesh.topology.dim - 1)
        add = partial(_add_over_facets, layout, bg.cell_facets(mesh)[side])
        return Sides(cells, facets, *facets_of(shapes, cells, facets), neighbours[side], add)

    def check_unmoved(self) -> None:
        """Refuse to go on if the user has moved the mesh."""
        if on_any_rank(self.comm, bg.checksum(self._x) != self._checksum):
            raise ValueError(
                "The nodes of the DOLFINx mesh have moved since the polytopal mesh was made from "
                "it. Scale or move geometry.x first, and then call from_dolfinx or agglomerate. To "
                "warp a mesh for a picture, move a copy, or move it back."
            )

    def discontinuous_space(self, degree: int) -> fem.FunctionSpace:
        """Return the discontinuous Lagrange space of a degree, the same object each time."""
        if degree not in self._spaces:
            require_communicators(self.comm)
            self._spaces[degree] = fem.functionspace(self.mesh, ("DG", degree))
        return self._spaces[degree]

    def new_function(self, V: fem.FunctionSpace, name: str) -> fem.Function:
        """Make a function in a space on any mesh.

        Under MPI, a new vector of DOLFINx takes communicators, and a copy of one does not.
        """
        known = [zero for zero in self._zero_functions if zero.function_space is V]
        if on_any_rank(V.mesh.comm, not known):
            require_communicators(V.mesh.comm)
            known = [fem.Function(V, dtype=V.mesh.geometry.x.dtype)]
            self._zero_functions.extend(known)
        function = known[-1].copy()
        function.name = name
        return function


def _add_over_facets(layout: IndexMap, facets: Ints, values: Ints) -> Ints:
    """Add up the values of both sides of some facets of a DOLFINx mesh."""
    table = np.zeros(num_local(layout), dtype=np.int64)
    np.add.at(table, facets, values)
    return Halo(layout).add(table)[facets]


def neighbours_of(mesh: Mesh, piece_polytopes: Ints) -> Ints:
    """Return the polytope across each facet of each background cell, or -1."""
    facets = bg.cell_facets(mesh)
    layout = mesh.topology.index_map(mesh.topology.dim - 1)
    weights = None, np.repeat(piece_polytopes, facets.shape[1])
    sums = np.column_stack([np.bincount(facets.ravel(), w, num_local(layout)) for w in weights])
    counts, totals = Halo(layout, 2).add(sums.astype(np.int64)).T
    with collective(mesh.comm):
        counts = counts[facets]
        if (counts > 2).any():
            crowded = (counts > 2).any(axis=1)
            raise ValueError(
                "A facet belongs to three or more cells, near "
                f"{bg.cell_corners(mesh)[np.argmax(crowded)].mean(axis=0)}. Remove the "
                "cells that overlap or are listed twice."
            )
    return np.where(counts == 2, totals[facets] - piece_polytopes[:, None], -1)
