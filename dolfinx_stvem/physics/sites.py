"""The quadrature points at which data are evaluated."""

from functools import cached_property
from itertools import count

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.integrator import Integrator
from dolfinx_stvem.mesh.background import same_mesh
from dolfinx_stvem.mesh.curved import cell_pieces
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import Locator, Probe
from dolfinx_stvem.util.arrays import Floats, Ints, in_3d
from dolfinx_stvem.util.parallel import collective

_SERIALS = count()


class Sites:
    """The points of an integrator on cells, or on boundary facets, of a mesh."""

    def __init__(self, mesh: MeshData, integrator: Integrator, on_facets: bool) -> None:
        self.mesh = mesh
        self.integrator = integrator
        self._on_facets = on_facets
        self.x = integrator.x
        self._probes: list[tuple[Mesh, int, Probe]] = []

    @cached_property
    def normals(self) -> Floats:
        """The outward unit normals, shape ``(3, N)``."""
        if not self._on_facets:
            raise ValueError("A FacetNormal has a meaning in boundary data only.")
        return in_3d(self.integrator.normals).T

    def sample(self, function: fem.Function, name: str) -> Floats:
        """Evaluate a function on the background or on another mesh, to the shape ``(k, N)``."""
        host = function.function_space.mesh
        function.x.scatter_forward()
        if same_mesh(host, self.mesh.background):
            behind = (self.mesh.facets if self._on_facets else self.mesh).piece_cells
            with collective(self.mesh.comm):
                return _evaluate(function, self.x.T, behind[self.integrator.pieces]).T
        if host.topology.dim != self.mesh.dim:
            raise ValueError(
                f"{name} holds a Function on a mesh of dimension {host.topology.dim}, but the "
                f"problem has dimension {self.mesh.dim}. Define it on mesh.background."
            )
        probe = self._probe(host)
        with collective(self.mesh.comm):
            values = _evaluate(function, probe.x, probe.cells)
        found = probe.mean(np.column_stack([np.ones(len(values)), values])).T
        with collective(self.mesh.comm):
            if np.isnan(found[0]).any():
                point = self.x[: self.mesh.dim, np.argmax(np.isnan(found[0]))]
                raise ValueError(
                    f"{name} holds a Function whose mesh does not cover the point {point}. "
                    "Define it on mesh.background, or on a mesh of the whole domain."
                )
        return found[1:]

    def _probe(self, host: Mesh) -> Probe:
        """Search a mesh for these points, unless all ranks have the same search at hand."""
        known = [entry for entry in self._probes if same_mesh(entry[0], host)][-1:]
        serials = host.comm.allgather(known[0][1] if known else None)
        if serials[0] is None or len(set(serials)) > 1:
            serial = host.comm.bcast(next(_SERIALS))
            known = [
                (host, serial, Probe(Locator(host, cell_pieces(host)), self.x[: self.mesh.dim].T))
            ]
            self._probes = [e for e in self._probes if not same_mesh(e[0], host)] + known
        return known[0][2]


def _evaluate(function: fem.Function, points: Floats, cells: Ints) -> Floats:
    """Evaluate a function at points in known cells, with one row for each point."""
    size = int(np.prod(function.ufl_shape))
    if len(points) == 0:
        return np.zeros((0, size))
    dofmap = function.function_space.dofmap
    if function.ufl_element().embedded_superdegree == 0 and dofmap.bs == size:  # one value a cell
        values = function.x.array.reshape(-1, size)[dofmap.list[cells, 0]]
        return values.astype(float, casting="same_kind")
    x = in_3d(points).astype(function.function_space.mesh.geometry.x.dtype, order="C", copy=False)
    values = function.eval(x, cells.astype(np.int32))
    return values.astype(float, casting="same_kind").reshape(len(points), size)
