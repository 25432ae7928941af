"""Compact, connected agglomerates that do not reach across a gap in the domain."""

import numpy as np

from dolfinx_stvem.geometry.clustering.clusters import components, connected_parts, nearest_cores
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

    parts = bodies
    sweeps = Sweeps(cells, weights, sweep_axes(boundary.areas))
    while (counts > 1).any():
        beyond, before = sweeps.halve(parts, counts)
        halves, shares = 2 * parts + beyond, np.column_stack([before, counts - before]).ravel()
        parts = connected_parts(sweeps.pairs, len(parts))
        counts = _share_out(parts, weights, halves, shares)

    clusters = smooth(cells, weights, _join_nearest_cores(cells, bodies, parts, counts[parts] > 0))
    while True:
        parts = components(cells.pairs, clusters)
        counts = _share_out(parts, weights, clusters, np.ones(clusters.max() + 1, dtype=np.int64))
        clusters = _join_nearest_cores(cells, bodies, parts, counts[parts] > 0)
        beyond = beyond_a_gap(cells, boundary, clusters)
        if not (np.bincount(clusters, beyond) % np.bincount(clusters)).any():
            return clusters
        clusters = classify(clusters, beyond)[1]


def _loads(volumes: Floats, bodies: Ints, sizes: Floats | float) -> tuple[Ints, Floats]:
    """Count each body's clusters, and find the share of a cluster that each cell stands for."""
    finite_sizes = np.minimum(sizes, 4 * len(bodies))  # this limit still gives a single cluster
    weights = np.broadcast_to(1 / finite_sizes, len(bodies))
    counts = np.maximum(np.rint(np.bincount(bodies, weights).round(6)), 1).astype(np.int64)
    if np.ndim(sizes) == 0:
        mean_volumes = np.bincount(bodies, volumes) / np.bincount(bodies)
        weights = np.maximum(volumes / (_LARGE_CELL * mean_volumes[bodies]), 1)
    return counts, weights * (counts / np.bincount(bodies, weights))[bodies]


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
