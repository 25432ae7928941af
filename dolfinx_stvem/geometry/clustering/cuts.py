"""Cuts of small area through groups of cells, found by sweeping a plane along a few axes."""

import numpy as np

from dolfinx_stvem.geometry.clustering.graph import CellGraph
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    classify,
    lengths,
    offsets_of,
    unit_vectors,
)

#: Normals whose components differ by less than about this count as one direction.
_SAME_DIRECTION = 1e-4

#: The sine of the smallest angle between an axis and the span of the axes before it.
_INDEPENDENT = 0.6


def sweep_axes(areas: Floats) -> Floats:
    """Return independent unit vectors as rows, along which a part's flat sides face if it has any.

    Args:
        areas: The area vectors of the facets of the boundary.
    """
    dim = areas.shape[1]
    normals = unit_vectors(areas)
    oblique = np.exp(np.arange(dim))  # a direction that settles signs and ties
    normals *= np.where(normals @ oblique < 0, -1, 1)[:, None]
    first, directions = classify(
        np.rint(normals / _SAME_DIRECTION) @ (4 / _SAME_DIRECTION) ** np.arange(dim)
    )
    totals = np.bincount(directions, lengths(areas)) * (1 + 1e-6 * normals[first] @ oblique)
    flat = np.flatnonzero(np.bincount(directions) >= dim)
    candidates = np.vstack([normals[first[flat[np.argsort(-totals[flat])]]], np.eye(dim)])
    axes = np.empty((dim, dim))
    rest = candidates
    for i in range(dim):
        sines = lengths(rest)
        chosen = np.argmax(sines >= sines.max().clip(max=_INDEPENDENT))
        axes[i] = candidates[chosen]
        rest = rest - np.outer(rest @ rest[chosen], rest[chosen]) / sines[chosen] ** 2
    return axes


class Sweeps:
    """The orders in which planes meet the centres of some cells, as they move along some axes.

    The area of the cut behind a cell is a running sum over such an order: each cell adds its facets
    with the cells ahead, and takes away those with the cells behind. So all cuts cost one pass.

    Args:
        cells: The cells.
        axes: The normals of the planes, as rows.
    """

    def __init__(self, cells: CellGraph, axes: Floats) -> None:
        along = axes @ (cells.centres - cells.centres[0]).T
        along += (1e-8 / np.exp(np.arange(len(axes)))) @ along  # it breaks ties
        self._orders = np.argsort(along, axis=1)
        self._ranks = np.empty_like(self._orders)
        np.put_along_axis(self._ranks, self._orders, np.arange(along.shape[1]), axis=1)
        self._cells = cells
        self._changes = self._area_changes(*cells.pairs, cells.areas)

    def halve(self, parts: Ints, counts: Ints, weights: Floats) -> tuple[Bools, Ints]:
        """Cut each connected part that shall give several clusters in two.

        The cut has the least area for the volumes that it separates, with a penalty if the weights
        of the halves do not fit whole numbers of clusters.

        Args:
            parts: The part of each cell. Each call's parts must lie within those of the last.
            counts: The number of clusters of each part, which is at most its number of cells.
            weights: The share of a cluster that each cell stands for.

        Returns:
            Whether each cell is beyond the cut, and each part's number of clusters before the cut.
        """
        self._drop_facets_between(parts)
        divided = np.flatnonzero(counts > 1)
        sizes = np.bincount(parts)[divided]
        starts = offsets_of(sizes)[:-1]
        keys = np.where(counts > 1, np.arange(len(counts)), len(counts))
        keys = keys.astype(np.min_scalar_type(len(counts)))[parts]
        total = np.repeat(counts[divided].astype(float), sizes)
        before_part = np.repeat(np.arange(len(divided), dtype=float), sizes)
        volumes, weights = (
            x / np.bincount(parts, x)[parts] for x in (self._cells.volumes, weights)
        )

        least = np.full(len(divided), np.inf)
        before = counts.copy()
        beyond = np.zeros(len(parts), dtype=bool)
        for axis, changes in enumerate(self._changes):
            order = self._orders[axis]
            order = order[np.argsort(keys[order], kind="stable")[: len(total)]]
            volume = np.cumsum(volumes[order]) - before_part
            share = (np.cumsum(weights[order]) - before_part) * total
            count = np.minimum(np.maximum(np.rint(share + 1e-7), 1), total - 1)
            misfit = (share - count) ** 2 * total / (count * (total - count))
            bias = 1 + 1e-6 * axis + 1e-6 * volume  # it breaks ties
            costs = (
                np.cumsum(changes[order])
                * (bias + misfit)
                / np.maximum(volume * (1 - volume), 1e-300)
            )
            costs[starts + sizes - 1] = np.inf
            lowest = np.minimum.reduceat(costs, starts)
            at = np.flatnonzero(costs == np.repeat(lowest, sizes))
            at = at[np.searchsorted(at, starts)]
            better = lowest < least
            least[better] = lowest[better]
            before[divided[better]] = count[at[better]]
            moved = np.repeat(better, sizes)
            beyond[order[moved]] = (np.arange(len(order)) > np.repeat(at, sizes))[moved]
        return beyond, before

    def _drop_facets_between(self, parts: Ints) -> None:
        """Take the facets that earlier cuts have used out of the running sums."""
        a, b = self._cells.pairs
        cut = np.flatnonzero(parts[a] != parts[b])
        self._changes -= self._area_changes(a[cut], b[cut], self._cells.areas[cut])
        self._cells = self._cells.within(parts)

    def _area_changes(self, a: Ints, b: Ints, areas: Floats) -> Floats:
        """Return what some facets add to the area of a cut that passes each cell on each axis."""
        changes = np.empty(self._ranks.shape)
        for ranks, row in zip(self._ranks, changes, strict=True):
            signed = np.copysign(areas, ranks[b] - ranks[a])
            row[:] = np.bincount(a, signed, len(row)) - np.bincount(b, signed, len(row))
        return changes
