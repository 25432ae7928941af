"""The bases on the cells and the facets of a mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from dolfinx_stvem.element.basis import mean_planes
from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.surfaces import Surfaces
from dolfinx_stvem.element.basis.traces import Traces
from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.facet_normals import FacetNormals
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.parallel import Halo, collective, fetch, first_index, on_any_rank


class Bases:
    """The bases of a space and of its variants. Each is made when it is first asked for.

    Use :meth:`on` to make them. All methods but :meth:`on_cells` are collective.

    Args:
        mesh: The mesh.
        planar: Whether each facet has polynomials in a plane. The others have traces.
        normals: The normals of the facets.
        cells: A cached function from a degree to the basis on the cells. The variants share it.
        polynomials: The same from the degrees on the facets and in the cells to the basis on the
            planar facets, and its integrals. It may cover more facets than the ``planar`` ones.

    Attributes:
        planar: As given.
        normals: As given.
        in_mean_planes: Whether any rank has a planar facet that is not flat.
    """

    def __init__(
        self,
        mesh: MeshData,
        planar: Bools,
        normals: FacetNormals,
        cells: Callable[[int], Basis],
        polynomials: Callable[[int, int], tuple[Basis, Surfaces]],
    ) -> None:
        self._mesh = mesh
        self.planar = planar
        self.normals = normals
        self.in_mean_planes = on_any_rank(mesh.comm, planar & ~mesh.facets.regions.flat)
        self._cells = cells
        self._polynomials = polynomials
        self._traces = cache(partial(_traces, mesh, ~planar))

    @classmethod
    def on(cls, mesh: MeshData, in_mean_planes: bool) -> Bases:
        """Make bases in which facets that are not flat have traces, or as few of them as can be."""
        normals = FacetNormals(mesh)
        planar = ~normals.wraps if in_mean_planes else mesh.facets.regions.flat
        cells = cache(partial(Basis.orthonormal, mesh.cells))
        return cls(mesh, planar, normals, cells, cache(partial(_polynomials, mesh, planar)))

    def with_traces(self, facets: Bools) -> Bases:
        """Return the bases in which some more facets have traces. Flat facets are left out."""
        planar = (self.planar & ~facets) | self._mesh.facets.regions.flat
        return Bases(self._mesh, planar, self.normals, self._cells, self._polynomials)

    def on_cells(self, degree: int) -> Basis:
        """Return the basis of a degree on the cells."""
        return self._cells(degree)

    def on_facets(self, if_planar: int, otherwise: int, of_cells: int) -> FacetBasis:
        """Return the basis on the facets.

        Args:
            if_planar: The degree on planar facets.
            otherwise: The degree of the traces, or 0 if no facet has any.
            of_cells: The degree of the polynomials in the cells.
        """
        polynomials, in_mean_planes = self._polynomials(if_planar, of_cells)
        if otherwise:  # the degree selects the rule, which all curved facets must share
            otherwise = max(otherwise, in_mean_planes.degree)
        regions = self._mesh.facets.regions
        return FacetBasis(regions, polynomials, in_mean_planes, *self._traces(otherwise))


def _polynomials(
    mesh: MeshData, planar: Bools, degree: int, of_cells: int
) -> tuple[Basis, Surfaces]:
    """Make a basis on the planar facets, and integrate it on those that are not flat."""
    regions = mesh.facets.regions
    warped = planar & ~regions.flat
    of_cells *= on_any_rank(mesh.comm, warped)
    with collective(mesh.comm):
        basis = Basis.orthonormal(regions, degree, planar)
        basis, integrals = mean_planes.integrate(regions, _owned(mesh, warped), basis, of_cells)
    return _shared(mesh, basis), _with_ghosts(mesh, warped, integrals)


def _traces(mesh: MeshData, chosen: Bools, degree: int) -> tuple[Traces, Surfaces]:
    """Make a basis of traces on the owned ones of some facets, and integrate it."""
    with collective(mesh.comm):
        traces, integrals = Traces.orthonormal(mesh.facets.regions, _owned(mesh, chosen), degree)
    return traces, _with_ghosts(mesh, chosen, integrals)


def _owned(mesh: MeshData, facets: Bools) -> Ints:
    return np.flatnonzero(facets[: mesh.facets.layout.size_local])


def _shared(mesh: MeshData, local: Basis) -> Basis:
    """Give each ghost facet the functions of its owner."""
    if mesh.comm.size == 1 or local.degree == 0:
        return local
    layout = mesh.facets.layout
    rows = local.frames.pack()
    frames = Frames.unpack(Halo(layout, rows.shape[1]).share(rows), mesh.dim - 1, mesh.dim)
    ghosts = Halo(layout, local.size**2).share(local.series[local.kinds])[layout.size_local :]
    kinds = np.append(local.kinds[: layout.size_local], len(local.series) + np.arange(len(ghosts)))
    return Basis(local.degree, frames, kinds, np.concatenate([local.series, ghosts]))


def _with_ghosts(mesh: MeshData, facets: Bools, owned: Surfaces) -> Surfaces:
    """Fetch the integrals of the ghosts among some facets."""
    comm, count = mesh.comm, len(owned.ids)
    if comm.size == 1:
        return owned
    rows = first_index(comm, count) + np.cumsum(facets) - 1
    ghosts = Halo(mesh.facets.layout).share(rows)[facets][count:]
    arrays = owned.frames, owned.areas, owned.weights
    joined = (np.concatenate([array, fetch(comm, array, ghosts)]) for array in arrays)
    return Surfaces(np.flatnonzero(facets), owned.degree, *joined)
