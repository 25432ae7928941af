"""The search for clusters that reach across a gap in the domain, as between two fins."""

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.geometry.clustering.graph import BoundaryFacets, CellGraph
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, chunks, dot, groups, lengths

#: The search for a gap looks at no more than this many boundary facets of an agglomerate.
_SAMPLE = 64

#: A gap counts if its boundary facets have this share of the area of a cross-section. Pinholes do
#: not.
_LARGE_GAP = 0.1


def beyond_a_gap(cells: CellGraph, boundary: BoundaryFacets, clusters: Ints) -> Bools:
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
