"""One rank's polytopes as VTK's Lagrange cells, and the fields at their nodes."""

from functools import cache

import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.geometry.primitives.cells import orientations
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Array, Floats, classify_in_order, in_3d

_VTK_TYPES = {
    "interval": 68,
    "triangle": 69,
    "quadrilateral": 70,
    "tetrahedron": 71,
    "hexahedron": 72,
}

#: Nodes of a polytope that are closer than this share of its diameter may be one point.
_SAME_POINT = 1e-11


@cache
def _vtk_nodes(kind: Map) -> Floats:
    """Return the nodes on the reference cell in VTK's order, and their mirror image."""
    nodes = kind.nodes[np.argsort(perm_vtk(CellType[kind.cell], len(kind.nodes)))]
    mirrored = nodes.copy()
    mirrored[:, 0] = 1 - (nodes.sum(axis=1) if kind.simplex else nodes[:, 0])
    return np.stack([nodes, mirrored])


class LagrangeGrid:
    """A VTK Lagrange cell for each piece of a mesh, which holds polynomials of a given degree.

    Two polytopes do not share their points, as the field jumps.

    Args:
        mesh: The polytopes.
        degree: The degree.
        shared: Whether the pieces of a polytope share their points.

    Attributes:
        owners: The polytope of each cell.
        nodes: The nodes of each cell, of the shape ``(cells, nodes, dim)``.
    """

    def __init__(self, mesh: MeshData, degree: int, shared: bool = True) -> None:
        self.mesh = mesh
        self.degree = degree
        self.shared = shared
        self.owners = mesh.cells.members.rows
        pieces = mesh.cells.pieces
        self._kind = Map(pieces.map.cell, max(degree, pieces.map.degree))

        # VTK expects a positive orientation, so the other cells are mirrored.
        weights = pieces.map.shape_functions(_vtk_nodes(self._kind))[0]
        mirrored = orientations(pieces) < 0
        self.nodes = weights[0] @ pieces.nodes
        self.nodes[mirrored] = weights[1] @ pieces.nodes[mirrored]

        polytopes = self.owners.repeat(self.nodes.shape[1])
        offsets = self.nodes.reshape(-1, mesh.dim) - mesh.cells.centroids[polytopes]
        places = np.rint(offsets.T / (_SAME_POINT * mesh.diameters[polytopes]))
        keys = (polytopes, *places) if shared else (np.arange(len(polytopes)),)
        self._distinct, self._connectivity = classify_in_order(*keys)

    def at_points(self, values: Floats) -> Floats:
        """Turn values ``(cells, nodes, k)`` into one row for each point."""
        return values.reshape(-1, values.shape[2])[self._distinct]

    def points(self) -> Floats:
        """Return the points, with three coordinates."""
        return self.mesh.marks.lifted(in_3d(self.at_points(self.nodes)).T).T

    def cells(self) -> dict[str, Array]:
        """Return the arrays by which VTK describes the cells."""
        count, nodes, _ = self.nodes.shape
        return {
            "connectivity": self._connectivity,
            "offsets": nodes * np.arange(1, count + 1),
            "types": np.full(count, _VTK_TYPES[self._kind.cell], dtype=np.uint8),
        }

    def fields(self, snapshot: Snapshot) -> tuple[Floats, Floats]:
        """Evaluate the temperature, and the heat flux with three components, at the points."""
        both = np.concatenate([snapshot.field[:, None], snapshot.heat_flux], axis=1)
        values = self.at_points(transposed(snapshot.within(both, self.owners, self.nodes)))
        return values[:, 0], in_3d(values[:, 1:])
