"""Compact, connected agglomerates that do not reach across a gap in the domain."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.geometry.clustering.clusters import Pairs, components, halve, nearest_cores
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    classify,
    dot,
    groups,
    least_in_class,
    lengths,
)

#: The search for a gap looks at no more than this many boundary facets of an agglomerate.
_SAMPLE = 64

#: A gap counts if its boundary facets have this share of the area of a cross-section. Pinholes do
#: not.
_LARGE_GAP = 0.1

_SMOOTHING_SWEEPS = 3

#: A cell with more than this multiple of the mean volume counts as several. Otherwise the details
#: that force a fine mesh would get nearly all of the clusters.
_LARGE_CELL = 2


class CellGraph(NamedTuple):
    """The cells to merge: their pairs of neighbours, their centres, and their volumes."""

    pairs: Pairs
    centres: Floats
    volumes: Floats


class BoundaryFacets(NamedTuple):
    """The facets of the domain's boundary: the cell, centre and outward area vector of each."""

    cells: Ints
    centres: Floats
    areas: Floats


def agglomerates(
    cells: CellGraph, boundary: BoundaryFacets, materials: Ints, sizes: Floats
) -> Ints:
    """Return the cluster of each cell. A cluster is of one material, and has about as many cells
    as their ``sizes`` ask for.

    The connected parts are halved again and again. Since a half that falls apart goes on as several
    parts, a cluster follows the shape of the domain.
    """
    if len(materials) == 0:
        return materials
    bodies = parts = components(cells.pairs, materials)
    demands = 1 / np.minimum(sizes, 2 * len(sizes))
    counts: Ints = np.maximum(np.rint(np.bincount(parts, demands)), 1).astype(np.int64)
    mean_volumes = np.bincount(parts, cells.volumes) / np.bincount(parts)
    weights = demands * np.maximum(cells.volumes / (_LARGE_CELL * mean_volumes[parts]), 1)
    while (counts > 1).any():
        left = np.where(counts > 1, counts // 2, counts)
        shares = np.where(counts > 1, left / np.maximum(counts, 1), 1)
        beyond = halve(cells.centres, weights, parts, shares)
        halves = np.column_stack([left, counts - left]).ravel()
        parts, counts = _allocate_clusters(cells.pairs, weights, 2 * parts + beyond, halves)

    clusters = _join_nearest_cores(cells, bodies, parts, counts[parts] > 0)
    for _ in range(_SMOOTHING_SWEEPS):
        clusters = _smooth(cells.pairs, bodies, clusters)
    while True:
        one_each = np.ones(clusters.max() + 1, dtype=np.int64)
        parts, counts = _allocate_clusters(cells.pairs, weights, clusters, one_each)
        clusters = _join_nearest_cores(cells, bodies, parts, counts[parts] > 0)
        beyond = _beyond_a_gap(cells, boundary, clusters)
        divided = classify(clusters, beyond)[1]
        if divided.max() == clusters.max():
            return clusters
        clusters = divided


def _allocate_clusters(
    pairs: Pairs, weights: Floats, parts: Ints, counts: Ints
) -> tuple[Ints, Ints]:
    """Split parts into their components, and divide each part's count of clusters among these.

    The largest component gets at least one, and small ones get none.
    """
    pieces = components(pairs, parts)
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


def _smooth(pairs: Pairs, bodies: Ints, clusters: Ints) -> Ints:
    """Move the cells that have one neighbour in their own cluster, and more in another."""
    cells, others = np.concatenate(pairs), np.concatenate(pairs[::-1])
    inside = clusters[cells] == clusters[others]
    weakly_attached = np.bincount(cells[inside], minlength=len(clusters)) == 1
    outward = (
        ~inside
        & weakly_attached[cells]
        & (bodies[cells] == bodies[others])
        & ~weakly_attached[others]
    )
    cells = cells[outward]
    targets = clusters[others[outward]]
    first, kind = classify(cells, targets)
    moves = first[np.bincount(kind) > 1]
    smoothed = clusters.copy()
    smoothed[cells[moves]] = targets[moves]
    return smoothed


def _beyond_a_gap(cells: CellGraph, boundary: BoundaryFacets, clusters: Ints) -> Bools:
    """Find a gap in each cluster that has one, and mark the cells on one side of the gap."""
    dim = cells.centres.shape[1]
    count = clusters.max() + 1
    origins = np.zeros((count, dim))
    normals = np.zeros((count, dim))
    of_clusters = Ragged.from_rows(clusters[boundary.cells], count)
    sections = np.bincount(clusters, cells.volumes) ** (1 - 1 / dim)
    candidates = np.flatnonzero(of_clusters.counts > 1)
    samples = np.minimum(2 ** np.frexp(of_clusters.counts[candidates] - 1)[1], _SAMPLE)
    for members in groups(samples):
        sample = samples[members[0]]
        for part in chunks(len(members), 4 * sample**2):
            some = candidates[members[part]]
            totals = of_clusters.counts[some, None]
            chosen = of_clusters.values[
                of_clusters.offsets[some, None] + np.arange(sample) * totals // sample
            ]
            x = boundary.centres[chosen]
            facing = _facing(x - x[:, :1], boundary.areas[chosen])
            facing &= boundary.cells[chosen][:, :, None] != boundary.cells[chosen][:, None]
            areas = lengths(boundary.areas[chosen]) * facing.any(axis=2) * totals / sample
            rows = np.flatnonzero(areas.sum(axis=1) > _LARGE_GAP * sections[some])
            facet = areas[rows].argmax(axis=1)
            origins[some[rows]] = (x[rows, facet] + x[rows, facing[rows, facet].argmax(axis=1)]) / 2
            normals[some[rows]] = boundary.areas[chosen[rows, facet]]
    return dot(cells.centres - origins[clusters], normals[clusters]) > 0


def _facing(centres: Floats, areas: Floats) -> Bools:
    """Tell which pairs of facets face each other, within sets of shape ``(n, facets, dim)``."""
    normals = areas / lengths(areas)[..., None]
    squares = dot(centres, centres)
    distances = squares[:, :, None] + squares[:, None] - 2 * centres @ transposed(centres)
    ahead = normals @ transposed(centres) - dot(normals, centres)[:, :, None]
    in_sight = (ahead > 0) & (4 * ahead**2 > distances)  # within 60 degrees of the normal
    return in_sight & in_sight.swapaxes(1, 2) & (normals @ transposed(normals) < -0.9)
