"""The merging of coinciding vertices, which would otherwise leave null edges or cracks."""

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.clustering.clusters import connected_parts
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import (
    UnmatchedFacets,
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


def check_counts(description: Description) -> None:
    """Refuse cells with too few vertices or faces to have a volume."""
    dim = description.points.shape[1]
    counts = description.loops.counts
    faces = np.diff(description.cell_offsets)
    numbers = description.numbers_of_cells
    short = np.flatnonzero(counts != 2 if dim == 1 else counts < 3)
    if len(short):
        part, needed = (("it", "2"), ("it", "3 or more"), ("a face", "3 or more"))[dim - 1]
        raise ValueError(
            f"Cell {numbers[loop_cells(description)[short[0]]]} has no volume: {part} has "
            f"{counts[short[0]]} distinct vertices and needs {needed}. Remove it, or correct its "
            "vertices."
        )
    if dim == 3 and faces.min(initial=4) < 4:
        raise ValueError(
            f"Cell {numbers[faces.argmin()]} is not closed or has no volume: it has {faces.min()} "
            "faces and needs 4 or more. List all of its faces, or remove it."
        )


def without_collapsed_facets(description: Description) -> Description:
    """Let tagged facets list each vertex once, and drop those that have too few left."""
    groups = {}
    for tag, given in description.facet_groups.items():
        rows = without_repeats(given.take(np.flatnonzero(given.counts)))
        groups[tag] = rows.take(np.flatnonzero(rows.counts >= description.points.shape[1]))
    return replace(description, facet_groups=groups)


def null_edges(description: Description) -> tuple[Ints, Ints]:
    """Return the ends of the edges no longer than round-off, as where a loop repeats its start."""
    points = description.points
    loops = description.loops
    tails, heads = edges(loops)
    noise = uncertainty(points, loops).repeat(loops.counts)
    null = np.empty(len(tails), dtype=bool)
    for part in chunks(len(tails), IN_CACHE):
        steps = points.take(heads[part], axis=0) - points.take(tails[part], axis=0)
        null[part] = lengths(steps) <= noise[part]
    return tails[null], heads[null]


def merge_duplicates(description: Description, facets: UnmatchedFacets) -> Description:
    """Merge the vertices of unmatched facets that coincide, with a warning."""
    points = description.points
    listings = facets.listings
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
    numbers = description.numbers_of_points
    warnings.warn(
        f"Merged {len(np.unique(other))} duplicated node(s), such as {numbers[one[0]]} and "
        f"{numbers[other[0]]} at {format_point(points[one[0]])}, so that heat flows between their "
        f"cells. {CRACK_HINT}",
        stacklevel=2,
    )
    return merge_points(description, one, other)


def merge_points(description: Description, one: Ints, other: Ints) -> Description:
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
