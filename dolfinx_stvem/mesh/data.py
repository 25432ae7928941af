"""The record behind a mesh of polytopes."""

from functools import cached_property

import numpy as np

from dolfinx_stvem.element.pieces import Pieces
from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.geometry.cells import diameters
from dolfinx_stvem.mesh.conforming import Background
from dolfinx_stvem.mesh.facets import find_facets
from dolfinx_stvem.mesh.forest import Leaves
from dolfinx_stvem.mesh.locate import Locator
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, classify, in_3d
from dolfinx_stvem.util.parallel import collective, extremes, first_index, on_any_rank, reduce


class MeshData:
    """Polytopes that are unions of pieces, over all ranks.

    Arrays describe the polytopes of this rank, in the order of their labels.

    Args:
        support: The pieces: the cells of a DOLFINx mesh, or parts of them after a refinement.
        agglomeration: The cells per polytope of an agglomerate, whose shapes depend on the ranks.
            It is 0 for other meshes.
        merge_facets: Whether two neighbours have one facet, of any shape.

    Attributes:
        marks: The label and the tags of each of this rank's pieces, in the order of ``support``.
        polytopes: The polytope of each of these.
        labels: The number of each polytope, which is unique over all ranks.
        positions: Its position over all ranks.
        codes: The tags of each polytope, as a code of ``marks.cell_tags``.
        cells: The geometry of the polytopes.
        curved: Whether any rank has a cell that differs from its skeleton.
        piece_cells: The position in ``support`` of each piece of ``cells``.
        facets: The facets of the polytopes.
        diameters: The diameter of each polytope.
        diameter_range: The smallest and the largest of these on all ranks.
        volume: The volume of the whole domain.
    """

    def __init__(
        self, support: Background | Leaves, agglomeration: float = 0.0, merge_facets: bool = False
    ) -> None:
        self.support = support
        self.marks = marks = support.marks
        self.agglomeration = agglomeration
        self.merge_facets = merge_facets
        self.comm = comm = support.comm
        first, self.polytopes = classify(marks.labels)
        self.labels = marks.labels[first]
        self.codes = marks.cell_codes[first]
        self.num_cells = len(first)
        self.num_cells_global: int = comm.allreduce(len(first))
        if self.num_cells_global == 0:
            raise ValueError("The mesh has no cells: give at least one.")

        shapes = support.shapes()
        with collective(comm):
            self._check_tags()
        self.dim = shapes.map.dim
        self.curved = on_any_rank(comm, shapes.curved) or marks.skeleton is not None
        members = Ragged.from_rows(self.polytopes)
        self.cells = Regions(shapes.take(members.values), members.offsets)
        self.piece_cells = members.values.astype(np.int32)
        self.positions = first_index(comm, self.num_cells) + np.arange(self.num_cells)
        own = self.positions[self.polytopes]
        self.facets = find_facets(comm, marks, support.sides(shapes, own), own, merge_facets)
        self.num_boundary_facets_global: int = comm.allreduce(len(self.facets.boundary))

        self.num_pieces_global: int = comm.allreduce(len(shapes))
        self.diameters = diameters(*support.vertices(), self.polytopes)
        self.diameter_range = extremes(comm, self.diameters)
        self.volume = float(reduce(comm, self.cells.measures.sum()))

    def check_unmoved(self) -> None:
        """Refuse to go on if the user has moved the background. This is collective."""
        self.support.check_unmoved()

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
        """The shapes of the pieces, in the order of ``support``."""
        return self.cells.pieces.take(np.argsort(self.piece_cells))

    @property
    def skeleton(self) -> Floats:
        """The corners of these in the :mod:`~dolfinx_stvem.geometry.skeleton`."""
        return self.shapes.corners if self.marks.skeleton is None else self.marks.skeleton

    @cached_property
    def locator(self) -> Locator:
        """The search structure over the pieces. Its first use is collective."""
        return Locator(self.comm, self.shapes, self.support.precision)

    @cached_property
    def skeleton_locator(self) -> Locator:
        """The search structure over the skeleton. Its first use is collective."""
        if not self.curved:
            return self.locator
        straight = Pieces.straight(self.cells.pieces.map.cell, self.skeleton)
        return Locator(self.comm, straight, self.support.precision)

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
