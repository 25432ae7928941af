"""The exchange of cells between neighbouring clusters, to make the facets between them smaller."""

import numpy as np

from dolfinx_stvem.geometry.clustering.graph import CellGraph
from dolfinx_stvem.util.arrays import Floats, Ints, classify

_SWEEPS = 4
_IMBALANCE = 0.5


def smooth(cells: CellGraph, weights: Floats, clusters: Ints) -> Ints:
    """Move cells to neighbouring clusters with which they share more area than with their own."""
    count = len(clusters)
    a, b = cells.pairs
    sources, others = np.concatenate([a, b]), np.concatenate([b, a])
    areas = np.concatenate([cells.areas, cells.areas])
    surfaces = np.bincount(sources, areas, count)
    clusters = clusters.copy()
    for _ in range(_SWEEPS):
        outward = np.flatnonzero(clusters[sources] != clusters[others])
        attached = surfaces - np.bincount(sources[outward], areas[outward], count)
        outward = outward[(2 * attached < surfaces)[sources[outward]]]
        first, kinds = classify(sources[outward] * count + clusters[others[outward]])
        movers, targets = sources[outward[first]], clusters[others[outward[first]]]
        shared = np.bincount(kinds, areas[outward])
        loads = np.bincount(clusters, weights)
        excess = loads[targets] + weights[movers] - loads[clusters[movers]]
        gains = shared - attached[movers] * (1 + _IMBALANCE * np.maximum(excess, 0) ** 2)
        good = np.flatnonzero((gains > 1e-9 * shared) & (attached[movers] > 1e-9 * shared))
        if len(good) == 0:
            break
        good = good[np.argsort(gains[good])]
        priority = np.zeros(count, dtype=np.int64)
        np.maximum.at(priority, movers[good], np.arange(1, len(good) + 1))
        wanted = np.flatnonzero(priority[a] * priority[b])
        priority[np.where(priority[a[wanted]] < priority[b[wanted]], a[wanted], b[wanted])] = 0
        good = good[priority[priority > 0] - 1]
        clusters[movers[good]] = targets[good]
    return clusters
