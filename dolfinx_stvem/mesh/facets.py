"""The flat facets between polytopes, found among the facets of the background."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.geometry.simplices import FLATNESS, QUAD_EDGES, extents, facet_normals, round_off
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    classify,
    classify_in_order,
    dot,
    lengths,
    ranges,
    unit_vectors,
)
from dolfinx_stvem.util.parallel import Halo, collective, first_index, num_local, rank_offsets


@dataclass(frozen=True)
class Facets:
    """The facets of this rank's polytopes: first those that it owns, then the ghosts.

    Of two neighbours, the one with the lower global index leads: its rank owns the facet, and the
    normal points away from it. Boundary facets are never ghosts.

    Attributes:
        regions: Their geometry.
        index_map: Their layout over the ranks.
        of_cells: The facets of each polytope. A position in its values is called a side.
        signs: For each side, 1 if the polytope leads, and else -1.
        boundary: The facets on the boundary of the domain, in increasing order.
        codes: The tags of each facet.
        merged: Whether each facet was formed by merging, and not given as a face.
        piece_cells: The background cell behind each piece of ``regions``.
        piece_facets: The facet of that cell that the piece lies in.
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

    def around(self, cells: Ints) -> tuple[Ragged, Floats]:
        """Return the facets of some polytopes, and the outward unit normal of each."""
        facets = self.of_cells.take(cells)
        signs = self.signs[ranges(self.of_cells.offsets[cells], facets.counts)]
        return facets, self.regions.normals[facets.values] * signs[:, None]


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
    own = polytopes + first_index(comm, polytopes.max(initial=-1) + 1)
    neighbours = _neighbours(mesh, own)
    cells, local_facets = np.nonzero(neighbours != own[:, None])
    pieces = _surface(mesh, cells, local_facets, warped)
    side = pieces.cells, pieces.local_facets
    other = neighbours[side]
    codes = marks.facet_codes[side]
    faces = marks.faces[side]
    leads = (other < 0) | (other > own[pieces.cells])

    # Coplanar pieces with the same two polytopes, tags and given face form one facet.
    led = np.flatnonzero(leads)
    classes = classify(own[pieces.cells[led]], other[led], codes[led], faces[led])[1]
    classes = _by_plane(pieces.corners[led], pieces.normals[led], classes, faces[led] < 0)
    _, facet = classify_in_order(classes)  # the background's order gives locality
    index_map, local = _number(mesh, pieces.slots, led, facet, 4 if warped else 1)

    # A facet takes its pieces from the leading side, or from this rank's side if it is a ghost.
    kept = np.flatnonzero(leads | (local >= index_map.size_local))
    members = Ragged.from_rows(local[kept])
    kept = kept[members.values]
    heads = kept[members.offsets[:-1]]
    signs = np.where(leads, 1, -1)
    normals = unit_vectors(members.reduce(np.add, pieces.normals[kept] * signs[kept, None]))

    # In the cell's own order, the sides of congruent cells correspond.
    owners = polytopes[pieces.cells]
    sides = classify(owners, local)[0]
    sides = sides[np.lexsort((sides, owners[sides]))]
    return Facets(
        regions=Regions(pieces.corners[kept], members.offsets, affine, normals),
        index_map=index_map,
        of_cells=Ragged.from_counts(local[sides], np.bincount(owners[sides])),
        signs=signs[sides],
        boundary=np.flatnonzero(other[heads] < 0),
        codes=codes[heads],
        merged=faces[heads] < 0,
        piece_cells=pieces.cells[kept].astype(np.int32),
        piece_facets=pieces.local_facets[kept].astype(np.int8),
    )


def _number(mesh: Mesh, slots: Ints, led: Ints, facets: Ints, width: int) -> tuple[IndexMap, Ints]:
    """Number the facets over all ranks.

    Args:
        mesh: The background.
        slots: The slot of each piece.
        led: The pieces whose facets this rank owns.
        facets: The facet of each of these, counted from 0.
        width: The number of slots on a facet of the background.

    Returns:
        The layout of the facets, and the facet of each piece, local to the rank.
    """
    owned = int(facets.max(initial=-1)) + 1
    starts = rank_offsets(mesh.comm, owned)
    start = starts[mesh.comm.rank]
    layout = mesh.topology.index_map(mesh.topology.dim - 1)
    table = np.zeros(width * num_local(layout), dtype=np.int64)
    table[slots[led]] = start + facets
    local = Halo(layout, width).add(table)[slots] - start
    remote = (local < 0) | (local >= owned)
    ghosts, position = np.unique(local[remote] + start, return_inverse=True)
    local[remote] = owned + position
    owners = np.searchsorted(starts, ghosts, side="right") - 1
    return compat.index_map(mesh.comm, owned, ghosts, owners), local


def _neighbours(mesh: Mesh, own: Ints) -> Ints:
    """Return the polytope across each facet of each background cell, or -1."""
    facets = bg.cell_facets(mesh)
    layout = mesh.topology.index_map(mesh.topology.dim - 1)
    weights = None, np.repeat(own, facets.shape[1])
    sums = np.column_stack([np.bincount(facets.ravel(), w, num_local(layout)) for w in weights])
    counts, totals = Halo(layout, 2).add(sums.astype(np.int64)).T
    with collective(mesh.comm):
        crowded = (counts[facets] > 2).any(axis=1)
        if crowded.any():
            raise ValueError(
                "A facet belongs to three or more cells, near "
                f"{bg.cell_corners(mesh)[np.argmax(crowded)].mean(axis=0)}. Remove the "
                "cells that overlap or are listed twice."
            )
    return np.where(counts[facets] == 2, totals[facets] - own[:, None], -1)


def _surface(mesh: Mesh, cells: Ints, local_facets: Ints, warped: bool) -> _Pieces:
    """Return some facets of background cells as flat pieces, with outward normals."""
    x = bg.coordinates(mesh)
    nodes = bg.facet_nodes(mesh, cells, local_facets)
    slots = bg.cell_facets(mesh)[cells, local_facets].astype(np.int64)
    corners = x[nodes]
    if warped:  # four triangles around the centre, in an order that both sides agree on
        edges = nodes[:, QUAD_EDGES]
        ends = np.sort(bg.global_nodes(mesh)[0][edges], axis=2)
        order = np.lexsort((ends[..., 0], ends[..., 1]))
        edges = np.take_along_axis(edges, order[..., None], axis=1)
        centres = np.repeat(corners.mean(axis=1, keepdims=True), 4, axis=0)
        corners = np.concatenate([centres, x[edges.reshape(-1, 2)]], axis=1)
        slots = (4 * slots[:, None] + np.arange(4)).ravel()
        cells = np.repeat(cells, 4)
        local_facets = np.repeat(local_facets, 4)
    normals = facet_normals(corners)
    inward = np.einsum("ni,nvi->n", normals, x[bg.cell_nodes(mesh)[cells]] - corners[:, :1]) > 0
    normals[inward] *= -1
    return _Pieces(cells, local_facets, slots, corners, normals)


def _by_plane(corners: Floats, normals: Floats, classes: Ints, unknown: Bools) -> Ints:
    """Split the classes whose pieces are not known to be coplanar, and return the new classes."""
    result = classes + len(classes)
    waiting = np.flatnonzero(unknown & (np.bincount(classes)[classes] > 1))
    areas = lengths(normals)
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
        facing = dot(normals[waiting], normals[model]) > 0
        done = (waiting == model) | (facing & (heights <= allowed * areas[model]))
        result[waiting[done]] = model[done]
        waiting = waiting[~done]
    return result
