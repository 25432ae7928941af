"""One rank's polytopes as VTK's Lagrange cells, and the fields at their nodes."""

from functools import cache

import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.geometry.primitives.cells import orientations
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import (
    NO_INDICES,
    Array,
    Floats,
    Ints,
    chunks,
    classify_in_order,
    in_3d,
)
from dolfinx_stvem.util.hashes import hashed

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
    """

    def __init__(self, mesh: MeshData, degree: int, shared: bool = True) -> None:
        self.mesh = mesh
        self.degree = degree
        self.shared = shared
        pieces = mesh.cells.pieces
        self._kind = Map(pieces.map.cell, max(degree, pieces.map.degree))
        each = len(self._kind.nodes)
        index = np.int32 if len(pieces) * each < 2**31 else np.int64
        self._connectivity = np.empty((len(pieces), each), dtype=index)
        # For each portion of the polytopes, the first node and the coordinates of each point.
        portions: list[tuple[Ints, Floats]] = [(NO_INDICES, np.zeros((0, mesh.dim)))]
        offsets = mesh.cells.members.offsets
        count = 0
        for part in chunks(mesh.num_cells, 8 * each * len(pieces) // max(mesh.num_cells, 1)):
            cells = slice(offsets[part.start], offsets[part.stop])
            x = self.nodes(cells).reshape(-1, mesh.dim)
            sizes = each * np.diff(offsets[part.start : part.stop + 1])
            first, numbers = self._merge(x, np.arange(part.start, part.stop).repeat(sizes))
            self._connectivity[cells] = count + numbers.reshape(-1, each)
            count += len(first)
            portions.append((each * cells.start + first, x[first]))
        self._firsts = np.concatenate([first for first, _ in portions])
        self._points = np.concatenate([x for _, x in portions])
        self._polytopes = (each * offsets).searchsorted(self._firsts, side="right") - 1

    def nodes(self, cells: slice = slice(None)) -> Floats:
        """Return the nodes of some cells, or of all, with the shape ``(cells, nodes, dim)``."""
        pieces = self.mesh.cells.pieces.take(cells)
        # VTK expects a positive orientation, so the other cells are mirrored.
        weights = pieces.map.shape_functions(_vtk_nodes(self._kind))[0]
        return weights[1 * (orientations(pieces) < 0)] @ pieces.nodes

    def _merge(self, x: Floats, polytopes: Ints) -> tuple[Ints, Ints]:
        """Return the first of some nodes at each point of their polytopes, and each one's point."""
        if not self.shared:
            return np.arange(len(x)), np.arange(len(x))
        spacing = _SAME_POINT * self.mesh.diameters[polytopes, None]
        places = np.rint((x - self.mesh.cells.centroids[polytopes]) / spacing)
        return classify_in_order(hashed(places.astype(np.int64), polytopes))

    def at_points(self, values: Floats) -> Floats:
        """Turn values ``(cells, nodes, k)`` into one row for each point."""
        return values.reshape(-1, values.shape[2])[self._firsts]

    def in_cells(self, values: Array) -> Array:
        """Turn one row for each polytope into one for each cell."""
        return values.repeat(self.mesh.cells.members.counts, axis=0)

    def points(self) -> Floats:
        """Return the points, with three coordinates."""
        return self.mesh.marks.lifted(in_3d(self._points).T).T

    def cells(self) -> dict[str, Array]:
        """Return the arrays by which VTK describes the cells."""
        count, nodes = self._connectivity.shape
        return {
            "connectivity": self._connectivity.ravel(),
            "offsets": nodes * np.arange(1, count + 1, dtype=self._connectivity.dtype),
            "types": np.full(count, _VTK_TYPES[self._kind.cell], dtype=np.uint8),
        }

    def fields(self, snapshot: Snapshot) -> tuple[Floats, Floats]:
        """Evaluate the temperature, and the heat flux with three components, at the points."""
        both = np.concatenate([snapshot.field[:, None], snapshot.heat_flux], axis=1)
        values = snapshot.within(both, self._polytopes, self._points[:, None])[..., 0]
        return values[:, 0], in_3d(values[:, 1:])
