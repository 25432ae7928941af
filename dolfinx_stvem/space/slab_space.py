"""The discrete space on one slab."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from dolfinx_stvem.element.basis import Basis
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.element.regions import Frames
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.space.moments import FacetMoments
from dolfinx_stvem.util.arrays import Floats, Ints, offsets_of
from dolfinx_stvem.util.checks import MAX_DEGREE, MAX_SUBSTEPS, ReadOnly, instance_of, one_of
from dolfinx_stvem.util.parallel import Halo, collective, distinct, reduce

PerCell: TypeAlias = npt.ArrayLike | Callable[[Floats], Any]


class SlabSpace(ReadOnly):
    """Space-time virtual elements on a mesh, for a slab of any length.

    Args:
        mesh: The polytopes.
        degree: Total degree in space and time: an int, one for each cell of this rank, or a
            callable of the centroids ``x`` of shape ``(3, n)``.
        scheme: ``"standard"`` is the published method. ``"enhanced"`` gains one order in the
            energy error from the same unknowns; that is observed, not proven.
        substeps: Number of equal time steps that a cell takes within a slab, given like ``degree``.
    """

    def __init__(
        self,
        mesh: PolytopalMesh,
        degree: PerCell,
        *,
        scheme: str = "standard",
        substeps: PerCell = 1,
    ) -> None:
        instance_of("mesh", mesh, PolytopalMesh, "For a DOLFINx mesh, call mesh.from_dolfinx.")
        self._mesh = mesh
        self._scheme = one_of("scheme", scheme, ("standard", "enhanced"))
        self._enhanced = scheme == "enhanced"
        with collective(mesh.comm):
            self._degrees = _per_cell(mesh, "degree", degree, MAX_DEGREE[mesh.dim])
            self._substeps = _per_cell(mesh, "substeps", substeps, MAX_SUBSTEPS)
        self._all_degrees = distinct(mesh.comm, self._degrees)
        self._all_substeps = distinct(mesh.comm, self._substeps)
        self._max_degree = self._all_degrees[-1]
        uniform = len(self._all_degrees) == 1
        self._block_size = dimension(mesh.dim, self._max_degree) if uniform else 1
        #: The elements are numbered cell after cell, and upwards in time over each.
        self._elements = offsets_of(self._substeps)
        self._moments = FacetMoments(mesh, self._degrees, self._substeps)

        sizes = np.array([dimension(mesh.dim + 1, p) for p in range(self._max_degree + 1)])
        owned = self._moments.offsets[mesh._facets.index_map.size_local]
        counts = reduce(mesh.comm, [owned, sizes[self._degrees] @ self._substeps])
        self._num_facet_dofs = int(counts[0])
        self._num_dofs = int(counts.sum())
        shares = mesh.comm.allgather((self._moments.cell_counts.astype(float) ** 2).sum())
        #: About as many as the condensed matrix has.
        self._num_entries = float(sum(shares))
        entries = max(shares)
        if max(counts[0], entries) > np.iinfo(PETSc.IntType).max:
            raise ValueError(
                f"The system is too large for PETSc's 32-bit indices: it has {counts[0]:.3g} "
                f"unknowns and {entries:.3g} matrix entries on one rank, and the limit of each is "
                "2.1e9. Lower the degree or the substeps, or use more ranks or a 64-bit PETSc."
            )

    @property
    def mesh(self) -> PolytopalMesh:
        """The polytopes."""
        return self._mesh

    @property
    def scheme(self) -> str:
        """``"standard"`` or ``"enhanced"``."""
        return self._scheme

    @property
    def degree(self) -> int | Ints:
        """The degree if all cells of all ranks have the same, else that of each cell."""
        return self._max_degree if len(self._all_degrees) == 1 else self._degrees.copy()

    @property
    def substeps(self) -> int | Ints:
        """The number of substeps, in the manner of :attr:`degree`."""
        return self._all_substeps[0] if len(self._all_substeps) == 1 else self._substeps.copy()

    @property
    def num_dofs(self) -> int:
        """Number of moments in one slab, on all ranks."""
        return self._num_dofs

    def __repr__(self) -> str:
        degree, substeps = (
            f"{values[0]}" if len(values) == 1 else f"{values[0]} to {values[-1]}"
            for values in (self._all_degrees, self._all_substeps)
        )
        return (
            f"SlabSpace({self._mesh.num_cells_global} cells, degree {degree}, {self._scheme}, "
            f"substeps {substeps}, {self._num_dofs} unknowns per slab)"
        )

    @cached_property
    def _basis(self) -> Basis:
        """On the cells, of the highest degree that any field has."""
        return Basis.orthonormal(self._mesh._cells, self._max_degree + self._enhanced)

    @cached_property
    def _facet_basis(self) -> Basis:
        """On the facets; a ghost has its owner's. The first use is collective."""
        facets = self._mesh._facets
        with collective(self._mesh.comm):
            own = Basis.orthonormal(facets.regions, self._max_degree)
        if self._mesh.comm.size == 1:
            return own
        owned = facets.index_map.size_local
        size = own.size
        rows = np.hstack([own.frames.pack(), own.series[own.kinds].reshape(-1, size**2)])
        rows = Halo(facets.index_map, rows.shape[1]).share(rows)
        frames = Frames.unpack(rows[:, : -(size**2)].copy(), self._mesh.dim - 1, self._mesh.dim)
        series = np.concatenate([own.series, rows[owned:, -(size**2) :].reshape(-1, size, size)])
        kinds = np.concatenate([own.kinds[:owned], np.arange(len(own.series), len(series))])
        return Basis(own.degree, frames, kinds, series)

    def _table(self) -> Floats:
        """Zero coefficients by element, time mode and function of the cell's basis."""
        return np.zeros((self._elements[-1], self._max_degree + 1, self._basis.size))

    def _elements_at(self, fraction: float) -> Ints:
        """The element over each cell at a fraction of the slab; at a cut, the earlier one."""
        substeps = (np.ceil(fraction * self._substeps) - 1).clip(0, self._substeps - 1)
        return self._elements[:-1] + substeps.astype(np.int64)

    def _dofmap(self) -> DofMap:
        """A new dof map. The space keeps none, since each takes up MPI communicators."""
        return DofMap(self._mesh, self._moments.counts, self._block_size)


def _per_cell(mesh: PolytopalMesh, name: str, value: PerCell, highest: int) -> Ints:
    if callable(value):
        value = value(mesh.centroids.T) if mesh.num_cells else 1
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or (values != np.round(values)).any():
        raise TypeError(f"{name} must be an integer for each cell, not {value!r:.80}.")
    if values.shape not in ((), (mesh.num_cells,)):
        raise ValueError(
            f"{name} must be one integer, or one for each of the {mesh.num_cells} cells of this "
            f"rank, not of shape {values.shape}."
        )
    wrong = values[(values < 1) | (values > highest)]
    if len(wrong):
        raise ValueError(f"{name} must be at least 1 and at most {highest}, not {wrong[0]}.")
    return np.broadcast_to(values, mesh.num_cells).astype(np.int64)
