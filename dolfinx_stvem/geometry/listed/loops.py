"""Operations on the vertex loops of a :class:`Description`, and on the facets that they list."""

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    classify_in_order,
    dot,
    offsets_of,
    unique,
)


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
    return rows.reduce(np.add, points[rows.values]) / rows.counts[:, None]


def loop_cells(description: Description) -> Ints:
    """Return the cell that owns each loop."""
    return Ragged.consecutive(np.diff(description.cell_offsets)).rows


def cell_vertices(description: Description) -> Ragged:
    """Return the vertices of each cell, as often as its loops list them."""
    return Ragged(description.loops.values, description.loops.offsets[description.cell_offsets])


def uncertainty(points: Floats, rows: Ragged) -> Floats:
    """Return the round-off in the coordinates of each row of vertices, as a distance."""
    return 4 * np.finfo(float).eps * rows.reduce(np.maximum, abs(points).max(axis=1)[rows.values])


def geometric_ranks(points: Floats) -> Ints:
    """Rank the points in an order that does not depend on their numbers, to settle ties.

    The order follows a direction that no edge of a regular grid is perpendicular to.
    """
    heights = sum(x * np.exp(-0.4 * axis) for axis, x in enumerate(points.T))
    return np.argsort(np.argsort(heights, kind="stable"))


def fingerprints(rows: Ragged, num_points: int) -> Ints:
    """Return a 64-bit hash of each row that ignores the order of its vertices."""
    table = np.random.default_rng(0).integers(-(2**63), 2**63, num_points)
    return np.diff(offsets_of(table[rows.values])[rows.offsets])  # the sums wrap around


def find_rows(known: Ragged, wanted: Ragged, num_points: int) -> Ints:
    """Return for each wanted row the known row with the same vertices in any order, or -1."""
    keys = fingerprints(known, num_points)
    queries = fingerprints(wanted, num_points)
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], queries), len(keys) - 1)]
    return np.where(keys[found] == queries, found, -1)


def list_facets(description: Description) -> Ragged:
    """Return the vertices of the end points, edges or faces of each cell, cell after cell."""
    dim = description.points.shape[1]
    if dim == 3:
        return description.loops
    return Ragged.from_matrix(np.column_stack(edges(description.loops)[:dim]))


def is_outer(facets: Ragged, dim: int, num_points: int) -> Bools:
    """Mark those among the facets of all cells that are listed once and have not collapsed."""
    facets = without_repeats(facets)
    numbers = classify_in_order(fingerprints(facets, num_points))[1]
    return (np.bincount(numbers)[numbers] == 1) & (facets.counts >= dim)


def bounding_boxes(points: Floats, rows: Ragged) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner of the box around each row of vertices."""
    x = points[rows.values]
    return rows.reduce(np.minimum, x), rows.reduce(np.maximum, x)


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
        unmatched: The vertices of the listings that no second cell shares.
        unmatched_cells: The cell of each unmatched listing.
        thicknesses: About the least width of each cell with an unmatched listing, and NaN for other
            cells.
    """

    def __init__(self, description: Description) -> None:
        num_points, dim = description.points.shape
        self.listings = list_facets(description)
        self.cells = loop_cells(description) if dim == 3 else description.loops.rows
        self.first, self.numbers = classify_in_order(fingerprints(self.listings, num_points))
        single = np.flatnonzero(np.bincount(self.numbers)[self.numbers] == 1)
        self.unmatched = self.listings.take(single)
        self.unmatched_cells = self.cells[single]
        outer = unique(self.unmatched_cells)
        vertices = cell_vertices(description)
        self.thicknesses = np.full(len(vertices), np.nan)
        self.thicknesses[outer] = _thicknesses(description.points, vertices.take(outer))

    def vertex_scales(self, num_points: int) -> Floats:
        """Return the least thickness of the cells in whose unmatched listings each point occurs."""
        scales = np.full(num_points, np.inf)
        cells = self.unmatched_cells[self.unmatched.rows]
        np.minimum.at(scales, self.unmatched.values, self.thicknesses[cells])
        return scales


def _thicknesses(points: Floats, vertices: Ragged) -> Floats:
    """Return twice the standard deviation of each row of vertices along its thinnest axis."""
    rows = vertices.rows
    x = points[vertices.values] - vertex_means(points, vertices)[rows]
    axes = np.linalg.eigh(vertices.reduce(np.add, x[:, :, None] * x[:, None]))[1]
    return 2 * np.sqrt(vertices.reduce(np.add, dot(x, axes[rows, :, 0]) ** 2) / vertices.counts)
