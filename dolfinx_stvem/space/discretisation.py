"""The record behind a slab space, and a function in it.

The elements of a slab are numbered cell after cell, and upwards in time over each cell. A *table*
holds a polynomial on each of them, by its coefficients of the shape
``(elements, time modes, space modes)``. An element of a lower degree leaves some of them zero.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis import Basis
from dolfinx_stvem.element.polynomials import Modes
from dolfinx_stvem.element.regions import Frames
from dolfinx_stvem.element.schemes import Scheme
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.space.moments import FacetMoments
from dolfinx_stvem.space.times import Interval
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, offsets_of
from dolfinx_stvem.util.parallel import Halo, collective, distinct, on_any_rank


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

    Attributes:
        all_degrees: The degrees that occur on any rank, sorted.
        all_substeps: The numbers of substeps that occur on any rank, sorted.
        time_degree: The highest degree in time.
        test_degree: The highest degree in space of the functions that data are tested with.
        element_offsets: The first element over each cell, and the number of all elements.
        element_cells: The cell under each element.
        moments: The facet unknowns.
        num_facet_dofs: The number of facet unknowns on all ranks.
        num_dofs: The number of all unknowns on all ranks.
        num_entries: For each rank, about as many entries as its condensed matrix has.
    """

    def __init__(self, mesh: MeshData, scheme: Scheme, degrees: Ints, substeps: Ints) -> None:
        self.mesh = mesh
        self.scheme = scheme
        self.degrees = degrees
        self.substeps = substeps
        self.all_degrees = distinct(mesh.comm, degrees)
        self.all_substeps = distinct(mesh.comm, substeps)
        self._degree = self.all_degrees[-1]
        self.time_degree = scheme.star(self._degree).time_degree
        self.test_degree = scheme.star(self._degree).degrees[0]
        self.element_offsets = offsets_of(substeps)
        self.element_cells = np.repeat(np.arange(mesh.num_cells), substeps)
        self.moments = FacetMoments(mesh.facets, scheme, degrees, substeps)

        interior = sum(len(scheme.star(p)) * substeps[degrees == p].sum() for p in self.all_degrees)
        owned = self.moments.offsets[mesh.facets.index_map.size_local]
        self.num_facet_dofs = mesh.comm.allreduce(int(owned))
        self.num_dofs = self.num_facet_dofs + mesh.comm.allreduce(int(interior))
        self.num_entries = mesh.comm.allgather((self.moments.cell_counts.astype(float) ** 2).sum())

    @cached_property
    def basis(self) -> Basis:
        """The basis on the cells, of the highest degree that any field has."""
        return Basis.orthonormal(self.mesh.cells, self.scheme.field(self._degree).degrees[0])

    @cached_property
    def facet_basis(self) -> Basis:
        """The basis on the facets, where a ghost has its owner's. The first use is collective."""
        mesh = self.mesh
        with collective(mesh.comm):
            own = Basis.orthonormal(mesh.facets.regions, self.scheme.facet(self._degree).degrees[0])
        if mesh.comm.size == 1:
            return own
        layout = mesh.facets.index_map
        rows = own.frames.pack()
        frames = Frames.unpack(Halo(layout, rows.shape[1]).share(rows), mesh.dim - 1, mesh.dim)
        ghosts = Halo(layout, own.size**2).share(own.series[own.kinds])[layout.size_local :]
        kinds = np.append(own.kinds[: layout.size_local], len(own.series) + np.arange(len(ghosts)))
        return Basis(own.degree, frames, kinds, np.concatenate([own.series, ghosts]))

    @property
    def block(self) -> Modes:
        """The moments in a block of the matrix: those of a time-like facet, if all are alike."""
        return self.scheme.facet(self._degree) if len(self.all_degrees) == 1 else Modes(0, [0])

    def has(self, degrees: Ints, substeps: Ints) -> bool:
        """Tell whether the cells of all ranks have these degrees and substeps."""
        differ = (degrees != self.degrees) | (substeps != self.substeps)
        return not on_any_rank(self.mesh.comm, differ)

    def dofmap(self) -> DofMap:
        """Make a new dof map. The space keeps none, since each takes up MPI communicators."""
        facets = self.mesh.facets
        return DofMap(facets.index_map, facets.of_cells, self.moments.counts, len(self.block))

    def zeros(self) -> Floats:
        """Return a table of zeros."""
        return np.zeros((len(self.element_cells), self.time_degree + 1, self.basis.size))

    def mask(self, modes_of: Callable[[int], Modes], lower_by: int = 0) -> Bools:
        """Mark the entries of a table that belong to some modes.

        Args:
            modes_of: It gives the modes for a degree, as the methods of a scheme do.
            lower_by: How much less than its own degree to take on each element.
        """
        masks = np.zeros((self._degree + 1, self.time_degree + 1, self.basis.size), dtype=bool)
        for p in self.all_degrees:
            modes = modes_of(p - lower_by)
            masks[p, modes.time, modes.space] = True
        return masks[self.degrees[self.element_cells]]

    def element_measures(self, interval: Interval) -> Floats:
        """Return the volume times the duration of each element."""
        measures = self.mesh.cells.measures * (interval[1] - interval[0]) / self.substeps
        return measures[self.element_cells]
