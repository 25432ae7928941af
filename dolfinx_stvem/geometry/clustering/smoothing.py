"""The exchange of cells between neighbouring clusters, to make the facets between them smaller."""

import numpy as np

from dolfinx_stvem.geometry.clustering.graph import CellGraph
from dolfinx_stvem.util.arrays import Floats, Ints, classify

#: Further rounds move hardly any cell.
_ROUNDS = 2

#: The digits of an area that are taken to be free of round-off.
_DIGITS = 9


def smooth(cells: CellGraph, weights: Floats, clusters: Ints) -> Ints:
    """Move cells to neighbouring clusters with which they share more area than with their own.

    No cluster becomes empty, but one may fall apart.

    Args:
        cells: The cells.
        weights: The share of a cluster that each cell stands for.
        clusters: The cluster of each cell.
    """
    clusters = clusters.copy()
    for _ in range(_ROUNDS):
        movers, targets = _moves(cells, weights, clusters)
        if len(movers) == 0:
            break
        chosen = _independent(cells, movers)
        clusters[movers[chosen]] = targets[chosen]
    return clusters


def _moves(cells: CellGraph, weights: Floats, clusters: Ints) -> tuple[Ints, Ints]:
    """List the cells that gain by a move, and their new clusters, with the largest gain last."""
    count = len(clusters)
    a, b = cells.pairs
    between = clusters[a] != clusters[b]
    inside = cells.areas * ~between
    attached = np.bincount(a, inside, count) + np.bincount(b, inside, count)

    a, b = a[between], b[between]
    movers, targets = np.concatenate([a, b]), clusters[np.concatenate([b, a])]
    areas = np.tile(cells.areas[between], 2)
    loose = (attached > 0) & (attached < np.bincount(movers, areas, count))
    movers, targets, areas = (x[loose[movers]] for x in (movers, targets, areas))
    first, kinds = classify(movers, targets)
    movers, targets = movers[first], targets[first]

    loads = np.bincount(clusters, weights)
    excess = np.maximum(loads[targets] + weights[movers] - loads[clusters[movers]], 0)
    costs = attached[movers] * (1 + excess**2)  # a move to a heavier cluster must gain more
    gains = np.round(1 - costs / np.bincount(kinds, areas), _DIGITS)
    order = np.argsort(gains, kind="stable")
    order = order[gains[order] > 0]
    return movers[order], targets[order]


def _independent(cells: CellGraph, movers: Ints) -> Ints:
    """Choose the moves that come after all others of their cell and of its neighbours."""
    last = np.full(len(cells.volumes), -1)
    np.maximum.at(last, movers, np.arange(len(movers)))
    a, b = cells.pairs
    both = np.flatnonzero((last[a] >= 0) & (last[b] >= 0))
    a, b = a[both], b[both]
    last[np.where(last[a] < last[b], a, b)] = -1
    return last[last >= 0]
