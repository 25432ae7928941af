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

#: The search for a gap looks at so many walls of an agglomerate, at most.
_SAMPLE = 64

#: A gap counts if its walls have this share of the area of a cross-section. Pinholes do not.
_LARGE_GAP = 0.1

_SMOOTHING_SWEEPS = 3

#: A cell with more than this multiple of the mean volume counts as several. Otherwise the details
#: that force a fine mesh would get nearly all of the clusters.
_LARGE_CELL = 2


class Cells(NamedTuple):
    """The cells to merge: their pairs of neighbours, their centres, and their volumes."""

    pairs: Pairs
    centres: Floats
    volumes: Floats


class Walls(NamedTuple):
    """The pieces of the domain's boundary: the cell, centre and outward area vector of each."""

    cells: Ints
    centres: Floats
    areas: Floats


def agglomerates(cells: Cells, walls: Walls, materials: Ints, size: float) -> Ints:
    """Number clusters of about ``size`` cells, each within one material.

    The connected parts are halved again and again. Since a half that falls apart goes on as several
    parts, a cluster follows the shape of the domain.
    """
    if len(materials) == 0:
        return materials
    bodies = parts = components(cells.pairs, materials)
    counts: Ints = np.maximum(np.rint(np.bincount(parts) / size), 1).astype(np.int64)
    mean_volumes = np.bincount(parts, cells.volumes) / np.bincount(parts)
    weights = np.maximum(cells.volumes / (_LARGE_CELL * mean_volumes[parts]), 1)
    while (counts > 1).any():
        left = np.where(counts > 1, counts // 2, counts)
        shares = np.where(counts > 1, left / np.maximum(counts, 1), 1)
        beyond = halve(cells.centres, weights, parts, shares)
        halves = np.column_stack([left, counts - left]).ravel()
        parts, counts = _share_out(cells.pairs, weights, 2 * parts + beyond, halves)

    clusters = _absorb(cells, bodies, parts, counts[parts] > 0)
    for _ in range(_SMOOTHING_SWEEPS):
        clusters = _smooth(cells.pairs, bodies, clusters)
    while True:
        one_each = np.ones(clusters.max() + 1, dtype=np.int64)
        parts, counts = _share_out(cells.pairs, weights, clusters, one_each)
        clusters = _absorb(cells, bodies, parts, counts[parts] > 0)
        beyond = _beyond_a_gap(cells, walls, clusters)
        divided = classify(clusters, beyond)[1]
        if divided.max() == clusters.max():
            return clusters
        clusters = divided


def _share_out(pairs: Pairs, weights: Floats, parts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Split parts into their components, and share each one's count of clusters out among them.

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


def _absorb(cells: Cells, bodies: Ints, parts: Ints, cores: Bools) -> Ints:
    """Let the cells that are not in a core join the nearest one, and number the results."""
    nearest = nearest_cores(cells.pairs, cells.centres, bodies, cores)
    used = np.bincount(parts[cores]) > 0
    return (np.cumsum(used) - 1)[parts[nearest]]


def _smooth(pairs: Pairs, bodies: Ints, clusters: Ints) -> Ints:
    """Move the cells that have one neighbour in their own cluster, and more in another."""
    cells, others = np.concatenate(pairs), np.concatenate(pairs[::-1])
    inside = clusters[cells] == clusters[others]
    loose = np.bincount(cells[inside], minlength=len(clusters)) == 1
    outward = ~inside & loose[cells] & (bodies[cells] == bodies[others]) & ~loose[others]
    cells = cells[outward]
    targets = clusters[others[outward]]
    first, kind = classify(cells, targets)
    moves = first[np.bincount(kind) > 1]
    smoothed = clusters.copy()
    smoothed[cells[moves]] = targets[moves]
    return smoothed


def _beyond_a_gap(cells: Cells, walls: Walls, clusters: Ints) -> Bools:
    """Find a gap in each cluster that has one, and mark its cells on one side of that."""
    dim = cells.centres.shape[1]
    count = clusters.max() + 1
    origins = np.zeros((count, dim))
    normals = np.zeros((count, dim))
    of_clusters = Ragged.from_rows(clusters[walls.cells], count)
    sections = np.bincount(clusters, cells.volumes) ** (1 - 1 / dim)
    suspects = np.flatnonzero(of_clusters.counts > 1)
    samples = np.minimum(2 ** np.frexp(of_clusters.counts[suspects] - 1)[1], _SAMPLE)
    for members in groups(samples):
        sample = samples[members[0]]
        for part in chunks(len(members), 4 * sample**2):
            some = suspects[members[part]]
            totals = of_clusters.counts[some, None]
            chosen = of_clusters.values[
                of_clusters.offsets[some, None] + np.arange(sample) * totals // sample
            ]
            x = walls.centres[chosen]
            facing = _facing(x - x[:, :1], walls.areas[chosen])
            facing &= walls.cells[chosen][:, :, None] != walls.cells[chosen][:, None]
            areas = lengths(walls.areas[chosen]) * facing.any(axis=2) * totals / sample
            rows = np.flatnonzero(areas.sum(axis=1) > _LARGE_GAP * sections[some])
            wall = areas[rows].argmax(axis=1)
            origins[some[rows]] = (x[rows, wall] + x[rows, facing[rows, wall].argmax(axis=1)]) / 2
            normals[some[rows]] = walls.areas[chosen[rows, wall]]
    return dot(cells.centres - origins[clusters], normals[clusters]) > 0


def _facing(centres: Floats, areas: Floats) -> Bools:
    """Tell for each two of some sets ``(n, walls, dim)`` whether they look at each other."""
    normals = areas / lengths(areas)[..., None]
    squares = dot(centres, centres)
    distances = squares[:, :, None] + squares[:, None] - 2 * centres @ transposed(centres)
    ahead = normals @ transposed(centres) - dot(normals, centres)[:, :, None]
    in_sight = (ahead > 0) & (4 * ahead**2 > distances)  # within 60 degrees of the normal
    return in_sight & in_sight.swapaxes(1, 2) & (normals @ transposed(normals) < -0.9)
