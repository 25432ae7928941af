"""Compact, connected clusters of cells."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    classify,
    least_in_class,
    lengths,
    offsets_of,
)

#: The two cells of each pair of neighbours.
Pairs = tuple[Ints, Ints]


def bisect(points: Floats, weights: Floats, groups: Ints, parts: Ints) -> Ints:
    """Cut group ``g`` into ``parts[g]`` parts of equal weight, by recursive bisection.

    Ties are broken by position, so the result does not depend on the order of the points.

    Returns:
        The part of each point; the parts of one group are consecutive, and some may be empty.
    """
    result = offsets_of(parts)[groups]
    counts = np.zeros(parts.sum(), dtype=np.int64)
    counts[result] = parts[groups]
    while (counts[result] > 1).any():
        left = np.maximum(counts // 2, 1)
        beyond = halve(points, weights, result, left / np.maximum(counts, 1))
        result = result + beyond * left[result]
        halved = np.flatnonzero(counts > 1)
        counts[halved + left[halved]] = counts[halved] - left[halved]
        counts[halved] = left[halved]
    return result


def halve(points: Floats, weights: Floats, groups: Ints, shares: Floats) -> Bools:
    """Cut each group across its widest axis, and mark the points beyond a share of its weight."""
    count = len(shares)
    dim = points.shape[1]
    weights = weights / np.bincount(groups, weights, count)[groups]
    spread = np.array([x - np.bincount(groups, x * weights, count)[groups] for x in points.T])
    variances = np.array([np.bincount(groups, x * x * weights, count) for x in spread]).T
    # The slight biases break ties.
    axes = np.argmax(variances * (1 + 1e-6 * np.arange(dim)), axis=1)[groups]
    along = spread[axes, np.arange(len(points))] + (1e-5 / np.exp(np.arange(dim))) @ spread
    order = np.argsort(along)  # this and the next are a lexsort, in a third of its time
    order = order[np.argsort(groups[order].astype(np.min_scalar_type(count)), kind="stable")]
    position = np.empty(len(points))  # the share of its group's weight that comes before a point
    position[order] = (np.cumsum(weights[order]) - weights[order] / 2) % 1
    return position > shares[groups] + 1e-7


def partition(points: Floats, weights: Floats, parts: int) -> Ints:
    """Cut points into ``parts`` parts of equal weight, and return the part of each point."""
    return bisect(points, weights, np.zeros(len(points), dtype=np.int64), np.array([parts]))


def _within(pairs: Pairs, groups: Ints) -> Pairs:
    """Return the pairs of neighbours whose two cells lie in one group."""
    a, b = pairs
    kept = groups[a] == groups[b]
    return a[kept], b[kept]


def connected_parts(pairs: Pairs, count: int) -> Ints:
    """Number the connected parts of a graph of ``count`` nodes, in the order of their first nodes.

    Each round hangs every tree under its least neighbour, and flattens the trees. This gives
    SciPy's result in half of its time, or less on the small graphs that are the usual case.
    """
    a, b = pairs
    roots = np.arange(count)
    while len(a):
        np.minimum.at(roots, np.maximum(a, b), np.minimum(a, b))
        while ((above := roots[roots]) != roots).any():
            roots = above[above]
        a, b = roots[a], roots[b]
        apart = (a != b).nonzero()[0]
        a, b = a[apart], b[apart]
    return ((roots == np.arange(count)).cumsum() - 1)[roots]


def components(pairs: Pairs, groups: Ints) -> Ints:
    """Number the connected parts of the groups, given the pairs of neighbours."""
    return connected_parts(_within(pairs, groups), len(groups))


def cluster(pairs: Pairs, points: Floats, weights: Floats, groups: Ints, parts: Ints) -> Ints:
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
    return classify(part[nearest_cores(pairs, points, groups, np.isin(piece, largest))])[1]


def nearest_cores(pairs: Pairs, points: Floats, groups: Ints, cores: Bools) -> Ints:
    """Return for each cell the nearest core cell, measured along paths within its group."""
    if cores.all():
        return np.arange(len(points))
    a, b = _within(pairs, groups)
    needed = ~(cores[a] & cores[b])
    a, b = a[needed], b[needed]
    axis_scales = 1 + 1e-5 * np.arange(points.shape[1])  # it breaks ties
    distances = lengths((points[a] - points[b]) * axis_scales)
    graph = sparse.csr_matrix((distances, (a, b)), (len(points), len(points)))
    starts = np.flatnonzero(cores & (np.bincount(np.append(a, b), minlength=len(cores)) > 0))
    *_, nearest = csgraph.dijkstra(graph, False, starts, return_predecessors=True, min_only=True)
    return np.where(cores, np.arange(len(points)), nearest)
