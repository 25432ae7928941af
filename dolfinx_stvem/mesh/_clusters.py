"""Group cells into compact, connected clusters."""

from __future__ import annotations

import numpy as np
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_stvem._arrays import Floats, Ints, classify, offsets_of, sum_rows
from dolfinx_stvem.mesh import _background as bg
from dolfinx_stvem.mesh._simplices import split, volumes


def bisect(points: Floats, weights: Floats, groups: Ints, parts: Ints) -> Ints:
    """Cut group ``g`` into ``parts[g]`` parts of equal weight, by recursive bisection.

    Ties are broken by position, so the result does not depend on the order of the points.

    Returns:
        The part of each point; those of one group are consecutive, and some may be empty.
    """
    result, counts = offsets_of(parts)[groups], parts[groups]
    total, dim = int(parts.sum()), points.shape[1]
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
        result, counts = result + beyond * left, np.where(beyond, counts - left, left)
    return result


def centres_and_volumes(mesh: Mesh) -> tuple[Floats, Floats]:
    """The vertex mean of each owned cell, and a multiple of its volume."""
    corners = bg.coordinates(mesh)[bg.cell_nodes(mesh)]
    return corners.mean(axis=1), np.abs(volumes(split(corners)).sum(axis=1))


def adjacency(mesh: Mesh) -> tuple[Ints, Ints]:
    """The pairs of owned cells that share a facet."""
    facets = bg.cell_facets(mesh)
    order = np.argsort(facets.ravel(), kind="stable")
    twice = np.flatnonzero(np.diff(facets.ravel()[order]) == 0)
    return order[twice] // facets.shape[1], order[twice + 1] // facets.shape[1]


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
