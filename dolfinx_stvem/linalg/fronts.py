"""The order in which a factorisation eliminates the facet unknowns, and its dense fronts.

A facet has at most two cells. So eliminating its unknowns merges two clusters of cells into one,
which couples the unknowns on all of its remaining facets.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import mixed
from dolfinx_stvem.kernels.add_to_fronts import FrontLayout
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, offsets_of

#: The calls for one more front take as long as the work on so many more entries of the factors.
_ENTRIES_PER_FRONT = 700

#: Adding so many entries to later fronts takes as long as the work on one entry of the factors.
_ADDITIONS_PER_ENTRY = 32

#: A front is cut into parts of about so many unknowns, whose blocks are cheap to invert.
_MOST_PIVOTS = 64

#: Pairs are merged in the same round if their fill is at most this multiple of that of the
#: cheapest sixteenth.
_NEARLY_LEAST = 1.5


class Fronts(NamedTuple):
    """The symbolic factorisation of a matrix on the facets of one rank.

    Attributes:
        order: The unknowns that are not fixed, in the order of their elimination.
        starts: The position in that order at which each front starts, and the end of the last.
        layout: The places of the entries of a factor, whose rows and columns have that order.
    """

    order: Ints
    starts: Ints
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
    clusters = _eliminating_clusters(cells[:, facets], sizes[facets], len(cell_facets))
    facets = facets[np.argsort(clusters, kind="stable")]
    sizes = sizes[facets]
    first_facets = _cut_into_fronts(np.sort(clusters), sizes)
    coupled = _fill(cells[:, facets], first_facets, len(cell_facets))

    order = Ragged.consecutive(counts).take(facets).values
    starts = offsets_of(sizes)[first_facets]
    fronts, column_facets = np.nonzero(coupled)
    columns = Ragged.consecutive(sizes).take(column_facets).values
    widths = np.bincount(fronts, sizes[column_facets]).astype(np.int64)
    front_of = np.repeat(np.arange(len(widths)), np.diff(starts))
    layout = FrontLayout(front_of, offsets_of(widths[front_of]), columns, offsets_of(widths))
    return Fronts(order[~fixed[order]], starts, layout)


def _eliminating_clusters(cells: Ints, sizes: Ints, num_cells: int) -> Ints:
    """Merge clusters of cells in rounds, and return the cluster whose front eliminates each facet.

    The cells are the first clusters, and each merger makes the next. A cluster hands its unknowns
    on to that next one if the zeros which this adds to the factors cost less than a front.

    Args:
        cells: The two cells of each facet, shape ``(2, facets)``.
        sizes: The number of unknowns on each facet.
        num_cells: The number of cells.
    """
    count = num_cells
    heirs = np.arange(2 * num_cells)
    eliminating = cells[0].copy()
    facets = np.flatnonzero(cells[0] != cells[1])
    pivots = np.bincount(cells[0], sizes * (cells[0] == cells[1]), len(heirs))
    ends, sizes = cells[:, facets], sizes[facets]
    while len(facets):
        around = np.bincount(ends[0], sizes, count) + np.bincount(ends[1], sizes, count)
        pairs, shared = _pairs_of_least_fill(ends, sizes, around)
        merged = count + np.arange(len(shared))
        count += len(merged)

        zeros = pivots[pairs] * (around[pairs] - shared + pivots[pairs])[::-1]
        hands_on = zeros <= _ENTRIES_PER_FRONT + around[pairs] ** 2 / _ADDITIONS_PER_ENTRY
        heirs[pairs] = np.where(hands_on, merged, pairs)
        pivots[merged] = shared + (pivots[pairs] * hands_on).sum(axis=0)

        renamed = np.arange(count)
        renamed[pairs] = merged
        ends = renamed[ends]
        eliminating[facets] = ends[0]
        between = np.flatnonzero(ends[0] != ends[1])
        facets, ends, sizes = facets[between], ends[:, between], sizes[between]
    for _ in range(count.bit_length()):
        heirs = heirs[heirs]
    return heirs[eliminating]


def _pairs_of_least_fill(ends: Ints, sizes: Ints, around: Floats) -> tuple[Ints, Floats]:
    """Choose pairs of clusters whose merger makes few new entries for each unknown that it removes.

    Args:
        ends: The two clusters of each facet, shape ``(2, facets)``.
        sizes: The number of unknowns on each facet.
        around: The number of unknowns on the facets of each cluster.

    Returns:
        The pairs ``(2, n)``, of which no two share a cluster, and the unknowns between each pair.
    """
    keys = np.minimum(*ends) * len(around) + np.maximum(*ends)
    keys, pair_of_facet = np.unique(keys, return_inverse=True)
    pairs = np.array(np.divmod(keys, len(around)))
    shared = np.bincount(pair_of_facet, sizes)
    fill = (around[pairs] - shared).prod(axis=0) / shared
    cheap = np.flatnonzero(fill <= _NEARLY_LEAST * np.sort(fill)[len(fill) // 16])
    # Ties that were broken in order would let each round merge only one pair of a regular grid.
    cheap = cheap[np.lexsort((mixed(keys[cheap]), fill[cheap]))]
    ranks = np.arange(len(cheap))
    best = np.full(len(around), len(cheap))
    np.minimum.at(best, pairs[:, cheap].ravel(), np.tile(ranks, 2))
    chosen = cheap[(best[pairs[:, cheap]] == ranks).all(axis=0)]
    return pairs[:, chosen], shared[chosen]


def _cut_into_fronts(clusters: Ints, sizes: Ints) -> Ints:
    """Return the first of some sorted facets in each front, and last the number of the facets."""
    before = offsets_of(sizes)
    first, end = (before[np.searchsorted(clusters, clusters, side)] for side in ("left", "right"))
    parts = -(-(end - first) // _MOST_PIVOTS)
    fronts = first + (before[:-1] - first) * parts // (end - first)
    return np.flatnonzero(np.diff(fronts, prepend=-1, append=-2))


def _fill(cells: Ints, first_facets: Ints, num_cells: int) -> Bools:
    """Tell for each front and each facet whether the rows of the first have entries in the second.

    Args:
        cells: The two cells of each facet, in the order of the elimination.
        first_facets: The first facet of each front, and last the number of the facets.
        num_cells: The number of cells.
    """
    num_fronts, facets = len(first_facets) - 1, np.arange(cells.shape[1])
    front_of = np.repeat(np.arange(num_fronts), np.diff(first_facets))
    earliest = np.full(num_cells, num_fronts)
    np.minimum.at(earliest, cells.ravel(), np.tile(front_of, 2))
    coupled = np.zeros((num_fronts, len(facets)), dtype=bool)
    coupled[front_of, facets] = coupled[earliest[cells], facets] = True
    for row, end in zip(coupled[:-1], first_facets[1:], strict=False):
        parent = front_of[end + row[end:].argmax()]
        coupled[parent, end:] |= row[end:]
    return coupled
