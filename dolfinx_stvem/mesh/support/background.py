"""The DOLFINx mesh under the polytopes, and what each of its cells carries."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap
from dolfinx.cpp.graph import AdjacencyList_int32
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.geometry.primitives.simplices import facet_vertices
from dolfinx_stvem.mesh.support.tags import Tags
from dolfinx_stvem.util.arrays import Floats, Ints, sum_rows
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.compat import cpp_object, geometry_dofmap
from dolfinx_stvem.util.parallel import Comm, Halo, fetch, num_local


@dataclass(frozen=True)
class Marks:
    """The polytope and the tags of each background cell that this rank owns, one row for each.

    Attributes:
        labels: The polytope of the cell, by a number that is unique over all ranks.
        cell_codes: The code of the cell's tags.
        facet_codes: The code of the tags of each of the cell's facets, shape ``(n, facets)``.
        faces: The given face that holds each facet, or -1 where coplanar facets shall merge.
        cell_tags: The meaning of ``cell_codes``.
        facet_tags: The meaning of ``facet_codes``.
        skeleton: The corners of the cell in the :mod:`~dolfinx_stvem.geometry.primitives.skeleton`,
            or None if they are the cell's true corners.
        elevation: The constant coordinates after the first ``dim``, if they are not all zero.
        axisymmetric: Whether the mesh's file says that it is the section of a body of revolution.
    """

    labels: Ints
    cell_codes: Ints
    facet_codes: Ints
    faces: Ints
    cell_tags: Tags
    facet_tags: Tags
    skeleton: Floats | None = None
    elevation: tuple[float, ...] = ()
    axisymmetric: bool = False

    def lifted(self, x: Floats) -> Floats:
        """Return points ``(3, n)`` with the constant last coordinates of the user's mesh."""
        if not self.elevation:
            return x
        x = x.copy()
        x[-len(self.elevation) :] = np.array(self.elevation)[:, None]
        return x

    def fetched(self, comm: Comm, cells: Ints) -> Marks:
        """Return the marks of some cells, given by their position over all ranks."""
        columns: dict[str, Any] = {
            name: fetch(comm, getattr(self, name).astype(np.int64), cells)
            for name in ("labels", "cell_codes", "facet_codes", "faces")
        }
        if self.skeleton is not None:
            columns["skeleton"] = fetch(comm, self.skeleton, cells)
        return replace(self, **columns)


def cell_name(mesh: Mesh) -> str:
    """Return the type of the cells, such as ``"triangle"``."""
    return mesh.topology.cell_type.name


def same_mesh(first: Mesh, second: Mesh) -> bool:
    """Tell whether two Python objects stand for one mesh."""
    return cpp_object(first) is cpp_object(second)


def checksum(x: Floats) -> int:
    """Return a number that changes when one of the nodes ``mesh.geometry.x`` moves."""
    return zlib.crc32(x)


def lineage(mesh: Mesh) -> object:
    """Return a key for the cells of a mesh in their present places."""
    return cpp_object(mesh), checksum(mesh.geometry.x)


def num_owned(mesh: Mesh) -> int:
    """Count the cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_nodes(mesh: Mesh) -> Ints:
    """Return the node at each vertex of each owned cell. The indices are local to the rank."""
    return geometry_dofmap(mesh)[: num_owned(mesh), : facet_vertices(cell_name(mesh)).max() + 1]


def facet_nodes(mesh: Mesh, cells: Ints, local_facets: Ints) -> Ints:
    """Return the nodes at the vertices of facet ``local_facets[i]`` of the cell ``cells[i]``."""
    return cell_nodes(mesh)[cells[:, None], facet_vertices(cell_name(mesh))[local_facets]]


def coordinates(mesh: Mesh) -> Floats:
    """Return the nodes in double precision, with as many coordinates as the cells' dimension."""
    return mesh.geometry.x[:, : mesh.topology.dim].astype(float)


def cell_corners(mesh: Mesh) -> Floats:
    """Return the coordinates of the vertices of each owned cell, shape ``(n, vertices, dim)``."""
    return coordinates(mesh).take(cell_nodes(mesh), axis=0)


def facet_corners(mesh: Mesh, cells: Ints, local_facets: Ints) -> Floats:
    """Return the coordinates of the :func:`facet_nodes`, shape ``(n, vertices, dim)``."""
    return coordinates(mesh).take(facet_nodes(mesh, cells, local_facets), axis=0)


def adjacency(mesh: Mesh) -> tuple[Ints, Ints]:
    """Return the pairs of owned cells that share a facet."""
    return shared_facets(mesh)[:2]


def shared_facets(mesh: Mesh) -> tuple[Ints, Ints, Ints]:
    """Return the pairs of owned cells that share a facet, and its local index in the first.

    The pairs are in the order of their first cells.
    """
    facets = cell_facets(mesh)
    sides = np.arange(facets.size)
    last = np.zeros(facets.max(initial=-1) + 1, dtype=np.int64)
    np.maximum.at(last, facets.ravel(), sides)
    across = last[facets.ravel()]
    shared = np.flatnonzero(across != sides)
    first, local_facets = np.divmod(shared, facets.shape[1])
    return first, across[shared] // facets.shape[1], local_facets


def cell_facets(mesh: Mesh) -> Ints:
    """Return the facets of each owned cell. The indices are local to the rank."""
    dim = mesh.topology.dim
    count = len(facet_vertices(cell_name(mesh)))
    mesh.topology.create_entities(dim - 1)
    mesh.topology.create_connectivity(dim, dim - 1)
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, count)[: num_owned(mesh)]


def global_nodes(mesh: Mesh) -> tuple[Ints, Floats]:
    """Return the global index of each node of this rank, and the owned nodes' coordinates."""
    nodes = mesh.geometry.index_map()
    indices = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    return indices, coordinates(mesh)[: nodes.size_local]


def original_cells(mesh: Mesh) -> Ints:
    """Return the position of each owned cell among the cells that the mesh was made from."""
    return mesh.topology.original_cell_index[: num_owned(mesh)]


def mean_over_cells(layout: IndexMap, entities: Ints, points: Floats) -> Floats:
    """Give each entity the mean of the points that its cells, on all ranks, have for it.

    Args:
        layout: The layout of the entities.
        entities: The entities of each owned cell.
        points: A point for each entity of each cell, shape ``(cells, entities, dim)``.
    """
    rows = np.column_stack([points.reshape(-1, points.shape[2]), np.ones(entities.size)])
    sums = Halo(layout, rows.shape[1]).add(sum_rows(entities.ravel(), rows, num_local(layout)))
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1)


def coordinate_domain(kind: Map) -> ufl.Mesh:
    """Return a new domain of UFL for cells with a map, in a space of their own dimension."""
    variant = basix.LagrangeVariant.equispaced
    return ufl.Mesh(
        basix.ufl.element(
            "Lagrange", kind.cell, kind.degree, variant, shape=(kind.dim,), dtype=np.float64
        )
    )


def create(
    comm: Comm, kind: Map, cells: Ints, x: Floats, destinations: Ints, marks: Marks
) -> tuple[Mesh, Marks]:
    """Make a mesh whose cells go to given ranks, and take their marks along.

    Args:
        comm: The ranks.
        kind: The type and the degree of the cells.
        cells: The nodes of each cell, as indices into all ranks' ``x``.
        x: This rank's share of the points.
        destinations: The rank of each cell.
        marks: The marks of ``cells``.
    """

    require_communicators(comm)

    def partitioner(*_: object) -> Any:
        return AdjacencyList_int32(destinations.astype(np.int32).reshape(-1, 1))

    mesh = dolfinx.mesh.create_mesh(
        comm,
        np.ascontiguousarray(cells, dtype=np.int64),
        x=np.ascontiguousarray(x),
        e=coordinate_domain(kind),
        partitioner=partitioner if comm.size > 1 else None,
    )
    return mesh, marks.fetched(comm, original_cells(mesh))
