"""Give a polyhedron the smaller faces into which its neighbours divide one of its own."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.boxes import Boxes
from dolfinx_stvem.geometry.description import Description
from dolfinx_stvem.geometry.loops import (
    Facets,
    bounding_boxes,
    dot,
    find_rows,
    lengths,
    place,
    round_off,
    successors,
)
from dolfinx_stvem.geometry.mending import TOUCHING
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, offsets_of, ranges, sum_rows


def split_faces(description: Description, facets: Facets) -> Description:
    """Replace each unmatched convex face that others tile by those, with a warning.

    That is the case beside the finer cells of an octree, or where a hexahedron meets tetrahedra.
    The edges must have their hanging nodes already.
    """
    points = description.points
    unmatched = facets.unmatched
    faces = facets.listings.take(unmatched)
    cells = facets.cells[unmatched]
    reach = TOUCHING * facets.thicknesses[cells] + round_off(points, faces)
    low, high = bounding_boxes(points, faces)
    outer_low = low - reach[:, None]
    outer_high = high + reach[:, None]
    large, small = Boxes(low, low).overlaps(outer_low, outer_high)
    keep = (cells[large] != cells[small]) & (high[small] <= outer_high[large]).all(axis=1)
    large = large[keep]
    small = small[keep]
    keep = _lies_in(points, faces.take(small), faces.take(large), reach[large])
    large = large[keep]
    small = small[keep]
    keep = _tiled(faces, large, small, len(points))[large]
    large = large[keep]
    small = small[keep]
    if len(large) == 0:
        return description
    warnings.warn(
        f"Divided {len(np.unique(large))} face(s) at hanging nodes or edges that only the other "
        f"side lists, such as that of cell {cells[large[0]]} at "
        f"{place(points[faces.take(large[:1]).values])}, so that heat flows there. For an "
        "insulated crack, leave a gap.",
        stacklevel=2,
    )
    divided, counts = np.unique(large, return_counts=True)
    tiles = faces.take(small)
    starts = offsets_of(counts)

    def substitute(rows: Ragged) -> tuple[Ragged, Ints]:
        found = find_rows(faces.take(divided), rows, len(points))
        first = np.where(found < 0, np.arange(len(rows)), len(rows) + starts[found])
        numbers = np.where(found < 0, 1, counts[found])
        return Ragged.concatenate([rows, tiles]).take(ranges(first, numbers)), offsets_of(numbers)

    loops, offsets = substitute(description.loops)
    return replace(
        description,
        loops=loops,
        cell_offsets=offsets[description.cell_offsets],
        facet_groups={tag: substitute(rows)[0] for tag, rows in description.facet_groups.items()},
    )


def _lies_in(points: Floats, small: Ragged, large: Ragged, reach: Floats) -> Bools:
    """Whether each small face is in the plane of its large one, with its middle inside it."""
    count = len(large)
    rows = large.rows
    origins = _means(points, large)
    tails = points[large.values] - origins[rows]
    heads = tails[successors(large)]
    normals = sum_rows(rows, np.cross(tails, heads), count)
    normals /= np.maximum(lengths(normals), np.finfo(float).tiny)[:, None]
    warp = np.maximum.reduceat(abs(dot(tails, normals[rows])), large.offsets[:-1])
    heights = dot(points[small.values] - origins[small.rows], normals[small.rows])
    in_plane = np.maximum.reduceat(abs(heights), small.offsets[:-1]) <= warp + reach
    middles = (_means(points, small) - origins)[rows]
    turns = dot(np.cross(tails - middles, heads - middles), normals[rows])
    return in_plane & (np.minimum.reduceat(turns, large.offsets[:-1]) > 0)


def _means(points: Floats, faces: Ragged) -> Floats:
    return sum_rows(faces.rows, points[faces.values], len(faces)) / faces.counts[:, None]


def _tiled(faces: Ragged, large: Ints, small: Ints, num_points: int) -> Bools:
    """Whether each face and the small ones paired with it list every edge twice."""
    owners = np.concatenate([np.unique(large), large])
    loops = faces.take(np.concatenate([np.unique(large), small]))
    low, high = np.sort([loops.values, loops.values[successors(loops)]], axis=0)
    keys = np.column_stack([owners[loops.rows], low * num_points + high])
    edges, counts = np.unique(keys, axis=0, return_counts=True)
    return np.bincount(edges[counts != 2, 0], minlength=len(faces)) == 0
