"""The repair of hanging nodes, which only the neighbours of a cell list."""

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import (
    UnmatchedFacets,
    cell_vertices,
    edge_keys,
    edges,
    format_point,
    uncertainty,
)
from dolfinx_stvem.geometry.listed.repair import CRACK_HINT, TOUCHING
from dolfinx_stvem.geometry.primitives.boxes import Boxes
from dolfinx_stvem.util.arrays import (
    Ints,
    Ragged,
    classify,
    dot,
    lengths,
    offsets_of,
    ranges,
    unique,
)


def split_edges(description: Description, facets: UnmatchedFacets) -> Description:
    """Split the edges of unmatched facets at the vertices that lie on them, with a warning."""
    points = description.points
    dim = description.points.shape[1]
    keys, nodes, cells = _hanging_nodes(description, facets)
    if len(nodes) == 0:
        return description
    warnings.warn(
        f"Added {len(np.unique(nodes))} hanging node(s) to the edges that they lie on, such as "
        f"node {description.numbers_of_points[nodes[0]]} at {format_point(points[nodes[0]])} to "
        f"cell {description.numbers_of_cells[cells[0]]}, so that heat flows there. {CRACK_HINT}",
        stacklevel=2,
    )

    def split(loops: Ragged) -> Ragged:
        tails, heads = edges(loops)
        loop_keys = edge_keys(tails, heads, len(points))
        first = np.searchsorted(keys, loop_keys)
        counts = np.searchsorted(keys, loop_keys, side="right") - first
        # The nodes of an edge are sorted from its lower vertex on, which may be its head.
        forwards = ranges(first, counts)
        backwards = np.repeat(2 * first + counts - 1, counts) - forwards
        inserted = nodes[np.where(np.repeat(tails < heads, counts), forwards, backwards)]
        starts = offsets_of(counts + 1)
        values = np.repeat(tails, counts + 1)
        values[ranges(starts[:-1] + 1, counts)] = inserted
        return Ragged(values, starts[loops.offsets])

    facet_groups = {}
    for tag, given in description.facet_groups.items():
        rows = split(given.take(np.flatnonzero(given.counts)))
        if dim == 2:  # as a loop, an edge runs there and back
            pairs = np.column_stack(edges(rows))
            rows = Ragged.from_matrix(pairs[pairs[:, 0] < pairs[:, 1]])
        facet_groups[tag] = rows
    return replace(description, loops=split(description.loops), facet_groups=facet_groups)


def _hanging_nodes(description: Description, facets: UnmatchedFacets) -> tuple[Ints, Ints, Ints]:
    """Find the vertices of unmatched facets that lie on an edge of another unmatched facet.

    Returns:
        The key of the edge, the vertex, and a cell of the edge. They are sorted by edge, and then
        from its lower vertex to its higher one.
    """
    points = description.points
    listings = facets.listings
    ends = np.sort(edges(listings), axis=0)
    once = classify(*ends)[0]
    ends = ends[:, once]
    cells = facets.cells[listings.rows[once]]
    a, b = points[ends]
    noise = uncertainty(points, Ragged.from_matrix(ends.T))
    reach = TOUCHING * facets.thicknesses[cells] + noise
    vertices = unique(listings.values)
    boxes = Boxes(points[vertices], points[vertices])
    edge, found = boxes.overlaps(
        np.minimum(a, b) - reach[:, None], np.maximum(a, b) + reach[:, None]
    )

    nodes = vertices[found]
    sizes = lengths(b - a)[edge]
    direction = (b - a)[edge] / sizes[:, None]
    offset = points[nodes] - a[edge]
    along = dot(offset, direction)
    margin = np.minimum(along, sizes - along)
    scales = np.minimum(margin, facets.vertex_scales(len(points))[nodes])
    tolerance = np.minimum(reach[edge], TOUCHING * scales + noise[edge])
    on = (margin > 4 * noise[edge]) & (lengths(offset - along[:, None] * direction) <= tolerance)

    if points.shape[1] == 2:  # a polygon with its own vertex on an edge is pinched, and stays so
        cell_corners = cell_vertices(description).take(cells[edge])
        on[cell_corners.rows[cell_corners.values == nodes[cell_corners.rows]]] = False
    order = np.lexsort((along, edge))
    order = order[on[order]]
    edge = edge[order]
    return edge_keys(ends[0, edge], ends[1, edge], len(points)), nodes[order], cells[edge]
