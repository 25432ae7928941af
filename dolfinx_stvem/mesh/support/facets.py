"""The facets between polytopes, put together from the facets of their pieces."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.geometry.primitives.planes import Planes
from dolfinx_stvem.mesh.support.background import Marks
from dolfinx_stvem.util.arrays import (
    Array,
    Bools,
    Ints,
    Ragged,
    classify,
    classify_in_order,
    ranges,
)
from dolfinx_stvem.util.parallel import Comm, Halo, Layout, num_local, rank_offsets


class Sides(NamedTuple):
    """The places where a piece of this rank meets another polytope, or the boundary.

    Attributes:
        cells: The piece, in increasing order.
        facets: The local facet of the piece.
        shapes: The shape of the side, which is all or part of the piece's facet.
        outward: 1 if the order of the side's nodes gives the outward normal, and otherwise -1.
        others: The polytope across the side, by its position over all ranks, or -1.
        add: A collective function that takes a number for each side, and adds to it the number of
            the side across.
    """

    cells: Ints
    facets: Ints
    shapes: Pieces
    outward: Ints
    others: Ints
    add: Callable[[Ints], Ints]


@dataclass(frozen=True)
class Facets:
    """The facets of this rank's polytopes: first the owned facets, then the ghosts.

    Of two neighbours, the one with the lower global index leads: its rank owns the facet, and the
    normal points away from it. Boundary facets are never ghosts.

    Attributes:
        regions: The geometry of the facets.
        layout: The layout of the facets over the ranks.
        of_cells: The facets of each polytope. A position in its values is called a side.
        signs: For each side, 1 if the polytope leads, and else -1.
        boundary: The facets on the boundary of the domain, in increasing order.
        codes: The tags of each facet.
        merged: Whether each facet was formed by merging, and not given as a face.
        piece_cells: The piece of a polytope behind each piece of ``regions``.
        piece_facets: The local facet of that polytope's piece in which each piece of ``regions``
            lies.
    """

    regions: Regions
    layout: Layout
    of_cells: Ragged
    signs: Ints
    boundary: Ints
    codes: Ints
    merged: Bools
    piece_cells: Ints
    piece_facets: Ints

    @property
    def inner(self) -> Ints:
        """The facets between two polytopes, in increasing order."""
        return np.delete(np.arange(len(self.regions)), self.boundary)

    @property
    def axis(self) -> Ints:
        """The facets of a revolved mesh that have no area."""
        return self.boundary[self.regions.measures[self.boundary] == 0]

    def sides_of(self, facets: Ints) -> Ints:
        """Return the sides that some facets have on this rank, in increasing order."""
        chosen = np.zeros(len(self.regions), dtype=bool)
        chosen[facets] = True
        return np.flatnonzero(chosen[self.of_cells.values])

    def on_both_sides(self, values: Array) -> Array:
        """Give each facet the rows of its two polytopes, the leader's first. It is collective.

        Returns:
            An array of the shape ``(facets, 2, ...)``. On the boundary, the two rows are the same.
        """
        sides = self.of_cells
        both = np.zeros((len(self.regions), 2, *values.shape[1:]), dtype=values.dtype)
        both[sides.values, (self.signs < 0) * 1] = values[sides.rows]
        both = Halo(self.layout, prod(both.shape[1:])).add(both)
        both[self.boundary, 1] = both[self.boundary, 0]
        return both

    def sides_around(self, cells: Ints) -> Ints:
        """Return the sides of some polytopes, one polytope after the other."""
        offsets = self.of_cells.offsets
        return ranges(offsets[cells], offsets[cells + 1] - offsets[cells])

    def around(self, cells: Ints) -> tuple[Ragged, Ints]:
        """Return the facets of some polytopes, and the sign that makes each normal point out."""
        return self.of_cells.take(cells), self.signs[self.sides_around(cells)]


def find_facets(
    comm: Comm, marks: Marks, sides: Sides, piece_polytopes: Ints, merge: bool
) -> Facets:
    """Find and number the facets.

    Args:
        comm: The ranks.
        marks: The tags and the given faces of this rank's pieces.
        sides: Where the pieces meet other polytopes, or the boundary.
        piece_polytopes: The polytope of each piece, by its position over all ranks.
        merge: Whether sides form one facet even if they do not lie in a plane. On the boundary, a
            facet still ends at a sharp edge.
    """
    cells, local_facets, pieces, outward, other, _ = sides
    side = cells, local_facets
    dim = pieces.map.dim + 1
    codes = marks.facet_codes[side]
    faces = marks.faces[side]
    leads = (other < 0) | (other > piece_polytopes[cells])
    signs = np.where(leads, 1, -1)
    turns = outward * signs

    # The pieces of a facet have the same two polytopes, tags and given face.
    leading = np.flatnonzero(leads)
    planes = Planes(pieces.take(leading), turns[leading])
    classes = classify(
        piece_polytopes[cells[leading]], other[leading], codes[leading], faces[leading]
    )[1]
    if not merge or dim == 1:
        classes = planes.split(classes, faces[leading] < 0)
    else:  # so that a marker can select one side of a body
        classes = planes.split_at_edges(classes, (other[leading] < 0) & (faces[leading] < 0))
    _, facet = classify_in_order(classes)  # the order of the pieces gives locality
    layout, local = number_facets(comm, len(cells), sides.add, leading, facet)
    normals = np.zeros((num_local(layout), dim))
    normals[: layout.size_local] = planes.normals(facet, faces[leading] < 0)

    # A facet takes its pieces from the leading side, or from this rank's side if it is a ghost.
    kept = np.flatnonzero(leads | (local >= layout.size_local))
    members = Ragged.from_rows(local[kept])
    kept = kept[members.values]
    heads = kept[members.offsets[:-1]]
    normals = Halo(layout, dim).share(normals)

    # In the cell's own order, the sides of congruent cells correspond.
    owners = piece_polytopes[cells] - piece_polytopes.min(
        initial=np.iinfo(piece_polytopes.dtype).max
    )
    firsts = classify(owners, local)[0]
    firsts = firsts[np.lexsort((firsts, owners[firsts]))]
    return Facets(
        regions=Regions(pieces.take(kept), members.offsets, normals, turns[kept]),
        layout=layout,
        of_cells=Ragged.from_counts(local[firsts], np.bincount(owners[firsts])),
        signs=signs[firsts],
        boundary=np.flatnonzero(other[heads] < 0),
        codes=codes[heads].astype(np.int64),
        merged=faces[heads] < 0,
        piece_cells=cells[kept].astype(np.int32),
        piece_facets=local_facets[kept].astype(np.int8),
    )


def number_facets(
    comm: Comm, count: int, add: Callable[[Ints], Ints], leading: Ints, facets: Ints
) -> tuple[Layout, Ints]:
    """Number the facets over all ranks.

    Args:
        comm: The ranks.
        count: The number of sides.
        add: The function that adds to the number of each side that of the side across.
        leading: The sides whose facets this rank owns.
        facets: The facet of each of the ``leading`` sides, counted from 0.

    Returns:
        The layout of the facets, and the facet of each side, local to the rank.
    """
    owned = int(facets.max(initial=-1)) + 1
    starts = rank_offsets(comm, owned)
    start = starts[comm.rank]
    numbers = np.zeros(count, dtype=np.int64)
    numbers[leading] = start + facets
    local = add(numbers) - start
    remote = (local < 0) | (local >= owned)
    ghosts, position = np.unique(local[remote] + start, return_inverse=True)
    local[remote] = owned + position
    owners = np.searchsorted(starts, ghosts, side="right") - 1
    return Layout(comm, owned, int(starts[-1]), ghosts, owners), local
