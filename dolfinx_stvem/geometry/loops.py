"""Operations on the vertex loops of a :class:`Description`, and on the facets they list."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.geometry.description import Description
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, classify, sum_rows


def successors(loops: Ragged) -> Ints:
    """For each position in ``loops.values``, the next position around its non-empty loop."""
    following = np.arange(1, len(loops.values) + 1)
    following[loops.offsets[1:] - 1] = loops.offsets[:-1]
    return following


def loop_cells(description: Description) -> Ints:
    """The cell that owns each loop."""
    counts = np.diff(description.cell_offsets)
    return np.repeat(np.arange(len(counts)), counts)


def cell_vertices(description: Description) -> Ragged:
    """The vertices of each cell, as often as its loops list them."""
    return Ragged(description.loops.values, description.loops.offsets[description.cell_offsets])


def lengths(vectors: Floats) -> Floats:
    """Euclidean norms along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def dot(first: Floats, second: Floats) -> Floats:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def round_off(points: Floats, rows: Ragged) -> Floats:
    """Distance below which the coordinates of each non-empty row of vertices mean nothing."""
    magnitudes = abs(points).max(axis=1)[rows.values]
    return 4 * np.finfo(float).eps * np.maximum.reduceat(magnitudes, rows.offsets[:-1])


def geometric_ranks(points: Floats) -> Ints:
    """An order of the points that does not depend on their numbers, to settle ties.

    It follows a direction that no edge of a regular grid is perpendicular to.
    """
    heights = sum(x * np.exp(-0.4 * axis) for axis, x in enumerate(points.T))
    ranks = np.empty(len(points), dtype=np.int64)
    ranks[np.argsort(heights, kind="stable")] = np.arange(len(points))
    return ranks


def fingerprints(rows: Ragged, num_points: int) -> Ints:
    """A 64-bit hash of each row that ignores the order of its vertices."""
    table = np.random.default_rng(0).integers(2**64, size=num_points, dtype=np.uint64)
    sums = np.concatenate([np.zeros(1, dtype=np.uint64), np.cumsum(table[rows.values])])
    return np.diff(sums[rows.offsets])


def find_rows(known: Ragged, wanted: Ragged, num_points: int) -> Ints:
    """The known row that has the vertices of each wanted one, in any order, or -1."""
    keys = fingerprints(known, num_points)
    queries = fingerprints(wanted, num_points)
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], queries), len(keys) - 1)]
    return np.where(keys[found] == queries, found, -1)


def bounding_boxes(points: Floats, rows: Ragged) -> tuple[Floats, Floats]:
    """The lowest and the highest corner of the box around each non-empty row of vertices."""
    x = points.T.take(rows.values, axis=1)
    starts = rows.offsets[:-1]
    return np.minimum.reduceat(x, starts, axis=1).T, np.maximum.reduceat(x, starts, axis=1).T


def place(points: Floats) -> str:
    """The mean of some points, for a message."""
    return "(" + ", ".join(f"{x:.8g}" for x in np.atleast_2d(points).mean(axis=0)) + ")"


@dataclass(frozen=True)
class Facets:
    """The facets of all cells. One that two cells share has two *listings*.

    Attributes:
        listings: The vertices of each listing, cell after cell.
        cells: The cell of each listing.
        numbers: The facet of each listing.
        first: The first listing of each facet.
        unmatched: The listings that no second cell shares.
        thicknesses: About the least width of each cell with such a listing; NaN for the others.
    """

    listings: Ragged
    cells: Ints
    numbers: Ints
    first: Ints
    unmatched: Ints
    thicknesses: Floats

    @classmethod
    def of(cls, description: Description) -> Facets:
        """Find the end points, edges or faces of the cells, and match those with equal vertices."""
        loops = description.loops
        num_points, dim = description.points.shape
        if dim == 3:
            listings = loops
            cells = loop_cells(description)
        else:
            ends = [loops.values, loops.values[successors(loops)]][:dim]
            listings = Ragged.from_matrix(np.column_stack(ends))
            cells = loops.rows
        first, classes = classify(fingerprints(listings, num_points))
        is_first = np.zeros(len(listings), dtype=bool)
        is_first[first] = True
        numbers = (np.cumsum(is_first) - 1)[first][classes]
        unmatched = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
        outer = np.unique(cells[unmatched])
        vertices = cell_vertices(description)
        thicknesses = np.full(len(vertices), np.nan)
        thicknesses[outer] = _thicknesses(description.points, vertices.take(outer))
        return cls(listings, cells, numbers, np.flatnonzero(is_first), unmatched, thicknesses)


def _thicknesses(points: Floats, vertices: Ragged) -> Floats:
    """Twice the standard deviation of each row of vertices, in the direction where it is least."""
    rows = vertices.rows
    counts = vertices.counts
    x = points[vertices.values]
    x = x - x[vertices.offsets[rows]]
    x -= (sum_rows(rows, x, len(counts)) / counts[:, None])[rows]
    axes = np.linalg.eigh(sum_rows(rows, x[:, :, None] * x[:, None], len(counts)))[1]
    return 2 * np.sqrt(sum_rows(rows, dot(x, axes[rows, :, 0]) ** 2, len(counts)) / counts)
