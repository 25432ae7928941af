"""The merging of coinciding vertices, which would otherwise leave insulated cracks."""

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.clustering.clusters import connected_parts
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import (
    ListedFacets,
    edges,
    format_point,
    geometric_ranks,
    loop_cells,
    uncertainty,
    without_repeats,
)
from dolfinx_stvem.geometry.primitives.boxes import Boxes
from dolfinx_stvem.util.arrays import (
    IN_CACHE,
    Ints,
    Ragged,
    chunks,
    least_in_class,
    lengths,
    offsets_of,
    unique,
)

#: Cells touch if they are closer than this fraction of their thickness.
TOUCHING = 1e-4

#: The hint that ends each warning that cells have been joined.
CRACK_HINT = "For an insulated crack, read the file with weld=False, or leave a gap."


def collapse_null_edges(description: Description) -> Description:
    """Remove edges no longer than round-off, as where a loop ends by repeating its start."""
    points = description.points
    loops = description.loops
    tails, heads = edges(loops)
    noise = uncertainty(points, loops)[loops.rows]
    null = np.empty(len(tails), dtype=bool)
    for part in chunks(len(tails), IN_CACHE):
        null[part] = lengths(points[heads[part]] - points[tails[part]]) <= noise[part]
    return _merge(description, tails[null], heads[null]) if null.any() else description


def merge_duplicates(description: Description, facets: ListedFacets) -> Description:
    """Merge the vertices of unmatched facets that coincide, with a warning."""
    points = description.points
    listings = facets.unmatched
    scales = facets.vertex_scales(len(points))
    if points.shape[1] > 1:  # the two ends of an edge are never merged
        tails, heads = edges(listings)
        for ends in (tails, heads):
            np.minimum.at(scales, ends, lengths(points[tails] - points[heads]))
    noise = np.zeros(len(points))
    np.maximum.at(noise, listings.values, uncertainty(points, listings)[listings.rows])
    vertices = unique(listings.values)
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
        f"{format_point(points[one[0]])}, so that heat flows between their cells. {CRACK_HINT}",
        stacklevel=2,
    )
    return _merge(description, one, other)


def _merge(description: Description, one: Ints, other: Ints) -> Description:
    """Identify pairs of vertices, and drop the edges and faces that collapse."""
    num_points, dim = description.points.shape
    clusters = connected_parts((one, other), num_points)
    target = least_in_class(clusters, geometric_ranks(description.points))[clusters]

    def renumbered(rows: Ragged) -> Ragged:
        return without_repeats(Ragged(target[rows.values], rows.offsets))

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
