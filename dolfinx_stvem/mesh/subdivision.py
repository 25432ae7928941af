"""The refinement of the background of a polytopal mesh, with its tags."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.maps import SIMPLICES, Map
from dolfinx_stvem.geometry.simplices import facet_vertices, pattern
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Halo, first_index

#: DOLFINx cuts the longest edge first and breaks ties by index, which depends on the ranks. It
#: sees the mesh through this slight distortion, which leaves no ties.
_DISTORTION = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


def triangulate(mesh: Mesh, marks: bg.Marks) -> tuple[Mesh, bg.Marks]:
    """Cut the skeleton into a new mesh of simplices, on the same ranks and without ghosts.

    The label of each simplex is its position in :func:`~dolfinx_stvem.geometry.simplices.split`.
    """
    dim = mesh.topology.dim
    nodes = bg.cell_nodes(mesh)
    weights, simplices = pattern(dim, nodes.shape[1])
    parents = np.repeat(np.arange(len(nodes)), len(simplices))
    codes = marks.facet_codes
    x = bg.coordinates(mesh)
    x[nodes] = corners = bg.skeleton(mesh, marks)
    families = [_Points(mesh.geometry.index_map(), x, nodes)]
    if len(simplices) > 1:
        centres = weights[nodes.shape[1] :] @ corners
        if dim == 3:
            families.append(_centres(mesh, 2, bg.cell_facets(mesh), centres[:, :-1]))
        families.append(_centres(mesh, dim, np.arange(len(nodes))[:, None], centres[:, -1:]))
        # Facet 0 of each simplex lies in a facet of its cell.
        codes = np.zeros((len(parents), dim + 1), dtype=np.int64)
        codes[:, 0] = np.repeat(marks.facet_codes.ravel(), len(simplices) // (2 * dim))

    owned = np.vstack([x[: layout.size_local] for layout, x, _ in families])
    start = first_index(mesh.comm, len(owned))
    indices = []
    for layout, x, of_cells in families:
        indices.append(Halo(layout).share(start + np.arange(len(x)))[of_cells])
        start += layout.size_local
    cells = np.hstack(indices)[:, simplices].reshape(-1, dim + 1)
    ranks = np.full(len(cells), mesh.comm.rank)
    marks = replace(_inherit(marks, parents, codes), labels=np.arange(len(cells)), skeleton=None)
    return bg.create(mesh.comm, Map(SIMPLICES[dim]), cells, owned, ranks, marks)


class _Points(NamedTuple):
    """One family of points: their layout over the ranks, their coordinates, and each cell's."""

    layout: IndexMap
    x: Floats
    of_cells: Ints


def _centres(mesh: Mesh, dim: int, entities: Ints, centres: Floats) -> _Points:
    """Give each entity of a dimension the mean of the centres that its cells have computed."""
    layout = mesh.topology.index_map(dim)
    return _Points(layout, bg.mean_over_cells(layout, entities, centres), entities)


def subdivide(mesh: Mesh, marks: bg.Marks, chosen: Bools) -> tuple[Mesh, bg.Marks]:
    """Halve all edges of some simplices, and as many others as conformity demands.

    The mesh must come from :func:`triangulate`, and is of no use afterwards.
    """
    dim = mesh.topology.dim
    corners = bg.cell_corners(mesh)
    distortion = _DISTORTION[:dim, :dim]
    mesh.geometry.x[:, :dim] = bg.coordinates(mesh) @ distortion
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dim, 1)
    per_cell = dim * (dim + 1) // 2
    edges = mesh.topology.connectivity(dim, 1).array.reshape(-1, per_cell)[: len(chosen)][chosen]
    fine, parents, _ = dolfinx.mesh.refine(
        mesh, np.unique(edges), partitioner=None, option=dolfinx.mesh.RefinementOption.parent_cell
    )
    order = bg.original_cells(fine)
    parents = parents[order - fine.topology.index_map(dim).local_range[0]]

    # Each new vertex is a vertex of its parent or halves an edge, which restores it exactly.
    nodes = bg.cell_nodes(fine)
    weights = _nearest_half_points(bg.coordinates(fine)[nodes], corners[parents] @ distortion)
    fine.geometry.x[nodes, :dim] = weights @ corners[parents]

    # A facet inherits the tags of the parent's facet in which all of its vertices lie.
    facets = facet_vertices(bg.cell_name(fine))
    opposite = dim * (dim + 1) // 2 - facets.sum(axis=1)
    inside = (weights[:, facets][..., opposite] == 0).all(axis=2)
    codes = np.einsum("nfg,ng->nf", inside, marks.facet_codes[parents])
    return fine, _inherit(marks, parents, codes)


def _nearest_half_points(points: Floats, corners: Floats) -> Floats:
    """Find the vertex or edge midpoint nearest to each point, in barycentric coordinates."""
    count = corners.shape[1]
    pairs = np.array(list(combinations_with_replacement(range(count), 2)))
    candidates = np.eye(count)[pairs].mean(axis=1)
    gaps = points[:, :, None] - (candidates @ corners)[:, None]
    return candidates[(gaps**2).sum(axis=3).argmin(axis=2)]


def _inherit(marks: bg.Marks, parents: Ints, facet_codes: Ints) -> bg.Marks:
    """Give each new cell the marks of its parent. Its coplanar facets will merge."""
    return replace(
        marks,
        labels=marks.labels[parents],
        cell_codes=marks.cell_codes[parents],
        facet_codes=facet_codes,
        faces=np.full(facet_codes.shape, -1),
    )
