"""The record behind a mesh of polytopes."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.cells.revolution import Revolved
from dolfinx_stvem.element.cells.symmetry import Symmetry
from dolfinx_stvem.geometry.primitives.cells import diameters
from dolfinx_stvem.mesh.locate import Locator
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.facets import find_facets
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.mesh.support.tessellated import Tessellated
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, as_slice, classify, in_3d
from dolfinx_stvem.util.parallel import collective, extremes, first_index, on_any_rank, reduce

#: A radius below this share of the largest coordinate is on the axis.
_ON_THE_AXIS = 1e-12


class MeshData:
    """Polytopes that are unions of pieces, over all ranks.

    Arrays describe the polytopes of this rank, in the order of their labels.

    Args:
        support: The pieces: the cells of a DOLFINx mesh, the simplices of listed polytopes, or
            parts of either after a refinement.
        agglomeration: The cells per polytope of an agglomerate, whose shapes depend on the ranks.
            It is infinite if a function gave the sizes, and 0 for other meshes.
        merge_facets: Whether two neighbours have one facet, of any shape.

    Attributes:
        marks: The label and the tags of each of this rank's pieces, in the order of ``support``.
        polytopes: The polytope of each piece.
        labels: The number of each polytope, which is unique over all ranks.
        positions: The position of each polytope over all ranks.
        codes: The tags of each polytope, as a code of ``marks.cell_tags``.
        cells: The geometry of the polytopes.
        curved: Whether any rank has a cell that differs from its skeleton.
        piece_cells: The position in ``support`` of each piece of ``cells``.
        facets: The facets of the polytopes.
        diameters: The diameter of each polytope.
        diameter_range: The smallest and the largest diameter on all ranks.
        volume: The volume of the whole domain.
        size: The side of a cube of that volume. A :meth:`revolved` mesh keeps its section's size.
        symmetry: The symmetry of a revolved mesh, and otherwise None.
    """

    def __init__(
        self,
        support: Background | Tessellated | Leaves,
        agglomeration: float = 0.0,
        merge_facets: bool = False,
    ) -> None:
        self.support = support
        self.marks = marks = support.marks
        self.agglomeration = agglomeration
        self.merge_facets = merge_facets
        self.comm = comm = support.comm
        first, polytopes = classify(marks.labels)
        self.polytopes = polytopes.astype(np.int32)
        del polytopes
        self.labels = marks.labels[first].astype(np.int64)
        self.codes = marks.cell_codes[first].astype(np.int64)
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
        order = as_slice(members.values)
        self.cells = Regions(shapes.take(order), members.offsets)
        in_order = isinstance(order, slice)
        self.piece_cells = (
            self.cells.members.values if in_order else members.values.astype(np.int32)
        )
        self.diameters = diameters(*support.vertices(), members)
        del members, order
        self.positions = first_index(comm, self.num_cells) + np.arange(self.num_cells)
        if isinstance(support, Tessellated):
            self.facets = support.facets(self.positions, self.polytopes)
        else:
            piece_polytopes = self.positions[self.polytopes]
            sides = support.sides(shapes, piece_polytopes)
            self.facets = find_facets(comm, marks, sides, piece_polytopes, merge_facets)
        self.num_boundary_facets_global: int = comm.allreduce(len(self.facets.boundary))

        self.num_pieces_global: int = comm.allreduce(len(shapes))
        self.diameter_range = extremes(comm, self.diameters)
        self.volume = float(reduce(comm, self.cells.measures.sum()))
        self.size: float = self.volume ** (1 / self.dim)
        self.symmetry: Symmetry | None = None
        self._revolved: dict[Symmetry, MeshData] = {}

    def bounding_box(self) -> Floats:
        """Return the lowest and the highest corner of the box around the mesh, collectively."""
        return np.array(extremes(self.comm, self.cells.pieces.points.reshape(-1, self.dim)))

    def revolved(self, symmetry: Symmetry) -> MeshData:
        """Return the same polytopes with the measures of a body of revolution, collectively."""
        if symmetry not in self._revolved:
            round_off = self._check_section(symmetry)
            body = copy(self)
            vars(body).update(symmetry=symmetry, _revolved={})
            body.cells = Revolved(self.cells, symmetry)
            regions = Revolved(self.facets.regions, symmetry, round_off)
            body.facets = replace(self.facets, regions=regions)
            body.volume = float(reduce(self.comm, body.cells.measures.sum()))
            self._revolved[symmetry] = body
        return self._revolved[symmetry]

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

    @cached_property
    def interfaces(self) -> Ints:
        """The facets between cells of different tags. The first use is collective."""
        front, back = self.facets.on_both_sides(self.codes).T
        return np.flatnonzero(front != back)

    def piece_facet_mask(self, facets: Ints) -> Bools:
        """Mark the facets of the pieces that make up some facets of the polytopes.

        The mask has a row for each piece of this rank. It marks only the side that gives a facet
        its shape.
        """
        pieces = self.facets.regions.members.take(facets).values
        mask = np.zeros(self.marks.facet_codes.shape, dtype=bool)
        mask[self.facets.piece_cells[pieces], self.facets.piece_facets[pieces]] = True
        return mask

    def piece_facet_mask_both_sides(self, facets: Ints) -> Bools:
        """Mark the facets of the pieces on both sides of some facets. This is collective."""
        mask = self.piece_facet_mask(facets)
        if isinstance(self.support, Tessellated):
            return self.support.on_both_sides(mask)
        sides = self.support.sides(self.shapes, self.positions[self.polytopes])
        touched = sides.add(mask[sides.cells, sides.facets] * 1) > 0
        mask[sides.cells[touched], sides.facets[touched]] = True
        return mask

    @property
    def shapes(self) -> Pieces:
        """The shapes of the pieces, in the order of ``support``."""
        if isinstance(self.support, Tessellated):
            return self.support.shapes()
        return self.cells.pieces.take(np.argsort(self.piece_cells))

    @property
    def skeleton(self) -> Floats:
        """The pieces' corners in the :mod:`~dolfinx_stvem.geometry.primitives.skeleton`."""
        return self.shapes.corners if self.marks.skeleton is None else self.marks.skeleton

    @cached_property
    def locator(self) -> Locator:
        """The search structure over the pieces. Its first use is collective."""
        offsets = self.cells.members.offsets if isinstance(self.support, Tessellated) else None
        return Locator(self.comm, self.shapes, self.support.precision, offsets)

    @cached_property
    def skeleton_locator(self) -> Locator:
        """The search structure over the skeleton. Its first use is collective."""
        if not self.curved:
            return self.locator
        straight = Pieces.straight(self.cells.pieces.map.cell, self.skeleton)
        return Locator(self.comm, straight, self.support.precision)

    def _check_section(self, symmetry: Symmetry) -> float:
        """Refuse a mesh that cannot be revolved, and return the largest radius that counts as 0."""
        if self.dim not in symmetry.dims:
            raise ValueError(
                f'symmetry="{symmetry.name}" needs a mesh of dimension '
                f"{' or '.join(map(str, symmetry.dims))}, but this one has {self.dim}. Mesh the "
                "section of the body, with x[0] the radius, or leave the symmetry out."
            )
        low, high = self.bounding_box()
        share = max(_ON_THE_AXIS, 4 * float(np.finfo(self.support.precision).eps))
        round_off = share * float(np.abs([low, high]).max())
        if low[0] < -round_off:
            raise ValueError(
                f'With symmetry="{symmetry.name}", x[0] is the radius and must not be negative, '
                f"but the mesh reaches x[0] = {low[0]:.6g}. Mesh only the side x[0] >= 0."
            )
        return round_off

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
