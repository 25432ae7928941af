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

    The connected parts are halved again and again. Since a half that falls apart goes on as several
    parts, a cluster follows the shape of the domain.

    Args:
        cells: The cells.
        boundary: The facets of the domain's boundary.
        materials: The material of each cell.
        sizes: The mean number of cells in a cluster, or the number that is wanted around each cell.
    """
    if len(materials) == 0:
        return materials
    cells = cells.within(np.where(sizes > 1, materials, -1 - np.arange(len(materials))))
    bodies = parts = components(cells.pairs, materials)
    weights = np.broadcast_to(1 / np.minimum(sizes, 2 * len(parts)), len(parts))
    counts: Ints = np.maximum(np.rint(np.bincount(parts, weights) + 1e-7), 1).astype(np.int64)
    if np.ndim(sizes) == 0:
        mean_volumes = np.bincount(parts, cells.volumes) / np.bincount(parts)
        weights = np.maximum(cells.volumes / (_LARGE_CELL * mean_volumes[parts]), 1)
    weights = weights * (counts / np.bincount(parts, weights))[parts]

    sweeps = Sweeps(cells, weights, sweep_axes(boundary.areas))
    while (counts > 1).any():
        beyond, before = sweeps.halve(parts, counts)
        halves = np.column_stack([before, counts - before]).ravel()
        parts, counts = _allocate_clusters(
            connected_parts(sweeps.pairs, len(parts)), weights, 2 * parts + beyond, halves
        )
        counts = np.minimum(counts, np.bincount(parts))

    clusters = _join_nearest_cores(cells, bodies, parts, counts[parts] > 0)
    clusters = smooth(cells, weights, clusters)
    while True:
        one_each = np.ones(clusters.max() + 1, dtype=np.int64)
        parts, counts = _allocate_clusters(
            components(cells.pairs, clusters), weights, clusters, one_each
        )
        clusters = _join_nearest_cores(cells, bodies, parts, counts[parts] > 0)
        beyond = beyond_a_gap(cells, boundary, clusters)
        divided = classify(clusters, beyond)[1]
        if divided.max() == clusters.max():
            return clusters
        clusters = divided


def _allocate_clusters(
    pieces: Ints, weights: Floats, parts: Ints, counts: Ints
) -> tuple[Ints, Ints]:
    """Split parts into their components, and divide each part's count of clusters among these.

    The largest component gets at least one, and small ones get none.
    """
    sizes = np.bincount(pieces, weights)
    parents = np.empty(len(sizes), dtype=np.int64)
    parents[pieces] = parts
    shares = np.rint(counts[parents] * sizes / np.bincount(parts, weights)[parents]).astype(
        np.int64
    )
    largest = least_in_class(parents, -sizes)
    shares[largest] = 0
    rest = counts[parents[largest]] - np.bincount(parents, shares)[parents[largest]]
    shares[largest] = np.maximum(rest, counts[parents[largest]] > 0)
    return pieces, shares


def _join_nearest_cores(cells: CellGraph, bodies: Ints, parts: Ints, cores: Bools) -> Ints:
    """Join each cell outside a core to the nearest core, and return the cluster of each cell."""
    nearest = nearest_cores(cells.pairs, cells.centres, bodies, cores)
    used = np.bincount(parts[cores]) > 0
    return (np.cumsum(used) - 1)[parts[nearest]]
