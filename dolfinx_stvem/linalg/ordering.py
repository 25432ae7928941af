"""The order in which a factorisation eliminates the facet unknowns, and its dense fronts.

A facet has at most two cells. So eliminating its unknowns merges two clusters of cells into one,
which couples the unknowns on all of its remaining facets.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.kernels.fronts import FrontLayout
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, offsets_of
from dolfinx_stvem.util.hashes import mixed

#: One more front takes as long as the work on so many more entries of the factors.
_ENTRIES_PER_FRONT = 40

#: Adding so many entries to later fronts takes as long as the work on one entry of the factors.
_ADDITIONS_PER_ENTRY = 32

#: A front is cut into parts of about so many unknowns, since the work within one is slower.
_MOST_PIVOTS = 32

#: Pairs are merged in the same round if their fill is at most this multiple of that of the
#: cheapest sixteenth.
_NEARLY_LEAST = 1.5


class Fronts(NamedTuple):
    """The symbolic factorisation of a matrix on the facets of one rank.

    Attributes:
        order: The unknowns that are not fixed, in the order of their elimination.
        layout: The places of the entries of a factor, whose rows and columns have that order.
    """

    order: Ints
    layout: FrontLayout


def find_fronts(cell_facets: Ragged, counts: Ints, fixed: Bools) -> Fronts:
    """Order the unknowns for little fill, and find the entries of the factors.

    Args:
        cell_facets: The facets of each cell. A cell couples all of their unknowns.
        counts: The number of unknowns on each facet.
        fixed: Whether each unknown is left out.
    """
    facet_of = np.repeat(np.arange(len(counts)), counts)
    sizes = np.bincount(facet_of[~fixed], minlength=len(counts))
    cells = np.empty((2, len(counts)), dtype=np.int64)  # a facet with one cell has it twice
    cells[0, cell_facets.values] = cell_facets.rows
    cells[1, cell_facets.values[::-1]] = cell_facets.rows[::-1]

    facets = np.flatnonzero(sizes)
    clusters, boundaries = _merge_cells(cells[:, facets], sizes[facets], len(cell_facets))
    order = np.argsort(clusters, kind="stable")
    boundaries[1] = np.argsort(order)[boundaries[1]]
    facets = facets[order]
    unknowns = Ragged.consecutive(counts).take(facets).values
    return Fronts(unknowns[~fixed[unknowns]], _layout(clusters[order], boundaries, sizes[facets]))


def _merge_cells(cells: Ints, sizes: Ints, num_cells: int) -> tuple[Ints, Ints]:
    """Merge clusters of cells in pairs, round after round, until no facet lies between two.

    The cells are the first clusters, and each merger makes the next. A cluster leaves the unknowns
    within it to that next one if the zeros which this adds to the factors cost less than a front.

    Args:
        cells: The two cells of each facet, shape ``(2, facets)``.
        sizes: The number of unknowns on each facet.
        num_cells: The number of cells.

    Returns:
        The cluster that eliminates each facet. And for those clusters, a column with the cluster
        and the facet for each facet between it and another cluster.
    """
    count = num_cells
    successors = np.arange(2 * num_cells)
    within = cells[0].copy()
    pivots = np.bincount(cells[0], sizes * (cells[0] == cells[1]), len(successors))
    facets = np.flatnonzero(cells[0] != cells[1])
    ends, sizes = cells[:, facets], sizes[facets]
    boundaries = [np.zeros((2, 0), dtype=np.int64)]
    while len(facets):
        around = np.bincount(ends[0], sizes, count) + np.bincount(ends[1], sizes, count)
        pairs, shared = _pairs_of_least_fill(ends, sizes, around)
        merged = count + np.arange(len(shared))
        count += len(merged)
        renamed = np.arange(count)
        renamed[pairs] = merged
        new_ends = renamed[ends]

        zeros = pivots[pairs] * (around[pairs] - shared + pivots[pairs])[::-1]
        defers = zeros <= _ENTRIES_PER_FRONT + around[pairs] ** 2 / _ADDITIONS_PER_ENTRY
        successors[pairs] = np.where(defers, merged, pairs)
        pivots[merged] = shared + (pivots[pairs] * defers).sum(axis=0)
        side, index = np.nonzero((new_ends != ends) & (successors[ends] == ends))
        boundaries.append(np.array([ends[side, index], facets[index]]))

        within[facets] = new_ends[0]
        between = np.flatnonzero(new_ends[0] != new_ends[1])
        facets, ends, sizes = facets[between], new_ends.take(between, axis=1), sizes[between]
    for _ in range(count.bit_length()):
        successors = successors[successors]
    return successors[within], np.hstack(boundaries)


def _pairs_of_least_fill(ends: Ints, sizes: Ints, around: Floats) -> tuple[Ints, Ints]:
    """Choose pairs of clusters whose merger makes few new entries for each unknown that it removes.

    Args:
        ends: The two clusters of each facet, shape ``(2, facets)``.
        sizes: The number of unknowns on each facet.
        around: The number of unknowns on the facets of each cluster.

    Returns:
        The pairs ``(2, n)``, of which no two share a cluster, and the unknowns between each pair.
    """
    keys = np.minimum(*ends) * len(around) + np.maximum(*ends)
    order = keys.argsort()
    keys = keys[order]
    first = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    keys, pairs = keys[first], ends.take(order[first], axis=1)
    shared = np.add.reduceat(sizes[order], first)
    fill = np.multiply(*(around[pairs] - shared)) / shared
    cheap = np.flatnonzero(fill <= _NEARLY_LEAST * np.sort(fill)[len(fill) // 16])
    # Ties that were broken in order would let each round merge only one pair of a regular grid.
    cheap = cheap[np.lexsort((mixed(keys[cheap]), fill[cheap]))]
    pairs, ranks = pairs.take(cheap, axis=1), np.arange(len(cheap))
    best = np.full(len(around), len(cheap))
    for clusters in pairs:
        np.minimum.at(best, clusters, ranks)
    chosen = np.logical_and(*(best[pairs] == ranks))
    return pairs[:, chosen], shared[cheap[chosen]]


def _cut_into_fronts(clusters: Ints, sizes: Ints) -> Ints:
    """Return the first of some sorted facets in each front, and last the number of the facets."""
    before = offsets_of(sizes)
    first, end = (before[np.searchsorted(clusters, clusters, side)] for side in ("left", "right"))
    parts = -(-(end - first) // _MOST_PIVOTS)
    fronts = first + (before[:-1] - first) * parts // (end - first)
    return np.flatnonzero(np.diff(fronts, prepend=-1, append=-1))


def _layout(clusters: Ints, boundaries: Ints, sizes: Ints) -> FrontLayout:
    """List the columns of each front: the facets of its cluster from its own on, and the boundary.

    Args:
        clusters: The cluster that eliminates each facet, in increasing order.
        boundaries: Each pair of such a cluster and a facet on its boundary, as a column.
        sizes: The number of unknowns on each facet.
    """
    count = len(clusters)
    first_facets = _cut_into_fronts(clusters, sizes)
    inner = clusters * count + np.arange(count)
    keys = np.sort(np.append(inner, boundaries[0] * count + boundaries[1]))
    first = np.searchsorted(keys, inner[first_facets[:-1]])
    end = np.searchsorted(keys, (clusters[first_facets[:-1]] + 1) * count)
    facets = Ragged.from_ranges(first, end - first)
    columns = Ragged.consecutive(sizes).take(keys[facets.values] % max(count, 1))
    offsets = columns.offsets[facets.offsets]
    starts = offsets_of(sizes)[first_facets]
    front_of = np.repeat(np.arange(len(first)), np.diff(starts))
    row_starts = offsets_of(np.diff(offsets)[front_of])
    return FrontLayout(front_of, row_starts, columns.values, offsets, starts)
