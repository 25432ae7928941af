"""Cuts of small area through groups of cells, found by sweeping a plane along a few axes."""

from itertools import pairwise

import numpy as np

from dolfinx_stvem.geometry.clustering.graph import CellGraph
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, classify, lengths, offsets_of, ranges

#: Normals whose components differ by less than about this count as one direction.
_SAME_DIRECTION = 1e-4

#: The sine of the smallest angle between an axis and the span of the axes before it.
_INDEPENDENT = 0.6

#: Numbers that differ by less than this share are tied, and their positions decide between them.
_TIE = 1e-6

#: The number of cells whose cuts are priced at once, unless a part has more.
_BLOCK = 2**13


def sweep_axes(areas: Floats) -> Floats:
    """Choose the normals of the cuts: those of the body's largest flat sides, as far as it has any.

    Args:
        areas: The area vectors of the facets of the boundary.

    Returns:
        Independent unit vectors as the rows of a square matrix.
    """
    dim = areas.shape[1]
    areas = areas[lengths(areas) > 0]
    sizes = lengths(areas)
    oblique = np.exp(np.arange(dim))  # a direction that settles signs and ties
    normals = areas / np.copysign(sizes, areas @ oblique)[:, None]
    digits = np.rint(normals / _SAME_DIRECTION)
    first, directions = classify(digits @ (4 / _SAME_DIRECTION) ** np.arange(dim))
    totals = np.bincount(directions, sizes) * (1 + _TIE * normals[first] @ oblique)
    sides = np.flatnonzero(np.bincount(directions) > dim)
    candidates = np.vstack([normals[first[sides[np.argsort(-totals[sides])]]], np.eye(dim)])

    axes = np.empty((dim, dim))
    rest = candidates
    for i in range(dim):
        sines = lengths(rest)
        chosen = np.argmax(np.minimum(sines, _INDEPENDENT))
        axes[i] = candidates[chosen]
        rest = rest - np.outer(rest @ rest[chosen], rest[chosen]) / sines[chosen] ** 2
    return axes


class Sweeps:
    """The orders in which planes meet the centres of some cells, as they move along some axes.

    The area of the cut behind a cell is a running sum over such an order: each cell adds its facets
    with the cells ahead, and takes away those with the cells behind. So one pass prices all cuts.

    Args:
        cells: The cells.
        weights: The share of a cluster that each cell stands for.
        axes: The normals of the planes, as rows.

    Attributes:
        pairs: The neighbours that no cut has separated yet.
    """

    def __init__(self, cells: CellGraph, weights: Floats, axes: Floats) -> None:
        along = axes @ (cells.centres - cells.centres[0]).T
        along += (0.1 * _TIE / np.exp(np.arange(len(axes)))) @ along
        self._along = along
        self._orders = np.argsort(along, axis=1)
        self._volumes = cells.volumes
        self._weights = weights
        self._areas = cells.areas
        self.pairs = cells.pairs
        self._changes = np.zeros(along.shape)
        self._add_facets(*cells.pairs, cells.areas)

    def halve(self, parts: Ints, counts: Ints) -> tuple[Bools, Ints]:
        """Cut each part that shall give several clusters in two, where that is cheapest.

        Args:
            parts: The part of each cell. These are the connected parts that :attr:`pairs` leave.
            counts: The number of clusters of each part, which is at most its number of cells.

        Returns:
            Whether each cell is beyond the cut, and each part's number of clusters before the cut.
        """
        divided = np.flatnonzero(counts > 1)
        sizes = np.bincount(parts)[divided]
        self._group_orders(parts, counts > 1, int(sizes.sum()))
        shares = [x / np.bincount(parts, x)[parts] for x in (self._volumes, self._weights)]
        table = np.column_stack([*self._changes, *shares])

        # A few parts at a time keep the temporary arrays in the cache.
        offsets = offsets_of(sizes)
        blocks = np.flatnonzero(np.diff(offsets[:-1] // _BLOCK, prepend=-1, append=-1))
        beyond = np.zeros(len(parts), dtype=bool)
        before = counts.copy()
        for first, end in pairwise(blocks):
            some = divided[first:end]
            orders = self._orders[:, offsets[first] : offsets[end]]
            cells, before[some] = _cheapest_cuts(table, orders, sizes[first:end], counts[some])
            beyond[cells] = True
        self._separate(beyond)
        return beyond, before

    def _group_orders(self, parts: Ints, kept: Bools, count: int) -> None:
        """Sort the orders by part, and keep the ``count`` cells of some parts."""
        keys = np.where(kept, np.arange(len(kept)), len(kept))
        keys = keys.astype(np.min_scalar_type(len(kept)))[parts]  # short keys sort by radix
        self._orders = np.array(
            [order[np.argsort(keys[order], kind="stable")[:count]] for order in self._orders]
        )

    def _separate(self, beyond: Bools) -> None:
        """Remove the facets that the cuts pass through."""
        a, b = self.pairs
        cut = beyond[a] != beyond[b]
        removed, kept = np.flatnonzero(cut), np.flatnonzero(~cut)
        self._add_facets(a[removed], b[removed], -self._areas[removed])
        self.pairs = a[kept], b[kept]
        self._areas = self._areas[kept]

    def _add_facets(self, a: Ints, b: Ints, areas: Floats) -> None:
        """Add some facets to the change in area of a cut that passes each cell along each axis."""
        for along, changes in zip(self._along, self._changes, strict=True):
            signed = areas * np.sign(along[b] - along[a])
            changes += np.bincount(a, signed, len(along)) - np.bincount(b, signed, len(along))


def _cheapest_cuts(table: Floats, orders: Ints, sizes: Ints, counts: Ints) -> tuple[Ints, Floats]:
    """Find the cheapest cut through each of some parts.

    Args:
        table: A row for each cell. It holds the change in area of a cut that passes the cell along
            each axis, and the cell's shares of its part's volume and weight.
        orders: For each axis, the cells of one part after the other.
        sizes: The number of cells of each part.
        counts: The number of clusters of each part.

    Returns:
        The cells beyond the cuts, and each part's number of clusters before its cut.
    """
    parts = np.arange(len(sizes))
    offsets = offsets_of(sizes)
    earlier = parts.astype(float).repeat(sizes)  # the sum of the shares of the parts before
    totals = counts.astype(float).repeat(sizes)
    least, before = np.empty((2, len(orders), len(sizes)))
    ends = np.empty(least.shape, dtype=np.int64)
    for axis, order in enumerate(orders):
        rows = table.take(order, axis=0)
        areas, volumes, loads = (rows[:, column].cumsum() for column in (axis, -2, -1))
        costs, clusters = _costs(areas, volumes - earlier, (loads - earlier) * totals, totals)
        costs[offsets[1:] - 1] = np.inf
        lowest = np.minimum.reduceat(costs, offsets[:-1])
        at = (costs == lowest.repeat(sizes)).nonzero()[0]
        ends[axis] = at[at.searchsorted(offsets[:-1])]
        least[axis] = lowest * (1 + _TIE * axis)
        before[axis] = clusters[ends[axis]]
    axes = least.argmin(axis=0)
    starts = ends[axes, parts] + 1
    remaining = offsets[1:] - starts
    return orders[axes.repeat(remaining), ranges(starts, remaining)], before[axes, parts]


def _costs(areas: Floats, volumes: Floats, loads: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """Price some cuts by their area over the product of the volumes that they separate.

    This ratio is least for a flat cut across the middle of a part's longest axis, or at a neck. It
    is raised by the sum of ``(load - clusters)² / load`` over both sides, which evens the sizes.

    Args:
        areas: The area of each cut.
        volumes: The share of its part's volume that lies before the cut.
        loads: The number of clusters that the cells before the cut stand for.
        totals: The number of clusters of the part.

    Returns:
        The cost of each cut, and the whole number of clusters before it.
    """
    clusters = np.minimum(np.maximum(np.rint(loads + _TIE), 1), totals - 1)
    tiny = np.finfo(float).eps  # the cut behind a part's last cell separates nothing
    misfits = (loads - clusters) ** 2 * totals / np.maximum(loads * (totals - loads), tiny)
    ratios = np.abs(areas) / np.maximum(volumes * (1 - volumes), tiny)
    return ratios * (1 + misfits + _TIE * volumes), clusters
