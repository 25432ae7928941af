"""The record behind a mesh of polytopes."""

from collections import deque
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.pieces import Pieces
from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.geometry.cells import check_cells, diameters
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.mesh.curved import cell_pieces
from dolfinx_stvem.mesh.facets import find_facets
from dolfinx_stvem.mesh.locate import Locator
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, classify, in_3d
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.parallel import collective, extremes, on_any_rank, reduce


class MeshData:
    """Polytopes that are unions of the cells of a distributed DOLFINx mesh.

    Arrays describe the polytopes of this rank, in the order of their labels.

    Args:
        background: The DOLFINx mesh. The cells of a polytope must be on one rank.
        marks: The label and the tags of each of its cells.
        agglomeration: The cells per polytope of an agglomerate, whose shapes depend on the ranks.
            It is 0 for other meshes.
        merge_facets: Whether two neighbours have one facet, of any shape.

    Attributes:
        polytopes: The polytope of each owned cell of the background.
        labels: The number of each polytope, which is unique over all ranks.
        codes: The tags of each polytope, as a code of ``marks.cell_tags``.
        cells: The geometry of the polytopes.
        curved: Whether any rank has a cell that differs from its skeleton.
        piece_cells: The background cell that each piece of ``cells`` lies in.
        facets: The facets of the polytopes.
        diameters: The diameter of each polytope.
        diameter_range: The smallest and the largest of these on all ranks.
        volume: The volume of the whole domain.
    """

    def __init__(
        self,
        background: Mesh,
        marks: bg.Marks,
        agglomeration: float = 0.0,
        merge_facets: bool = False,
    ) -> None:
        self.background = background
        self.marks = marks
        self.agglomeration = agglomeration
        self.merge_facets = merge_facets
        self.comm = comm = background.comm
        self.dim: int = background.topology.dim
        first, self.polytopes = classify(marks.labels)
        self.labels = marks.labels[first]
        self.codes = marks.cell_codes[first]
        self.num_cells = len(first)
        self.num_cells_global: int = comm.allreduce(len(first))
        if self.num_cells_global == 0:
            raise ValueError("The mesh has no cells: give at least one.")

        with collective(comm):
            check_cells(bg.cell_corners(background), bg.coordinates(background))
            self._check_tags()
        shapes = cell_pieces(background)
        self.curved = on_any_rank(comm, shapes.curved) or marks.skeleton is not None
        members = Ragged.from_rows(self.polytopes)
        self.cells = Regions(shapes.take(members.values), members.offsets)
        self.piece_cells = members.values.astype(np.int32)
        self.facets = find_facets(background, marks, shapes, self.polytopes, merge_facets)
        self.num_boundary_facets_global: int = comm.allreduce(len(self.facets.boundary))

        nodes = bg.cell_nodes(background)
        self.diameters = diameters(bg.coordinates(background), nodes, self.polytopes)
        self.diameter_range = extremes(comm, self.diameters)
        self.volume = float(reduce(comm, self.cells.measures.sum()))
        self._checksum = bg.checksum(background)
        self._spaces: dict[int, fem.FunctionSpace] = {}
        #: A function of zeros in each of the spaces that were last asked for.
        self._blanks: deque[fem.Function] = deque(maxlen=4)

    def check_unmoved(self) -> None:
        """Refuse to go on if the user has moved the background. This is collective."""
        if on_any_rank(self.comm, bg.checksum(self.background) != self._checksum):
            raise ValueError(
                "The nodes of the DOLFINx mesh have moved since the polytopal mesh was made from "
                "it. Scale or move geometry.x first, and then call from_dolfinx or agglomerate. To "
                "warp a mesh for a picture, move a copy, or move it back."
            )

    def new_function(self, V: fem.FunctionSpace, name: str) -> fem.Function:
        """Make a function in a space. This is collective.

        Under MPI, a new vector of DOLFINx takes communicators, and a copy of one does not.
        """
        known = [blank for blank in self._blanks if blank.function_space is V]
        if on_any_rank(V.mesh.comm, not known):
            require_communicators(V.mesh.comm)
            known = [fem.Function(V, dtype=V.mesh.geometry.x.dtype)]
            self._blanks.extend(known)
        function = known[-1].copy()
        function.name = name
        return function

    @property
    def centroids(self) -> Floats:
        """The centroid of each polytope, with three coordinates as in DOLFINx."""
        return self.marks.lifted(in_3d(self.cells.centroids).T).T

    @property
    def facet_cells(self) -> Ints:
        """A polytope of this rank beside each facet. On the boundary it is the only one."""
        return self.polytopes[self.facets.piece_cells[self.facets.regions.members.offsets[:-1]]]

    @property
    def shapes(self) -> Pieces:
        """The shapes of the owned cells of the background, in its order."""
        return self.cells.pieces.take(np.argsort(self.piece_cells))

    @property
    def skeleton(self) -> Floats:
        """The corners of these cells in the :mod:`~dolfinx_stvem.geometry.skeleton`."""
        return self.shapes.corners if self.marks.skeleton is None else self.marks.skeleton

    @cached_property
    def locator(self) -> Locator:
        """The search structure over the background. Its first use is collective."""
        return Locator(self.background, self.shapes)

    @cached_property
    def skeleton_locator(self) -> Locator:
        """The search structure over the skeleton. Its first use is collective."""
        if not self.curved:
            return self.locator
        return Locator(self.background, Pieces.straight(self.cells.pieces.map.cell, self.skeleton))

    def discontinuous_space(self, degree: int) -> fem.FunctionSpace:
        """Return the discontinuous Lagrange space on the background, the same object each time."""
        if degree not in self._spaces:
            require_communicators(self.comm)
            self._spaces[degree] = fem.functionspace(self.background, ("DG", degree))
        return self._spaces[degree]

    def _check_tags(self) -> None:
        """Refuse a polytope whose cells have different tags."""
        mixed = np.flatnonzero(self.marks.cell_codes != self.codes[self.polytopes])
        if len(mixed):
            polytope = self.polytopes[mixed[0]]
            codes = np.unique(self.marks.cell_codes[self.polytopes == polytope])
            raise ValueError(
                f"The cells with label {self.labels[polytope]} have different cell tags "
                f"({self.marks.cell_tags.describe(codes)}). A polytope is of one material: "
                "split the label along the interface."
            )
