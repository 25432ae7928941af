"""The choice of the pieces to oversample, on a mesh that is too large to take all."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Ints, lengths
from dolfinx_stvem.util.parallel import Comm, among_the_largest, on_any_rank, reduce

#: The number of pieces whose surroundings a wide oversampling includes.
_CENTRES = 100


class CandidateCells:
    """The choice of the pieces to oversample, from step to step. All methods are collective.

    Attributes:
        wide: Whether the next oversampling has the larger budget of points.
    """

    def __init__(self, comm: Comm, regions: Regions) -> None:
        self._comm = comm
        self._regions = regions
        #: The highest score with which each piece has been oversampled and found smooth.
        self._smooth_scores = np.zeros(len(regions.pieces), dtype=np.float32)
        self._refined = NO_INDICES
        self.wide = True

    @property
    def has_suspects(self) -> bool:
        """Whether any pieces have been refined on the last step, or are suspected of a spot."""
        return on_any_rank(self._comm, len(self._refined))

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
        sums = len(plain.pieces), plain.measures @ plain.means, plain.measures.sum()
        pieces, integral, measure = reduce(comm, sums)
        if pieces <= count:
            return np.ones(len(plain.pieces), dtype=bool)
        # A spot in the middle of a piece looks the same from all of its points.
        scores = plain.measures * (plain.spreads + 1e-3 * np.abs(plain.means - integral / measure))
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
        return chosen | np.isin(plain.pieces, self._refined) if len(self._refined) else chosen

    def suspect(self, pieces: Ints) -> None:
        """Add some pieces to the next choice."""
        self._refined = np.union1d(self._refined, pieces) if len(pieces) else self._refined

    def record_refined(self, fragments: Fragments) -> None:
        """Record the pieces that have been cut into fragments on this step."""
        self._refined = np.unique(fragments.pieces[fragments.are_parts])

    def clear_refined(self) -> None:
        """Record that no piece has been cut into fragments on this step."""
        self._refined = NO_INDICES

    def _around(self, pieces: Ints, centres: Bools) -> Bools:
        """Mark the pieces near the ``centres``, into which a feature may reach undetected."""
        corners = self._regions.pieces.corners
        selected = corners[pieces[centres]]
        middles = np.vstack(self._comm.allgather(selected.mean(axis=1)))
        sizes = np.concatenate(self._comm.allgather(lengths(np.ptp(selected, axis=1))))
        if len(middles) == 0:
            return centres
        reach = 1.5 * np.median(sizes)
        everywhere = np.einsum("nvd->nd", corners)[pieces] / corners.shape[1]
        distances, _ = KDTree(middles).query(everywhere, distance_upper_bound=reach)
        return distances < reach
