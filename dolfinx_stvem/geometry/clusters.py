"""Group cells into compact, connected clusters."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_stvem.util.arrays import Floats, Ints, classify, offsets_of, sum_rows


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
        axes = np.argmax(variances * (1 + 1e-6 * np.arange(dim)), axis=1)[result]
        along = spread[np.arange(len(points)), axes] + spread @ (1e-5 / np.exp(np.arange(dim)))
        order = np.lexsort((along, result))
        position = np.empty(len(points))
        position[order] = (np.cumsum(shares[order]) - shares[order] / 2) % 1
        left = np.maximum(counts // 2, 1)
        beyond = position > left / counts + 1e-7
        result = result + beyond * left
        counts = np.where(beyond, counts - left, left)
    return result


def _graph(pairs: tuple[Ints, Ints], groups: Ints, lengths: Floats) -> sparse.csr_matrix:
    """The links within groups."""
    a, b = pairs
    kept = groups[a] == groups[b]
    return sparse.csr_matrix((lengths[kept], (a[kept], b[kept])), (len(groups), len(groups)))


def components(pairs: tuple[Ints, Ints], groups: Ints) -> Ints:
    """Number the connected parts of the groups."""
    graph = _graph(pairs, groups, np.ones(len(pairs[0])))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def cluster(
    pairs: tuple[Ints, Ints], points: Floats, weights: Floats, groups: Ints, parts: Ints
) -> Ints:
    """Cut each connected group ``g`` of cells into at most ``parts[g]`` connected clusters.

    Each part of a bisection keeps its largest component, and these grow over the rest.
    """
    if len(points) == 0:
        return groups
    part = bisect(points, weights, groups, parts)
    piece = components(pairs, part)
    size = np.bincount(piece, weights)[piece] / np.bincount(part, weights)[part]
    order = np.lexsort((*points.T, -size.round(9), part))
    core = np.flatnonzero(np.isin(piece, piece[order[classify(part[order])[0]]]))
    steps = points[pairs[0]] - points[pairs[1]]
    lengths = np.linalg.norm(steps * (1 + 1e-5 * np.arange(points.shape[1])), axis=1)
    sources = csgraph.dijkstra(
        _graph(pairs, groups, lengths), False, core, return_predecessors=True, min_only=True
    )[2]
    return classify(part[sources])[1]
