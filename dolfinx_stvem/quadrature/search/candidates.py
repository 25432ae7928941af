"""The choice of the pieces to oversample, on a mesh that is too large to take all."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, lengths
from dolfinx_stvem.util.parallel import Comm, among_the_largest, on_any_rank, reduce

#: The number of pieces whose surroundings a wide oversampling includes.
_CENTRES = 100


def variations(comm: Comm, plain: PieceMeans) -> Floats:
    """Measure how much a datum varies in each of some pieces. This is collective."""
    integral, measure = reduce(comm, [plain.measures @ plain.means, plain.measures.sum()])
    # A spot in the middle of a piece looks the same from all of its points.
    return plain.measures * (plain.spreads + 1e-3 * np.abs(plain.means - integral / measure))


def surroundings(comm: Comm, points: Floats, centres: Bools, reaches: Floats) -> Bools:
    """Mark the points within the median reach of a few centres among them. This is collective."""
    middles = np.vstack(comm.allgather(points[centres]))
    if len(middles) == 0:
        return centres
    reach = np.median(np.concatenate(comm.allgather(reaches)))
    return np.asarray(KDTree(middles).query(points, distance_upper_bound=reach)[0] < reach)


class CandidateCells:
    """The choice of the pieces to oversample, from step to step. All methods are collective.

    Attributes:
        wide: Whether the next oversampling has the larger budget of points.
        suspects: The pieces that have been refined on the last step, or are suspected of a spot.
    """

    def __init__(self, comm: Comm, regions: Regions) -> None:
        self._comm = comm
        self._regions = regions
        #: The highest score with which each piece has been oversampled and found smooth.
        self._smooth_scores = np.zeros(len(regions.pieces), dtype=np.float32)
        self.suspects = NO_INDICES
        self.wide = True

    @property
    def has_suspects(self) -> bool:
        """Whether any pieces have been refined on the last step, or are suspected of a spot."""
        return on_any_rank(self._comm, len(self.suspects))

    def fresh(self) -> "CandidateCells":
        """Return new candidates for the same regions, in the state before the first step."""
        return CandidateCells(self._comm, self._regions)

    def choose(self, plain: PieceMeans, count: int, has_detail: bool) -> Bools:
        """Mark all pieces if there are at most ``count``, and else about ``count`` of them.

        A :attr:`wide` choice takes the pieces in which the datum varies most, and if it is known to
        have detail, their surroundings. A narrow one takes only the pieces that newly stand out.
        Both add the pieces that were refined on the last step.
        """
        comm = self._comm
        pieces = reduce(comm, len(plain.pieces))
        if pieces <= count:
            return np.ones(len(plain.pieces), dtype=bool)
        scores = variations(comm, plain)
        if self.wide:
            chosen = among_the_largest(comm, scores, count)
            if has_detail:
                chosen |= self._around(plain.pieces, among_the_largest(comm, scores, _CENTRES))
        else:
            usual = np.maximum(
                self._smooth_scores[plain.pieces], 2 * reduce(comm, scores.sum()) / pieces
            )
            chosen = among_the_largest(comm, scores * (scores > 2 * usual), count)
        self._smooth_scores = self._smooth_scores.copy()  # a copy of this object may share it
        self._smooth_scores[plain.pieces[chosen]] = scores[chosen]
        return chosen | np.isin(plain.pieces, self.suspects) if len(self.suspects) else chosen

    def suspect(self, pieces: Ints) -> None:
        """Add some pieces to the next choice."""
        self.suspects = np.union1d(self.suspects, pieces) if len(pieces) else self.suspects

    def record_refined(self, fragments: Fragments) -> None:
        """Record the pieces that have been cut into fragments on this step."""
        self.suspects = np.unique(fragments.pieces[fragments.are_parts])

    def clear_refined(self) -> None:
        """Record that no piece has been cut into fragments on this step."""
        self.suspects = NO_INDICES

    def _around(self, pieces: Ints, centres: Bools) -> Bools:
        """Mark the pieces near the ``centres``, into which a feature may reach undetected."""
        corners = self._regions.pieces.corners_of(pieces)
        sizes = lengths(np.ptp(corners[centres], axis=1))
        middles = np.einsum("nvd->nd", corners) / corners.shape[1]
        return surroundings(self._comm, middles, centres, 1.5 * sizes)
