"""Refine the background of a polytopal mesh, with its tags."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.geometry.simplices import SIMPLICES, facet_vertices, pattern
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, sum_rows
from dolfinx_stvem.util.parallel import Halo, rank_offsets

#: DOLFINx cuts the longest edge first and breaks ties by index, which depends on the ranks. It
#: sees the mesh through this slight distortion, which leaves no ties.
_DISTORTION = np.eye(3) + 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


def triangulate(mesh: Mesh, marks: bg.Marks) -> tuple[Mesh, bg.Marks]:
    """A new mesh of simplices on the same ranks, in double precision and without ghost cells."""
    comm = mesh.comm
    dim = mesh.topology.dim
    nodes = bg.cell_nodes(mesh)
    weights, simplices = pattern(dim, nodes.shape[1])
    x = bg.coordinates(mesh)
    layouts = [mesh.geometry.index_map()]
    columns = [nodes]
    points = [x]
    parents = np.repeat(np.arange(len(nodes)), len(simplices))
    codes = marks.facet_codes
    if len(simplices) > 1:
        centres = weights[nodes.shape[1] :] @ x[nodes]
        cells = np.arange(len(nodes))[:, None]
        added = [(dim - 1, bg.cell_facets(mesh), centres[:, :-1])] if dim == 3 else []
        for entity_dim, entities, where in [*added, (dim, cells, centres[:, -1:])]:
            layout = mesh.topology.index_map(entity_dim)
            rows = np.column_stack([where.reshape(-1, dim), np.ones(entities.size)])
            sums = sum_rows(entities.ravel(), rows, layout.size_local + layout.num_ghosts)
            sums = Halo(layout, dim + 1).add(sums)
            points.append(sums[:, :dim] / np.maximum(sums[:, dim:], 1))
            layouts.append(layout)
            columns.append(entities)
        codes = np.zeros((len(parents), dim + 1), dtype=np.int64)
        codes[:, 0] = np.repeat(marks.facet_codes.ravel(), len(simplices) // (2 * dim))

    sizes = [layout.size_local for layout in layouts]
    starts = rank_offsets(comm, sum(sizes))[comm.rank] + np.cumsum([0, *sizes])
    indices = [
        Halo(layout).share(start + np.arange(len(rows)))[column]
        for layout, start, rows, column in zip(layouts, starts, points, columns, strict=False)
    ]
    return bg.create(
        comm,
        SIMPLICES[dim],
        np.hstack(indices)[:, simplices].reshape(-1, dim + 1),
        np.vstack([rows[:size] for rows, size in zip(points, sizes, strict=True)]),
        np.full(len(parents), comm.rank),
        _inherit(marks, parents, codes),
    )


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
    order = fine.topology.original_cell_index[: bg.num_owned(fine)]
    parents = parents[order - fine.topology.index_map(dim).local_range[0]]

    # Each new vertex is a vertex of its parent or halves an edge, which restores it exactly.
    nodes = bg.cell_nodes(fine)
    weights = _nearest_half_points(bg.coordinates(fine)[nodes], corners[parents] @ distortion)
    fine.geometry.x[nodes, :dim] = weights @ corners[parents]
    facets = facet_vertices(bg.cell_name(fine))
    opposite = dim * (dim + 1) // 2 - facets.sum(axis=1)
    inside = (weights[:, facets][..., opposite] == 0).all(axis=2)
    codes = np.einsum("nfg,ng->nf", inside, marks.facet_codes[parents])
    return fine, _inherit(marks, parents, codes)


def _nearest_half_points(points: Floats, corners: Floats) -> Floats:
    """Barycentric coordinates of the vertex or edge midpoint that is nearest to each point."""
    count = corners.shape[1]
    pairs = np.array(list(combinations_with_replacement(range(count), 2)))
    candidates = np.eye(count)[pairs].mean(axis=1)
    gaps = points[:, :, None] - (candidates @ corners)[:, None]
    return candidates[(gaps**2).sum(axis=3).argmin(axis=2)]


def _inherit(marks: bg.Marks, parents: Ints, facet_codes: Ints) -> bg.Marks:
    return replace(
        marks,
        labels=marks.labels[parents],
        cell_codes=marks.cell_codes[parents],
        facet_codes=facet_codes,
        faces=np.full(facet_codes.shape, -1),
    )
