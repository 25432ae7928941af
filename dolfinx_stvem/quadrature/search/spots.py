"""What the fragments that resolve a datum say of the width of its spots."""

import numpy as np

from dolfinx_stvem.quadrature.search.oversampling import Refinement
from dolfinx_stvem.util.arrays import least_in_class, lengths
from dolfinx_stvem.util.parallel import Comm, among_the_largest, reduce

#: A spot extends as far as it exceeds this share of its height, and this multiple of the spread of
#: the datum around it.
_FOOT = 1e-4
_SPREADS = 4

#: Spots count if together they make up this share of the datum's variation.
_LEAST_SHARE = 1e-2

#: The number of spots that are measured.
_MOST_SPOTS = 32


def narrowest_spot(comm: Comm, refinement: Refinement, gap: float) -> float:
    """Return the width of the narrowest spots, if it is below a gap, and else infinity.

    The width of a spot is that of a cube of its measure. Widths and gaps are shares of the piece
    that the spot lies in. This is collective.
    """
    fragments, stats, variation, _ = refinement
    dim = fragments.regions.dim
    pieces, slots = np.unique(fragments.pieces, return_inverse=True)
    measures = np.bincount(slots, stats.measures)

    # The largest and flattest fragment of a piece lies outside any narrow spot.
    sizes = np.round(np.log2(np.abs(stats.measures / measures[slots]) + 1e-300) + 0.1)
    outside = least_in_class(slots, -sizes, stats.spreads)
    bases = stats.means[outside]
    heights = np.abs(stats.means - bases[slots]) + stats.spreads
    peaks = least_in_class(slots, -heights)
    feet = _FOOT * heights[peaks] + _SPREADS * stats.spreads[outside]
    covered = stats.measures * (heights > feet[slots])
    heats = np.bincount(slots, covered * heights)
    heats *= np.bincount(slots, covered) < gap**dim * measures
    chosen = among_the_largest(comm, heats, _MOST_SPOTS, at_least=True)
    if reduce(comm, heats.sum()) <= _LEAST_SHARE * variation:
        return np.inf

    # A spot may reach into other pieces, also on other ranks.
    centres = fragments.centres
    extents = np.ptp(fragments.regions.pieces.corners[pieces], axis=1).max(axis=1)
    radii = extents[slots] * np.abs(stats.measures / measures[slots]) ** (1 / dim) / 2
    columns = gap * extents, bases, feet, measures, heats, centres[peaks]
    spots = np.vstack(comm.allgather(np.column_stack(columns)[chosen]))
    spots = spots[np.lexsort(spots.T.round(9))[:: 1 + len(spots) // (2 * _MOST_SPOTS)]]
    areas = np.zeros(len(spots))
    for index, (reach, base, foot, _, _, *centre) in enumerate(spots):
        near = lengths(centres - centre) < reach + radii
        areas[index] = stats.measures @ (near & (np.abs(stats.means - base) + stats.spreads > foot))
    widths = (reduce(comm, areas) / spots[:, 3]) ** (1 / dim)
    order = np.argsort(widths)
    scale = reduce(comm, heats.sum()) / spots[:, 4].sum()
    counted = scale * spots[order, 4].cumsum() > _LEAST_SHARE * variation
    width = float(widths[order][counted.argmax()])
    return width if width < gap else np.inf
