"""The flat facets between polytopes, found among the facets of the background."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.geometry.simplices import (
    FLATNESS,
    QUAD_EDGES,
    extents,
    facet_normals,
    facet_vertices,
    round_off,
)
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, classify, offsets_of, sum_rows
from dolfinx_stvem.util.parallel import Halo, collective, rank_offsets


@dataclass(frozen=True)
class Facets:
    """The facets of this rank's polytopes: first those that it owns, then the ghosts.

    Of two neighbours, the one with the lower global index leads: its rank owns the facet, and the
    normal points away from it. Boundary facets are never ghosts.

    Attributes:
        regions: Their geometry.
        index_map: Their layout over the ranks.
        of_cells: The facets of each polytope. A position in its values is called a side.
        signs: For each side, 1 if the polytope leads, else -1.
        boundary: The facets on the boundary of the domain, in increasing order.
        codes: The tags of each facet.
        merged: Whether each facet was formed by merging, and not given as a face.
        piece_cells: The background cell behind each piece of ``regions``.
        piece_facets: Which facet of that cell the piece lies in.
    """

    regions: Regions
    index_map: IndexMap
    of_cells: Ragged
    signs: Ints
    boundary: Ints
    codes: Ints
    merged: Bools
    piece_cells: Ints
    piece_facets: Ints


class _Pieces(NamedTuple):
    """Pieces of the polytopes' surfaces. A slot names a piece in the same way from both sides."""

    cells: Ints
    local_facets: Ints
    slots: Ints
    corners: Floats
    normals: Floats


def find_facets(mesh: Mesh, marks: bg.Marks, polytopes: Ints, warped: bool, affine: bool) -> Facets:
    """Find and number the facets.

    Args:
        mesh: The background.
        marks: Its tags and given faces.
        polytopes: The polytope of each owned background cell, local to the rank.
        warped: Whether each quadrilateral face counts as four triangles.
        affine: Whether all pieces are affine.
    """
    comm = mesh.comm
    count = int(polytopes.max(initial=-1)) + 1
    own = polytopes + rank_offsets(comm, count)[comm.rank]
    neighbours = _neighbours(mesh, own)
    cells, local_facets = np.nonzero(neighbours != own[:, None])
    pieces = _surface(mesh, cells, local_facets, warped)
    side = pieces.cells, pieces.local_facets
    other = neighbours[side]
    codes = marks.facet_codes[side]
    faces = marks.faces[side]
    leads = (other < 0) | (other > own[pieces.cells])

    led = np.flatnonzero(leads)
    classes = classify(own[pieces.cells[led]], other[led], codes[led], faces[led])[1]
    leaders = _by_plane(pieces.corners[led], pieces.normals[led], classes, faces[led] < 0)
    first, facet = classify(leaders)
    facet = np.argsort(np.argsort(first))[facet]  # in the background's order, for locality
    starts = rank_offsets(comm, len(first))
    owned = len(first)

    background_facets = mesh.topology.index_map(mesh.topology.dim - 1)
    width = 4 if warped else 1
    table = np.zeros(width * (background_facets.size_local + background_facets.num_ghosts), int)
    table[pieces.slots[led]] = starts[comm.rank] + facet
    indices = Halo(background_facets, width).add(table)[pieces.slots]
    local = indices - starts[comm.rank]
    remote = (local < 0) | (local >= owned)
    ghosts, position = np.unique(indices[remote], return_inverse=True)
    local[remote] = owned + position
    owners = np.searchsorted(starts, ghosts, side="right") - 1

    kept = np.flatnonzero(leads | remote)
    members = Ragged.from_rows(local[kept])
    kept = kept[members.values]
    heads = kept[members.offsets[:-1]]
    signs = np.where(leads, 1, -1)
    normals = sum_rows(local[kept], pieces.normals[kept] * signs[kept, None], len(members))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    sides = classify(polytopes[pieces.cells], local)[0]
    # In the cell's own order, the sides of congruent cells correspond.
    sides = sides[np.lexsort((sides, polytopes[pieces.cells[sides]]))]
    return Facets(
        regions=Regions(pieces.corners[kept], members.offsets, affine, normals),
        index_map=compat.index_map(comm, owned, ghosts, owners),
        of_cells=Ragged(local[sides], offsets_of(np.bincount(polytopes[pieces.cells[sides]]))),
        signs=signs[sides],
        boundary=np.flatnonzero(other[heads] < 0),
        codes=codes[heads],
        merged=faces[heads] < 0,
        piece_cells=pieces.cells[kept].astype(np.int32),
        piece_facets=pieces.local_facets[kept].astype(np.int8),
    )


def _neighbours(mesh: Mesh, own: Ints) -> Ints:
    """The polytope across each facet of each background cell, or -1."""
    facets = bg.cell_facets(mesh)
    layout = mesh.topology.index_map(mesh.topology.dim - 1)
    size = layout.size_local + layout.num_ghosts
    weights = (None, np.repeat(own, facets.shape[1]))
    sums = np.column_stack([np.bincount(facets.ravel(), w, size) for w in weights])
    counts, totals = Halo(layout, 2).add(sums.astype(np.int64)).T
    with collective(mesh.comm):
        if (counts[facets] > 2).any():
            cell = np.argmax((counts[facets] > 2).any(axis=1))
            raise ValueError(
                "A facet belongs to three or more cells, near "
                f"{bg.coordinates(mesh)[bg.cell_nodes(mesh)[cell]].mean(axis=0)}. Remove the "
                "cells that overlap or are listed twice."
            )
    return np.where(counts[facets] == 2, totals[facets] - own[:, None], -1)


def _surface(mesh: Mesh, cells: Ints, local_facets: Ints, warped: bool) -> _Pieces:
    """The given facets of background cells as flat pieces, with outward normals."""
    x = bg.coordinates(mesh)
    cell_nodes = bg.cell_nodes(mesh)
    nodes = cell_nodes[cells[:, None], facet_vertices(bg.cell_name(mesh))[local_facets]]
    slots = bg.cell_facets(mesh)[cells, local_facets].astype(np.int64)
    corners = x[nodes]
    if warped:
        ends = np.sort(bg.global_nodes(mesh)[0][nodes[:, QUAD_EDGES]], axis=2)
        edges = nodes[:, QUAD_EDGES][
            np.arange(len(nodes))[:, None], np.lexsort(ends.transpose(2, 0, 1))
        ]
        centres = np.repeat(corners.mean(axis=1, keepdims=True), 4, axis=0)
        corners = np.concatenate([centres, x[edges.reshape(-1, 2)]], axis=1)
        slots = (4 * slots[:, None] + np.arange(4)).ravel()
        cells = np.repeat(cells, 4)
        local_facets = np.repeat(local_facets, 4)
    normals = facet_normals(corners)
    inward = np.einsum("ni,nvi->n", normals, x[cell_nodes[cells]] - corners[:, :1])
    return _Pieces(
        cells, local_facets, slots, corners, np.where(inward > 0, -normals.T, normals.T).T
    )


def _by_plane(corners: Floats, normals: Floats, classes: Ints, unknown: Bools) -> Ints:
    """Split the classes whose pieces are not known to be coplanar; returns new class numbers."""
    result = classes + len(classes)
    waiting = np.flatnonzero(unknown & (np.bincount(classes)[classes] > 1))
    areas = np.linalg.norm(normals, axis=1)
    waiting = waiting[np.lexsort((-areas[waiting], classes[waiting]))]
    while len(waiting):
        _, first, group = np.unique(classes[waiting], return_index=True, return_inverse=True)
        model = waiting[first][group]  # the largest piece that is left in each class
        offsets = corners[waiting] - corners[model, :1]
        heights = np.abs(np.einsum("nvi,ni->nv", offsets, normals[model])).max(axis=1)
        reach = np.abs(offsets).max(axis=(1, 2))
        size = extents(corners[model])
        lever = np.divide(reach, size, out=np.zeros(len(size)), where=size > 0)
        allowed = FLATNESS * reach + round_off(corners[waiting]) * (1 + lever)
        facing = np.einsum("ni,ni->n", normals[waiting], normals[model]) > 0
        done = (waiting == model) | (facing & (heights <= allowed * areas[model]))
        result[waiting[done]] = model[done]
        waiting = waiting[~done]
    return result
