"""Compact, connected clusters of cells."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_stvem.util.arrays import (
    Floats,
    Ints,
    classify,
    least_in_class,
    lengths,
    offsets_of,
    sum_rows,
)


def bisect(points: Floats, weights: Floats, groups: Ints, parts: Ints) -> Ints:
    """Cut group ``g`` into ``parts[g]`` parts of equal weight, by recursive bisection.

    Ties are broken by position, so the result does not depend on the order of the points.

    Returns:
        The part of each point; those of one group are consecutive, and some may be empty.
    """
    result = offsets_of(parts)[groups]
    counts = parts[groups]
    total = int(parts.sum())
    dim = points.shape[1]
    while (counts > 1).any():
        shares = weights / np.bincount(result, weights, total)[result]
        spread = points - sum_rows(result, points * shares[:, None], total)[result]
        variances = sum_rows(result, spread**2 * shares[:, None], total)
        # Each part is cut across its widest axis. The slight biases break ties.
        axes = np.argmax(variances * (1 + 1e-6 * np.arange(dim)), axis=1)[result]
        along = spread[np.arange(len(points)), axes] + spread @ (1e-5 / np.exp(np.arange(dim)))
        order = np.lexsort((along, result))
        position = np.empty(len(points))  # the share of its part's weight that comes before a point
        position[order] = (np.cumsum(shares[order]) - shares[order] / 2) % 1
        left = np.maximum(counts // 2, 1)
        beyond = position > left / counts + 1e-7
        result = result + beyond * left
        counts = np.where(beyond, counts - left, left)
    return result


def partition(points: Floats, weights: Floats, parts: int) -> Ints:
    """Cut all points into a number of parts, as :func:`bisect` cuts one group."""
    return bisect(points, weights, np.zeros(len(points), dtype=np.int64), np.array([parts]))


def _within(pairs: tuple[Ints, Ints], groups: Ints) -> tuple[Ints, Ints]:
    """Keep those pairs of neighbours that lie in one group."""
    a, b = pairs
    kept = groups[a] == groups[b]
    return a[kept], b[kept]


def connected_parts(pairs: tuple[Ints, Ints], count: int) -> Ints:
    """Number the connected parts of the graph with ``count`` nodes and the given links."""
    graph = sparse.coo_matrix((np.ones(len(pairs[0])), pairs), (count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def components(pairs: tuple[Ints, Ints], groups: Ints) -> Ints:
    """Number the connected parts of the groups, given the pairs of neighbours."""
    return connected_parts(_within(pairs, groups), len(groups))


def cluster(
    pairs: tuple[Ints, Ints], points: Floats, weights: Floats, groups: Ints, parts: Ints
) -> Ints:
    """Cut each connected group ``g`` of cells into at most ``parts[g]`` connected clusters.

    Each part of a bisection keeps its largest component as a core, and every other cell joins the
    core that is nearest through its neighbours.
    """
    if len(points) == 0:
        return groups
    part = bisect(points, weights, groups, parts)
    piece = components(pairs, part)
    share = np.bincount(piece, weights)[piece] / np.bincount(part, weights)[part]
    largest = piece[least_in_class(part, -share.round(9), *points.T[::-1])]
    cores = np.flatnonzero(np.isin(piece, largest))

    a, b = _within(pairs, groups)
    stretch = 1 + 1e-5 * np.arange(points.shape[1])  # it breaks ties
    distances = lengths((points[a] - points[b]) * stretch)
    graph = sparse.csr_matrix((distances, (a, b)), (len(points), len(points)))
    *_, nearest = csgraph.dijkstra(graph, False, cores, return_predecessors=True, min_only=True)
    return classify(part[nearest])[1]
