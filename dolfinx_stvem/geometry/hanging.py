"""Give each cell the hanging nodes that only its neighbours list."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.boxes import Boxes
from dolfinx_stvem.geometry.description import Description
from dolfinx_stvem.geometry.loops import (
    Facets,
    cell_vertices,
    dot,
    lengths,
    place,
    round_off,
    successors,
)
from dolfinx_stvem.geometry.mending import TOUCHING
from dolfinx_stvem.util.arrays import Ints, Ragged, classify, offsets_of, ranges


def split_edges(description: Description, facets: Facets) -> Description:
    """Split the edges of unmatched facets at the vertices that lie on them, with a warning."""
    points = description.points
    dim = description.points.shape[1]
    edges, nodes, cells = _hanging_nodes(description, facets)
    if len(nodes) == 0:
        return description
    warnings.warn(
        f"Added {len(np.unique(nodes))} hanging node(s) to the edges that they lie on, such as "
        f"node {nodes[0]} at {place(points[nodes[0]])} to cell {cells[0]}, so that heat flows "
        "there. For an insulated crack, leave a gap.",
        stacklevel=2,
    )

    def split(loops: Ragged) -> Ragged:
        tails = loops.values
        heads = loops.values[successors(loops)]
        keys = np.minimum(tails, heads) * len(points) + np.maximum(tails, heads)
        low = np.searchsorted(edges, keys)
        high = np.searchsorted(edges, keys, side="right")
        counts = high - low
        starts = offsets_of(high - low + 1)
        values = np.repeat(tails, counts + 1)
        index = ranges(low, counts)
        mirrored = np.repeat(low + high - 1, counts) - index
        index = np.where(np.repeat(tails < heads, counts), index, mirrored)
        values[ranges(starts[:-1] + 1, counts)] = nodes[index]
        return Ragged(values, starts[loops.offsets])

    facet_groups = {}
    for tag, given in description.facet_groups.items():
        rows = split(given.take(np.flatnonzero(given.counts)))
        if dim == 2:  # as a loop, an edge runs there and back
            pairs = np.column_stack([rows.values, rows.values[successors(rows)]])
            rows = Ragged.from_matrix(pairs[pairs[:, 0] < pairs[:, 1]])
        facet_groups[tag] = rows
    return replace(description, loops=split(description.loops), facet_groups=facet_groups)


def _hanging_nodes(description: Description, facets: Facets) -> tuple[Ints, Ints, Ints]:
    """Find the vertices of unmatched facets that lie on an edge of another.

    Returns:
        The edge as ``low * len(points) + high`` for its ends, the vertex, and a cell of the edge.
        They are sorted by edge, and then from its low end to its high one.
    """
    points = description.points
    unmatched = facets.unmatched
    listings = facets.listings.take(unmatched)
    cells = facets.cells[unmatched][listings.rows]
    scales = np.full(len(points), np.inf)
    np.minimum.at(scales, listings.values, facets.thicknesses[cells])
    ends = np.sort([listings.values, listings.values[successors(listings)]], axis=0)
    distinct = classify(*ends)[0]
    ends = ends[:, distinct]
    cells = cells[distinct]
    a, b = points[ends]
    noise = round_off(points, Ragged.from_matrix(ends.T))
    reach = TOUCHING * facets.thicknesses[cells] + noise
    vertices = np.unique(listings.values)
    boxes = Boxes(points[vertices], points[vertices])
    low = np.minimum(a, b) - reach[:, None]
    high = np.maximum(a, b) + reach[:, None]
    edge, found = boxes.overlaps(low, high)

    nodes = vertices[found]
    sizes = lengths(b - a)[edge]
    direction = (b - a)[edge] / sizes[:, None]
    offset = points[nodes] - a[edge]
    along = dot(offset, direction)
    margin = np.minimum(along, sizes - along)
    tolerance = np.minimum(reach[edge], TOUCHING * np.minimum(margin, scales[nodes]) + noise[edge])
    on = (margin > 4 * noise[edge]) & (lengths(offset - along[:, None] * direction) <= tolerance)
    edge = edge[on]
    nodes = nodes[on]
    along = along[on]

    # A polygon whose own vertex lies on one of its edges is pinched, and not to be mended.
    own = cell_vertices(description).take(cells[edge])
    foreign = np.ones(len(edge), dtype=bool)
    foreign[own.rows[own.values == nodes[own.rows]]] = points.shape[1] == 3
    order = np.lexsort((along, edge))
    order = order[foreign[order]]
    edge = edge[order]
    return ends[0, edge] * len(points) + ends[1, edge], nodes[order], cells[edge]
