"""Operations on the vertex loops of a :class:`Description`, and on the facets that they list."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    classify_in_order,
    dot,
    offsets_of,
    unique,
)
from dolfinx_stvem.util.hashes import mixed, row_hashes


def successors(loops: Ragged) -> Ints:
    """Return, for each position in ``loops.values``, the next one around its non-empty loop."""
    following = np.arange(1, len(loops.values) + 1)
    following[loops.offsets[1:] - 1] = loops.offsets[:-1]
    return following


def edges(loops: Ragged) -> tuple[Ints, Ints]:
    """Return the tail and the head of the edge that leaves each vertex of some loops."""
    return loops.values, loops.values[successors(loops)]


def without_repeats(loops: Ragged) -> Ragged:
    """Drop each vertex of some non-empty loops that the next one repeats. No loop becomes empty."""
    keep = np.not_equal(*edges(loops))
    keep[loops.offsets[:-1]] |= ~loops.reduce(np.logical_or, keep)
    return Ragged(loops.values[keep], offsets_of(keep)[loops.offsets])


def edge_keys(tails: Ints, heads: Ints, num_points: int) -> Ints:
    """Return a number for each edge that does not depend on its direction."""
    return np.minimum(tails, heads) * num_points + np.maximum(tails, heads)


def vertex_means(points: Floats, rows: Ragged) -> Floats:
    """Return the mean of each non-empty row of vertices."""
    return np.column_stack([rows.reduce(np.add, x[rows.values]) / rows.counts for x in points.T])


def loop_cells(description: Description) -> Ints:
    """Return the cell that owns each loop."""
    return Ragged.consecutive(np.diff(description.cell_offsets)).rows


def cell_vertices(description: Description) -> Ragged:
    """Return the vertices of each cell, as often as its loops list them."""
    return Ragged(description.loops.values, description.loops.offsets[description.cell_offsets])


def uncertainty(points: Floats, rows: Ragged) -> Floats:
    """Return the round-off in the coordinates of each row of vertices, as a distance."""
    largest = reduce(np.maximum, abs(points).T)
    return 4 * np.finfo(float).eps * rows.reduce(np.maximum, largest[rows.values])


def geometric_ranks(points: Floats) -> Ints:
    """Rank the points in an order that does not depend on their numbers, to settle ties.

    The order follows a direction that no edge of a regular grid is perpendicular to.
    """
    heights = sum(x * np.exp(-0.4 * axis) for axis, x in enumerate(points.T))
    ranks = np.empty(len(points), dtype=np.int64)
    ranks[np.argsort(heights, kind="stable")] = np.arange(len(points))
    return ranks


def find_rows(known: Ragged, wanted: Ragged) -> Ints:
    """Return for each wanted row the known row with the same vertices in any order, or -1."""
    keys = row_hashes(known)
    queries = row_hashes(wanted)
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], queries), len(keys) - 1)]
    return np.where(keys[found] == queries, found, -1)


def list_facets(description: Description) -> Ragged:
    """Return the vertices of the end points, edges or faces of each cell, cell after cell."""
    dim = description.points.shape[1]
    if dim == 3:
        return description.loops
    return Ragged.from_matrix(np.column_stack(edges(description.loops)[:dim]))


def is_outer(facets: Ragged, dim: int) -> Bools:
    """Mark those among the facets of all cells that are listed once and have not collapsed."""
    facets = without_repeats(facets)
    numbers = classify_in_order(row_hashes(facets))[1]
    return (np.bincount(numbers)[numbers] == 1) & (facets.counts >= dim)


def bounding_boxes(points: Floats, rows: Ragged) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner of the box around each row of vertices."""
    low, high = np.empty((2, len(rows), points.shape[1]))
    for axis, coordinates in enumerate(points.T):
        x = coordinates[rows.values]
        low[:, axis], high[:, axis] = rows.reduce(np.minimum, x), rows.reduce(np.maximum, x)
    return low, high


def format_point(points: Floats) -> str:
    """Format the mean of some points as coordinates, for a message."""
    return "(" + ", ".join(f"{x:.8g}" for x in np.atleast_2d(points).mean(axis=0)) + ")"


class ListedFacets:
    """The end points, edges or faces of all cells. A shared facet has two *listings*.

    Attributes:
        listings: The vertices of each listing, cell after cell.
        cells: The cell of each listing.
        numbers: The facet of each listing.
        first: The first listing of each facet.
        point_keys: A random-looking key for each point, which depends only on its number.
        keys: The sum of these keys over each facet, on which all shares of a mesh agree.
    """

    def __init__(self, description: Description) -> None:
        dim = description.points.shape[1]
        self.listings = list_facets(description)
        self.cells = loop_cells(description) if dim == 3 else description.loops.rows
        self.point_keys = mixed(description.numbers_of_points)
        keys = row_hashes(self.listings, self.point_keys)
        self.first, self.numbers = classify_in_order(keys)
        self.keys = keys[self.first]


class UnmatchedFacets(NamedTuple):
    """The facets that only one cell lists: the boundary, and the cracks.

    Attributes:
        listings: The vertices of each facet.
        cells: The cell of each facet.
        thicknesses: About the least width of each cell with such a facet, and NaN for other cells.
    """

    listings: Ragged
    cells: Ints
    thicknesses: Floats

    @classmethod
    def of(cls, description: Description, facets: ListedFacets, single: Bools) -> "UnmatchedFacets":
        """Take the facets that have a ``single`` listing in the whole mesh."""
        listings = facets.first[single]
        outer = unique(facets.cells[listings])
        vertices = cell_vertices(description)
        thicknesses = np.full(len(vertices), np.nan)
        for part in chunks(len(outer), 9 * len(vertices.values) // max(1, len(vertices))):
            thicknesses[outer[part]] = _thicknesses(description.points, vertices.take(outer[part]))
        return cls(facets.listings.take(listings), facets.cells[listings], thicknesses)

    def vertex_scales(self, num_points: int) -> Floats:
        """Return the least thickness of the cells in whose unmatched facets each point occurs."""
        scales = np.full(num_points, np.inf)
        cells = self.cells[self.listings.rows]
        np.minimum.at(scales, self.listings.values, self.thicknesses[cells])
        return scales


def _thicknesses(points: Floats, vertices: Ragged) -> Floats:
    """Return twice the standard deviation of each row of vertices along its thinnest axis."""
    rows = vertices.rows
    x = points[vertices.values] - vertex_means(points, vertices)[rows]
    axes = np.linalg.eigh(vertices.reduce(np.add, x[:, :, None] * x[:, None]))[1]
    return 2 * np.sqrt(vertices.reduce(np.add, dot(x, axes[rows, :, 0]) ** 2) / vertices.counts)
