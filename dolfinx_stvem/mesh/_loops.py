"""Operations on the vertex loops of a :class:`Description`, and on the facets they list."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem._arrays import Floats, Ints, Ragged, classify
from dolfinx_stvem.mesh._description import Description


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
    """

    listings: Ragged
    cells: Ints
    numbers: Ints
    first: Ints

    @classmethod
    def of(cls, description: Description) -> Facets:
        """Find the end points, edges or faces of the cells, and match those with equal vertices."""
        loops, (num_points, dim) = description.loops, description.points.shape
        if dim == 3:
            listings, cells = loops, loop_cells(description)
        else:
            ends = [loops.values, loops.values[successors(loops)]][:dim]
            listings, cells = Ragged.from_matrix(np.column_stack(ends)), loops.rows
        first, classes = classify(fingerprints(listings, num_points))
        is_first = np.zeros(len(listings), dtype=bool)
        is_first[first] = True
        numbers = (np.cumsum(is_first) - 1)[first][classes]
        return cls(listings, cells, numbers, np.flatnonzero(is_first))

    @property
    def unmatched(self) -> Ints:
        """The listings that no second cell shares."""
        return np.flatnonzero(np.bincount(self.numbers)[self.numbers] == 1)
