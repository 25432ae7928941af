"""What the fragments that resolve a datum say of the width of its spots.

A spot extends as far as one point of an oversampling would reveal it. Its width is that of a cube
of this measure. Widths and gaps are shares of the piece that the spot lies in.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.quadrature.search.oversampling import ERROR_OF_ONE, Refinement
from dolfinx_stvem.util.arrays import Floats, least_in_class, lengths
from dolfinx_stvem.util.parallel import Comm, among_the_largest, reduce

#: A spot that is too weak to be revealed easily extends down to this share of its height.
_FOOT = 1e-3

#: Across a fragment, a linear function changes by at most about this multiple of its spread.
_RANGE_OVER_SPREAD = 8

#: What varies by more than this share of a spot's height around it is the spot's own flank.
_MOST_BACKGROUND = 0.03

#: Spots count if together they make up this share of the datum's variation.
_LEAST_SHARE = 1e-2

#: The number of spots that are measured.
_MOST_SPOTS = 32


class _Peaks(NamedTuple):
    """The place in each of some pieces where a datum is farthest from its background.

    Attributes:
        heats: The integral of the spot within the piece, or 0 if the spot is wide there.
        bases: The background.
        feet: The distance from the background at which the spot ends.
        measures: The measure of the piece.
        extents: The length of the piece.
        places: The coordinates of the peak.
    """

    heats: Floats
    bases: Floats
    feet: Floats
    measures: Floats
    extents: Floats
    places: Floats


def narrowest_spot(comm: Comm, refinement: Refinement, points_each: int, limit: float) -> float:
    """Return the width of the narrowest spots, or infinity if it exceeds a limit, collectively.

    Args:
        comm: The ranks.
        refinement: The fragments that resolve the datum.
        points_each: The number of points in a piece of the oversampling that has found the spots.
        limit: The largest width of interest.
    """
    fragments, stats, variation, _ = refinement
    dim = fragments.regions.dim
    centres = fragments.centres
    peaks = _peaks(refinement, centres, points_each, limit)
    total = reduce(comm, peaks.heats.sum())
    if total <= _LEAST_SHARE * variation:
        return np.inf
    chosen = among_the_largest(comm, peaks.heats, _MOST_SPOTS, at_least=True)
    peaks = _Peaks._make(np.concatenate(comm.allgather(column[chosen])) for column in peaks)

    # A spot may reach into other pieces, also on other ranks.
    areas = np.zeros(len(peaks.heats))
    for index, (_, base, foot, measure, extent, place) in enumerate(zip(*peaks, strict=True)):
        reach = extent * (limit + np.abs(stats.measures / measure) ** (1 / dim) / 2)
        near = lengths(centres - place) < reach
        areas[index] = stats.measures @ (near & (np.abs(stats.means - base) + stats.spreads > foot))
    widths = (reduce(comm, areas) / peaks.measures) ** (1 / dim)
    order = np.argsort(widths)
    heats = peaks.heats[order].cumsum() * total / peaks.heats.sum()
    width = float(widths[order][np.argmax(heats > _LEAST_SHARE * variation)])
    return width if width < limit else np.inf


def _peaks(refinement: Refinement, centres: Floats, points_each: int, limit: float) -> _Peaks:
    """Find the peak in each piece of this rank, given the centres of the fragments."""
    fragments, stats, variation, _ = refinement
    dim = fragments.regions.dim
    pieces, slots = np.unique(fragments.pieces, return_inverse=True)
    measures = np.bincount(slots, stats.measures)
    scales = np.abs(np.linalg.det(fragments.frames[:, 1:] - fragments.frames[:, :1])) ** (1 / dim)
    # The largest and flattest fragment of a piece lies outside any narrow spot.
    outside = least_in_class(slots, -np.round(np.log2(scales)), stats.spreads)
    bases = stats.means[outside]
    of_background = _RANGE_OVER_SPREAD * stats.spreads[outside] / scales[outside]
    heights = np.abs(stats.means - bases[slots]) + stats.spreads
    highest = least_in_class(slots, -heights)
    revealing = ERROR_OF_ONE * variation * points_each / measures
    feet = np.minimum(revealing, _FOOT * heights[highest])
    feet += np.minimum(of_background, _MOST_BACKGROUND * heights[highest])
    covered = stats.measures * (heights > feet[slots])
    is_narrow = np.bincount(slots, covered) < limit**dim * measures
    heats = np.bincount(slots, covered * heights) * is_narrow
    extents = np.ptp(fragments.regions.pieces.corners_of(pieces), axis=1).max(axis=1)
    return _Peaks(heats, bases, feet, measures, extents, centres[highest])
