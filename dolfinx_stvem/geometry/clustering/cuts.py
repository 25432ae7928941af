"""Cuts of small area through groups of cells, found by sweeping a plane along a few axes."""

import numpy as np

from dolfinx_stvem.geometry.clustering.graph import CellGraph
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, classify, lengths, offsets_of, ranges

#: Normals whose components differ by less than about this count as one direction.
_SAME_DIRECTION = 1e-4

#: The sine of the smallest angle between an axis and the span of the axes before it.
_INDEPENDENT = 0.6

#: Numbers that differ by less than this share are tied, and their positions decide between them.
_TIE = 1e-6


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
        offsets = offsets_of(sizes)
        keys = np.where(counts > 1, np.arange(len(counts)), len(counts))
        keys = keys.astype(np.min_scalar_type(len(counts)))[parts]  # short keys sort by radix
        orders = [o[np.argsort(keys[o], kind="stable")[: offsets[-1]]] for o in self._orders]
        self._orders = np.array(orders)

        # Each part's shares add up to 1, so a running sum starts each part at a whole number.
        volumes, weights = (
            x / np.bincount(parts, x)[parts] for x in (self._volumes, self._weights)
        )
        earlier = np.repeat(np.arange(len(divided), dtype=float), sizes)
        totals = np.repeat(counts[divided].astype(float), sizes)
        least, before = np.empty((2, len(orders), len(divided)))
        ends = np.empty(least.shape, dtype=np.int64)
        for axis, order in enumerate(orders):
            costs, clusters = _costs(
                self._changes[axis][order].cumsum(),
                volumes[order].cumsum() - earlier,
                (weights[order].cumsum() - earlier) * totals,
                totals,
            )
            costs[offsets[1:] - 1] = np.inf
            lowest = np.minimum.reduceat(costs, offsets[:-1])
            at = np.flatnonzero(costs == np.repeat(lowest, sizes))
            ends[axis] = at[np.searchsorted(at, offsets[:-1])]
            least[axis] = lowest * (1 + _TIE * axis)
            before[axis] = clusters[ends[axis]]

        best = least.argmin(axis=0), np.arange(len(divided))
        beyond = np.zeros(len(parts), dtype=bool)
        starts = best[0] * offsets[-1] + ends[best] + 1
        beyond[self._orders.ravel()[ranges(starts, offsets[1:] - ends[best] - 1)]] = True
        self._separate(beyond)
        counts = counts.copy()
        counts[divided] = before[best]
        return beyond, counts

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
