"""The bases on the cells and the facets of a mesh."""

from functools import cache, partial

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.traces import TraceIntegrals, Traces
from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.parallel import Halo, collective, fetch, first_index


class Bases:
    """The bases of a space and of its variants. Each is made when it is first asked for."""

    def __init__(self, mesh: MeshData) -> None:
        self._mesh = mesh
        self._cells = cache(partial(Basis.orthonormal, mesh.cells))
        self._polynomials = cache(partial(_polynomials, mesh))
        self._traces = cache(partial(_traces, mesh))

    def on_cells(self, degree: int) -> Basis:
        """Return the basis of a degree on the cells."""
        return self._cells(degree)

    def on_facets(self, if_flat: int, otherwise: int) -> FacetBasis:
        """Return the facet basis of degree ``if_flat`` on flat facets, and ``otherwise`` on others.

        This is collective.
        """
        regions = self._mesh.facets.regions
        return FacetBasis(regions, self._polynomials(if_flat), *self._traces(otherwise))


def _polynomials(mesh: MeshData, degree: int) -> Basis:
    """Make a basis on the flat facets in which each ghost has the functions of its owner."""
    with collective(mesh.comm):
        local = Basis.orthonormal(mesh.facets.regions, degree)
    if mesh.comm.size == 1:
        return local
    layout = mesh.facets.layout
    rows = local.frames.pack()
    frames = Frames.unpack(Halo(layout, rows.shape[1]).share(rows), mesh.dim - 1, mesh.dim)
    ghosts = Halo(layout, local.size**2).share(local.series[local.kinds])[layout.size_local :]
    kinds = np.append(local.kinds[: layout.size_local], len(local.series) + np.arange(len(ghosts)))
    return Basis(local.degree, frames, kinds, np.concatenate([local.series, ghosts]))


def _traces(mesh: MeshData, degree: int) -> tuple[Traces, TraceIntegrals]:
    """Make a basis on the owned facets that are not flat, and fetch the ghosts' integrals."""
    comm = mesh.comm
    layout = mesh.facets.layout
    regions = mesh.facets.regions
    owned = np.flatnonzero(~regions.flat[: layout.size_local])
    with collective(comm):
        traces, integrals = Traces.orthonormal(regions, owned, degree)
    if comm.size == 1:
        return traces, integrals
    rows = first_index(comm, len(owned)) + np.cumsum(~regions.flat) - 1
    ghosts = Halo(layout).share(rows)[~regions.flat][len(owned) :]
    arrays = (np.concatenate([array, fetch(comm, array, ghosts)]) for array in integrals)
    return traces, TraceIntegrals(*arrays)
