"""The facets between polytopes, found among the facets of the background."""

from dataclasses import dataclass

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.pieces import Pieces
from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.geometry.cells import facets_of
from dolfinx_stvem.geometry.planes import Planes
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import (
    Bools,
    Ints,
    Ragged,
    classify,
    classify_in_order,
    ranges,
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

    def around(self, cells: Ints) -> tuple[Ragged, Ints]:
        """Return the facets of some polytopes, and the sign that makes each normal point out."""
        facets = self.of_cells.take(cells)
        return facets, self.signs[ranges(self.of_cells.offsets[cells], facets.counts)]


def find_facets(
    mesh: Mesh, marks: bg.Marks, shapes: Pieces, polytopes: Ints, merge: bool
) -> Facets:
    """Find and number the facets.

    Args:
        mesh: The background.
        marks: Its tags and given faces.
        shapes: The shapes of its owned cells.
        polytopes: The polytope of each of these, local to the rank.
        merge: Whether pieces form one facet even if they do not lie in a plane.
    """
    own = polytopes + first_index(mesh.comm, polytopes.max(initial=-1) + 1)
    neighbours = neighbours_of(mesh, own)
    side = cells, local_facets = np.nonzero(neighbours != own[:, None])
    pieces, outward = facets_of(shapes, cells, local_facets)
    other = neighbours[side]
    codes = marks.facet_codes[side]
    faces = marks.faces[side]
    leads = (other < 0) | (other > own[cells])
    signs = np.where(leads, 1, -1)
    turns = outward * signs

    # The pieces of a facet have the same two polytopes, tags and given face.
    led = np.flatnonzero(leads)
    planes = Planes(pieces.take(led), turns[led])
    classes = classify(own[cells[led]], other[led], codes[led], faces[led])[1]
    if not merge or mesh.topology.dim == 1:
        classes = planes.split(classes, faces[led] < 0)
    _, facet = classify_in_order(classes)  # the background's order gives locality
    index_map, local = _number(mesh, bg.cell_facets(mesh)[side], led, facet)
    normals = np.zeros((num_local(index_map), mesh.topology.dim))
    normals[: index_map.size_local] = planes.normals(facet, faces[led] < 0)

    # A facet takes its pieces from the leading side, or from this rank's side if it is a ghost.
    kept = np.flatnonzero(leads | (local >= index_map.size_local))
    members = Ragged.from_rows(local[kept])
    kept = kept[members.values]
    heads = kept[members.offsets[:-1]]
    normals = Halo(index_map, normals.shape[1]).share(normals)

    # In the cell's own order, the sides of congruent cells correspond.
    owners = polytopes[cells]
    sides = classify(owners, local)[0]
    sides = sides[np.lexsort((sides, owners[sides]))]
    return Facets(
        regions=Regions(pieces.take(kept), members.offsets, normals, turns[kept]),
        index_map=index_map,
        of_cells=Ragged.from_counts(local[sides], np.bincount(owners[sides])),
        signs=signs[sides],
        boundary=np.flatnonzero(other[heads] < 0),
        codes=codes[heads],
        merged=faces[heads] < 0,
        piece_cells=cells[kept].astype(np.int32),
        piece_facets=local_facets[kept].astype(np.int8),
    )


def _number(mesh: Mesh, slots: Ints, led: Ints, facets: Ints) -> tuple[IndexMap, Ints]:
    """Number the facets over all ranks.

    Args:
        mesh: The background.
        slots: The facet of the background that each piece is.
        led: The pieces whose facets this rank owns.
        facets: The facet of each of these, counted from 0.

    Returns:
        The layout of the facets, and the facet of each piece, local to the rank.
    """
    owned = int(facets.max(initial=-1)) + 1
    starts = rank_offsets(mesh.comm, owned)
    start = starts[mesh.comm.rank]
    layout = mesh.topology.index_map(mesh.topology.dim - 1)
    table = np.zeros(num_local(layout), dtype=np.int64)
    table[slots[led]] = start + facets
    local = Halo(layout).add(table)[slots] - start
    remote = (local < 0) | (local >= owned)
    ghosts, position = np.unique(local[remote] + start, return_inverse=True)
    local[remote] = owned + position
    owners = np.searchsorted(starts, ghosts, side="right") - 1
    return compat.index_map(mesh.comm, owned, ghosts, owners), local


def neighbours_of(mesh: Mesh, own: Ints) -> Ints:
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
