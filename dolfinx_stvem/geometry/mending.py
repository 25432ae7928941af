"""Join cells that touch but do not list the same vertices, which would leave an insulated crack."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from dolfinx_stvem.geometry.boxes import Boxes
from dolfinx_stvem.geometry.description import Description
from dolfinx_stvem.geometry.loops import (
    Facets,
    geometric_ranks,
    lengths,
    loop_cells,
    place,
    round_off,
    successors,
)
from dolfinx_stvem.util.arrays import Ints, Ragged, offsets_of

#: Cells touch if they are closer than this fraction of their thickness.
TOUCHING = 1e-4


def collapse_null_edges(description: Description) -> Description:
    """Remove edges no longer than round-off, as where a loop ends by repeating its start."""
    points = description.points
    loops = description.loops
    tails = loops.values
    heads = loops.values[successors(loops)]
    sizes = np.sqrt(sum((x[heads] - x[tails]) ** 2 for x in points.T))
    null = sizes <= np.repeat(round_off(points, loops), loops.counts)
    return _merge(description, tails[null], heads[null]) if null.any() else description


def merge_duplicates(description: Description, facets: Facets) -> Description:
    """Merge the vertices of unmatched facets that coincide, with a warning."""
    points = description.points
    unmatched = facets.unmatched
    listings = facets.listings.take(unmatched)
    cells = facets.cells[unmatched]
    scales = np.full(len(points), np.inf)
    np.minimum.at(scales, listings.values, facets.thicknesses[cells][listings.rows])
    if points.shape[1] > 1:
        ends = listings.values, listings.values[successors(listings)]
        for end in ends:
            np.minimum.at(scales, end, lengths(points[ends[0]] - points[ends[1]]))
    noise = np.zeros(len(points))
    np.maximum.at(noise, listings.values, round_off(points, listings)[listings.rows])
    vertices = np.unique(listings.values)
    x = points[vertices]
    reach = (TOUCHING * scales + noise)[vertices]
    one, other = Boxes(x, x).overlaps(x - reach[:, None], x + reach[:, None])
    same = (one < other) & (lengths(x[one] - x[other]) <= np.minimum(reach[one], reach[other]))
    if not same.any():
        return description
    one = vertices[one[same]]
    other = vertices[other[same]]
    warnings.warn(
        f"Merged {len(np.unique(other))} duplicated node(s), such as {one[0]} and {other[0]} at "
        f"{place(points[one[0]])}, so that heat flows between their cells. For an insulated "
        "crack, leave a gap.",
        stacklevel=2,
    )
    return _merge(description, one, other)


def _merge(description: Description, one: Ints, other: Ints) -> Description:
    """Identify pairs of vertices, and drop the edges and faces that collapse."""
    num_points, dim = description.points.shape
    graph = coo_matrix((np.ones(len(one)), (one, other)), shape=(num_points, num_points))
    clusters = connected_components(graph, directed=False)[1]
    order = np.argsort(geometric_ranks(description.points))
    target = order[np.unique(clusters[order], return_index=True)[1]][clusters]

    def renumbered(rows: Ragged) -> Ragged:
        values = target[rows.values]
        keep = values != values[successors(rows)]
        keep[rows.offsets[:-1]] |= np.diff(offsets_of(keep)[rows.offsets]) == 0
        return Ragged(values[keep], offsets_of(keep)[rows.offsets])

    loops = renumbered(description.loops)
    cell_offsets = description.cell_offsets
    if dim == 3:
        kept = np.flatnonzero(loops.counts >= 3)
        counts = np.bincount(loop_cells(description)[kept], minlength=len(cell_offsets) - 1)
        loops = loops.take(kept)
        cell_offsets = offsets_of(counts)
    facet_groups = {}
    for tag, given in description.facet_groups.items():
        rows = renumbered(given.take(np.flatnonzero(given.counts)))
        facet_groups[tag] = rows.take(np.flatnonzero(rows.counts >= dim))
    return replace(description, loops=loops, cell_offsets=cell_offsets, facet_groups=facet_groups)
