"""The record behind a slab space, and a function in it.

The elements of a slab are numbered cell after cell, and upwards in time over each cell. A *table*
holds a polynomial on each of them, by its coefficients of the shape
``(elements, time modes, space modes)``. An element of a lower degree leaves some of them zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.batching import in_time
from dolfinx_stvem.element.cells.symmetry import Symmetry
from dolfinx_stvem.element.polynomials import Modes, legendre_ends
from dolfinx_stvem.element.vem.schemes import Scheme, Stationary
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.bases import Bases
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.space.moments import FacetMoments
from dolfinx_stvem.space.thin import ThinCells
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, as_slice, offsets_of
from dolfinx_stvem.util.parallel import distinct, on_any_rank


class Unknowns(NamedTuple):
    """A discrete function on a slab.

    Attributes:
        star: The table of ``Π* u``.
        field: The table of ``Π^N u``.
        facets: The facet moments.
    """

    star: Floats
    field: Floats
    facets: Floats


class Discretisation:
    """A scheme on a mesh, with a degree and a number of substeps for each cell of this rank.

    Args:
        mesh: The polytopes.
        scheme: The scheme, which gives the modes of each degree.
        degrees: The degree of each cell.
        substeps: The number of substeps of each cell.
        thin: The shapes of the cells in a medium, if any rank has thin cells.
        joints: The ``Joint`` of each facet. By default all are plain.
        bases: The bases of another space on the mesh, to share.

    Attributes:
        facet_normals: The normals of the facets.
        planar: Whether each facet has polynomials in a plane. The others have traces.
        two_gradients: Whether any rank has a planar facet that is not flat. The cells beside it
            have one gradient for trial functions and another for test functions, so the form of
            diffusion is not symmetric.
        all_degrees: The degrees that occur on any rank, sorted.
        all_substeps: The numbers of substeps that occur on any rank, sorted.
        time_degree: The highest degree in time.
        test_degree: The highest degree in space of the functions that data are tested with.
        element_offsets: The first element over each cell, and the number of all elements.
        element_cells: The cell under each element.
        moments: The facet unknowns.
        num_facet_dofs: The number of facet unknowns on all ranks.
        num_dofs: The number of all unknowns on all ranks.
        decouples: Whether a slab has several time modes, and is split into problems in space.
        num_entries: For each rank, about as many entries as its condensed matrix has.
    """

    def __init__(
        self,
        mesh: MeshData,
        scheme: Scheme,
        degrees: Ints,
        substeps: Ints,
        thin: ThinCells | None = None,
        joints: Ints | None = None,
        bases: Bases | None = None,
    ) -> None:
        self.mesh = mesh
        self.scheme = scheme
        self.degrees = degrees
        self.substeps = substeps
        self.thin = thin
        self._bases = bases or Bases.on(mesh, scheme.has_two_gradients)
        self.facet_normals = self._bases.normals
        self.planar = self._bases.planar
        self.two_gradients = self._bases.in_mean_planes
        self._revolved: dict[Symmetry, Discretisation] = {}
        self.all_degrees = distinct(mesh.comm, degrees)
        self.all_substeps = distinct(mesh.comm, substeps)
        self._degree = self.all_degrees[-1]
        self.time_degree = scheme.star(self._degree).time_degree
        self.decouples = scheme.product and self.all_substeps == [1] and self.time_degree > 0
        self.test_degree = scheme.star(self._degree).degrees[0]
        self.element_offsets = offsets_of(substeps)
        self.element_cells = np.repeat(np.arange(mesh.num_cells), substeps)
        joints = np.zeros(len(mesh.facets.regions), dtype=np.int8) if joints is None else joints
        raised = thin.raised if thin else np.zeros(len(degrees), dtype=bool)
        self.moments = FacetMoments(
            mesh.facets, scheme, self.planar, degrees, raised, substeps, joints
        )

        interior = sum(len(scheme.star(p)) * substeps[degrees == p].sum() for p in self.all_degrees)
        owned = self.moments.offsets[mesh.facets.layout.size_local]
        self.num_facet_dofs = mesh.comm.allreduce(int(owned))
        self.num_dofs = self.num_facet_dofs + mesh.comm.allreduce(int(interior))
        self.num_entries = mesh.comm.allgather((self.moments.cell_counts.astype(float) ** 2).sum())

    @cached_property
    def basis(self) -> Basis:
        """The basis on the cells, of the highest degree that any field has."""
        return self._bases.on_cells(self.scheme.field(self._degree).degrees[0])

    @cached_property
    def facet_basis(self) -> FacetBasis:
        """The basis on the facets, where a ghost has its owner's. The first use is collective."""
        planar, others = (
            modes[-1].degrees[0] if modes else 0
            for modes in (self.moments.planar_modes, self.moments.trace_modes)
        )
        return self._bases.on_facets(planar, others, self.basis.degree)

    @cached_property
    def cells_with_two_gradients(self) -> Bools:
        """Whether each cell has a planar facet that is not flat."""
        sides = self.mesh.facets.of_cells
        warped = self.planar & ~self.mesh.facets.regions.flat
        return sides.reduce(np.logical_or, warped[sides.values])

    @property
    def element_volumes(self) -> Floats:
        """The volume of each element's cell."""
        return self.mesh.cells.measures[self.element_cells]

    @cached_property
    def first_elements(self) -> Ints | slice:
        """The element at the bottom of each cell's stack."""
        return as_slice(self.element_offsets[:-1])

    @cached_property
    def last_elements(self) -> Ints | slice:
        """The element at the top of each cell's stack."""
        return as_slice(self.element_offsets[1:] - 1)

    @property
    def block_size(self) -> int:
        """The size of the matrix's blocks, which divides the moments of each time-like facet."""
        return math.gcd(*map(len, self.moments.planar_modes + self.moments.trace_modes))

    def facet_measures(self, dofs: Ints) -> Floats:
        """Return, for some facet unknowns, the area of the facet times their share of the slab."""
        moments = self.moments
        shares = (moments.table.end - moments.table.start)[moments.rows[dofs]]
        return self.facet_basis.areas[moments.facets_of(dofs)] * shares

    def coupled(self) -> Discretisation:
        """Return the same space, whose slabs are solved whole even if they could be decoupled."""
        space = copy(self)
        space.decouples = False
        return space

    @property
    def coupled_time_modes(self) -> int:
        """The number of time modes that a local matrix acts on together."""
        return 1 if self.decouples else self.time_degree + 1

    @property
    def symmetric(self) -> bool:
        """Whether the matrix of a slab is symmetric, as nothing in it varies in time."""
        return self.all_substeps == [1] and self.time_degree == 0

    @cached_property
    def stationary(self) -> Discretisation:
        """The functions that are constant in time. The first use is collective."""
        whole = np.ones_like(self.substeps)
        return self._variant(scheme=Stationary(self.scheme), substeps=whole)

    def revolved(self, symmetry: Symmetry | None) -> Discretisation:
        """Return a user's space on the body that a problem's symmetry makes. It is collective."""
        if symmetry is None:
            return self
        if symmetry not in self._revolved:
            mesh = self.mesh.revolved(symmetry)
            self._revolved[symmetry] = Discretisation(
                mesh, self.scheme, self.degrees, self.substeps
            )
        return self._revolved[symmetry]

    def with_thin_cells(self, thin: ThinCells) -> Discretisation:
        """Return the space in which the facets of thin cells have one more degree than they."""
        return self._variant(thin=thin)

    def with_traces(self, facets: Bools) -> Discretisation:
        """Return the space in which some more facets have traces. Flat facets are left out."""
        return self._variant(bases=self._bases.with_traces(facets))

    def with_one_gradient(self) -> Discretisation:
        """Return the space in which all facets that are not flat have traces."""
        return self.with_traces(self.planar) if self.two_gradients else self

    @property
    def ill_conditioned(self) -> bool:
        """Whether any rank has a cell that is so thin that round-off needs care."""
        return self.thin is not None and self.thin.ill_conditioned

    def with_joints(self, joints: Ints) -> Discretisation:
        """Return the space whose facets have these joints."""
        return self._variant(joints=joints)

    def _variant(self, **changes: Any) -> Discretisation:
        """Make a space with some other arguments."""
        arguments: dict[str, Any] = {
            "scheme": self.scheme,
            "substeps": self.substeps,
            "thin": self.thin,
            "joints": self.moments.joints,
            "bases": self._bases,
        }
        return Discretisation(self.mesh, degrees=self.degrees, **arguments | changes)

    def has(self, degrees: Ints, substeps: Ints) -> bool:
        """Tell whether the cells of all ranks have these degrees and substeps."""
        differ = (degrees != self.degrees) | (substeps != self.substeps)
        return not on_any_rank(self.mesh.comm, differ)

    def dofmap(self, width: int = 1) -> DofMap:
        """Make a new dof map, with ``width`` consecutive numbers for each unknown.

        The space keeps none, since each takes up MPI communicators.
        """
        facets = self.mesh.facets
        counts = width * self.moments.counts
        return DofMap(facets.layout, facets.of_cells, counts, width * self.block_size)

    def zeros(self) -> Floats:
        """Return a table of zeros."""
        return np.zeros((len(self.element_cells), self.time_degree + 1, self.basis.size))

    def jumps_in_time(self, table: Floats, before: Floats | float) -> tuple[Floats, Floats]:
        """Return a table's jump across the bottom of each element, and its trace on the slab's top.

        Args:
            table: The polynomials on the elements.
            before: The trace on each cell that comes from below the slab.
        """
        bottom, top = in_time(legendre_ends(self.time_degree), table).swapaxes(0, 1)
        below = np.concatenate([top[-1:], top[:-1]])
        below[self.element_offsets[:-1]] = before
        return bottom - below, top[self.element_offsets[1:] - 1]

    def mask(self, modes_of: Callable[[int], Modes], lower_by: int = 0) -> Bools:
        """Mark the entries of a table that belong to some modes.

        Args:
            modes_of: It gives the modes for a degree, as the methods of a scheme do.
            lower_by: How much less than the element's degree to take on each element.
        """
        masks = np.zeros((self._degree + 1, self.time_degree + 1, self.basis.size), dtype=bool)
        for p in self.all_degrees:
            modes = modes_of(p - lower_by)
            masks[p, modes.time, modes.space] = True
        return masks[self.degrees[self.element_cells]]
