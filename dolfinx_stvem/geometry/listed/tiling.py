"""The repair of a face that a polyhedron's neighbours divide into smaller faces."""

import warnings
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import (
    UnmatchedFacets,
    bounding_boxes,
    edge_keys,
    edges,
    find_rows,
    format_point,
    uncertainty,
    vertex_means,
)
from dolfinx_stvem.geometry.listed.repair import CRACK_HINT, TOUCHING
from dolfinx_stvem.geometry.primitives.boxes import Boxes
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    classify,
    dot,
    offsets_of,
    unit_vectors,
)


def split_faces(description: Description, facets: UnmatchedFacets) -> Description:
    """Replace each unmatched convex face by the smaller faces that tile it, with a warning.

    Tiled faces occur beside the finer cells of an octree, or where a hexahedron meets tetrahedra.
    The edges must have their hanging nodes already.
    """
    points = description.points
    faces = facets.listings
    cells = facets.cells
    reach = TOUCHING * facets.thicknesses[cells] + uncertainty(points, faces)
    low, high = bounding_boxes(points, faces)
    outer_high = high + reach[:, None]

    # Narrow the pairs of a large and a small face down, by tests of increasing cost.
    large, small = Boxes(low, low).overlaps(low - reach[:, None], outer_high)
    in_box = (cells[large] != cells[small]) & (high[small] <= outer_high[large]).all(axis=1)
    large, small = np.compress(in_box, [large, small], axis=1)
    in_face = _lies_in(points, faces.take(small), faces.take(large), reach[large])
    large, small = np.compress(in_face, [large, small], axis=1)
    tiled = _tiled(faces, large, small, len(points))[large]
    large, small = np.compress(tiled, [large, small], axis=1)
    if len(large) == 0:
        return description
    warnings.warn(
        f"Divided {len(np.unique(large))} face(s) at hanging nodes or edges that only the other "
        f"side lists, such as that of cell {description.numbers_of_cells[cells[large[0]]]} at "
        f"{format_point(points[faces.take(large[:1]).values])}, so that heat flows there. "
        f"{CRACK_HINT}",
        stacklevel=2,
    )
    divided, counts = np.unique(large, return_counts=True)
    tiles = faces.take(small)
    starts = offsets_of(counts)

    def substitute(rows: Ragged) -> tuple[Ragged, Ints]:
        found = find_rows(faces.take(divided), rows)
        first = np.where(found < 0, np.arange(len(rows)), len(rows) + starts[found])
        numbers = np.where(found < 0, 1, counts[found])
        new = Ragged.from_ranges(first, numbers)
        return Ragged.concatenate([rows, tiles]).take(new.values), new.offsets

    loops, offsets = substitute(description.loops)
    return replace(
        description,
        loops=loops,
        cell_offsets=offsets[description.cell_offsets],
        facet_groups={tag: substitute(rows)[0] for tag, rows in description.facet_groups.items()},
    )


def _lies_in(points: Floats, small: Ragged, large: Ragged, reach: Floats) -> Bools:
    """Tell whether each small face is in the plane of its large one, with its middle inside it."""
    rows = large.rows
    origins = vertex_means(points, large)
    tails, heads = (points[ends] - origins[rows] for ends in edges(large))
    normals = unit_vectors(large.reduce(np.add, np.cross(tails, heads)))
    warp = large.reduce(np.maximum, abs(dot(tails, normals[rows])))
    heights = dot(points[small.values] - origins[small.rows], normals[small.rows])
    in_plane = small.reduce(np.maximum, abs(heights)) <= warp + reach
    middles = (vertex_means(points, small) - origins)[rows]
    turns = dot(np.cross(tails - middles, heads - middles), normals[rows])
    return in_plane & (large.reduce(np.minimum, turns) > 0)


def _tiled(faces: Ragged, large: Ints, small: Ints, num_points: int) -> Bools:
    """Tell whether each face and the small ones paired with it list every edge twice."""
    divided = np.unique(large)
    loops = faces.take(np.append(divided, small))
    owners = np.append(divided, large)[loops.rows]
    first, edge = classify(owners, edge_keys(*edges(loops), num_points))
    return np.bincount(owners[first[np.bincount(edge) != 2]], minlength=len(faces)) == 0
