"""The bases on the cells and the facets of a mesh."""

import numpy as np

from dolfinx_stvem.element.basis import Basis
from dolfinx_stvem.element.regions import Frames
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.parallel import Halo, collective


class Bases:
    """The bases of a space and of its variants. Each is made when it is first asked for."""

    def __init__(self, mesh: MeshData) -> None:
        self._mesh = mesh
        self._cells: dict[int, Basis] = {}
        self._facets: dict[int, Basis] = {}

    def on_cells(self, degree: int) -> Basis:
        """Return the basis of a degree on the cells."""
        if degree not in self._cells:
            self._cells[degree] = Basis.orthonormal(self._mesh.cells, degree)
        return self._cells[degree]

    def on_facets(self, degree: int) -> Basis:
        """Return the basis of a degree on the facets. The first call for each is collective."""
        if degree not in self._facets:
            self._facets[degree] = _facet_basis(self._mesh, degree)
        return self._facets[degree]


def _facet_basis(mesh: MeshData, degree: int) -> Basis:
    """Make a basis on the facets in which each ghost has the functions of its owner."""
    with collective(mesh.comm):
        own = Basis.orthonormal(mesh.facets.regions, degree)
    if mesh.comm.size == 1:
        return own
    layout = mesh.facets.index_map
    rows = own.frames.pack()
    frames = Frames.unpack(Halo(layout, rows.shape[1]).share(rows), mesh.dim - 1, mesh.dim)
    ghosts = Halo(layout, own.size**2).share(own.series[own.kinds])[layout.size_local :]
    kinds = np.append(own.kinds[: layout.size_local], len(own.series) + np.arange(len(ghosts)))
    return Basis(own.degree, frames, kinds, np.concatenate([own.series, ghosts]))
