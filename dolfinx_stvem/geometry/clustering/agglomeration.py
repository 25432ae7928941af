"""Compact, connected agglomerates that do not reach across a gap in the domain."""

import numpy as np

from dolfinx_stvem.geometry.clustering.clusters import (
    Pairs,
    components,
    connected_parts,
    nearest_cores,
)
from dolfinx_stvem.geometry.clustering.cuts import Sweeps, sweep_axes
from dolfinx_stvem.geometry.clustering.gaps import beyond_a_gap
from dolfinx_stvem.geometry.clustering.graph import BoundaryFacets, CellGraph
from dolfinx_stvem.geometry.clustering.smoothing import smooth
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, classify, least_in_class

#: A cell with more than this multiple of the mean volume counts as several. Otherwise the details
#: that force a fine mesh would get nearly all of the clusters.
_LARGE_CELL = 2


def agglomerates(
    cells: CellGraph, boundary: BoundaryFacets, materials: Ints, sizes: Floats | float
) -> Ints:
    """Return the cluster of each cell. The cells of a cluster are connected, and of one material.

    The connected parts are halved again and again, by cuts of small area. Since a half that falls
    apart goes on as several parts, a cluster follows the shape of the domain.

    Args:
        cells: The cells.
        boundary: The facets of the domain's boundary.
        materials: The material of each cell.
        sizes: The mean number of cells in a cluster, or the number that is wanted around each cell.
    """
    if len(materials) == 0:
        return materials
    cells = cells.within(np.where(sizes > 1, materials, -1 - np.arange(len(materials))))
    bodies = connected_parts(cells.pairs, len(materials))
    counts, weights = _loads(cells.volumes, bodies, sizes)
    clusters = _cut(cells, bodies, counts, weights, sweep_axes(boundary.areas))
    while True:
        beyond = beyond_a_gap(cells, boundary, clusters)
        if not (np.bincount(clusters, beyond) % np.bincount(clusters)).any():
            return clusters
        clusters = _connected(cells, bodies, weights, classify(clusters, beyond)[1])


def apart_at_sheets(cells: CellGraph, clusters: Ints, sheets: Pairs) -> Ints:
    """Let each cluster that has both cells of a pair in ``sheets`` give the second one up.

    That happens around the edge of a sheet, although its facets are no links of the graph.
    """
    front, back = sheets
    around_an_edge = back[clusters[front] == clusters[back]]
    if len(around_an_edge) == 0:
        return clusters
    clusters = clusters.copy()
    clusters[around_an_edge] = len(clusters) + around_an_edge
    return components(cells.pairs, clusters)


def divided(cells: CellGraph, wanted: Ints, axes: Floats) -> Ints:
    """Cut each connected part of a graph into connected clusters, as :func:`agglomerates` does.

    Args:
        cells: The cells.
        wanted: For each cell, the most clusters that its part shall give. A part with no more cells
            than that falls into its cells.
        axes: The normals of the cuts, as rows.

    Returns:
        The cluster of each cell.
    """
    bodies = connected_parts(cells.pairs, len(wanted))
    few = np.bincount(bodies)[bodies] <= wanted
    cells = cells.within(np.where(few, -1 - np.arange(len(few)), bodies))
    first, bodies = classify(bodies, few * np.arange(len(few)))
    counts = np.where(few, 1, wanted)[first]
    weights = _shared_among(_weights_by_volume(cells.volumes, bodies), bodies, counts)
    clusters = _cut(cells, bodies, counts, weights, axes)

    # A half that has fallen apart may have given too many clusters. The lightest join the others.
    loads = np.bincount(clusters, weights).round(9)
    parents = np.empty(len(loads), dtype=np.int64)
    parents[clusters] = bodies
    order = np.lexsort((-loads, parents))
    places = np.argsort(order) - np.searchsorted(parents[order], parents)
    kept = places < counts[parents]
    return _join_nearest_cores(cells, bodies, clusters, kept[clusters])


def _cut(cells: CellGraph, bodies: Ints, counts: Ints, weights: Floats, axes: Floats) -> Ints:
    """Halve the connected ``bodies`` until each has about its count of connected clusters."""
    parts = bodies
    sweeps = Sweeps(cells, weights, axes)
    while (counts > 1).any():
        beyond, before = sweeps.halve(parts, counts)
        halves, shares = 2 * parts + beyond, np.column_stack([before, counts - before]).ravel()
        parts = connected_parts(sweeps.pairs, len(parts))
        counts = _share_out(parts, weights, halves, shares)

    clusters = smooth(cells, weights, _join_nearest_cores(cells, bodies, parts, counts[parts] > 0))
    return _connected(cells, bodies, weights, clusters)


def _connected(cells: CellGraph, bodies: Ints, weights: Floats, clusters: Ints) -> Ints:
    """Keep the largest connected part of each cluster, and join the rest to the nearest ones."""
    parts = components(cells.pairs, clusters)
    counts = _share_out(parts, weights, clusters, np.ones(clusters.max() + 1, dtype=np.int64))
    return _join_nearest_cores(cells, bodies, parts, counts[parts] > 0)


def _loads(volumes: Floats, bodies: Ints, sizes: Floats | float) -> tuple[Ints, Floats]:
    """Count each body's clusters, and find the share of a cluster that each cell stands for."""
    finite_sizes = np.minimum(sizes, 4 * len(bodies))  # this limit still gives a single cluster
    weights = np.broadcast_to(1 / finite_sizes, len(bodies))
    counts = np.maximum(np.rint(np.bincount(bodies, weights).round(6)), 1).astype(np.int64)
    if np.ndim(sizes) == 0:
        weights = _weights_by_volume(volumes, bodies)
    return counts, _shared_among(weights, bodies, counts)


def _weights_by_volume(volumes: Floats, bodies: Ints) -> Floats:
    """Return the number of cells that each cell counts as."""
    mean_volumes = np.bincount(bodies, volumes) / np.bincount(bodies)
    return np.maximum(volumes / (_LARGE_CELL * mean_volumes[bodies]), 1)


def _shared_among(weights: Floats, bodies: Ints, counts: Ints) -> Floats:
    """Scale the weights of each body so that they add up to its count of clusters."""
    return weights * (counts / np.bincount(bodies, weights))[bodies]


def _share_out(parts: Ints, weights: Floats, groups: Ints, counts: Ints) -> Ints:
    """Divide each group's count of clusters among its connected parts, by their weights.

    The largest part gets at least one, small ones get none, and none gets more than it has cells.
    """
    loads = np.bincount(parts, weights)
    parents = np.empty(len(loads), dtype=np.int64)
    parents[parts] = groups
    fractions = (loads / np.bincount(parents, loads)[parents]).round(9)
    shares = np.rint(counts[parents] * fractions).astype(np.int64)
    largest = least_in_class(parents, -fractions)
    shares[largest] = 0
    rest = counts[parents[largest]] - np.bincount(parents, shares)[parents[largest]]
    shares[largest] = np.maximum(rest, counts[parents[largest]] > 0)
    return np.minimum(shares, np.bincount(parts))


def _join_nearest_cores(cells: CellGraph, bodies: Ints, parts: Ints, cores: Bools) -> Ints:
    """Join each cell outside a core to the nearest core, and return the cluster of each cell."""
    nearest = nearest_cores(cells.pairs, cells.centres, bodies, cores)
    used = np.bincount(parts[cores]) > 0
    return (np.cumsum(used) - 1)[parts[nearest]]
